"""The most that a run could have earned, had it known the signal, the prices and the fleet.

A linear program over the same days, fleet, cap and score floor. It only relaxes: the fleet is one
battery, the order of the signal within a step is forgotten, and the fleet may stray from the
signal wherever the floor allows. The run's day-ahead position is kept, because knowing both prices
would let it trade one against the other with no fleet at all. On a tariff, only what
the whole fleet feeds in counts as an export, since devices may share a meter.
"""

from collections.abc import Sequence
from math import gcd

import cvxpy as cp
import numpy as np

from regfleet.controllers.aggregator import Aggregator
from regfleet.controllers.bidding.strategies.convex import Solver
from regfleet.controllers.bidding.strategies.program import Expression
from regfleet.errors import InputError
from regfleet.gateways.sim.premises import Premises
from regfleet.models.arrays import Floats
from regfleet.models.fleet.envelope import Flexibility, envelope
from regfleet.models.fleet.tariffs import STEP_S
from regfleet.models.market.costs import CapacityPay, EnergyBill, ExportLoss, Undelivered, Wear
from regfleet.models.market.history import sides
from regfleet.models.market.rules import Market
from regfleet.models.market.settlement import Settled, published

_STEP_MINUTES = 15
_BINS = 6
_TIME_LIMIT_S = 3600.0


def check_can_bound(premises: Premises) -> None:
    tariffs = premises.tariffs.given
    causes = {
        "several tariffs": len(tariffs) > 1,
        "a demand charge": any(tariff.demand for tariff in tariffs),
        "other load (--load)": premises.places.metered.any(),
    }
    if found := [cause for cause, holds in causes.items() if holds]:
        raise InputError(
            f"the hindsight bound does not cover {' or '.join(found)}; leave out --hindsight"
        )


def hindsight(
    aggregator: Aggregator,
    blocks: Sequence[Settled],
    stays: Flexibility,
    signal: Floats,
    undelivered: Undelivered,
) -> float:
    """Net income over `blocks`, less the cost of bringing every device to its target."""
    market, defaults = aggregator.market, aggregator.settings.devices
    start, end = blocks[0].start, blocks[-1].end
    (tariff,) = aggregator.fleet.tariffs.given
    longest_minutes = _STEP_MINUTES if tariff.wholesale else round(STEP_S / 60)
    step_minutes = gcd(market.settlement_minutes, longest_minutes)
    edges = np.arange(start, end + 1, 60 * step_minutes)
    steps, step_h = len(edges) - 1, step_minutes / 60
    block_edges = np.array([start, *(b.end for b in blocks)])
    period_edges = np.hstack([start, *(market.periods(b.start)[1:] for b in blocks)])
    block, period = (
        e.searchsorted(edges[:-1], side="right") - 1 for e in (block_edges, period_edges)
    )

    periods = [p for b in blocks for p in b.periods]
    price, _ = published(aggregator.prices, market, period_edges)
    miles = np.array([p.mileage_per_hour for p in periods])
    usual_miles = np.array([b.usual_mileage_per_hour for b in blocks for _ in b.periods])
    rate = CapacityPay.of(market, price, miles, usual_miles).per_kwh[:, period]
    # Where both ways go together, a negative price for one lowers the other's pay.
    pay = CapacityPay(rate * ((rate.sum(axis=0) if market.symmetric else rate) > 0))
    bill = EnergyBill.of({name: values[period] for name, values in price.items()})
    bought_kwh = np.array([p.day_ahead_kwh for p in periods])
    premium = EnergyBill.of(price)(0 * bought_kwh, bought_kwh)

    fleet = envelope(stays, start, end)
    charge_kw, discharge_kw = fleet.ratings_kw(edges)
    unit = max(float(np.maximum(charge_kw, discharge_kw).max()), 1e-3)
    weights, levels = _binned(signal.reshape(steps, -1))
    baseline, up, down, constraints = _offers(market, blocks, *fleet.ratings_kw(block_edges), unit)

    def each_bin(x: Expression) -> Expression:
        return cp.reshape(x, (steps, 1), order="C") @ np.ones((1, _BINS + 1))

    charging, discharging, error = (cp.Variable(weights.shape, nonneg=True) for _ in range(3))
    asked_up, asked_down = sides(levels)
    target = (
        each_bin(baseline[block])
        - cp.multiply(asked_up, each_bin(up[block]))
        + cp.multiply(asked_down, each_bin(down[block]))
    )
    charged, discharged = (
        cp.sum(cp.multiply(weights * step_h, x), axis=1) for x in (charging, discharging)
    )
    drawn = discharged / defaults.discharge_efficiency
    # `energy` leaves out what vehicles took with them beyond their targets, which is `surplus`.
    energy, surplus = cp.Variable(steps + 1), cp.Variable(steps)
    above, below = (
        fleet.at(kwh, edges) / unit for kwh in (fleet.gone_above_kwh, fleet.gone_below_kwh)
    )
    fine_charge_kw, fine_discharge_kw = (
        kw.reshape(steps, -1).max(axis=1, keepdims=True) for kw in fleet.ratings_kw(fleet.ts)
    )
    constraints += [
        charging <= np.broadcast_to(fine_charge_kw / unit, weights.shape),
        discharging <= np.broadcast_to(fine_discharge_kw / unit, weights.shape),
        error >= target - charging + discharging,
        error >= charging - discharging - target,
        energy[0] == 0,
        energy[1:] == energy[:-1] + defaults.charge_efficiency * charged - drawn - surplus,
        surplus <= np.diff(above),
        surplus >= -np.diff(below),
        energy[1:] >= (fleet.at(fleet.lower_kwh, edges) / unit + below)[1:] - 1e-6,
        energy[1:] <= (fleet.at(fleet.upper_kwh, edges) / unit - above)[1:] + 1e-6,
    ]

    # A step with a gap in its signal is neither paid nor scored for that time.
    live = weights[:, :-1].sum(axis=1)
    mean_error = cp.sum(cp.multiply(weights[:, :-1], error[:, :-1]), axis=1)
    lost = cp.multiply(_loss_per_error(market, weights, levels, block)[block], mean_error)
    sold = market.capacity_kw(up, down)[block]
    constraints.append(cp.sum(lost) <= (1 - aggregator.settings.bidding.score_floor) * cp.sum(sold))
    if tariff.wholesale:
        energy_cost = bill(charged - discharged)
    else:
        per_kwh, export_per_kwh = tariff.prices(edges[:-1], bill.day_ahead_per_kwh)
        loss = per_kwh - export_per_kwh
        exported = cp.sum(cp.multiply(weights * step_h, cp.pos(discharging - charging)), axis=1)
        energy_cost = (
            EnergyBill(per_kwh, per_kwh)(charged - discharged)
            + ExportLoss(np.maximum(loss, 0))(exported)
            + ExportLoss(np.minimum(loss, 0))(discharged)  # where exports pay more, all may be
        )
    profit = (
        pay(up[block], down[block], step_h * live)
        - step_h * market.capacity_prices(pay.per_kwh).min(axis=0) @ lost
        - energy_cost
        - Wear.of(defaults.wear_per_kwh, defaults.discharge_efficiency)(discharged)
        - undelivered(-energy[-1])
    )
    best = unit * Solver(_TIME_LIMIT_S).maximise(profit, constraints, cp.CLARABEL)
    gone = stays.departure <= end
    owed_kwh = (
        envelope(stays.take(gone), start, end).wanted_kwh[-1] + stays.to_target_kwh[~gone].sum()
    )
    return float(best - premium - undelivered(owed_kwh))


