"""One offer for each gate: solved, stored, and only then sent."""

import asyncio
from collections.abc import Callable

import structlog

from regfleet import protocol
from regfleet.controllers.aggregator import Aggregator
from regfleet.controllers.bidding.fallback import fallback
from regfleet.daemon.bidding.solver import Solver
from regfleet.daemon.following.device_table import DeviceTable
from regfleet.daemon.monitoring.metrics import Metrics
from regfleet.daemon.store.interface import StoredOffer
from regfleet.daemon.store.write_queue import WriteQueue
from regfleet.errors import SolveError
from regfleet.models.arrays import DAY_S
from regfleet.models.offer import Gate, Offer
from regfleet.protocol import OfferMessage, Topics
from regfleet.transport import Bus

GRACE_S = 30.0  # beyond the solver's own limit, to start the process and build the problem
SEND_S = 5.0  # kept free before a gate closes, to store and send

log = structlog.get_logger()


class Bidder:
    def __init__(
        self,
        aggregator: Aggregator,
        device_table: DeviceTable,
        solver: Solver,
        bus: Bus,
        topics: Topics,
        write_queue: WriteQueue,
        metrics: Metrics,
        epoch: int,
        clock: Callable[[], float],
    ) -> None:
        self.solving: Gate | None = None
        self._aggregator, self._device_table, self._solver = aggregator, device_table, solver
        self._bus, self._topics = bus, topics
        self._write_queue, self._metrics = write_queue, metrics
        self._epoch, self._clock = epoch, clock
        self._unstored: Offer | None = None
        self._unsent: list[Gate] = []  # their offers wait for the broker
        self._checked = clock()

    def restore(self, offers: list[StoredOffer]) -> None:
        """Take up stored offers, and send the newest of each stage again, unchanged."""
        for stored in offers:
            self._aggregator.accept(stored.offer)
            self._checked = stored.offer.gate.opens
        for stored in {stored.offer.gate.stage: stored for stored in offers}.values():
            self._send(stored)

    async def bid(self) -> None:
        """Bid at every gate that is due. A call that finds another at work leaves it to that."""
        while not self.solving:
            now = self._clock()
            self._device_table.sync(now)
            due = self._aggregator.due(now)
            if not due:
                return
            self.solving = due[0]
            try:
                if not await self._bid_at(due[0], now):
                    return
            finally:
                self.solving = None

    def count_missed(self, now: float) -> None:
        """Raise the alert for each gate that has closed without an offer since the last call."""
        since, self._checked = max(self._checked, now - DAY_S), now
        gates = self._aggregator.market.gates(since, now) if since < now else []
        for gate in [*self._unsent, *filter(self._owed, gates)]:
            if gate.closes <= now:
                self._metrics.missed_gates.labels(gate.stage).inc()
                log.error("gate_missed", gate=gate.id, closed=gate.closes)
        waiting = [gate for gate in self._unsent if gate.closes > now]
        self._unsent = [] if self._bus.connected else waiting

    def _owed(self, gate: Gate) -> bool:
        """An hour-ahead offer is owed only where a day-ahead one stood before its gate closed."""
        book = self._aggregator.book
        earlier = book.offer("day-ahead", gate.start)
        bound = earlier is not None and earlier.gate.opens < gate.closes
        return gate.id not in book.offers and (gate.stage == "day-ahead" or bound)

    async def _bid_at(self, gate: Gate, now: float) -> bool:
        offer = self._unstored  # solved earlier, while the store was failing
        if offer is None or offer.gate.closes <= now:
            offer = await self._solve(gate, now)
        gate = offer.gate
        if self._clock() >= gate.closes:
            return False
        stored = await self._write_queue.add_offer(offer, self._epoch)
        self._unstored = None if stored else offer
        if stored:
            self._aggregator.accept(stored.offer)
            self._send(stored)
            if not self._bus.connected or self._clock() >= gate.closes:
                self._unsent.append(gate)
            up_kw = max((interval.up_kw for interval in stored.offer.intervals), default=0.0)
            log.info("offer_sent", gate=gate.id, largest_up_kw=up_kw)
        return stored is not None

    async def _solve(self, gate: Gate, now: float) -> Offer:
        request = self._aggregator.request(gate, now)
        limit_s = self._aggregator.settings.bidding.time_limit_s + GRACE_S
        limit_s = max(0.0, min(limit_s, gate.closes - now - SEND_S))
        try:
            with self._metrics.solve_seconds.labels(gate.stage).time():
                offer = await self._solver.solve(request, limit_s)
        except SolveError as error:
            offer = await asyncio.to_thread(fallback, request, str(error))
        if offer.fallback:
            self._metrics.fallbacks.inc()
            log.error("fallback_offer", gate=gate.id, cause=offer.fallback)
        return offer

    def _send(self, stored: StoredOffer) -> None:
        offer = stored.offer
        payload = protocol.encode(OfferMessage(offer.id, stored.epoch, offer.intervals))
        self._bus.publish(self._topics("offer", offer.gate.stage), payload, retain=True)
