"""The daemon without its surroundings: the clock, bus, solver and store are all handed to it."""

from collections import deque
from collections.abc import Callable
from concurrent.futures import Executor

import structlog

from regfleet import protocol
from regfleet.controllers.aggregator import Aggregator
from regfleet.daemon.bidder import Bidder
from regfleet.daemon.config import Config
from regfleet.daemon.dispatcher import Dispatcher
from regfleet.daemon.journal import Journal
from regfleet.daemon.metrics import Metrics
from regfleet.daemon.roster import Roster
from regfleet.daemon.solver import Solver
from regfleet.daemon.status import Status
from regfleet.daemon.store import Store
from regfleet.models.arrays import DAY_S
from regfleet.models.offer import Interval
from regfleet.protocol import MessageError, Reason, Topics
from regfleet.transport import Bus, Message

RECALL_S = 35 * DAY_S  # of settled blocks, for the rolling score and the learned signal
STALLED_PERIODS = 5
LOG_EVERY_S = 60.0  # for each reason to reject a message
REMEMBERED_AWARDS = 10_000

log = structlog.get_logger()


class Daemon:
    """Pass it each message, call `beat` several times a period, and `bid` when a gate opens."""

    def __init__(
        self,
        config: Config,
        aggregator: Aggregator,
        *,
        clock: Callable[[], float],
        bus: Bus,
        solver: Solver,
        store: Store,
        executor: Executor,
    ) -> None:
        """Takes up where the store left off, which blocks."""
        now = clock()
        self.config, self.aggregator = config, aggregator
        self.topics, self.metrics = Topics(config.prefix), Metrics()
        self._clock, self._bus = clock, bus
        self._epoch = store.begin_epoch(now)
        self._roster = Roster(aggregator, config.limits, self._reject)
        self.journal = Journal(store, executor, config.keep_samples_days * DAY_S)
        self.dispatcher = Dispatcher(
            config, aggregator, self._roster, bus, self.journal, self.metrics, self._epoch, now
        )
        self.bidder = Bidder(
            aggregator, self._roster, solver, bus, self.topics, self.journal, self.metrics,
            self._epoch, clock,
        )  # fmt: skip
        self._awards: deque[Interval] = deque(maxlen=REMEMBERED_AWARDS)
        self._logged: dict[Reason, float] = {}
        self._offline = now  # the last time that the bus was seen to be down
        self._restore(store, now)

    @property
    def connected(self) -> bool:
        return self._bus.connected

    def receive(self, message: Message) -> None:
        now, payload = self._clock(), message.payload
        try:
            match self.topics.levels(message.topic):
                case ["signal"] | ["gw", _, "telemetry"] if message.retained:
                    raise MessageError("retained", "a retained message is of unknown age")
                case ["signal"]:
                    self.dispatcher.follow(now, protocol.decode_signal(payload))
                case ["gw", gateway, "telemetry"]:
                    self._roster.observe(now, gateway, protocol.decode_telemetry(payload))
                case ["gw", gateway, "devices"]:
                    listing, faults = protocol.decode_devices(payload)
                    self._roster.list_devices(now, gateway, listing)
                    if faults:
                        raise MessageError("bad_device", f"{len(faults)} left out; {faults[0]}")
                case ["award"] if payload:
                    self._award(protocol.decode_awards(payload), message.retained)
        except MessageError as error:
            self._reject(error, message.topic)

    def beat(self) -> None:
        now = self._clock()
        if not self._bus.connected:
            self._offline = now
        self.dispatcher.beat(now)

    async def bid(self) -> None:
        now = self._clock()
        self.bidder.count_missed(now)
        # A bid made before the gateways have been heard would be for an empty fleet.
        if self._bus.connected and abs(now - self._offline) >= self.config.warm_up_s:
            await self.bidder.bid()

    def faults(self) -> tuple[str, ...]:
        faults = []
        idle_s = self._clock() - self.dispatcher.ticked
        if idle_s > self.config.warm_up_s + STALLED_PERIODS * self.config.signal.period_s:
            faults.append(f"the control loop has not ticked for {idle_s:.0f} s")
        if self.journal.failure:
            faults.append(f"the store is failing: {self.journal.failure}")
        return tuple(faults)

    def status(self) -> Status:
        now, aggregator, dispatcher = self._clock(), self.aggregator, self.dispatcher
        received, solving = dispatcher.signal_received, self.bidder.solving
        return Status(
            now=now,
            market=aggregator.market.name,
            timezone=aggregator.market.timezone,
            strategy=self.config.bidding.strategy,
            epoch=self._epoch,
            connected=self._bus.connected,
            faults=self.faults(),
            signal_age_s=None if received is None else now - received,
            recent=tuple(dispatcher.recent),
            shortfall_kw=dispatcher.shortfall_kw,
            score=aggregator.score(),
            rolling_score=aggregator.ledger.rolling_score(),
            gateways=len(self._roster.gateways),
            devices=aggregator.fleet.states(now),
            solving=solving.stage if solving else None,
            offers=tuple(aggregator.book.offers.values()),
            settled=tuple(block for block in aggregator.ledger.blocks if block.end > now - DAY_S),
        )

    def _restore(self, store: Store, now: float) -> None:
        aggregator, records = self.aggregator, store.resume(now - RECALL_S)
        unsettled = records.samples[0].ts if records.samples else now
        self.bidder.restore(store.offers(min(unsettled, now - DAY_S)))
        aggregator.award(records.awards)
        self._awards.extend(records.awards)
        for block in records.settled:
            aggregator.recall(block)
        for sample in records.samples:
            aggregator.ledger.add(sample)
        if records.arrivals:
            aggregator.arrivals.load(records.arrivals)
        log.info(
            "started",
            epoch=self._epoch,
            offers=len(aggregator.book.offers),
            awards=len(records.awards),
        )

    def _award(self, intervals: list[Interval], retained: bool) -> None:
        if retained:  # it comes again at every reconnect, and must not undo a later award
            known = set(self._awards)
            intervals = [interval for interval in intervals if interval not in known]
        if intervals:
            self.aggregator.award(intervals)
            self._awards.extend(intervals)
            self.journal.pending.awards.extend(intervals)
            log.info("award_received", intervals=len(intervals), start=intervals[0].start)

    def _reject(self, error: MessageError, source: str) -> None:
        self.metrics.rejected.labels(error.reason).inc()
        now = self._clock()
        if abs(now - self._logged.get(error.reason, -LOG_EVERY_S)) >= LOG_EVERY_S:
            self._logged[error.reason] = now
            cause = str(error)[:300]
            log.warning("message_rejected", reason=error.reason, source=source[:300], cause=cause)
