"""One offer for each gate: solved when the fleet has been heard, stored, and only then sent."""

import asyncio
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import structlog

from regfleet.backoff import backoff_s
from regfleet.controllers.aggregator import Aggregator
from regfleet.controllers.bidding.fallback import fallback
from regfleet.daemon.bidding.delivery import Delivery
from regfleet.daemon.bidding.solver import Solver
from regfleet.daemon.following.device_table import DeviceTable
from regfleet.daemon.monitoring.metrics import Metrics
from regfleet.daemon.monitoring.problems import Finding, Register
from regfleet.daemon.store.interface import StoredOffer
from regfleet.daemon.store.write_queue import WriteQueue
from regfleet.errors import SolveError
from regfleet.models.arrays import DAY_S
from regfleet.models.market.offer import Gate, Offer

GRACE_S = 30.0  # beyond the solver's own limit, to start the process and build the problem
SEND_S = 5.0  # kept free before a gate closes, to store and send
FALLBACK_S = 60.0  # before a gate closes, or a quarter of a short one: no solve is tried again
RETRY_S = (4.0, 60.0)  # first and longest
MISSING_SHARE = 0.02  # of the fleet's rated power, which is not waited for
PROVISIONAL_WAIT_S = 20.0  # since it is solved again when the fleet outgrows it
PROVISIONAL_TRIES = 3

log = structlog.get_logger()


@dataclass
class _Attempt:
    gate: Gate  # as it first fell due; a provisional one opens anew each time
    failure: str | None = None
    retry_at: float = 0.0
    failures: int = 0


