"""The daemon without its surroundings: the clock, bus, solver and store are all handed to it."""

from collections import deque
from collections.abc import Callable
from concurrent.futures import Executor

import structlog

from regfleet import protocol
from regfleet.controllers.aggregator import Aggregator
from regfleet.daemon.accounting.accounts import Accounts
from regfleet.daemon.accounting.stays import StayBook
from regfleet.daemon.bidding.bidder import Bidder
from regfleet.daemon.bidding.solver import Solver
from regfleet.daemon.config import Config
from regfleet.daemon.following.control_loop import ControlLoop
from regfleet.daemon.following.device_table import DeviceTable
from regfleet.daemon.following.setpoints import SetpointSender
from regfleet.daemon.monitoring.attention import attention
from regfleet.daemon.monitoring.metrics import Metrics
from regfleet.daemon.monitoring.status import Earnings, Job, Status
from regfleet.daemon.store.interface import Records, Store
from regfleet.daemon.store.write_queue import WriteQueue
from regfleet.models.arrays import DAY_S
from regfleet.models.offer import Interval
from regfleet.models.settlement import foreseen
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
        self.failing: dict[Job, str] = {}  # with the cause; whoever runs the jobs fills it
        self.standby = False
        self._clock, self._bus, self._started = clock, bus, now
        self.epoch = store.begin_epoch(now)
        self.write_queue = WriteQueue(config, store, executor, self.metrics, clock)
        self._stay_book = StayBook(self.write_queue)
        self.device_table = DeviceTable(aggregator, config.limits, self._reject, self._stay_book)
        self.accounts = Accounts(aggregator, self.write_queue, self.metrics, self.epoch)
        self._sender = SetpointSender(config, aggregator.fleet, self.device_table, bus, self.epoch)
        self.control_loop = ControlLoop(
            config,
            aggregator,
            self.device_table,
            self._sender,
            self.accounts,
            bus,
            self.metrics,
            now,
        )
        self.bidder = Bidder(
            aggregator, self.device_table, solver, bus, config.own_topics, self.write_queue,
            self.metrics, self.epoch, clock,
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
                    self.control_loop.follow(now, protocol.decode_signal(payload))
                case ["gw", gateway, "telemetry"]:
                    self.device_table.observe(now, gateway, protocol.decode_telemetry(payload))
                case ["gw", gateway, "devices"]:
                    listing, faults = protocol.decode_devices(payload)
                    self.device_table.list_devices(now, gateway, listing)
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
            self._sender.doubt()
        self.control_loop.beat(now)

    async def bid(self) -> None:
        now = self._clock()
        self.bidder.count_missed(now)
        # A bid made before the gateways have been heard would be for an empty fleet.
        if self._bus.connected and abs(now - self._offline) >= self.config.warm_up_s:
            await self.bidder.bid()

    def faults(self) -> tuple[str, ...]:
        """Why the daemon is not doing its job."""
        faults = []
        idle_s = self._clock() - self.control_loop.ticked
        if idle_s > self.config.warm_up_s + STALLED_PERIODS * self.config.signal.period_s:
            faults.append(f"the control loop has not ticked for {idle_s:.0f} s")
        if blocked_s := self._sender.blocked_s():
            faults.append(f"no setpoint is known to have reached a device for {blocked_s:.0f} s")
        if self.write_queue.failure:
            faults.append(f"the store is failing: {self.write_queue.failure}")
        return tuple(faults)

    def warnings(self) -> tuple[str, ...]:
        """What costs money although the daemon is doing its job."""
        now, book = self._clock(), self.aggregator.book
        warnings = list(self.failing.values())
        plan, quiet_s = book.at(now), now - (self.control_loop.signal_received or self._started)
        if plan and plan.up_kw + plan.down_kw > 0 and quiet_s > self.config.control.signal_hold_s:
            warnings.append(f"there is an award, but no signal for {quiet_s:.0f} s")
        newest = {offer.gate.stage: offer for offer in book.offers.values()}.values()
        warnings += [f"{o.id} is a fallback offer: {o.fallback}" for o in newest if o.fallback]
        if self.aggregator.disqualified():
            warnings.append("the rolling score disqualifies the fleet, so nothing is offered")
        return tuple(warnings)

    def status(self) -> Status:
        now, aggregator, control_loop = self._clock(), self.aggregator, self.control_loop
        received, solving = control_loop.signal_received, self.bidder.solving
        market, bidding, week = aggregator.market, self.config.bidding, self.accounts.recent
        midnight = market.instant(market.day_of(now))
        requalified = bidding.requalified_at.timestamp() if bidding.requalified_at else 0.0
        return Status(
            now=now,
            started=self._started,
            market=market.name,
            timezone=market.timezone,
            strategy=bidding.strategy,
            epsilon=bidding.epsilon,
            shadow=self.config.shadow,
            standby=self.standby,
            epoch=self.epoch,
            connected=self._bus.connected,
            faults=self.faults(),
            warnings=self.warnings(),
            failing=tuple(self.failing),
            signal_age_s=None if received is None else abs(now - received),
            signal_hold_s=self.config.control.signal_hold_s,
            recent=tuple(control_loop.recent),
            shortfall_kw=control_loop.shortfall_kw,
            score=aggregator.score(),
            rolling_score=aggregator.ledger.rolling_score(requalified),
            thresholds={
                "floor": bidding.score_floor,
                "qualify": market.score.qualify_from,
                "disqualify": market.score.disqualify_below,
                "forfeit": market.score.forfeit_below,
            },
            disqualified=aggregator.disqualified(),
            gateways=len(self.device_table.gateways),
            unconfirmed_gateways=self._sender.unconfirmed(now),
            devices=aggregator.fleet.states(now),
            attention=attention(aggregator.fleet, self.device_table.labels, now),
            drivers=self._stay_book.tally.status(now, self.config.drivers.risk),
            solving=solving.stage if solving else None,
            offers=tuple(aggregator.book.offers.values()),
            settled=tuple(block for block in week if block.end > now - DAY_S),
            today=Earnings.of([block for block in week if block.start >= midnight]),
            week=Earnings.of(week),
            foreseen=foreseen(week),
            price_age_s={
                name: max(now - float(series.end[-1]), 0.0)
                for name, series in aggregator.prices.series.items()
            },
        )

    def _restore(self, store: Store, now: float) -> None:
        aggregator, records = self.aggregator, store.resume(now - RECALL_S)
        unsettled = min(records.samples[0].ts, now) if records.samples else now
        self.bidder.restore(store.offers(min(unsettled, now - DAY_S)))
        aggregator.award(records.awards)
        aggregator.book.forget(unsettled)
        self._awards.extend(records.awards)
        self.accounts.restore(records, now)
        self._stay_book.restore(store, aggregator.drivers, now)
        if records.arrivals:
            aggregator.arrivals.load(records.arrivals)
        log.info(
            "started",
            epoch=self.epoch,
            offers=len(aggregator.book.offers),
            awards=len(aggregator.book.awards),
            shadow=self.config.shadow,
        )

    def _award(self, intervals: list[Interval], retained: bool) -> None:
        if retained:  # it comes again at every reconnect, and must not undo a later award
            known = set(self._awards)
            intervals = [interval for interval in intervals if interval not in known]
        if intervals:
            self.aggregator.award(intervals)
            self._awards.extend(intervals)
            self.write_queue.add(Records(awards=intervals))
            log.info("award_received", intervals=len(intervals), start=intervals[0].start)

    def _reject(self, error: MessageError, source: str) -> None:
        self.metrics.rejected.labels(error.reason).inc()
        now = self._clock()
        if abs(now - self._logged.get(error.reason, -LOG_EVERY_S)) >= LOG_EVERY_S:
            self._logged[error.reason] = now
            cause = str(error)[:300]
            log.warning("message_rejected", reason=error.reason, source=source[:300], cause=cause)
