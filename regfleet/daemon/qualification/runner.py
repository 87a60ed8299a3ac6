"""Runs a qualification test over MQTT, with the daemon's own dispatch and a store of its own.

A fleet has one commander, so the test refuses to run beside a live daemon. It makes no bid, and
leaves nothing in the accounts, the rolling score or the learned signal.
"""

import asyncio
import contextlib
import math
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import structlog
from msgspec.structs import replace

from regfleet import protocol
from regfleet.controllers.accounting.book import Book
from regfleet.daemon.accounting.stay_book import recall_stays
from regfleet.daemon.bidding.solver import ProcessSolver
from regfleet.daemon.daemon import Daemon
from regfleet.daemon.host.clock import Clock
from regfleet.daemon.host.config import Config
from regfleet.daemon.host.exports import iso
from regfleet.daemon.qualification.terms import TEST_S, Terms, Verdict, assignment, score_test
from regfleet.daemon.startup.inputs import load_inputs
from regfleet.daemon.startup.resuming import market_of
from regfleet.daemon.store.backends import open_store, read_store
from regfleet.errors import InputError
from regfleet.models.market.offer import Interval
from regfleet.protocol import MessageError, OfferMessage, Response
from regfleet.transport import Broker, Message, MqttBus

PATIENCE_S = 30.0  # for the broker, and then for the fleet
_AWARDS = "/"  # no gate has this name, nor any level of a topic

log = structlog.get_logger()


async def run_qualification(config: Config, terms: Terms) -> Verdict:
    if config.shadow:
        raise InputError("shadow mode commands nothing, so it cannot run a test")
    broker = Broker.parse(config.broker).using(config.mqtt)
    bus, clock, inputs = MqttBus(broker), _Clock(), load_inputs(config, market_of(config))
    with (
        tempfile.TemporaryDirectory(prefix="regfleet-qualify-") as folder,
        open_store(replace(config, state_dir=folder)) as store,
        ThreadPoolExecutor(1) as executor,
    ):
        daemon = Daemon(
            config, inputs.aggregator(clock()), clock=Clock.simulated(clock), bus=bus,
            solver=ProcessSolver(), store=store, executor=executor,
        )  # fmt: skip
        daemon.aggregator.fleet.compares_readings = terms.speed == 1
        test, topics = _QualificationTest(daemon, terms, clock), daemon.topics
        filters = {
            **dict.fromkeys([topics("status"), topics("award"), topics("offer", "+")], 1),
            topics("gw", "+", "devices"): 1,
            topics("gw", "+", "telemetry"): 0,
        }
        async with bus.open(filters, test.receive):
            if not await _within(PATIENCE_S, lambda: bus.connected):
                raise InputError(f"broker {broker}: {bus.failure or 'no answer'}")
            return await test.run()


class _Clock:
    """The wall clock, until a rehearsal sets it."""

    def __init__(self) -> None:
        self.set_to: float | None = None
        self._wall = Clock()

    def __call__(self) -> float:
        return self.set_to or self._wall()


class _QualificationTest:
    def __init__(self, daemon: Daemon, terms: Terms, clock: _Clock) -> None:
        self._daemon, self._terms, self._clock = daemon, terms, clock
        # Each gate's offers outrank those of the last, and awards outrank all.
        names = [*(stage.name for stage in daemon.aggregator.market.stages), _AWARDS]
        self._sold: dict[str, list[Interval]] = {name: [] for name in names}
        self._daemon_online = False
        self._recall(clock())

    def receive(self, message: Message) -> None:
        with contextlib.suppress(MessageError):
            match self._daemon.topics.levels(message.topic):
                case ["status"]:
                    self._daemon_online = message.payload == b"online"
                case ["award"]:
                    market = self._daemon.aggregator.market
                    self._sold[_AWARDS] += protocol.decode_awards(message.payload, market)
                case ["offer", stage] if stage in self._sold:
                    offer = protocol.decode(message.payload, OfferMessage)
                    self._sold[stage] += (i.interval for i in offer.intervals if not offer.practice)
                case _:
                    self._daemon.receive(message)

    async def run(self) -> Verdict:
        aggregator, config = self._daemon.aggregator, self._daemon.config
        market, period_s = aggregator.market, config.signal.period_s
        await asyncio.sleep(config.warm_up_s)
        await _within(PATIENCE_S, lambda: self._daemon_online or self._heard() > 0)
        self._check_free(self._clock())
        if not (devices := self._heard()):
            raise InputError(f"no device has reported under {config.prefix}/gw/; start a gateway")
        award = assignment(aggregator.fleet, aggregator.drivers, market, self._terms, self._clock())
        aggregator.award([award])
        log.info("test_started", devices=devices, capacity_kw=award.up_kw)

        # The fleet is brought to its baseline first, and watched for as long as a reply may take.
        before = [0.0] * math.ceil(config.control.settle_s / period_s)
        after = [0.0] * (math.ceil(market.score.latency_s / period_s) + 1)
        responses = await self._play([*before, *self._terms.wave.tolist(), *after])
        start = responses[len(before)].ts
        score = score_test(market, responses, start)
        overall = (score and score.over()) or 0.0
        return Verdict(
            passed=overall >= market.score.qualify_from,
            score=overall,
            score_parts=score.parts if score else {},
            qualify_from=market.score.qualify_from,
            market=market.name,
            start=start,
            capacity_kw=award.up_kw,
            baseline_kw=award.baseline_kw,
            minimum_kw=market.minimum_kw,
            devices=devices,
            rehearsal=self._terms.speed > 1,
        )

    async def _play(self, values: list[float]) -> list[Response]:
        control_loop, period_s = self._daemon.control_loop, self._daemon.config.signal.period_s
        start, began = self._clock(), time.monotonic()
        responses: list[Response] = []
        for step, value in enumerate(values):
            await asyncio.sleep(began + step * period_s / self._terms.speed - time.monotonic())
            if self._terms.speed > 1:  # the clock waits for the simulator
                await _within(period_s, lambda: not responses or self._answered())
                self._clock.set_to = start + step * period_s
            if self._daemon_online:
                raise InputError("a daemon has started and taken the fleet, so the test is void")
            control_loop.tick(self._clock(), value)
            responses.append(control_loop.recent[-1])
        return responses

    def _heard(self) -> int:
        now = self._clock()
        self._daemon.device_table.sync(now)
        return int(self._daemon.aggregator.fleet.following(now).sum())

    def _answered(self) -> bool:
        gateways, ticked = (
            self._daemon.device_table.gateways.values(),
            self._daemon.control_loop.ticked,
        )
        return all(g.echoes.confirmed_at >= ticked for g in gateways if g.reported)

    def _recall(self, now: float) -> None:
        """The broker keeps only the newest offers, which need not be those for the present.

        Without the stays of the live daemon, no vehicle of unknown departure could be held back.
        """
        try:
            with read_store(self._daemon.config) as store:
                for offer, *_ in store.offers(now):
                    self._sold.get(offer.gate.stage, []).extend(offer.intervals)
                self._sold[_AWARDS] += store.resume(now).awards
                recall_stays(store, self._daemon.aggregator.drivers, now)
        except InputError as error:
            log.info("only the broker is asked for standing awards", cause=str(error))

    def _check_free(self, now: float) -> None:
        if self._daemon_online:
            raise InputError(
                "a daemon is commanding this fleet; stop it, or run it with --shadow, for the test"
            )
        book = Book(self._daemon.aggregator.market)
        book.award(interval for sold in self._sold.values() for interval in sold)
        live = [a for a in book.awards if a.start < now + TEST_S and a.end > now]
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
