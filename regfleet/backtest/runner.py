"""Bids, dispatch and settlement over consecutive days, device by device."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from datetime import timedelta
from math import inf, isnan
from time import perf_counter
from typing import Any

import numpy as np
from msgspec.structs import replace

from regfleet.backtest.case import Case, Inputs, load
from regfleet.backtest.hindsight import hindsight_usd
from regfleet.controllers.accounting.ledger import Sample
from regfleet.controllers.aggregator import Aggregator
from regfleet.controllers.bidding.solve import solve
from regfleet.controllers.bidding.strategies import strategy_named
from regfleet.gateways.sim.fleet import SimFleet
from regfleet.gateways.sim.sessions import pattern_days, recorded_days
from regfleet.models.arrays import DAY_S, HOUR_S, Floats
from regfleet.models.arrivals import stays_of
from regfleet.models.envelope import Stays
from regfleet.models.market import Market
from regfleet.models.offer import Offer
from regfleet.models.sessions import Pattern
from regfleet.models.settlement import Settled, foreseen, published, summarise

TICK_S = 2.0
_WARM_UP_TICK_S = 10.0
_TRACE_TICKS = round(DAY_S / TICK_S)


@dataclass(frozen=True, eq=False)
class Result:
    case: Case
    summary: dict[str, Any]  # what `regfleet backtest --json` prints
    intervals: list[Settled]
    offers: list[Offer]
    first_day: dict[str, Floats]  # ts, target_kw, measured_kw and baseline_kw, for each tick
    market: Market
    solve_seconds: float


@dataclass(eq=False)
class Replay:
    """An aggregator wired straight to a simulated fleet."""

    aggregator: Aggregator
    fleet: SimFleet
    offers: list[Offer] = field(default_factory=list)
    settled: list[Settled] = field(default_factory=list)
    samples: list[Sample] = field(default_factory=list)  # the first day's
    arrivals: list[Stays] | None = None  # recorded only if this is a list
    solve_seconds: float = 0.0
    _next_gate: float = -inf
    _now: float = -inf

    def run(self, ticks: Iterable[tuple[float, float]]) -> None:
        """Take each (time, signal) in turn. A NaN signal is a missing one."""
        aggregator, fleet = self.aggregator, self.fleet
        for now, signal in ticks:
            self.advance(now)
            if now >= self._next_gate:
                self._bid(now)
            tick = aggregator.tick(now, None if isnan(signal) else signal)
            fleet.command(now, tick.setpoint_kw)
            aggregator.observe(now, *fleet.read(now))
            self.settled += tick.settled
            if tick.sample and len(self.samples) < _TRACE_TICKS:
                self.samples.append(tick.sample)

    def advance(self, now: float) -> None:
        if self.fleet.advance(now):
            self.aggregator.set_devices(now, self.fleet.devices)
            self.aggregator.observe(now, *self.fleet.read(now))
            if self.arrivals is not None:
                self.arrivals.append(self.fleet.stays(arrived_after=self._now))
        self._now = now

    def _bid(self, now: float) -> None:
        began = perf_counter()
        while gates := self.aggregator.due(now):
            self.offers.append(solve(self.aggregator.request(gates[0], now)))
            self.aggregator.accept(self.offers[-1])
        self._next_gate = self.aggregator.market.next_opening(now)
        self.solve_seconds += perf_counter() - began


def run(case: Case, progress: Callable[[float], None] | None = None) -> Result:
    """Run a backtest. `progress` is called with the share that is done."""
    return run_loaded(case, load(case), progress)


def run_loaded(
    case: Case,
    inputs: Inputs,
    progress: Callable[[float], None] | None = None,
    tick_s: float = TICK_S,
) -> Result:
    market = inputs.market
    start, end = (market.instant(inputs.start + timedelta(days=n)) for n in (0, case.days))
    # Opening at the first day's own gate gives that day a real bid and a lived-in fleet.
    opening = market.day_ahead_gate(inputs.start).opens // HOUR_S * HOUR_S
    replay = _assemble(case, inputs, opening)
    fleet = replay.fleet
    replay.run(ticks(inputs.warm_up_hours, start, opening, start, max(tick_s, _WARM_UP_TICK_S)))
    replay.advance(start)
    before, first_stays = _counters(fleet), fleet.stays()
    replay.samples, replay.arrivals = [], [first_stays] if case.hindsight else None
    for hour in np.arange(start, end, HOUR_S).tolist():
        replay.run(ticks(inputs.signal_hours, start, hour, min(hour + HOUR_S, end), tick_s))
        if progress:
            progress((hour + HOUR_S - start) / (end - start))
    replay.advance(end)
    blocks = [b for b in replay.settled + replay.aggregator.finish(end) if b.start >= start]

    # Energy taken from the batteries between the first instant and the last is paid for.
    price, _ = published(inputs.prices, market, np.arange(start, end + 1, HOUR_S))
    efficiency = replay.aggregator.settings.devices.charge_efficiency
    stored_usd_per_kwh = max(float(price["energy_rt"].mean()), 0) / 1000 / efficiency
    drained_kwh = float(fleet.stays().to_target_kwh.sum() - first_stays.to_target_kwh.sum())
    days = (end - start) / DAY_S
    drained_usd = drained_kwh * stored_usd_per_kwh
    counts = {name: value - before[name] for name, value in _counters(fleet).items()}
    summary = {
        "strategy": case.strategy,
        "market": market.name,
        "epsilon": case.epsilon,
        "start": inputs.start.isoformat(),
        "days": case.days,
        "intervals": len(blocks),
        **summarise(blocks),
        "drained_usd": drained_usd,
        **foreseen(blocks),
        **{name: int(counts[name]) for name in _COUNTED},
        "fallbacks": sum(offer.fallback is not None for offer in replay.offers),
        "warnings": list(inputs.warnings),
    }
    summary["energy_usd_per_day"] += drained_usd / days
    summary["net_usd_per_day"] -= drained_usd / days
    forgone_usd = sum(block.full_pay_usd - block.regulation_usd for block in blocks)
    summary["expected_net_usd_per_day"] = summary["net_usd_per_day"] + forgone_usd / days
    if counts["commands"]:
        summary["commands_per_device_hour"] = counts["commands"] / counts["device_hours"]
    if inputs.prices.series and (guessed := sum(block.estimated for block in blocks)):
        summary["warnings"].append(
            f"{guessed} intervals lacked a price and were settled on its forecast"
        )
    if (
        strategy_named(case.strategy).keeps_score_floor
        and summary["score"] is not None
        and summary["score"] < case.score_floor
    ):
        summary["warnings"].append(f"the score ended under the floor of {case.score_floor:g}")
    if replay.arrivals is not None:
        signal = np.array([s for _, s in ticks(inputs.signal_hours, start, start, end, TICK_S)])
        stays = Stays.join(replay.arrivals)
        best_usd = hindsight_usd(replay.aggregator, blocks, stays, signal, stored_usd_per_kwh)
        owed_usd = float(first_stays.to_target_kwh.sum()) * stored_usd_per_kwh
        summary["hindsight_usd_per_day"] = (best_usd + owed_usd) / days
    trace = _trace([sample for sample in replay.samples if sample.ts >= start])
    return Result(case, summary, blocks, replay.offers, trace, market, replay.solve_seconds)


def ticks(
    hours: Floats, origin: float, start: float, end: float, tick_s: float
) -> Iterator[tuple[float, float]]:
    """Times and signal values from `start` to `end`, with the first of `hours` at `origin`."""
    ts = np.arange(start, end, tick_s)
    hour, within_s = np.divmod(ts - origin, HOUR_S)
    column = (within_s * hours.shape[1] / HOUR_S + 1e-6).astype(np.int64)
    return zip(ts.tolist(), hours[hour.astype(np.int64) % len(hours), column].tolist(), strict=True)


def _assemble(case: Case, inputs: Inputs, now: float) -> Replay:
    settings, market, behaviour = case.settings(), inputs.market, inputs.behaviour
    settings = replace(settings, prior=behaviour.prior(0 if case.sessions else case.devices))
    if behaviour.obedient:
        settings = replace(settings, control=replace(settings.control, departure_power_share=1.0))
    aggregator = Aggregator(
        market, settings, inputs.history, inputs.prices, now=now, capped=not case.uncapped
    )
    if inputs.sessions is None:
        days = pattern_days(Pattern(vehicles=case.devices), now, market.zone, case.seed)
    else:
        days = recorded_days(inputs.sessions, now)
        past = inputs.sessions.take(inputs.sessions.arrival <= now)
        if len(past):
            stays = stays_of(past, settings.devices, settings.control.departure_margin_s)
            aggregator.arrivals.teach(stays, float(past.arrival.min()), now)
    fleet = SimFleet(
        days,
        settings.devices,
        now,
        batteries=case.batteries,
        behaviour=behaviour,
        seed=case.seed,
    )
    return Replay(aggregator, fleet)


_COUNTED = ("departures", "missed_departures", "excused_departures", "site_overloads")


def _counters(fleet: SimFleet) -> dict[str, float]:
    return {name: getattr(fleet, name) for name in (*_COUNTED, "commands", "device_hours")}


def _trace(samples: list[Sample]) -> dict[str, Floats]:
    ts, _, signal, baseline_kw, up_kw, down_kw, measured_kw, *_ = np.array(samples).T
    target_kw = baseline_kw - np.nan_to_num(signal) * np.where(signal >= 0, up_kw, down_kw)
    return {
        "ts": ts,
        "target_kw": target_kw,
        "measured_kw": measured_kw.copy(),
        "baseline_kw": baseline_kw.copy(),
    }
