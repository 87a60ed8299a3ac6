"""Bids, dispatch and settlement over consecutive days, device by device."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from datetime import date, timedelta
from functools import partial
from typing import Any

import numpy as np
from msgspec import structs

from regfleet.backtest.bills import Bills
from regfleet.backtest.case import Case
from regfleet.backtest.caveats import caveats
from regfleet.backtest.inputs import Inputs, load
from regfleet.backtest.products import product_figures
from regfleet.backtest.replay import assemble, ticks
from regfleet.backtest.shares import StayShares
from regfleet.backtest.yardstick import (
    GAINS,
    Outcome,
    Witness,
    against,
    bill_after,
    bill_over,
    dearest_in_stays,
    has_timer,
    paying_more,
    stay_by_stay,
)
from regfleet.controllers.accounting.book import Book
from regfleet.controllers.accounting.ledger import Ledger, Sample
from regfleet.controllers.bidding.strategies import strategy_for, strategy_named
from regfleet.gateways.sim.behaviour import IDEAL, Behaviour
from regfleet.gateways.sim.fleet import SimFleet
from regfleet.models.arrays import DAY_S, HOUR_S, Floats
from regfleet.models.fleet.envelope import Flexibility
from regfleet.models.market.costs import Undelivered
from regfleet.models.market.currency import Public, public
from regfleet.models.market.offer import Offer
from regfleet.models.market.rules import Market
from regfleet.models.market.settlement import (
    Settled,
    bid_kwh,
    foreseen,
    summarise,
    weighted_score,
)
from regfleet.processes import Pool, cores

TICK_S = 2.0
_WARM_UP_TICK_S = 10.0
_UNCONTROLLED_TICK_S = 30.0  # with no signal to follow, finer steps change nothing that counts
_WATCHED_S = 6 * DAY_S
_FIXED_LATENCY_S = 10.0
_COUNTED = ("departures", "site_overloads")

Progress = Callable[[float], None]


@dataclass(frozen=True, eq=False)
class Result:
    case: Case
    figures: dict[str, Any]
    blocks: list[Settled]
    offers: list[Offer]
    first_day: dict[str, Floats]  # ts, target_kw, measured_kw, baseline_kw and sold_kw, by tick
    market: Market
    solve_seconds: float  # for which the ticks waited for bids
    # For each stay that ended: its `Names`, what `stay_by_stay` gives, and any `StayShares`
    stays: dict[str, Any] = field(default_factory=dict)
    site_batteries: int = 0
    # The name, the bill and that of charging on arrival, in whole cents, with the most extra first
    paying_more: list[tuple[str, float, float]] = field(default_factory=list)
    behaviour: Behaviour = IDEAL
    dates: dict[str, tuple[date, date]] = field(default_factory=dict)  # as in `Inputs`
    exchange_rates: dict[str, str] = field(default_factory=dict)  # by tariff
    file_notes: tuple[str, ...] = ()  # those of the warnings that are about the inputs

    @property
    def summary(self) -> dict[str, Any]:
        """What `regfleet backtest --json` prints."""
        return {public(key, self.market.currency): value for key, value in self.figures.items()}

    @property
    def has_vehicles(self) -> bool:
        return bool(self.case.sessions or self.case.devices)

    @property
    def gains(self) -> dict[str, str]:
        """Those of the `GAINS` that it has. For batteries alone, both yardsticks are one."""
        if not self.has_vehicles:
            return {"gain": "batteries at rest"}
        return {
            g: over for g, over in GAINS.items() if self.figures[f"{g}_money_per_day"] is not None
        }

    @property
    def intervals(self) -> list[Public]:
        return [Public(block, self.market.currency) for block in self.blocks]


def run(case: Case, progress: Progress | None = None, *, jobs: int | None = 1) -> Result:
    """Run a backtest. `progress` is called with the share that is done.

    With more `jobs`, or None for every core, other processes solve the bids and run the yardstick.
    The result is the same.
    """
    shared = cores(jobs) > 1 and strategy_named(case.strategy).defers
    inputs = load(case)
    with Pool(2) if shared else nullcontext() as workers:
        return run_loaded(case, inputs, progress, workers=workers)


def run_loaded(
    case: Case,
    inputs: Inputs,
    progress: Progress | None = None,
    tick_s: float = TICK_S,
    *,
    workers: Executor | None = None,
) -> Result:
    """The case, judged against the same vehicles charging on arrival, and on timers."""
    strategy_for(inputs.market, case.settings().bidding)
    case, tariffs = replace(case, devices=inputs.vehicles), inputs.premises.tariffs
    if case.hindsight:
        from regfleet.backtest.hindsight import check_can_bound

        check_can_bound(inputs.premises)
    uncontrolled_tick_s = max(tick_s, _UNCONTROLLED_TICK_S)
    names = ["on-arrival", "timer"][: 1 + has_timer(tariffs)]
    yardsticks = {
        name: partial(_yardstick, replace(case, strategy=name), inputs, uncontrolled_tick_s)
        for name in names
        if name != case.strategy
    }
    constant = bool(inputs.market.frequency) and not inputs.has_vehicles
    if constant and case.strategy != "constant":
        yardsticks["constant"] = partial(
            _yardstick, replace(case, strategy="constant"), inputs, tick_s
        )
    meanwhile = {n: workers.submit(of).result if workers else of for n, of in yardsticks.items()}
    own_tick_s = tick_s if strategy_named(case.strategy).defers else uncontrolled_tick_s
    result, outcome = _simulate(case, inputs, progress, own_tick_s, workers)
    on_arrival, *timer = (meanwhile[name]() if name in meanwhile else outcome for name in names)
    summary, blocks = result.figures, result.blocks
    bill = bill_over(inputs.prices, inputs.market, blocks[0].start, blocks[-1].end, tariffs)
    dearest_per_kwh = dearest_in_stays(on_arrival, inputs.prices, inputs.market, tariffs)
    summary |= against(outcome, on_arrival, bill, *timer, dearest_per_kwh=dearest_per_kwh)
    if constant:
        net_money = (meanwhile["constant"]() if "constant" in meanwhile else outcome).net_money
        summary["constant_net_money_per_day"] = net_money / outcome.days
        summary["gain_over_constant_money_per_day"] = (outcome.net_money - net_money) / outcome.days
    if inputs.market.frequency:
        slow = inputs.market.too_quick(inputs.settings(case).control.delay_s or 0.0)
        summary["availability"] = case.availability
        summary["too_slow_for"] = [n for n in slow if summary["products"][n]["offered_mwh_per_day"]]
    if "peak_kw" in summary:
        summary["on_arrival_peak_kw"] = on_arrival.peak_kw
    summary["warnings"] = [*inputs.warnings, *caveats(case, inputs, blocks, summary, on_arrival)]
    more = [
        (inputs.names.payer(who, outcome.left), round(own, 2), round(due, 2))
        for who, own, due in paying_more(outcome, on_arrival).T.tolist()
    ]
    return replace(
        result,
        stays=inputs.names.of_stays(outcome.left)
        | stay_by_stay(outcome, on_arrival)
        | result.stays,
        site_batteries=int((inputs.premises.places.battery_kw > 0).sum()),
        paying_more=more,
        behaviour=inputs.behaviour,
        dates=inputs.dates,
        exchange_rates={t.name: t.exchange_rate for t in tariffs.given if t.exchange_rate},
        file_notes=inputs.warnings,
    )


def _yardstick(case: Case, inputs: Inputs, tick_s: float) -> Outcome:
    """It follows no plan, so only what it buys or sells on the day before counts."""
    trades = strategy_named(case.strategy).sells_capacity or not inputs.premises.tariffs.billed
    ahead = [stage.name for stage in inputs.market.stages[:-1] if trades]
    case = replace(case, hindsight=False, share_out=False)
    return _simulate(case, inputs, None, tick_s, stages=ahead)[1]


def _simulate(
    case: Case,
    inputs: Inputs,
    progress: Progress | None,
    tick_s: float,
    workers: Executor | None = None,
    stages: list[str] | None = None,
) -> tuple[Result, Outcome]:
    market = inputs.market
    start, end = (market.instant(inputs.start + timedelta(days=n)) for n in (0, case.days))
    # Opening at the first day's own gate gives that day a real bid and a lived-in fleet.
    opening = market.day_ahead_gate(inputs.start).opens // HOUR_S * HOUR_S
    # Vehicles promise reserves by what they have been seen to hold, so they are watched first.
    first = opening - _WATCHED_S * bool(market.frequency and inputs.has_vehicles)
    replay = assemble(case, inputs, first)
    replay.stages, replay.workers = stages, workers
    shares = replay.shares = StayShares(replay.aggregator, start) if case.share_out else None
    fleet, late = replay.fleet, _LateScore(market)
    replay.run(
        ticks(inputs.warm_up_hours, start, first, opening, max(tick_s, _UNCONTROLLED_TICK_S))
    )
    replay.run(ticks(inputs.warm_up_hours, start, opening, start, max(tick_s, _WARM_UP_TICK_S)))
    replay.advance(start)
    efficiency = replay.aggregator.settings.devices.charge_efficiency
    before, witness = _counters(fleet), Witness(fleet, start, efficiency)
    premises, meters = inputs.premises, replay.meters
    bills = Bills(replay, start, end) if premises.tariffs.billed else None
    if meters:
        meters.overloads, meters.longest_overload_s = 0, 0.0
    replay.arrivals = [witness.first_stays] if case.hindsight else None
    first_day: list[Sample] = []
    for hour in np.arange(start, end, HOUR_S).tolist():
        replay.run(ticks(inputs.signal_hours, start, hour, min(hour + HOUR_S, end), tick_s))
        late.add(() if market.frequency else replay.samples)
        first_day += [sample for sample in replay.samples if start <= sample.ts < start + DAY_S]
        replay.samples.clear()
        if progress:
            progress((hour + HOUR_S - start) / (end - start))
    replay.advance(end)
    replay.await_offer()
    last = replay.aggregator.finish(end)
    blocks = [block for block in replay.settled + last if block.start >= start]
    if shares:
        shares.settle(last)

    bill = bill_after(inputs.prices, market, start, end, premises.tariffs)
    blocks = bills.prorated(blocks) if bills else blocks
    outcome = witness.outcome(blocks, end, bill)
    demand_money = sum(period.demand_money for block in blocks for period in block.periods)
    if bills:
        outcome = replace(
            outcome,
            other_kwh=premises.load_kwh(start, end),
            bills=bills.by_site(demand_money),
            peak_kw=replay.aggregator.fleet.sites.peaks.highest_kw,
        )
    days, drained_money = outcome.days, outcome.drained_money
    counts = {name: value - before[name] for name, value in _counters(fleet).items()}
    summary = {
        "strategy": case.strategy,
        "market": market.name,
        "currency": market.currency,
        "epsilon": case.epsilon,
        "driver_risk": case.driver_risk,
        "knows": case.disclosure.knows,
        "tariffs": list(dict.fromkeys(tariff.name for tariff in premises.tariffs.given)),
        "start": inputs.start.isoformat(),
        "days": case.days,
        "intervals": len(blocks),
        **summarise(blocks),
        "bid_mwh_per_day": sum(bid_kwh(block, market) for block in blocks) / 1000 / days,
        "products": {p.name: product_figures(p, blocks, days) for p in market.products},
        "fixed_latency_score": late.score(start),
        "drained_money": drained_money,
        **foreseen(blocks),
        **{name: int(counts[name]) for name in _COUNTED},
        "fallbacks": sum(offer.fallback is not None for offer in replay.offers),
    }
    if any(tariff.demand for tariff in premises.tariffs.given):
        summary["demand_money_per_day"] = demand_money / days
        summary["peak_kw"] = outcome.peak_kw
    if meters:
        summary["site_overloads"] += meters.overloads
        summary["longest_overload_s"] = meters.longest_overload_s
    summary["energy_money_per_day"] += drained_money / days
    summary["net_money_per_day"] -= drained_money / days
    forgone = sum(block.full_pay_money - block.regulation_money for block in blocks)
    summary["expected_net_money_per_day"] = summary["net_money_per_day"] + forgone / days
    if counts["commands"]:
        summary["commands_per_device_hour"] = counts["commands"] / counts["device_hours"]
    if replay.arrivals is not None:
        from regfleet.backtest.hindsight import hindsight  # cvxpy is slow to load

        signal = np.array([s for _, s in ticks(inputs.signal_hours, start, start, end, TICK_S)])
        stays = Flexibility.join(replay.arrivals)
        undelivered = Undelivered.of(bill, efficiency)
        best = hindsight(replay.aggregator, blocks, stays, signal, undelivered)
        owed = float(undelivered(witness.first_stays.to_target_kwh))
        summary["hindsight_money_per_day"] = (best + owed) / days
    trace, stays_shares = _trace(first_day), shares.of(outcome.left[0]) if shares else {}
    return Result(
        case, summary, blocks, replay.offers, trace, market, replay.solve_seconds, stays_shares
    ), outcome


class _LateScore:
    """The same ticks, scored as if the market always took the response 10 s after the signal."""

    def __init__(self, market: Market) -> None:
        rule = structs.replace(market.score, latency_s=_FIXED_LATENCY_S, fixed_latency=True)
        self._ledger = Ledger(structs.replace(market, score=rule))
        self._blocks: list[Settled] = []

    def add(self, samples: Sequence[Sample]) -> None:
        for sample in samples:
            self._ledger.add(sample)
            if sample.ts >= self._ledger.closes_at:
                self._close()

    def score(self, since: float) -> float | None:
        while self._ledger.unsettled:
            self._close()
        return weighted_score([block for block in self._blocks if block.start >= since])

    def _close(self) -> None:
        self._blocks.append(self._ledger.close(Book(self._ledger.market), 0.0))
        self._ledger.record(self._blocks[-1])


def _counters(fleet: SimFleet) -> dict[str, float]:
    return {name: getattr(fleet, name) for name in (*_COUNTED, "commands", "device_hours")}


def _trace(samples: list[Sample]) -> dict[str, Floats]:
    ts, _, _, baseline_kw, up_kw, down_kw, measured_kw, *_ = table = np.array(samples).T
    return {
        "ts": ts,
        "target_kw": baseline_kw - table[Sample._fields.index("asked_kw")],
        "measured_kw": measured_kw.copy(),
        "baseline_kw": baseline_kw.copy(),
        "sold_kw": up_kw + down_kw,
    }
