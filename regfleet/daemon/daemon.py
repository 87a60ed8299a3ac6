"""The daemon without its surroundings: the clock, bus, solver and store are all handed to it."""

import asyncio
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor
from functools import partial
from math import inf
from typing import Literal

import structlog

from regfleet import protocol
from regfleet.controllers.aggregator import Aggregator
from regfleet.daemon.accounting.accounts import Accounts
from regfleet.daemon.accounting.awards import Awards
from regfleet.daemon.accounting.stay_book import StayBook
from regfleet.daemon.bidding.bidder import Bidder
from regfleet.daemon.bidding.delivery import Delivery
from regfleet.daemon.bidding.solver import Solver
from regfleet.daemon.commands.handler import Commands
from regfleet.daemon.following import site_memory
from regfleet.daemon.following.control_loop import ControlLoop
from regfleet.daemon.following.device_table import DeviceTable
from regfleet.daemon.following.reception import Reception
from regfleet.daemon.following.setpoints import SetpointSender
from regfleet.daemon.host.bus import DaemonBus
from regfleet.daemon.host.clock import Clock
from regfleet.daemon.host.config import Config
from regfleet.daemon.monitoring import connections, findings
from regfleet.daemon.monitoring.attention import attention, too_many
from regfleet.daemon.monitoring.bridges import Bridges
from regfleet.daemon.monitoring.metrics import Metrics
from regfleet.daemon.monitoring.problems import Finding, Problem, Register
from regfleet.daemon.monitoring.rejections import Rejections
from regfleet.daemon.monitoring.rivals import Rivals
from regfleet.daemon.monitoring.sites import site_states, tariffs_now
from regfleet.daemon.monitoring.status import Earnings, Reserves, Status
from regfleet.daemon.startup import resuming
from regfleet.daemon.store.interface import Records, Store
from regfleet.daemon.store.write_queue import WriteQueue
from regfleet.models.arrays import DAY_S
from regfleet.models.compiled import load_kernels
from regfleet.models.market.settlement import foreseen
from regfleet.protocol import MessageError, Topics
from regfleet.transport import Message

RECALL_S = 35 * DAY_S  # of settled blocks, for the rolling score and the learned signal
REVIEW_S = 3.0  # and then soon after a tick, when no signal is about to come
SAVE_STAYS_S = 10.0  # and for a large fleet, as long as the rate below takes
SAVED_STAYS_PER_S = 1000
SAVED_SITES_PER_S = 50

Job = Literal["price_folder", "dataminer", "energinet", "repricing", "offer_folder"]

log = structlog.get_logger()


