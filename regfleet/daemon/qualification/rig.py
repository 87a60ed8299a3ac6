"""What a test runs on: the daemon's own dispatch with a store of its own, and a fleet over MQTT.

A fleet has one commander, so the test refuses to run beside a live daemon. It makes no bid, and
leaves nothing in the accounts, the rolling score or the learned signal.
"""

import asyncio
import contextlib
import tempfile
import time
from collections.abc import AsyncIterator, Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Protocol

import structlog
from msgspec.structs import replace

from regfleet import protocol
from regfleet.controllers.accounting.book import Book
from regfleet.controllers.aggregator import Aggregator
from regfleet.daemon.accounting.running_log import measured_kw
from regfleet.daemon.accounting.stay_book import recall_stays
from regfleet.daemon.bidding.solver import ProcessSolver
from regfleet.daemon.daemon import Daemon
from regfleet.daemon.host.bus import DaemonBus
from regfleet.daemon.host.clock import Clock
from regfleet.daemon.host.config import Config
from regfleet.daemon.host.exports import iso
from regfleet.daemon.qualification.terms import Conditions
from regfleet.daemon.startup.inputs import load_inputs
from regfleet.daemon.startup.resuming import market_of
from regfleet.daemon.store.backends import open_store, read_store
from regfleet.errors import InputError
from regfleet.models.market.offer import Interval
from regfleet.protocol import MessageError, OfferMessage
from regfleet.transport import Broker, Message, MqttBus

PATIENCE_S = 30.0  # for the broker, and then for the fleet
_AWARDS = "/"  # no gate has this name, nor any level of a topic

log = structlog.get_logger()


class Rig(Protocol):
    @property
    def daemon(self) -> Daemon: ...

    async def reach(self, elapsed_s: float) -> float:
        """Wait until so long after the last call with 0, and give the time."""

    def power_kw(self, now: float) -> float: ...


@contextlib.contextmanager
def scratch_daemon(
    config: Config, aggregator: Aggregator, clock: Callable[[], float], bus: DaemonBus
) -> Iterator[Daemon]:
    with (
        tempfile.TemporaryDirectory(prefix="regfleet-qualify-") as folder,
        open_store(replace(config, state_dir=folder)) as store,
        ThreadPoolExecutor(1) as executor,
    ):
        yield Daemon(
            config, aggregator, clock=Clock.simulated(clock), bus=bus, solver=ProcessSolver(),
            store=store, executor=executor,
        )  # fmt: skip


@contextlib.asynccontextmanager
async def live_rig(config: Config, terms: Conditions, span_s: float) -> AsyncIterator["LiveRig"]:
    """Once the fleet has been heard, and if it is free for that long."""
    if config.shadow:
        raise InputError("shadow mode commands nothing, so it cannot run a test")
    broker = Broker.parse(config.broker).using(config.mqtt)
    bus, clock, inputs = MqttBus(broker), _Clock(), load_inputs(config, market_of(config))
    with scratch_daemon(config, inputs.aggregator(clock()), clock, bus) as daemon:
        daemon.aggregator.fleet.compares_readings = terms.speed == 1
        rig, topics = LiveRig(daemon, terms, clock), daemon.topics
        filters = {
            **dict.fromkeys([topics("status"), topics("award"), topics("offer", "+")], 1),
            topics("gw", "+", "devices"): 1,
            topics("gw", "+", "telemetry"): 0,
        }
        async with bus.open(filters, rig.receive):
            if not await _within(PATIENCE_S, lambda: bus.connected):
                raise InputError(f"broker {broker}: {bus.failure or 'no answer'}")
            await rig.prepare(span_s)
            yield rig


class _Clock:
    """The wall clock, until a rehearsal sets it."""

    def __init__(self) -> None:
        self.set_to: float | None = None
        self._wall = Clock()

    def __call__(self) -> float:
        return self.set_to or self._wall()


