"""What a block delivered, and what it was worth."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, Literal

import msgspec
import numpy as np
from msgspec.structs import replace

from regfleet.models.arrays import DAY_S, HOUR_S, Floats
from regfleet.models.market.costs import (
    CapacityPay,
    EnergyBill,
    mileage_ratios,
    product_prices,
    side_prices,
)
from regfleet.models.market.credits import Credit, credits_of
from regfleet.models.market.currency import public
from regfleet.models.market.offer import Prediction
from regfleet.models.market.price_forecast import expected, known_at, missing, needed, usual
from regfleet.models.market.prices import DIRECTIONS, NAMES, Name, Prices, Series, parts_of
from regfleet.models.market.products import Position, Product
from regfleet.models.market.rules import Market
from regfleet.models.market.signal import Aggregate

# The paper's four chance constraints, in its order.
CONSTRAINTS = ("charge_power", "discharge_power", "energy_low", "energy_high")

# The least sure of the prices behind some money, from the worst to the best.
Basis = Literal["unpriced", "built-in", "forecast", "live", "published"]
_Pay = tuple[tuple[Credit, ...], float, float]  # its terms, their money, and that if faultless


class Holding(msgspec.Struct, frozen=True, array_like=True):
    """One reserve in one settlement period. It is stored, so append only."""

    product: str
    kwh: float  # that was sold
    available: float  # the least share of it that was there
    price: float | None  # an award's own


class Period(msgspec.Struct, frozen=True, omit_defaults=True):
    """The quantities of one settlement period, from which its money follows."""

    capacity_kwh: float  # awarded capacity times the time for which there was a signal
    score: float
    mileage_per_hour: float
    energy_kwh: float
    day_ahead_kwh: float
    up_down_kwh: tuple[float, float] | None = None  # as `capacity_kwh`; older stores lack it
    billed_kwh: float = 0.0  # this and the rest are as in a `Sample`
    bill_money: float = 0.0
    spot_kwh: float = 0.0
    demand_money: float = 0.0
    award_prices: tuple[float | None, float | None] | None = None  # which outrank published ones
    side_scores: tuple[float, float] | None = None  # up and down, where each is scored by itself
    holdings: tuple[Holding, ...] = ()  # of reserves, which are paid by these alone


def stored_name(name: str) -> str:
    """Stores were first written in dollars, and keep those keys in any currency."""
    return public(name, "USD")


class Settled(msgspec.Struct, frozen=True, kw_only=True, rename=stored_name):
    """One market block. Energy and wear are costs; powers are means over `seconds`."""

    start: float
    end: float
    seconds: float  # for which the fleet was watched, or was under an award
    lost_s: float = 0.0  # of those, under an award with no signal followed
    ticks: int
    awarded_ticks: int
    baseline_kw: float
    up_kw: float
    down_kw: float
    capacity_kw: float
    rated_kw: float
    score: float | None
    score_parts: dict[str, float]
    product_scores: dict[str, float] = {}  # where each is scored by itself; `score` is their mean
    violations: dict[str, int]
    signal: Aggregate
    signal_levels: list[list[float]]  # with `signal_mileage`, the slots that are learned from
    signal_mileage: list[float]
    usual_mileage_per_hour: float
    periods: list[Period]
    prediction: Prediction | None
    wear_money: float
    regulation_money: float = 0.0
    full_pay_money: float = 0.0  # what regulation would have paid at a perfect score
    energy_money: float = 0.0
    estimated: bool = True  # some final price had not been published
    basis: Basis | None = None  # older stores lack it
    positions: tuple[Position, ...] = ()  # as they stood at its start; older stores lack them
    lacks_tariff: bool = False  # for some device. A bill of 0 alone may be true, as on solar
    # The least range that they could have held as reserves, and the mean of a `Sample`'s `shed_kw`.
    vehicles_kw: tuple[float, float] | None = None
    credits: tuple[Credit, ...] = ()  # if anything was bid or sold; older stores lack them

    @property
    def capacity_kwh(self) -> float:
        return self.capacity_kw * self.seconds / HOUR_S

    @property
    def holdings(self) -> list[Holding]:
        return [holding for period in self.periods for holding in period.holdings]

    @property
    def available(self) -> bool | None:
        """Whether all the reserves that were sold stayed so. None if none were."""
        return all(h.available == 1 for h in self.holdings) if self.holdings else None

    @property
    def on_built_in_prices(self) -> bool:
        return self.basis == "built-in"

    @property
    def net_money(self) -> float:
        return self.regulation_money - self.energy_money - self.wear_money


def published(
    prices: Prices, market: Market, edges: Floats, *, energy: bool = True, regulation: bool = True
) -> tuple[dict[Name, Floats], Basis]:
    """Each price between `edges`: the final one, or else the live one, or else its forecast.

    The basis is that of the prices that count: those of `energy`, and those of `regulation`.
    """
    price = _given(prices.get, market, edges)
    counts = {name: energy if name.startswith("energy") else regulation for name in price}
    price |= {name: np.nan_to_num(price[name]) for name in price if not counts[name]}
    basis: Basis = "published"
    if _lacking(price, market):
        price, basis = _filled(price, _given(prices.live.get, market, edges)), "live"
    if lacking := _lacking(price, market):
        known = known_at(prices, edges[0])
        price = _filled(price, expected(known, market, edges, usual))
        basis = "forecast"
        if lacking.intersection(missing(known, market)):
            basis = "built-in" if prices.built_in else "unpriced"
    return {name: np.nan_to_num(values) for name, values in price.items()}, basis


def clearing_prices(
    prices: Prices, market: Market, start: float, end: float, usual_miles: float
) -> dict[str, float]:
    """By product, for a MW and an hour, with the usual mileage."""
    price, _ = published(prices, market, np.array([start, end]), energy=False)
    pay = product_prices(market, price, usual_miles)[:, 0].round(6).tolist()
    return {product.name: own for product, own in zip(market.products, pay, strict=True)}


def priced(block: Settled, prices: Prices, market: Market) -> Settled:
    """The block with its money worked out. Call it again when better prices arrive."""
    edges = np.linspace(block.start, block.end, len(block.periods) + 1)
    energy_kwh, bought_kwh, spot_kwh = np.array(
        [(p.energy_kwh - p.billed_kwh, p.day_ahead_kwh, p.spot_kwh) for p in block.periods]
    ).T
    bills_money = sum(p.bill_money + p.demand_money for p in block.periods)
    on_market = np.abs([energy_kwh, bought_kwh, spot_kwh]).max() > 1e-6
    by_award = _priced_by_awards(block)
    price, basis = published(prices, market, edges, energy=bool(on_market), regulation=not by_award)
    drew = any(p.billed_kwh > 0 for p in block.periods)
    if block.lacks_tariff and drew and not (bills_money or spot_kwh.any()):
        basis = "unpriced"
    paid = _paid_to_stand_by if market.frequency else _paid_by_score
    terms, money, full_money = paid(block, price, market, edges)
    bill = EnergyBill.of(price)
    return replace(
        block,
        credits=terms if block.positions or block.up_kw + block.down_kw else (),
        regulation_money=money,
        full_pay_money=full_money,
        energy_money=float(bill(energy_kwh + spot_kwh, bought_kwh + spot_kwh)) + bills_money,
        estimated=basis != "published",
        basis=basis,
    )


def _paid_to_stand_by(
    block: Settled, price: dict[Name, Floats], market: Market, edges: Floats
) -> _Pay:
    """What was lacking at a period's worst is lacking for all of it."""
    factor = market.frequency.non_delivery_factor if market.frequency else 1.0
    products, terms = {product.name: product for product in market.products}, []
    for n, (start, end) in enumerate(pairwise(edges.tolist())):
        for held in block.periods[n].holdings:
            product = products.get(held.product) or Product()  # a profile may have lost it
            listed = float(price[product.price][n]) if product.price else None
            span = product.direction, held.product, start, end
            kw, paid = held.kwh * HOUR_S / (end - start), 1 - factor * (1 - held.available)
            own = listed if held.price is None else held.price
            terms.append(Credit(*span, kw, held.available, paid, own))
    full_money = sum(replace(credit, paid_score=1.0).money for credit in terms)
    return tuple(terms), float(sum(credit.money for credit in terms)), float(full_money)