class Bidder:
    def __init__(
        self,
        aggregator: Aggregator,
        device_table: DeviceTable,
        solver: Solver,
        delivery: Delivery,
        write_queue: WriteQueue,
        metrics: Metrics,
        register: Register,
        epoch: int,
        clock: Callable[[], float],
    ) -> None:
        self.solving: Gate | None = None
        self._aggregator, self._device_table, self._solver = aggregator, device_table, solver
        self._delivery, self._write_queue = delivery, write_queue
        self._metrics, self._register = metrics, register
        self._epoch, self._clock = epoch, clock
        self._attempts: dict[str, _Attempt] = {}
        self._unstored: Offer | None = None
        self.checked = clock()  # until when closed gates have been looked at

    @property
    def _limit_s(self) -> float:
        return self._aggregator.settings.bidding.time_limit_s + GRACE_S

    def restore(self, now: float, offers: list[StoredOffer]) -> None:
        self._delivery.restore(now, offers)
        if offers:
            self.checked = offers[-1].offer.gate.opens

    async def bid(self) -> None:
        """Bid at every gate that is ready. A call that finds another at work leaves it to that."""
        while not self.solving and (gate := self._next_gate(now := self._clock())):
            self.solving = gate
            try:
                if not await self._bid_at(gate, now):
                    return
            finally:
                self.solving = None

    def unsent(self, offer_id: str) -> bool:
        return self._delivery.unsent(offer_id)

    def count_missed(self, now: float) -> None:
        """Raise the alert for each gate that has closed without an offer since the last call."""
        since, self.checked = max(self.checked, now - DAY_S), now
        for gate in self._aggregator.market.gates(since, now) if since < now else []:
            if gate.closes <= now and self._owed(gate):
                self._delivery.miss(now, gate)

    def findings(self, now: float) -> Iterator[Finding]:
        for name, attempt in self._attempts.items():
            if attempt.failure and now < attempt.gate.closes:
                cause = f"{name} is not solved yet: {attempt.failure}"
                yield Finding("solver_failing", cause, name)

    def _owed(self, gate: Gate) -> bool:
        """A firm offer is owed only where an earlier one stood before its gate closed."""
        earlier = self._aggregator.book.ahead(gate.start)
        bound = earlier is not None and earlier.gate.opens < gate.closes
        wanted = not self._aggregator.market.firm(gate) or bound
        priced = self._aggregator.can_bid(gate.closes)  # which is a problem of its own
        return wanted and priced and not self._delivery.tried(gate)

    def _next_gate(self, now: float) -> Gate | None:
        for found in self._delivery.found.values():
            return found.offer.gate
        self._device_table.sync(now)
        due = {_name(g): g for g in self._aggregator.due(now) if g.id not in self._delivery}
        self._attempts = {name: self._attempts.get(name) or _Attempt(due[name]) for name in due}
        book, whole = self._aggregator.book, bool(due) and self._lacking(now) is None
        for name, gate in due.items():
            attempt = self._attempts[name]
            based = not self._aggregator.market.firm(gate) or book.ahead(gate.start)
            waited = now >= self._last_call(attempt.gate)
            waited |= self._replaces(gate) is not None  # an operator has asked, and is waiting
            rested = not 0 < attempt.retry_at - now <= RETRY_S[1]
            if based and rested and (whole or waited) and not self._delivery.awaits(gate):
                return gate
        return None

    def _replaces(self, gate: Gate) -> Offer | None:
        """The offer that a rebid is to take the place of."""
        standing = self._aggregator.book.standing(gate)
        return standing if standing and standing.gate.revision < gate.revision else None

    def _outdated(self, offer: Offer) -> bool:
        return self._aggregator.interventions.revised(offer.gate) != offer.gate

    def _lacking(self, now: float) -> str | None:
        """What a bid made now would be without."""
        devices, missing_kw = self._aggregator.fleet.listed, self._device_table.missing_kw(now)
        listed_kw = float(devices.rated_kw.sum())
        if missing_kw > MISSING_SHARE * listed_kw:
            return f"{missing_kw:,.0f} kW of devices that do not report"
        return None if listed_kw or self._aggregator.expects_arrivals else "any device"

    def _last_call(self, gate: Gate) -> float:
        """Until when the fleet is waited for. It leaves time for two solves, or half the gate."""
        if gate.provisional:
            return gate.opens + PROVISIONAL_WAIT_S
        return max((gate.opens + gate.closes) / 2, gate.closes - 2 * self._limit_s)

    async def _bid_at(self, gate: Gate, now: float) -> bool:
        """False if nothing more can be done for now."""
        if found := self._delivery.found.get(gate.id):
            if kept := await self._write_queue.add_offer(found.offer, found.epoch):
                self._delivery.keep(kept)
            return kept is not None
        offer = self._unstored  # solved earlier, while the store was failing
        if offer is None or offer.gate.closes <= now or self._outdated(offer):
            lacking = self._lacking(now)
            if not (offer := await self._solve(gate, now)) or self._outdated(offer):
                return True
            if lacking and len(self._aggregator.fleet) and not gate.provisional:
                cause = f"{gate.id} had to be made without {lacking}"
                self._register.report(now, Finding("bid_without_fleet", cause, gate.id))
        if self._clock() >= offer.gate.closes:
            return False
        stored = await self._write_queue.add_offer(offer, self._epoch)
        self._unstored = None if stored else offer
        if stored:
            self._attempts.pop(_name(offer.gate), None)
            self._delivery.send(self._clock(), stored)
        return stored is not None

    async def _solve(self, gate: Gate, now: float) -> Offer | None:
        """None after a failure that leaves time for another try."""
        request, attempt = self._aggregator.request(gate, now), self._attempts[_name(gate)]
        offer, limit_s = None, max(0.0, min(self._limit_s, gate.closes - now - SEND_S))
        try:
            with self._metrics.solve_seconds.labels(gate.stage).time():
                offer = await self._solver.solve(request, limit_s)
            failure = offer.fallback
        except SolveError as error:
            failure = str(error)
        if failure is None:
            return offer
        opens, closes, now = attempt.gate.opens, attempt.gate.closes, self._clock()
        last_try = closes - min(FALLBACK_S, (closes - opens) / 4)
        attempt.failures += 1
        # Hour-ahead gates wait for a provisional offer, so it cannot take its time.
        if now < last_try and not (gate.provisional and attempt.failures >= PROVISIONAL_TRIES):
            log.warning("solve_failed", gate=gate.id, cause=failure)
            pause_s = backoff_s(attempt.failures, *RETRY_S)
            attempt.failure, attempt.retry_at = failure, min(now + pause_s, last_try)
            return None
        if (standing := self._replaces(gate)) and not gate.provisional and self._allowed(standing):
            cause = f"{gate.id} could not be solved, so {standing.id} stands: {failure}"
            self._register.report(now, Finding("bid_fallback", cause, gate.id))
            attempt.failure, attempt.retry_at = None, closes
            return None
        self._metrics.fallbacks.inc()
        log.error("fallback_offer", gate=gate.id, cause=failure)
        cause = f"{gate.id} is a fallback offer: {failure}"
        self._register.report(now, Finding("bid_fallback", cause, gate.id))
        return offer or await asyncio.to_thread(fallback, request, failure)

    def _allowed(self, offer: Offer) -> bool:
        """Whether it keeps to the operator's pause and caps."""
        edges = np.array([offer.intervals[0].start, *(i.end for i in offer.intervals)])
        most_kw, _ = self._aggregator.interventions.most_kw(edges)
        return bool(([max(i.up_kw, i.down_kw) for i in offer.intervals] <= most_kw).all())


def _name(gate: Gate) -> str:
    return "the provisional offer" if gate.provisional else gate.id