class LiveRig:
    def __init__(self, daemon: Daemon, terms: Conditions, clock: _Clock) -> None:
        self.daemon, self._terms, self._clock = daemon, terms, clock
        # Each gate's offers outrank those of the last, and awards outrank all.
        names = [*(stage.name for stage in daemon.aggregator.market.stages), _AWARDS]
        self._sold: dict[str, list[Interval]] = {name: [] for name in names}
        self._daemon_online = False
        self._start = self._began = 0.0
        self._recall(clock())

    def receive(self, message: Message) -> None:
        with contextlib.suppress(MessageError):
            match self.daemon.topics.levels(message.topic):
                case ["status"]:
                    self._daemon_online = message.payload == b"online"
                case ["award"]:
                    market = self.daemon.aggregator.market
                    self._sold[_AWARDS] += protocol.decode_awards(message.payload, market)
                case ["offer", stage] if stage in self._sold:
                    offer = protocol.decode(message.payload, OfferMessage)
                    self._sold[stage] += (i.interval for i in offer.intervals if not offer.practice)
                case _:
                    self.daemon.receive(message)

    async def prepare(self, span_s: float) -> None:
        config = self.daemon.config
        await asyncio.sleep(config.warm_up_s)
        await _within(PATIENCE_S, lambda: self._daemon_online or self._heard() > 0)
        self._check_free(self._clock(), span_s)
        if not self._heard():
            raise InputError(f"no device has reported under {config.prefix}/gw/; start a gateway")

    async def reach(self, elapsed_s: float) -> float:
        if not elapsed_s:
            self._start, self._began = self._clock(), time.monotonic()
        await asyncio.sleep(self._began + elapsed_s / self._terms.speed - time.monotonic())
        if self._terms.speed > 1:  # the clock waits for the simulator
            await _within(self.daemon.config.signal.period_s, self._answered)
            self._clock.set_to = self._start + elapsed_s
        if self._daemon_online:
            raise InputError("a daemon has started and taken the fleet, so the test is void")
        return self._clock()

    def power_kw(self, now: float) -> float:
        self.daemon.device_table.inbox.flush()
        return measured_kw(self.daemon.aggregator, now)

    def _heard(self) -> int:
        now = self._clock()
        self.daemon.device_table.sync(now)
        return int(self.daemon.aggregator.fleet.following(now).sum())

    def _answered(self) -> bool:
        gateways, ticked = (
            self.daemon.device_table.gateways.values(),
            self.daemon.control_loop.ticked,
        )
        return not self.daemon.control_loop.recent or all(
            g.echoes.confirmed_at >= ticked for g in gateways if g.reported
        )

    def _recall(self, now: float) -> None:
        """The broker keeps only the newest offers, which need not be those for the present.

        Without the stays of the live daemon, no vehicle of unknown departure could be held back.
        """
        try:
            with read_store(self.daemon.config) as store:
                for offer, *_ in store.offers(now):
                    self._sold.get(offer.gate.stage, []).extend(offer.intervals)
                self._sold[_AWARDS] += store.resume(now).awards
                recall_stays(store, self.daemon.aggregator.drivers, now)
        except InputError as error:
            log.info("only the broker is asked for standing awards", cause=str(error))

    def _check_free(self, now: float, span_s: float) -> None:
        if self._daemon_online:
            raise InputError(
                "a daemon is commanding this fleet; stop it, or run it with --shadow, for the test"
            )
        book = Book(self.daemon.aggregator.market)
        book.award(interval for sold in self._sold.values() for interval in sold)
        live = [a for a in book.awards if a.start < now + span_s and a.end > now]
        sold = next((a for a in live if a.up_kw + a.down_kw > 0), None)
        if sold and not self._terms.abandon_award:
            raise InputError(
                f"an award or offer of {max(sold.up_kw, sold.down_kw):,.0f} kW stands until"
                f" {iso(sold.end)}, and the test would not follow it; see --abandon-award"
            )


async def _within(limit_s: float, condition: Callable[[], bool]) -> bool:
    deadline, pause_s = time.monotonic() + limit_s, 0.001
    while not (met := condition()) and time.monotonic() < deadline:
        await asyncio.sleep(pause_s)
        pause_s = min(2 * pause_s, 0.1)
    return met
