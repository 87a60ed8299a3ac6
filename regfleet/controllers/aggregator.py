"""The decision core. The daemon and the backtest drive it with the same calls."""

from collections import deque
from collections.abc import Sequence
from itertools import chain
from math import inf, isfinite, nan
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from regfleet.controllers import pricing
from regfleet.controllers.accounting.bills import add_to_bills
from regfleet.controllers.accounting.book import Book
from regfleet.controllers.accounting.downtime import lost_samples
from regfleet.controllers.accounting.ledger import LOST, Ledger, Sample
from regfleet.controllers.bidding import coverage, gates
from regfleet.controllers.bidding.fleet import coming, connected, on_arrival, other_kw
from regfleet.controllers.bidding.record import Record
from regfleet.controllers.bidding.request import Request
from regfleet.controllers.bidding.strategies import strategy_for
from regfleet.controllers.dispatch.dispatcher import Decision, Dispatcher
from regfleet.controllers.dispatch.explain import Explanation, explain
from regfleet.controllers.dispatch.fleet import Fleet
from regfleet.controllers.dispatch.progress import Departures, StayTracker
from regfleet.controllers.dispatch.sites.table import Overload
from regfleet.controllers.headroom import Headroom, Room
from regfleet.controllers.interventions import Interventions
from regfleet.controllers.reserves.keeper import Keeper, Standing
from regfleet.controllers.reserves.room import Survey
from regfleet.controllers.settings import Settings
from regfleet.models.arrays import DAY_S, HOUR_S, Floats, Ints
from regfleet.models.fleet import tariffs
from regfleet.models.fleet.arrivals import Arrivals, from_log, from_prior
from regfleet.models.fleet.devices import Devices
from regfleet.models.fleet.drivers.model import DRAWS, DriverModel
from regfleet.models.fleet.drivers.timing import STEP_S
from regfleet.models.fleet.envelope import Flexibility
from regfleet.models.fleet.ratings import Ratings
from regfleet.models.fleet.readings import Readings
from regfleet.models.fleet.tariffs import AT_WHOLESALE, Tariffs
from regfleet.models.market import price_forecast
from regfleet.models.market.history import LEVELS, RECENT_SLOTS, SLOT_S, SignalHistory, Slots
from regfleet.models.market.offer import Gate, Interval, Offer
from regfleet.models.market.prices import Name, Prices
from regfleet.models.market.rules import Market
from regfleet.models.market.settlement import Settled, clearing_prices, priced

_LONGEST_TICK_S = 120.0  # past this, nobody was watching
_NO_PLAN = Interval(-inf, inf, 0.0)  # vehicles still charge when their departure calls for it
_BLOCKS_AT_ONCE = 8  # after a long absence, so that no tick waits for all of it to be settled
_EXPECT_EVERY_S = 900.0
_Bills = tuple[float, float, float, float]
_NO_BILLS: _Bills = (0.0, 0.0, 0.0, 0.0)


class Tick(NamedTuple):
    target_kw: float
    measured_kw: float
    assumed_kw: float
    baseline_kw: float
    up_kw: float
    down_kw: float
    shortfall_kw: float
    setpoint_kw: Floats  # for each slot; NaN releases its device
    sample: Sample | None  # the previous tick, now that its response is known
    settled: list[Settled]
    reserves: Standing | None = None


class _Open(NamedTuple):
    """The tick that awaits its response."""

    ts: float
    signal: float
    terms: tuple[float, float, float]  # the baseline, and what is held up and down
    violation: int
    asked: tuple[float, float, float, float, float]  # the last fields of its `Sample`


