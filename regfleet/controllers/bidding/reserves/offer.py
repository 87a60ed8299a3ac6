"""What each auction is bid, and at what prices.

The products compete for the same room, and all of an auction's bids may win. So an earlier auction
offers only what the usual prices would leave unsold, at a price that makes up for what it would
push out. The last one offers the best use of the room that is left.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from regfleet.controllers.bidding.request import Request
from regfleet.controllers.bidding.reserves.pools import Batteries, Pool, Vehicles
from regfleet.controllers.bidding.reserves.program import Sale, best_sales
from regfleet.models.arrays import Floats
from regfleet.models.market.offer import Interval, Ladder, Offer, PriceTerms, Rung
from regfleet.models.market.products import Step

# How often a price comes to each multiple of the usual one, as FCR-N's did in 2025. The first is
# for the plan that sells nothing.
_CHANCES = {-0.01: 0.005, 0.6: 0.1, 0.95: 0.7, 1.5: 0.13, 2.4: 0.05, 4.5: 0.015}
# Times the usual pay of what an early bid pushes out, since that is high too when its own is.
# From 1.5 to 3 earned alike in 2025.
_PUSHED_OUT = 2.0


class _Tier(NamedTuple):
    """A step of each product in each block. Arrays are [product, block]."""

    kw: Floats
    per_kwh: Floats | None  # it takes any
    cause: str
    baseline_kw: Floats  # that goes with it


def reserve_offer(request: Request, *, constant: bool) -> Offer:
    """Raises `SolveError`."""
    vehicles, batteries = Vehicles(request), Batteries(request)
    market, gate, bidding = request.market, request.gate, request.settings.bidding
    ends, ours = request.edges[1:], request.in_gate
    sells = ours & (gate.stage in market.auctions and not gate.provisional)
    allowed = [bidding.products is None or p.name in bidding.products for p in market.products]
    most_kw = np.where(np.outer(allowed, (request.most_up_kw > 0) & (sells | ~ours)), np.inf, 0.0)
    if constant:
        kw = np.zeros(most_kw.shape)
        room_kw = np.minimum(batteries.constant_kw() - request.held_kw[0], request.most_up_kw)
        kw[0] = market.products[0].tradable_kw(np.minimum(room_kw, most_kw[0]))
        baseline_kw = vehicles.fixed_kw(request.edges)
        tiers = [_Tier(kw, None, "", baseline_kw)]
    elif sells.any() and gate.stage == market.auctions[-1] and not bidding.self_schedule:
        sales = best_sales(request, (vehicles, batteries), most_kw, _CHANCES)
        baseline_kw, tiers = sales[0].baseline_kw, _last(sales, vehicles)
    else:
        (likely,) = best_sales(request, (vehicles, batteries), most_kw, {1: 1})
        baseline_kw, tiers = likely.baseline_kw, [_Tier(likely.kw, None, "", likely.baseline_kw)]
        if sells.any() and not bidding.self_schedule:
            tiers = [_early(request, (vehicles, batteries), most_kw, likely)]
    blocks = np.flatnonzero(ours).tolist()
    ladders = [_ladder(request, tiers, n, _rounded(baseline_kw[n])) for n in blocks]
    baseline_kw = tiers[-1].baseline_kw.round(3) + 0.0
    total_kw = sum((tier.kw for tier in tiers), np.zeros(most_kw.shape))
    up_kw, down_kw = np.array([p.ways for p in market.products]).T @ total_kw
    table = np.stack([vehicles.starts, ends, baseline_kw, up_kw, down_kw], axis=1)[ours]
    rated_kw = vehicles.rated_kw + batteries.rated_kw
    return Offer(
        gate=gate,
        intervals=tuple(Interval(*row) for row in table.round(6).tolist()),
        rated_kw=tuple(rated_kw[ours].round(3).tolist()),
        reasons=tuple(_reason(request, n, total_kw[:, n].sum(), rated_kw[n]) for n in blocks),
        ladders=tuple(ladders),
        price_terms=PriceTerms(bidding.price_margin, bidding.price_floor, bidding.price_cap),
    )


def _early(
    request: Request, pools: tuple[Vehicles, Batteries], most_kw: Floats, likely: Sale
) -> _Tier:
    usual, without_kw = pools[0].pay_per_kwh, most_kw.copy()
    (dear,) = best_sales(request, pools, most_kw, {max(_CHANCES): 1})
    without_kw[best := (dear.kw * usual).sum(axis=1).argmax(), request.in_gate] = 0
    # The energy of the likely plan is bought now.
    (other,) = best_sales(request, pools, without_kw, {1: 1}, likely.baseline_kw)
    if not other.kw.any():  # so it is sold now if that pays what waiting is expected to
        return _Tier(likely.kw, usual, "later_auction", likely.baseline_kw)
    own = other.kw * usual
    # In full, since the hours in which trading will pay better are not known yet.
    pushed_out = dear.kw[best].max() * usual[best] - (own.sum(axis=0) - own)
    per_kwh = np.maximum(_PUSHED_OUT * pushed_out / np.maximum(other.kw, 1e-9), usual)
    return _Tier(other.kw, per_kwh, "later_auction", likely.baseline_kw)


def _last(sales: list[Sale], pool: Pool) -> list[_Tier]:
    """Each step is priced at what it costs more than the plan below it."""
    usual, tiers = pool.pay_per_kwh, []
    for (below, above), (low, high) in zip(pairwise(sales), pairwise(_CHANCES), strict=True):
        more_kw = above.kw - below.kw
        paid = float((more_kw * usual).sum(axis=0) @ pool.hours)
        times = np.clip((above.cost - below.cost) / max(paid, 1e-9), max(low, 0), high)
        tiers.append(_Tier(more_kw, times * usual, "energy", above.baseline_kw))
    return tiers


def _ladder(request: Request, tiers: list[_Tier], block: int, baseline_kw: float) -> Ladder:
    terms, rungs = request.settings.bidding, []
    for tier in tiers:
        steps = {}
        for n, product in enumerate(request.market.products):
            price = None
            if tier.per_kwh is not None:
                price = terms.asked_price(float(tier.per_kwh[n, block]))
            if kw := round(float(tier.kw[n, block]), 6):
                steps[product.name] = Step(kw, price)
        if steps:
            costs = {tier.cause: 1.0} if tier.cause else {}
            rungs.append(Rung(steps, _rounded(tier.baseline_kw[block]), costs))
    return Ladder(tuple(rungs), baseline_kw, likely=0)


def _rounded(kw: float) -> float:
    return round(float(kw), 3) + 0.0


def _reason(request: Request, block: int, bid_kw: float, rated_kw: float) -> str:
    market, gate = request.market, request.gate
    first_that_holds = {
        "": bid_kw > 0 or market.firm(gate),
        "gate_closed": gate.provisional,
        request.withheld[block] or "no_devices": bool(request.withheld[block]) or rated_kw <= 0,
        "below_minimum": rated_kw < market.minimum_kw,
        "sold": request.held_kw[:, block].any(),
    }
    return next((why for why, holds in first_that_holds.items() if holds), "unsure")
