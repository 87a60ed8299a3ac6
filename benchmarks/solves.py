"""The bids: against the integer program solved head-on, and against a smaller fleet."""

import time
import warnings
from collections.abc import Iterator
from datetime import timedelta
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from benchmarks.fleets import DAY, EVENING, MARKET, connected, teach_arrivals
from benchmarks.row import Row, cpu_seconds, duration
from regfleet.controllers.aggregator import Aggregator
from regfleet.controllers.bidding.solve import solve
from regfleet.controllers.bidding.strategies.convex import Solver
from regfleet.controllers.bidding.strategies.paper import day_ahead
from regfleet.controllers.bidding.strategies.paper.forecast import PaperForecast
from regfleet.models.arrays import DAY_S, HOUR_S
from regfleet.models.market.offer import Gate
from regfleet.models.market.prices import Prices, Series
from regfleet.models.market.rules import Market

_GATE = MARKET.day_ahead_gate(DAY + timedelta(days=1))
_PATIENCE_S = 60.0


def _prices(night_usd: float) -> Prices:
    start = np.arange(MARKET.instant(DAY) - 28 * DAY_S, EVENING, HOUR_S)
    by_hour = np.interp(np.arange(24), [0, 1, 4, 7, 18, 23], [25, night_usd, night_usd, 35, 50, 28])
    return Prices({"energy_da": Series(start, start + HOUR_S, np.resize(by_hour, len(start)))})


def against_the_integer_program(night_usd: float, wear: float) -> Row:
    now = _GATE.opens
    options = {"strategy": "chance", "scenarios": 100, "time_limit_s": _PATIENCE_S}
    aggregator, _ = connected(100, now, prices=_prices(night_usd), wear=wear, **options)
    teach_arrivals(aggregator, 5000, now)
    forecast = PaperForecast(aggregator.request(_GATE, now))
    model, profit = day_ahead.build(forecast)
    began = time.process_time()
    _, value = day_ahead.solve(forecast, model, profit)
    ours_s = time.process_time() - began

    binaries = model.one_way(np.ones(model.scenarios.hours.shape, dtype=bool))
    head_on = cp.Problem(cp.Maximize(profit), model.constraints + binaries)
    with warnings.catch_warnings(action="ignore"):
        exact_s = cpu_seconds(
            lambda: head_on.solve(cp.HIGHS, time_limit=_PATIENCE_S, mip_rel_gap=1e-3)
        )
    finished = head_on.status == cp.OPTIMAL
    # Where it cannot finish, the relaxation stands in for its objective, which is stricter.
    best = head_on.value
    if not finished:
        best = Solver(_PATIENCE_S).maximise(profit, model.constraints, cp.CLARABEL)
    gap = max(1 - value / best, 0)
    objective = f"objective {gap:.3%} under " + ("it" if finished else "the relaxation's bound")
    over = "" if finished else "over "
    return Row(
        f"Day-ahead bid, 100 scenarios, {night_usd:g} $/MWh at night, wear {wear:g}",
        duration(ours_s),
        f"The MILP straight to HiGHS: {over}{duration(exact_s)}",
        f"{over}{exact_s / ours_s:.1f} times faster; {objective}",
        "5 times, within 0.1%",
        exact_s >= 5 * ours_s and gap <= 1e-3,
    )


def _bid(aggregator: Aggregator, gate: Gate, now: float) -> None:
    if fallback := solve(aggregator.request(gate, now)).fallback:
        raise RuntimeError(fallback)


def _seconds(gate: Gate, *fleets: dict[str, Any]) -> list[float]:
    """For each fleet's bid. In turn, so that a slow spell of the machine falls on all."""
    bids = []
    for fleet in fleets:
        aggregator, _ = connected(now=gate.opens, **fleet)
        teach_arrivals(aggregator, fleet["count"], gate.opens)
        bids.append(partial(_bid, aggregator, gate, gate.opens))
    return np.median([[cpu_seconds(bid) for bid in bids] for _ in range(7)], axis=0).tolist()


def against_a_smaller_fleet(strategy: str, gate: Gate) -> Row:
    small_s, large_s = _seconds(
        gate, *({"count": n, "strategy": strategy} for n in (5000, 100_000))
    )
    return Row(
        f"`{strategy}` {gate.stage} solve with its envelope, 100,000 devices",
        duration(large_s),
        f"Itself at 5,000: {duration(small_s)}",
        f"{large_s / small_s:.2f} times the time",
        "At most twice",
        large_s <= 2 * small_s,
    )


def against_hourly_blocks() -> Row:
    fleet = {"count": 100_000, "stepped": True}
    short = Market(block_minutes=5, settlement_minutes=5)
    hourly_s, short_s = _seconds(_GATE, fleet, fleet | {"market": short})
    return Row(
        "`empirical` day-ahead bid on five-minute blocks, 100,000 devices",
        duration(short_s),
        f"Itself on hourly blocks: {duration(hourly_s)}",
        f"{short_s / hourly_s:.1f} times the time",
        "At most 15 times",
        short_s <= 15 * hourly_s,
    )


def rows() -> Iterator[Row]:
    yield against_the_integer_program(20, wear=0.02)
    yield against_the_integer_program(-100, wear=0.01)  # so low that burning energy would pay
    for strategy in ("empirical", "chance"):
        for gate in (_GATE, MARKET.firm_gate(EVENING + HOUR_S)):
            yield against_a_smaller_fleet(strategy, gate)
    yield against_hourly_blocks()