def _paid_by_score(
    block: Settled, price: dict[Name, Floats], market: Market, edges: Floats
) -> _Pay:
    miles, by_award = (
        np.array([p.mileage_per_hour for p in block.periods]),
        _priced_by_awards(block),
    )
    up_kwh, down_kwh = np.array([_up_down_kwh(period, block) for period in block.periods]).T
    pay = CapacityPay.of(market, price, miles, block.usual_mileage_per_hour)
    awarded = np.array([p.award_prices or (None, None) for p in block.periods], dtype=float).T
    pay = CapacityPay(np.where(np.isnan(awarded), pay.per_kwh, awarded / 1000))
    score = np.array([p.side_scores or (p.score, p.score) for p in block.periods]).T
    paid_score = np.where(score < market.score.forfeit_below, 0, score)
    parts = (side_prices(price, "capability"), side_prices(price, "performance"))
    held, moved = np.where(np.isnan(awarded) & (not by_award), parts, np.nan)
    ratios = mileage_ratios(market, price, miles, block.usual_mileage_per_hour)
    terms = credits_of(
        market,
        edges,
        kwh=np.array([up_kwh, down_kwh]),
        scores=(score, paid_score),
        prices=(np.where(np.isnan(awarded), held + moved * ratios, awarded), held, moved),
        mileage=(np.where(np.isnan(moved), np.nan, ratios), miles),
    )
    money = float(pay(up_kwh * paid_score[0], down_kwh * paid_score[1]))
    return terms, money, float(pay(up_kwh, down_kwh))


