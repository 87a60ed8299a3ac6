"""The prequalification tests on a simulated fleet, with no broker and a clock that never waits."""

import asyncio
from collections import deque
from datetime import datetime

from msgspec.structs import replace

from regfleet.daemon.daemon import Daemon
from regfleet.daemon.host.config import Config
from regfleet.daemon.qualification.procedures import SAMPLE_S
from regfleet.daemon.qualification.reserves import ProductVerdict, ReserveTerms, Trial
from regfleet.daemon.qualification.rig import scratch_daemon
from regfleet.daemon.startup.inputs import load_inputs
from regfleet.gateways.sim.behaviour import Behaviour
from regfleet.gateways.sim.fleet import SimFleet
from regfleet.gateways.sim.gateway import SimGateway
from regfleet.gateways.sim.sessions import pattern_days
from regfleet.models.fleet.sessions import Pattern
from regfleet.models.market.rules import Market
from regfleet.protocol import Topics
from regfleet.transport import Message

_START = (2026, 2, 9, 22)  # local time, when most vehicles are home; fixed, so that runs repeat


class _Wire:
    """A bus that keeps what either side sends, until it is handed over."""

    connected, failure, refused = True, None, ()

    def __init__(self) -> None:
        self.waiting: deque[Message] = deque()

    def publish(self, topic: str, payload: bytes, *, retain: bool = False) -> None:
        if "/gw/" in topic:
            self.waiting.append(Message(topic, payload))

    def post(self, topic: str, payload: bytes) -> None: ...

    def fetch(self, topic: str) -> None: ...

    def forget(self, topic: str) -> None: ...


class _SimulatedRig:
    daemon: Daemon

    def __init__(self, fleet: SimFleet, prefix: str, now: float) -> None:
        self.wire, self._fleet, self._now, self._start = _Wire(), fleet, now, now
        self.gateway = SimGateway(fleet, self.wire, Topics(prefix), "sim", self.clock)

    def clock(self) -> float:
        return self._now

    async def reach(self, elapsed_s: float) -> float:
        if not elapsed_s:
            self._start = self._now
        if elapsed_s % 60 < SAMPLE_S:
            await asyncio.sleep(0)  # for Ctrl-C to be heard
        self._now = self._start + elapsed_s
        if self.gateway.advance():
            self.gateway.report()
        self._hand_over()
        return self._now

    def power_kw(self, now: float) -> float:
        """The truth, as an operator's own meter would show it."""
        self._hand_over()
        return float(self._fleet.cells.power_kw.sum())

    def _hand_over(self) -> None:
        while self.wire.waiting:
            message = self.wire.waiting.popleft()
            (self.gateway if message.topic.endswith("/setpoints") else self.daemon).receive(message)


async def simulate_prequalification(
    config: Config,
    market: Market,
    terms: ReserveTerms,
    behaviour: Behaviour,
    vehicles: int,
    batteries: int,
) -> list[ProductVerdict]:
    """Each product has the same fleet afresh, whose drivers say when they leave."""
    # No tariff times a vehicle, so that nothing but the test moves it.
    config = replace(config, shadow=False, practice=False, tariff="wholesale")
    now = datetime(*_START, tzinfo=market.zone).timestamp()
    inputs, verdicts = load_inputs(config, market), []
    for product in terms.products:
        days = pattern_days(Pattern(vehicles), now, market.zone, seed=0)
        fleet = SimFleet(
            days, config.devices, now, batteries=batteries, behaviour=behaviour, tick_s=SAMPLE_S
        )
        rig = _SimulatedRig(fleet, config.prefix, now)
        with scratch_daemon(config, inputs.aggregator(now), rig.clock, rig.wire) as rig.daemon:
            await rig.reach(0.0)
            verdicts.append(await Trial(rig, product, terms).run())
    return verdicts