class Aggregator:
    def __init__(
        self,
        market: Market,
        settings: Settings,
        history: SignalHistory,
        prices: Prices,
        *,
        now: float,
        tariffs: Tariffs = AT_WHOLESALE,
        capped: bool = True,
    ) -> None:
        self.market, self.settings, self.history, self.prices = market, settings, history, prices
        self.fleet = Fleet(settings, tariffs)
        self.book = Book(market, require_award=settings.bidding.require_award)
        self.book.clearing_prices, self.book.range_kw = self._clearing_prices, self._range_kw
        self.ledger = Ledger(market, buys_ahead=tariffs.at_wholesale)
        self.arrivals = Arrivals(now)
        self.interventions = Interventions()
        self.learns = True  # from the vehicles that come and go
        self._capped = capped
        self._strategy = strategy_for(market, settings.bidding)
        self.drivers = DriverModel(market.zone, settings.drivers.risk, settings.devices.need_kwh)
        self._tracker = StayTracker(self.fleet, self.drivers, defers=self._strategy.defers)
        # Reserves that were bid elsewhere are paid by the room that is there for them.
        regulates = self._strategy.defers if market.frequency else self._strategy.sells_capacity
        self._dispatcher = Dispatcher(self.fleet, self._tracker, regulates=regulates)
        self._dispatcher.on_timers = self._strategy.on_timers
        self._headroom = Headroom(market, self.fleet, self._tracker, self.book)
        self._keeper: Keeper | None = None
        if rules := market.frequency:
            spans_s = 60 * rules.lasting_minutes, market.max_interval_s
            survey = Survey(self.fleet, self._tracker, self._dispatcher, *spans_s)
            self._keeper = Keeper(rules, market.products, settings.control.delay_s, survey)
        self.reserves: Standing | None = None  # as of the last tick
        self._signals: deque[tuple[float, float]] = deque(maxlen=3600)
        self._open: _Open | None = None
        self._valued_at = self._priced_until = -inf
        self._priced: Prices | None = None  # from which the outlook was made
        self._expected: tuple[float, Sequence[Flexibility]] = (-inf, ())

    def retune(self, settings: Settings) -> None:
        """Take the drivers' risk and how to bid. The strategy and what counts as awarded stay."""
        old = self.settings.bidding
        bidding = replace(settings.bidding, strategy=old.strategy, require_award=old.require_award)
        self.settings = replace(self.settings, bidding=bidding, drivers=settings.drivers)
        self.drivers.set_risk(settings.drivers.risk)

    def assume_delay(self, delay_s: float | None) -> None:
        """In a test, answer the frequency as a fleet with that `control.delay_s` would."""
        if self._keeper:
            self._keeper.assume_delay(delay_s)

    # Devices

    def unplug(self, now: float, slots: Ints, *, seen: bool = True) -> Departures:
        """Free what `fleet.join` gave. Returns the stays of the vehicles, which it learns from.

        Those that were not `seen` to leave were only lost from sight.
        """
        departures = self._tracker.finish(slots if seen and self.learns else slots[:0], now)
        self.fleet.leave(now, slots)
        return departures

    def observe(self, readings: Readings) -> None:
        """It corrects them, and marks those that are impossible."""
        fleet = self.fleet
        if not fleet.observe(readings) or not (first := readings.first).any():
            return
        now = float(readings.received[first].max())
        new = self._tracker.begin(readings.slot[first], now)
        new = new[self.arrivals.is_new(fleet.slots.began[new]) & self.learns]
        slots, listed = fleet.slots.take(new), fleet.listed.take(new)
        arrived = on_arrival(
            listed, slots, slots.began, slots.arrival_kwh, self._tracker, self.settings.control
        )
        self.arrivals.add(arrived, now)

    def teach_arrivals(
        self, devices: Devices, energy_kwh: Floats, since: float, now: float
    ) -> None:
        """Start from every vehicle that plugged in over a span, as it was listed and reported."""
        ratings = Ratings.of(devices, self.settings.devices, energy_kwh)
        energy_kwh, control = np.nan_to_num(energy_kwh), self.settings.control
        stays = on_arrival(devices, ratings, devices.arrival, energy_kwh, self._tracker, control)
        self.arrivals.teach(stays, since, now)

    # Every two seconds

    @property
    def heard_at(self) -> float:
        """The last signal that was believed."""
        return self._signals[-1][0] if self._signals else -inf

    def hear(self, now: float, signal: float) -> bool:
        """Take a signal, in Hz where reserves answer that. True if it calls for a tick at once."""
        value = self._keeper.meter.read(now, signal) if self._keeper else signal
        if value is None or not isfinite(value):
            return False
        self._signals.append((now, min(max(value, -1.0), 1.0)))
        return self._keeper.urgent(value) if self._keeper else True

    def tick(self, now: float, signal: float | None, *, signal_due: bool = False) -> Tick:
        """Dispatch. With no signal the last one is held briefly, and then the baseline.

        Where one is `signal_due`, the time without it is lost, and scored so.
        """
        if signal is not None:
            self.hear(now, signal)
        held = now - self.heard_at <= self.settings.control.signal_hold_s
        signal = self._signals[-1][1] if held else None
        if now - self._valued_at >= HOUR_S:
            self._value_energy(now)

        # A plan that no real price stands behind moves nothing, unless a market holds us to it.
        adrift = not (self.can_bid(now) or self.book.sold(now) or self.book.baseline_awarded(now))
        self._dispatcher.defer(self._strategy.defers and not adrift)
        plan = judged = (None if adrift else self.book.in_force(now)) or _NO_PLAN
        if paused := self.interventions.pause_at(now):
            # The market still scores what it has been sold.
            plan = Interval(plan.start, plan.end, max(plan.baseline_kw, 0.0))
            judged = self.book.sold(now) or plan
        baseline_kw, target_kw = plan.baseline_kw, plan.target_kw(signal or 0.0)
        fixed = self.book.baseline_awarded(now)
        binding = not paused and (plan.up_kw + plan.down_kw > 0 or fixed)
        elapsed_s = self._elapsed_s(now)
        self._dispatcher.batteries_rest = bool(paused)
        self._dispatcher.read_meters(now, elapsed_s)
        bills = self._bill(now, elapsed_s) if self.fleet.tariffs.billed else _NO_BILLS
        lack_kw = vehicles_kw = 0.0, 0.0
        if self._keeper:
            if not self.reserves:
                self._keeper.recall(now, plan, [(s.ts, s.signal) for s in self.ledger.latest()])
            answer = self._keeper.answer(now, plan, None if paused else signal, movable=not fixed)
            baseline_kw, target_kw, answering, lack_kw, self.reserves = answer
            if paused:
                lack_kw = judged.up_kw, judged.down_kw
                self.reserves = self._keeper.unkept(judged, heard=signal is not None)
            binding, vehicles_kw = binding or answering, self._keeper.vehicles_kw
        decision = self._dispatcher.decide(now, elapsed_s, target_kw, binding)
        if not self.fleet.tariffs.given:  # it is on bills of which nothing is known
            bills = decision.measured_kw, *_NO_BILLS[1:]
        sample = self._close_tick(elapsed_s, decision, bills)
        settled = self._settle(now, _BLOCKS_AT_ONCE) if now >= self.ledger.closes_at else []
        lost = signal is None and signal_due and self.book.sold(now)
        violation = LOST if lost else 0 if paused else decision.violation
        terms = judged.baseline_kw if paused else baseline_kw, judged.up_kw, judged.down_kw
        asked = baseline_kw - target_kw, *lack_kw, *vehicles_kw
        self._open = _Open(now, nan if signal is None else signal, terms, violation, asked)
        return Tick(
            target_kw,
            decision.measured_kw,
            decision.assumed_kw,
            baseline_kw,
            plan.up_kw,
            plan.down_kw,
            decision.shortfall_kw,
            decision.setpoint_kw,
            sample,
            settled,
            self.reserves,
        )

    def capability(self, now: float) -> Room:
        """What could be followed until the block ends. Ask after each tick, for the book's sake."""
        if self.interventions.pause_at(now):
            return Room(0.0, 0.0)
        if self.reserves and self._open:
            baseline_kw, (_, least_kw, most_kw, _) = self._open.terms[0], self.reserves
            return Room(
                *(max(round(kw, 1), 0.0) for kw in (baseline_kw - least_kw, most_kw - baseline_kw))
            )
        range_kw = self._dispatcher.range_kw(now, self.market.max_interval_s)
        return self._headroom.room(now, *range_kw, self.history)

    def lose(self, since: float, now: float) -> list[Sample]:
        """Before a tick: nothing has been dispatched since then. Books what was sold meanwhile."""
        samples = lost_samples(self.market, self.book, since, now)
        if samples:
            self._open = None
        for sample in samples:
            self.ledger.add(sample)
        return samples

    def overloads(self) -> list[Overload]:
        return self.fleet.sites.overloads(self.settings.control.settle_s)

    def explain(self, slot: int, now: float) -> Explanation:
        return explain(self.fleet, self._tracker, self._dispatcher, slot, now)

    def signal_from_mw(self, now: float, mw: float) -> float:
        plan = self.book.in_force(now) or _NO_PLAN
        award_kw = plan.up_kw if mw >= 0 else plan.down_kw
        return min(max(1000 * mw / award_kw, -1.0), 1.0) if award_kw else 0.0

    def score(self) -> float | None:
        """The running block's score so far."""
        return self.ledger.running_score()

    def finish(self, now: float) -> list[Settled]:
        """Settle everything that is open, after a last tick whose setpoints go nowhere."""
        return self.tick(now, None).settled + self._settle(inf, inf)

    def recall(self, block: Settled) -> None:
        """Learn from a settled block: a new one, or a stored one after a restart."""
        self.ledger.record(block)
        levels = np.array(block.signal_levels).reshape(-1, LEVELS)
        self.history = self.history.extended(Slots(levels, np.array(block.signal_mileage)))

    def _elapsed_s(self, now: float) -> float:
        elapsed_s = now - self._open.ts if self._open else 0.0
        return elapsed_s if 0 < elapsed_s <= _LONGEST_TICK_S else 0.0

    def _bill(self, now: float, elapsed_s: float) -> _Bills:
        """Those fields of the `Sample` of the tick before, at the prices that held then."""
        fleet, sites, hours = self.fleet, self.fleet.sites, elapsed_s / HOUR_S
        tables = fleet.slots.rows, sites.table.rows, fleet.rates.rows
        energy = add_to_bills(*tables, hours, fleet.silent_before(now))
        demand_money = sites.peaks.advance(now)
        fleet.changed |= demand_money is not None
        self._price(now)
        return *energy, demand_money or 0.0

    def _price(self, now: float) -> None:
        fleet, drivers = self.fleet, self.drivers
        if not fleet.tariffs.billed or (now < self._priced_until and self._priced is self.prices):
            return
        if now >= drivers.outlook.origin + STEP_S or self._priced is not self.prices:
            sells = self._strategy.sells_capacity and not self.disqualified()
            two_way_kw = float(fleet.slots.discharge_kw.sum())
            drivers.outlook = pricing.outlook(
                fleet.tariffs, self.market, self.prices, self.history, now,
                sold_share=sells * pricing.sold_share(self.market, self.ledger.blocks, two_way_kw),
                surplus_kw=np.maximum(-fleet.sites.usual_kw(), 0),
                margin_s=self.settings.control.ready_before_s,
            )  # fmt: skip
        fleet.rates = pricing.rates(fleet.tariffs, drivers.outlook, now)
        self._priced, self._priced_until = self.prices, (now // tariffs.STEP_S + 1) * tariffs.STEP_S

    def _close_tick(self, seconds: float, since: Decision, bills: _Bills) -> Sample | None:
        """The one before, whose response the next decision has measured."""
        if not (self._open and seconds):
            return None
        ts, signal, terms, violation, asked = self._open
        wear_money = since.wear_per_h * seconds / HOUR_S
        sample = Sample(
            ts, seconds, signal, *terms, since.measured_kw, since.rated_kw, wear_money, violation,
            *bills, *asked,
        )  # fmt: skip
        self.ledger.add(sample)
        return sample

    def _settle(self, now: float, most: float) -> list[Settled]:
        settled: list[Settled] = []
        while self.ledger.unsettled and now >= self.ledger.closes_at and len(settled) < most:
            block = self.ledger.close(self.book, self.history.mileage_per_hour(days=30))
            slots = self.fleet.slots
            if not self.fleet.tariffs.given or (slots.used & (slots.tariff < 0)).any():
                block = replace(block, lacks_tariff=True)
            settled.append(priced(block, self.prices, self.market))
            self.recall(settled[-1])
            self.book.forget(block.start)
        return settled

    def _value_energy(self, now: float) -> None:
        known = price_forecast.known_at(self.prices, now)
        day = now + np.arange(0, DAY_S + 1, HOUR_S)
        per_mwh = price_forecast.usual(known, "energy_rt", day, self.market.zone).mean()
        self._dispatcher.stored_per_kwh = max(float(per_mwh), 0.0) / 1000
        self._valued_at = now

    # Bids

    @property
    def expects_arrivals(self) -> bool:
        return bool(self.settings.prior.vehicles or self.arrivals)

    def lacking_prices(self, now: float) -> tuple[Name, ...]:
        """Those without which the strategy cannot bid."""
        if self.prices.built_in:
            return ()
        sells = self._strategy.sells_capacity
        return tuple(n for n in self.unknown_prices(now) if sells or n.startswith("energy"))

    def unknown_prices(self, now: float) -> tuple[Name, ...]:
        energy = self.fleet.tariffs.follow_market
        return price_forecast.missing(self.prices, self.market, now, energy=energy)

    def can_bid(self, now: float) -> bool:
        return bool(self.fleet.tariffs.given) and not self.lacking_prices(now)

    def due(self, now: float) -> list[Gate]:
        """The gates to solve now, in order. Ask again after accepting each offer."""
        if not self.can_bid(now):
            return []
        slots, flexible = self.fleet.slots, self.fleet.flexible(now)
        ratings_kw = slots.shared_charge_kw, slots.shared_discharge_kw
        rated_kw = max(float(kw.sum(where=flexible)) for kw in ratings_kw)
        heard = self.fleet.following(now).any()
        expects_fleet = bool(heard) or self.expects_arrivals
        return gates.due(
            self.market, self.book, self.interventions, now, rated_kw, expects_fleet=expects_fleet
        )

    def request(self, gate: Gate, now: float) -> Request:
        self.drivers.learn(now)
        self._price(now)
        committed, edges = gates.horizon(self.market, self.book, gate, now)
        schedule_kw, most_up_kw, most_down_kw = gates.terms(
            self.market, self.book, gate, edges, now
        )
        bidding = self.settings.bidding
        allowed_kw, withheld = self.interventions.most_kw(edges)
        if not self._strategy.sells_capacity or self.disqualified():
            why = "disqualified" if self._strategy.sells_capacity else "strategy"
            allowed_kw, withheld = np.zeros(len(schedule_kw)), [why] * len(schedule_kw)
        scored = [(b.capacity_kwh, b.score) for b in self.ledger.blocks if b.score is not None]
        log, since, end = self.arrivals.log(), self.arrivals.since, float(edges[-1])
        replayed = from_log(log, since, now, end, self.market.zone, DRAWS)
        pause = self.interventions.pause_at(now)
        all_paused = pause is not None and pause.end >= gate.end
        held_kw = np.zeros((len(self.market.products), len(schedule_kw)))
        if self.market.auctions:
            held_kw = np.array([self.book.held_kw(ts, gate) for ts in edges[:-1].tolist()]).T
        return Request(
            gate=gate,
            now=now,
            market=self.market,
            settings=self.settings,
            capped=self._capped,
            connected=connected(self.fleet, self._tracker, now, batteries_rest=all_paused),
            arrivals=coming(replayed, self.drivers, float(edges[1])),
            history=self.history,
            recent_signal=self._recent_signal(now),
            prices=price_forecast.known_at(self.prices, now),
            spot=price_forecast.spot_at(self.prices, now, self.market.zone),
            outlook=self.drivers.outlook,
            other_kw=other_kw(self.fleet, now),
            score_credit_kwh=sum(kwh * (score - bidding.score_floor) for kwh, score in scored),
            score_basis_kwh=sum(kwh for kwh, _ in scored),
            score_basis_hours=len(scored) * self.market.block_s / HOUR_S,
            record=Record.of(self.ledger.blocks),
            committed=committed,
            edges=edges,
            schedule_kw=schedule_kw,
            most_up_kw=np.minimum(most_up_kw, allowed_kw),
            most_down_kw=np.minimum(most_down_kw, allowed_kw),
            held_kw=held_kw,
            withheld=tuple(withheld),
        )

    def accept(self, offer: Offer) -> None:
        self.book.add(offer)

    def award(self, intervals: Sequence[Interval]) -> None:
        self.book.award(intervals)

    def _clearing_prices(self, block: Interval) -> dict[str, float]:
        miles = self.history.mileage_per_hour(days=30)
        return clearing_prices(self.prices, self.market, block.start, block.end, miles)

    def _range_kw(self) -> tuple[float, float]:
        slots = self.fleet.slots
        free = slots.used & ~slots.full
        return -float(slots.shared_discharge_kw @ free), float(slots.shared_charge_kw @ free)

    def uncovered(self, now: float) -> coverage.Uncovered | None:
        """The first award or firm offer that the fleet cannot cover."""

        def expected() -> Sequence[Flexibility]:
            if now - self._expected[0] >= _EXPECT_EVERY_S:
                end, zone, of = now + coverage.HORIZON_S, self.market.zone, self.settings
                logged = from_log(self.arrivals.log(), self.arrivals.since, now, end, zone)
                self._expected = now, logged or from_prior(of.prior, of.devices, now, end, zone, 0)
            return self._expected[1]

        return coverage.first_uncovered(self.market, self.book, self.fleet, expected, now)

    def disqualified(self) -> bool:
        """Whether the rolling score is below the market's limit. Nothing is then offered."""
        since = self.settings.bidding.requalified_at
        return self.ledger.disqualified(since.timestamp() if since else -inf)

    def _recent_signal(self, now: float) -> Floats | None:
        if not self._signals or now - self._signals[-1][0] >= SLOT_S / 2:
            return None
        ts, values = np.fromiter(chain.from_iterable(self._signals), float).reshape(-1, 2).T
        return np.array([values[ts > now - span * SLOT_S].mean() for span in RECENT_SLOTS])