class Daemon:
    """Pass it each message, call `beat` several times a period, and `bid` when a gate opens."""

    def __init__(
        self,
        config: Config,
        aggregator: Aggregator,
        *,
        clock: Clock,
        bus: DaemonBus,
        solver: Solver,
        store: Store,
        executor: Executor,
    ) -> None:
        """Takes up where the store left off, which blocks."""
        resuming.check_currency(aggregator.market, store.state())
        load_kernels()
        now = clock()
        self.config, self.aggregator = config, aggregator
        self.topics = Topics(config.prefix)
        self.metrics, self.register = metrics, register = Metrics(aggregator.market), Register()
        self.failing: dict[Job, str] = {}  # with the cause; whoever runs the jobs fills it
        self.side_buses: dict[str, DaemonBus] = {}  # by what they bring; their opener fills it
        self._bridges = Bridges()
        self.side_findings: list[Callable[[float], Iterable[Finding]]] = [self._bridges.findings]
        self.standby = False
        self.clock, self._bus, self._started = clock, bus, now
        self.epoch = epoch = store.begin_epoch(now)
        self.write_queue = queue = WriteQueue(config, store, executor, metrics, register, clock)
        self.rivals = Rivals(bus, self.topics, epoch)
        self._rejections = Rejections(metrics, clock)
        self._stay_book, reject = StayBook(queue), self._rejections.add
        self.accounts = Accounts(aggregator, queue, metrics, register, epoch)
        self.device_table = table = DeviceTable(
            aggregator, config.limits, reject, self._stay_book, self.accounts.share_meter
        )
        self._reception = Reception(
            table, bus, self.topics, config.limits.gateways, reject, aggregator.market.currency
        )
        self._awards = Awards(config, aggregator, bus, queue, register)
        self._sender = SetpointSender(config, aggregator.fleet, table, bus, epoch)
        self.control_loop = ControlLoop(
            config, aggregator, table, self._sender, self.accounts, bus, metrics, clock
        )
        self._delivery = Delivery(config, aggregator, bus, queue, metrics, register)
        self.bidder = Bidder(
            aggregator, table, solver, self._delivery, queue, metrics, register, epoch, clock
        )
        self.commands = Commands(config, aggregator, table, bus, queue, register, clock)
        self._offline = now  # the last time that the bus was seen to be down
        self._reviewed, self._stays_saved, self._sites_saved = -inf, now, now
        self._real = self._simulated = False  # what the fleet is known to have been
        self._restore(store, now)

    @property
    def connected(self) -> bool:
        return self._bus.connected

    def receive(self, message: Message) -> None:
        now, payload = self.clock(), message.payload
        try:
            match self.topics.levels(message.topic):
                case ["signal"] | ["gw", _, "telemetry"] if message.retained:
                    raise MessageError("retained", "a retained message is of unknown age")
                case ["signal"]:
                    self.control_loop.follow(now, signal := protocol.decode_signal(payload))
                    self._log(now, signal.hz)
                case ["gw", gateway, "telemetry"]:
                    self._reception.take_readings(now, gateway, payload)
                case ["gw", gateway, "devices"]:
                    self._reception.take_list(now, gateway, payload)
                case ["award"] if payload:
                    self._awards.receive(now, message)
                case ["offer", _] | ["shadow", "offer", _]:
                    self._delivery.hear(now, message)
                case ["control", *_] | ["shadow", "control", *_] if payload:
                    self.commands.receive(message)
                case ["bridge", name, "status" | "faults" as kind]:
                    self._bridges.hear(name, kind, payload)
                case ["heartbeat"]:
                    self.rivals.hear(now, message)
        except MessageError as error:
            self._rejections.add(error, message.topic)

    def beat(self) -> None:
        now = self.clock()
        if not self._bus.connected:
            self._offline = now
            self._sender.doubt()
        self._reception.beat(now)
        self._follow_fleet()
        self.control_loop.beat(now)
        self._log(now)
        self._delivery.beat(now, listening=self._listening(now))
        if not self.config.shadow:
            self.rivals.beat(now)
        review_s = 2 * REVIEW_S if self.control_loop.pressed_s(now) else REVIEW_S
        if self.control_loop.ticked - self._reviewed >= review_s:
            self._reviewed = self.control_loop.ticked
            self.review()
            self.commands.beat(now)
            every_s = max(SAVE_STAYS_S, len(self.aggregator.fleet) / SAVED_STAYS_PER_S)
            if now - self._stays_saved >= every_s:
                self._save_stays(now)
            every_s = max(SAVE_STAYS_S, len(self.aggregator.fleet.sites.rows) / SAVED_SITES_PER_S)
            if now - self._sites_saved >= every_s:
                self._save_sites(now)
        self._save_register()

    async def make_way(self) -> None:
        """For the tick. A look at all of a large fleet takes as long as one."""
        if wait_s := self.control_loop.pressed_s(self.clock()):
            await asyncio.sleep(wait_s)

    async def bid(self) -> None:
        await self.make_way()
        now = self.clock()
        self._delivery.beat(now, listening=self._listening(now))
        self.bidder.count_missed(now)
        self._follow_fleet()
        if self._listening(now):
            await self.bidder.bid()
        self._save_register()

    def reconfigure(self, config: Config) -> None:
        """Take settings that differ only in what can change while it runs."""
        self.config = config
        self.aggregator.retune(config.settings)
        self.commands.drivers.config = config

    def save(self) -> None:
        """Before a stop, what is otherwise saved only now and then."""
        self.accounts.save(self.device_table.labels)
        self._save_register()
        self._save_stays(self.clock())
        self._save_sites(self.clock())

    def review(self) -> tuple[Problem, ...]:
        """Bring the register up to date, and give what it holds."""
        now = self.clock()
        self.device_table.inbox.flush()
        self.register.review(now, self._findings(now))
        return self.register.problems

    def status(self) -> Status:
        now, aggregator, control_loop = self.clock(), self.aggregator, self.control_loop
        received, solving = control_loop.signal_received, self.bidder.solving
        market, bidding, week = aggregator.market, self.config.bidding, self.accounts.recent
        midnight = market.instant(market.day_of(now))
        requalified = bidding.requalified_at.timestamp() if bidding.requalified_at else 0.0
        return Status(
            now=now,
            started=self._started,
            market=market.name,
            currency=market.currency,
            timezone=market.timezone,
            strategy=bidding.strategy,
            epsilon=bidding.epsilon,
            shadow=self.config.shadow,
            practice=self.config.practice,
            clock_step_s=self.clock.step_s,
            standby=self.standby,
            epoch=self.epoch,
            connected=self._bus.connected,
            problems=self.review(),
            cleared=self.register.cleared,
            signal_age_s=None if received is None else now - received,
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
            pause=aggregator.interventions.pause_at(now),
            commands=tuple(self.commands.latest),
            gateways=len(self.device_table.gateways),
            devices=aggregator.fleet.states(now),
            attention=attention(aggregator.fleet, self.device_table.labels, now),
            drivers=self._stay_book.tally.status(now, self.config.drivers.risk),
            solving=solving.stage if solving else None,
            offered={
                stage.name: aggregator.book.offered_at(stage.name, now) for stage in market.stages
            },
            settled=tuple(block for block in week if block.end > now - DAY_S),
            today=Earnings.of([block for block in week if block.start >= midnight]),
            week=Earnings.of(week),
            foreseen=foreseen(week),
            price_age_s={
                name: max(now - float(series.end[-1]), 0.0)
                for name, series in aggregator.prices.series.items()
            },
            positions=tuple(aggregator.book.positions(now)),
            sites={name: int(rows.sum()) for name, rows in site_states(aggregator, now).items()},
            tariffs=tariffs_now(aggregator.fleet),
            reserves=Reserves.of(aggregator.reserves, week, bidding.availability)
            if market.frequency
            else None,
        )

    def _findings(self, now: float) -> Iterator[Finding]:
        aggregator = self.aggregator
        yield from self._connection_findings(now)
        if self.write_queue.failure:
            yield Finding("store_failing", f"the store is failing: {self.write_queue.failure}")
        yield from (Finding("job_failing", cause, job) for job, cause in self.failing.items())
        yield from self.rivals.findings()
        if self.clock.step_s:
            cause = f"the machine's clock has jumped by {self.clock.step_s:+,.0f} s"
            yield Finding("clock_jumped", f"{cause}, which is not believed yet")
        table, allowed = self.device_table, self.config.allowed
        many = partial(too_many, aggregator.fleet, allowed)
        yield from self._sender.findings(many)
        yield from self._reception.findings(now, many)
        yield from self._delivery.findings()
        parts = self.control_loop, self._rejections, self.bidder, self.commands
        for find in (*(part.findings for part in parts), *self.side_findings):
            yield from find(now)
        if table.simulated and not (table.real or self.config.practice or self.config.shadow):
            yield Finding("practice_fleet", "the devices are simulated, and their offers look real")
        if self._listening(now):  # a folder or a feed has had its first turn
            yield from findings.of_prices(aggregator, now)
        gateways = table.gateways.values()
        unknown = filter(None, (gateway.unknown_tariff for gateway in gateways))
        meters = ((f"{g.name}/{site}", n) for g in gateways for site, n in g.meters.items())
        yield from findings.of_sites(aggregator.fleet, table.labels, unknown, meters, now)
        yield from findings.of_fleet(aggregator, table.labels, allowed, now)
        if not self.config.shadow:  # nobody obeys one, so its score and reach mean nothing
            yield from findings.of_score(aggregator, now)
            yield from findings.of_reserves(aggregator, now)
            yield from findings.of_awards(aggregator, now, bridged=bool(self._bridges.online))
        drivers = self._stay_book.tally.status(now, self.config.drivers.risk)
        yield from findings.of_drivers(aggregator, drivers, allowed)

    def _log(self, now: float, hz: float | None = None) -> None:
        running_log = self.accounts.running_log
        if running_log.due(now):
            self.device_table.inbox.flush()
            running_log.add(now)
        if hz is not None:
            running_log.hear(now, hz)

    def _follow_fleet(self) -> None:
        """Nothing of simulated devices is to outlast the coming of real ones."""
        table, book = self.device_table, self.aggregator.book
        if table.real and not self._real:
            self._real = True
            self.write_queue.add(Records(state={"real_fleet": b"1"}))
            for offer in list(book.offers.values()) if self._simulated else ():
                if offer.gate.provisional:
                    book.withdraw(offer.id)
        simulated = bool(table.simulated) and not table.real
        self._simulated |= simulated
        self.aggregator.learns = self.config.practice or not simulated

    def _connection_findings(self, now: float) -> Iterator[Finding]:
        return connections.findings(self.config, self._bus, self.side_buses, now - self._started)

    def _listening(self, now: float) -> bool:
        """Whether the broker and the gateways have had time to be heard."""
        return self._bus.connected and now - self._offline >= self.config.warm_up_s

    def _save_stays(self, now: float) -> None:
        self._stays_saved = now
        self.write_queue.add(Records(state={"stays": self.device_table.snapshot(now)}))

    def _save_sites(self, now: float) -> None:
        self._sites_saved, fleet = now, self.aggregator.fleet
        if fleet.sites.table.metered.any() or fleet.sites.peaks.highest_kw:
            self.write_queue.add(Records(state={"sites": site_memory.snapshot(fleet)}))

    def _save_register(self) -> None:
        if self.register.unsaved:
            self.write_queue.add(Records(state={"problems": self.register.dump()}))

    def _restore(self, store: Store, now: float) -> None:
        aggregator, records, state = self.aggregator, store.resume(now - RECALL_S), store.state()
        ended = self.control_loop.idle_since = self.accounts.restore(records, now)
        unsettled = min(now, ended or now, *(sample.ts for sample in records.samples[:1]))
        offers = store.offers(min(unsettled, now - DAY_S))
        self.bidder.restore(now, offers)
        self.device_table.real = self._real = "real_fleet" in state
        aggregator.award(records.awards)
        aggregator.book.forget(unsettled)
        self._awards.restore(records.awards)
        self._stay_book.restore(store, aggregator.drivers, now)
        loaders: dict[str, Callable[[bytes], None]] = {
            "problems": self.register.load,
            "arrivals": partial(aggregator.arrivals.load, now=now),
            "awards_seen": self._awards.load,
            "sites": partial(site_memory.restore, aggregator.fleet, now=now),
            "stays": partial(self.device_table.restore, now=now),
            **self.commands.restore(store, now),
        }
        market = aggregator.market
        incidents = [
            *resuming.load_state(state, loaders),
            *resuming.check_market(market, state.get("market"), (s.offer for s in offers)),
        ]
        if store.replaced:
            incidents.append(Finding("store_reset", "the store was emptied or deleted, and is new"))
        if step_s := self.clock.set_by_s:  # and so no time was lost, and no gate missed
            self.control_loop.idle_since, self.bidder.checked = None, now
            cause = f"the machine's clock jumped by {step_s:+,.0f} s, and the daemon now goes by it"
            incidents.append(Finding("clock_jumped", cause, "believed"))
        for incident in incidents:
            self.register.report(now, incident)
        mark, profile = resuming.market_mark(market), protocol.encode(market)
        code = market.currency.encode()
        self.write_queue.add(Records(state={"market": mark, "profile": profile, "currency": code}))
        if self.config.practice or self.config.shadow:  # which a copy of the store still says
            self.write_queue.add(Records(state={"not_real": b"1"}))
        self._save_register()
        log.info(
            "started",
            epoch=self.epoch,
            offers=len(aggregator.book.offers),
            awards=len(aggregator.book.awards),
            shadow=self.config.shadow,
        )
