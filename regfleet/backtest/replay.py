"""An aggregator wired straight to a simulated fleet."""

from collections.abc import Container, Iterable, Iterator
from concurrent.futures import Executor, Future
from dataclasses import dataclass, field
from math import inf, isnan
from time import perf_counter

import numpy as np

from regfleet.backtest.case import Case
from regfleet.backtest.inputs import Inputs
from regfleet.backtest.meters import Meters
from regfleet.backtest.shares import StayShares
from regfleet.controllers.accounting.ledger import Sample
from regfleet.controllers.aggregator import Aggregator
from regfleet.controllers.bidding.solve import solve
from regfleet.controllers.bidding.strategies import strategy_named
from regfleet.gateways.sim.fleet import SimFleet
from regfleet.gateways.sim.gateway import REPORT_S
from regfleet.gateways.sim.past import past_sessions
from regfleet.gateways.sim.population import Population
from regfleet.gateways.sim.sessions import pattern_days, recorded_days
from regfleet.models.arrays import DAY_S, HOUR_S, Floats
from regfleet.models.fleet.arrivals import MEMORY_DAYS
from regfleet.models.fleet.drivers.stays import FinishedStays
from regfleet.models.fleet.envelope import Flexibility
from regfleet.models.fleet.sessions import Pattern, Sessions
from regfleet.models.market.offer import Offer
from regfleet.models.market.settlement import Settled


@dataclass(eq=False)
class Replay:
    aggregator: Aggregator
    fleet: SimFleet
    offers: list[Offer] = field(default_factory=list)
    settled: list[Settled] = field(default_factory=list)
    samples: list[Sample] = field(default_factory=list)  # whoever reads them empties it
    arrivals: list[Flexibility] | None = None  # recorded only if this is a list
    stages: Container[str] | None = None  # that are bid, if not all
    workers: Executor | None = None  # which solve firm offers while the ticks go on
    meters: Meters | None = None
    shares: StayShares | None = None
    # [driver, money or kWh, stay] of the devices with no site that have left, if it is set
    bills: list[Floats] | None = None
    solve_seconds: float = 0.0
    _solving: Future[Offer] | None = None
    _needed_at: float = inf
    _next_gate: float = -inf
    _now: float = -inf

    def run(self, ticks: Iterable[tuple[float, float]]) -> None:
        """Take each (time, signal) in turn. A NaN signal is a missing one."""
        aggregator, fleet = self.aggregator, self.fleet
        for now, signal in ticks:
            # Meters go on reporting through a long tick, so none falls silent because of it.
            reports = max((now - self._now) / REPORT_S, 1)
            self.advance(now)
            if now >= self._needed_at:
                self.await_offer()
            if now >= self._next_gate:
                self._bid(now)
            tick = aggregator.tick(now, None if isnan(signal) else signal)
            fleet.command(now, tick.setpoint_kw)
            aggregator.observe(fleet.read(now, reports))
            if self.meters:
                self.meters.read(now, fleet.cells)
            self.settled += tick.settled
            if tick.sample:
                self.samples.append(tick.sample)
            if self.shares:
                if tick.sample:
                    self.shares.add(now, tick.sample)
                self.shares.settle(tick.settled)

    def advance(self, now: float) -> None:
        if change := self.fleet.advance(now):
            aggregator, fleet, (gone, came) = self.aggregator, self.fleet, change
            if len(gone):
                if self.bills is not None:
                    lone = gone[aggregator.fleet.slots.site[gone] < 0]
                    slots, driver = (
                        aggregator.fleet.slots.take(lone),
                        aggregator.fleet.listed.driver[lone],
                    )
                    self.bills.append(np.array([driver, slots.bill_money, slots.imported_kwh]))
                if self.shares:
                    self.shares.retire(gone)
                aggregator.unplug(now, gone)
            if len(came):
                fleet.cells.address[came] = aggregator.fleet.join(fleet.devices.take(came))
                aggregator.observe(fleet.read(now))
                if self.shares:
                    self.shares.welcome(fleet.cells.address[came], fleet.cells.stay[came])
            if self.arrivals is not None:
                self.arrivals.append(self.fleet.stays(arrived_after=self._now))
        self._now = now

    def await_offer(self) -> None:
        """Take the offer that a worker is solving, if there is one."""
        began = perf_counter()
        if self._solving:
            self._accept(self._solving.result())
        self._solving, self._needed_at = None, inf
        self.solve_seconds += perf_counter() - began

    def _bid(self, now: float) -> None:
        began, aggregator = perf_counter(), self.aggregator
        self._next_gate = aggregator.market.next_opening(now)
        while gates := [
            g for g in aggregator.due(now) if self.stages is None or g.stage in self.stages
        ]:
            gate, request = gates[0], aggregator.request(gates[0], now)
            if (
                self.workers
                and gates == [gate]
                and aggregator.market.firm(gate)
                and now < gate.start
            ):
                # Nothing depends on this offer until its block begins or the next gate opens.
                self._solving = self.workers.submit(solve, request)
                self._needed_at = min(gate.start, self._next_gate)
                break
            self._accept(solve(request))
        self.solve_seconds += perf_counter() - began

    def _accept(self, offer: Offer) -> None:
        self.offers.append(offer)
        self.aggregator.accept(offer)