def _binned(signal: Floats) -> tuple[Floats, Floats]:
    """Each step's samples in equal bins by value, then a bin for its gaps: weights and means."""
    ordered = np.sort(signal, axis=1).reshape(len(signal), _BINS, -1)
    counts = (~np.isnan(ordered)).sum(axis=2)
    levels = np.nansum(ordered, axis=2) / np.maximum(counts, 1)
    weights = counts / signal.shape[1]
    gaps = 1 - weights.sum(axis=1, keepdims=True)
    return np.hstack([weights, np.maximum(gaps, 0)]), np.hstack([levels, 0 * gaps])


def _offers(
    market: Market, blocks: Sequence[Settled], charge_kw: Floats, discharge_kw: Floats, unit: float
) -> tuple[Expression, Expression, Expression, list[Expression]]:
    """The cap is on the fleet expected, so the bound allows whatever the run itself offered."""
    made = np.array([(b.baseline_kw, b.up_kw, b.down_kw) for b in blocks]).T / unit
    charge, discharge = charge_kw / unit, discharge_kw / unit
    baseline, up = cp.Variable(len(blocks)), cp.Variable(len(blocks), nonneg=True)
    down = up if market.symmetric else cp.Variable(len(blocks), nonneg=True)
    constraints = [
        baseline <= np.maximum(charge, made[0]),
        baseline >= np.minimum(-discharge, made[0]),
        up <= np.max([charge, discharge, made[1]], axis=0),
        down <= np.max([charge, discharge, made[2]], axis=0),
        up + down <= np.maximum(charge + discharge, made[1] + made[2]),
    ]
    constraints += [kw == 0 for kw, sold in zip((up, down), market.sides, strict=True) if not sold]
    if market.within_ratings:
        constraints += [
            baseline + down <= np.maximum(charge, made[0] + made[2]),
            baseline - up >= np.minimum(-discharge, made[0] - made[1]),
        ]
    return baseline, up, down, constraints


def _loss_per_error(market: Market, weights: Floats, levels: Floats, block: np.ndarray) -> Floats:
    """For each block, the least capacity that a unit of mean error can forfeit."""
    live = np.maximum(np.bincount(block, weights[:, :-1].sum(axis=1)), 1e-9)
    up, down = (np.bincount(block, (weights * side).sum(axis=1)) / live for side in sides(levels))
    share = np.clip(market.up_price_share, 1e-3, 1 - 1e-3)
    # Bins that straddle zero hide a little of the signal's size.
    asked = 1.02 * (up + down if market.symmetric else np.maximum(up / share, down / (1 - share)))
    scale = {"precision": asked, "error": (asked + 1) / 2, "three-part": 3 * asked}
    return np.asarray(1 / np.maximum(scale[market.score.rule], 0.01))