def _priced_by_awards(block: Settled) -> bool:
    """Something was sold, and all of it at an award's own price."""
    sides = (
        zip(_up_down_kwh(p, block), p.award_prices or (None, None), strict=True)
        for p in block.periods
    )
    prices = [price for period in sides for kwh, price in period if kwh]
    prices = [holding.price for holding in block.holdings] or prices
    return bool(prices) and None not in prices


def _given(
    series_of: Callable[[Name], Series | None], market: Market, edges: Floats
) -> dict[Name, Floats]:
    """NaN where there is none. Up or down without a price takes its share of that for both."""
    unknown = np.full(len(edges) - 1, np.nan)
    price = {name: s.mean_over(edges) if (s := series_of(name)) else unknown for name in NAMES}
    for name, parts in DIRECTIONS.items():
        both = price.pop(name)
        for part, share in zip(parts, market.price_shares, strict=True):
            price[part] = np.where(np.isnan(price[part]), share * both, price[part])
    return price


def _lacking(price: dict[Name, Floats], market: Market) -> set[Name]:
    return {n for n in needed(market) if any(np.isnan(price[part]).any() for part in parts_of(n))}


def _filled(price: dict[Name, Floats], other: dict[Name, Floats]) -> dict[Name, Floats]:
    return {name: np.where(np.isnan(own), other.get(name, own), own) for name, own in price.items()}


def _up_down_kwh(period: Period, block: Settled) -> tuple[float, float]:
    """A period that was stored without them is split as its block was."""
    hours = period.capacity_kwh / (block.capacity_kw or 1)
    return period.up_down_kwh or (block.up_kw * hours, block.down_kw * hours)


def bid_kwh(block: Settled, market: Market) -> float:
    """As `capacity_kwh`, had every step won."""
    bid_kw = {position.product: sum(s.kw for s in position.bids) for position in block.positions}
    if market.frequency:
        return sum(bid_kw.values()) * block.seconds / HOUR_S
    up_kw, down_kw = (bid_kw.get(p.name, 0.0) if p else 0.0 for p in market.sides)
    return float(market.capacity_kw(np.array(up_kw), np.array(down_kw))) * block.seconds / HOUR_S


def weighted_score(blocks: Sequence[Settled]) -> float | None:
    """The score of several blocks, each weighted by its offer."""
    scored = [(b.score, b.capacity_kwh) for b in blocks if b.score is not None]
    weight = sum(kwh for _, kwh in scored)
    return sum(score * kwh for score, kwh in scored) / weight if weight else None


def available_share(blocks: Sequence[Settled]) -> float | None:
    """Of the blocks in which reserves were sold."""
    sold = [block.available for block in blocks if block.available is not None]
    return sum(sold) / len(sold) if sold else None


def summarise(blocks: Sequence[Settled]) -> dict[str, Any]:
    days = sum(block.seconds for block in blocks) / DAY_S or 1.0
    awarded_ticks = max(sum(block.awarded_ticks for block in blocks), 1)
    violations = {
        name: sum(block.violations[name] for block in blocks) / awarded_ticks
        for name in CONSTRAINTS
    }
    scores = [block.score for block in blocks if block.score is not None]
    return {
        "ticks": sum(block.ticks for block in blocks),
        "offered_mwh_per_day": sum(block.capacity_kwh for block in blocks) / 1000 / days,
        "rated_mwh_per_day": sum(b.rated_kw * b.seconds for b in blocks) / HOUR_S / 1000 / days,
        "charged_mwh_per_day": sum(p.energy_kwh for b in blocks for p in b.periods) / 1000 / days,
        "score": weighted_score(blocks),
        "mean_score": sum(scores) / len(scores) if scores else None,
        "available_share": available_share(blocks),
        "violation_ratio": sum(violations.values()),
        "violation_ratios": violations,
        **{
            f"{name}_per_day": sum(getattr(block, name) for block in blocks) / days
            for name in ("regulation_money", "energy_money", "wear_money", "net_money")
        },
    }


def foreseen(blocks: Sequence[Settled]) -> dict[str, float]:
    """What the hour-ahead solves predicted beside what happened, over the blocks with both."""
    pairs = [(b.prediction, b) for b in blocks if b.prediction and b.awarded_ticks]
    ticks = max(sum(block.awarded_ticks for _, block in pairs), 1)
    return {
        "predicted_violation_ratio": sum(p.violation_ratio * b.awarded_ticks for p, b in pairs)
        / ticks,
        "actual_violation_ratio": sum(sum(b.violations.values()) for _, b in pairs) / ticks,
        "predicted_regulation_money": sum(
            p.regulation_money * b.seconds / (b.end - b.start) for p, b in pairs
        ),
        "actual_regulation_money": sum(block.regulation_money for _, block in pairs),
    }