def ticks(
    hours: Floats, origin: float, start: float, end: float, tick_s: float
) -> Iterator[tuple[float, float]]:
    """Times and signal values from `start` to `end`, with the first of `hours` at `origin`."""
    ts = np.arange(start, end, tick_s)
    hour, within_s = np.divmod(ts - origin, HOUR_S)
    column = (within_s * hours.shape[1] / HOUR_S + 1e-6).astype(np.int64)
    return zip(ts.tolist(), hours[hour.astype(np.int64) % len(hours), column].tolist(), strict=True)


def assemble(case: Case, inputs: Inputs, now: float) -> Replay:
    settings, market, behaviour = inputs.settings(case), inputs.market, inputs.behaviour
    aggregator = Aggregator(
        market,
        settings,
        inputs.history,
        inputs.prices,
        now=now,
        tariffs=inputs.premises.tariffs,
        capped=not case.uncapped,
    )
    past, pattern = inputs.sessions, Pattern(vehicles=inputs.vehicles)
    if inputs.sessions is not None:
        days = recorded_days(inputs.sessions, now)
    else:
        days = pattern_days(pattern, now, market.zone, case.seed)
        if case.disclosure.knows != "all" and inputs.vehicles:
            stated = case.disclosure.knows == "stated"
            past = past_sessions(pattern, now, market.zone, case.seed, stated=stated)
    if past is not None:
        _teach(aggregator, past.take(past.arrival <= now), case, inputs, now)
    fleet = SimFleet(
        days,
        settings.devices,
        now,
        batteries=case.batteries,
        behaviour=behaviour,
        seed=case.seed,
        disclosure=case.disclosure,
        uncontrolled=not strategy_named(case.strategy).defers,
        premises=inputs.premises,
    )
    sited = len(inputs.premises.places)
    meters = Meters(inputs.premises, aggregator.fleet.sites, now) if sited else None
    return Replay(aggregator, fleet, meters=meters)


def _teach(aggregator: Aggregator, past: Sessions, case: Case, inputs: Inputs, now: float) -> None:
    """Earlier sessions, as an operator who had been watching them would know them."""
    defaults, rng = aggregator.settings.devices, np.random.default_rng([case.seed, 3])
    terms = defaults, inputs.behaviour, 0, rng, case.disclosure, inputs.premises
    ended = past.take(past.departure <= now)
    if case.disclosure.knows in ("nothing", "hurry"):
        ended.stated_departure[:] = ended.stated_kwh[:] = np.nan
    finished = FinishedStays.recorded(ended)
    if case.disclosure.knows == "hurry":
        finished.hurried = Population.vehicles(ended, *terms).devices.charge_now == 1
    aggregator.drivers.add(finished)
    recent = past.take(past.arrival > now - (MEMORY_DAYS + 1) * DAY_S)
    if len(past):
        seen = Population.vehicles(recent, *terms)
        seen.devices.site[:] = -1  # they were not all there at once
        reported_kwh = np.where(seen.cells.hidden, np.nan, seen.cells.energy_kwh)
        aggregator.teach_arrivals(seen.devices, reported_kwh, float(past.arrival.min()), now)
