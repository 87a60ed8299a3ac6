"""The daemon, a simulated fleet and a signal on one broker, with a clock that waits for them.

The clock moves only when every message has been handled and every solve has answered. A run is
therefore repeatable, and its steps are those of a backtest.
"""

import asyncio
import contextlib
import math
import tempfile
from collections.abc import AsyncIterator
from dataclasses import dataclass
from typing import NamedTuple

import msgspec

from regfleet import protocol
from regfleet.controllers.aggregator import Aggregator
from regfleet.controllers.settings import Settings
from regfleet.daemon.host.clock import Clock
from regfleet.daemon.host.config import Config, DriversConfig, Http, SignalConfig
from regfleet.daemon.service import Service, open_service
from regfleet.demo.broker import nats_broker
from regfleet.demo.traffic import Traffic
from regfleet.gateways.sim.fleet import SimFleet
from regfleet.gateways.sim.gateway import SimGateway
from regfleet.models.arrays import HOUR_S, Floats
from regfleet.models.fleet.drivers.stays import FinishedStays
from regfleet.models.fleet.tariffs import AT_WHOLESALE, Tariffs
from regfleet.models.market.history import SignalHistory
from regfleet.models.market.offer import Offer
from regfleet.models.market.prices import Prices
from regfleet.models.market.rules import Market
from regfleet.models.market.settlement import Settled
from regfleet.protocol import SignalMessage, Topics
from regfleet.transport import Broker, MqttBus


@dataclass(frozen=True)
class Scenario:
    settings: Settings
    market: Market
    prices: Prices
    history: SignalHistory
    fleet: SimFleet
    start: float
    past: FinishedStays | None = None  # to learn from
    tick_s: float = SignalConfig().period_s  # between the signals that the daemon is to expect
    tariffs: Tariffs = AT_WHOLESALE


class Outcome(NamedTuple):
    offers: list[Offer]
    settled: list[Settled]


@dataclass
class _Clock:
    now: float

    def __call__(self) -> float:
        return self.now


class Lockstep:
    def __init__(
        self,
        service: Service,
        gateway: SimGateway,
        outside: MqttBus,
        traffic: Traffic,
        clock: _Clock,
    ) -> None:
        self.daemon, self.url = service.daemon, service.url
        self._service, self._gateway = service, gateway
        self._outside, self._traffic, self._clock = outside, traffic, clock
        self._offers: dict[str, Offer] = {}
        self.settled: dict[float, Settled] = {}

    async def step(self, now: float, signal: float | None) -> None:
        """One tick. Without a signal, steps may be any distance apart."""
        long_ago = now - self._clock.now >= self.daemon.config.control.silent_after_s
        await self._move_clock(now)
        if long_ago:
            self.daemon.control_loop.skip_to(now)
        if self._gateway.advance() or long_ago:
            await self._traffic.delivered()
            self._gateway.report()
            await self._traffic.delivered()
        await self._service.schedule.step(now)
        self._offers |= self.daemon.aggregator.book.offers
        if signal is None:
            self.daemon.control_loop.tick(now, None)
        else:
            in_hz = self.daemon.aggregator.market.frequency
            message = SignalMessage(now, hz=signal) if in_hz else SignalMessage(now, signal)
            payload = protocol.encode(message)
            self._outside.publish(self.daemon.topics("signal"), payload)
        await self._traffic.delivered()
        self.settled |= {block.start: block for block in self.daemon.aggregator.ledger.blocks}

    async def _move_clock(self, now: float) -> None:
        """Wait for a write that would otherwise seem, by this clock, to have hung."""
        before, self._clock.now = self._clock.now, now
        if self.daemon.write_queue.failure:
            self._clock.now = before
            await self.daemon.write_queue.flush()
            self._clock.now = now

    def finish(self, now: float) -> Outcome:
        """Settle the open block, and give all that was offered and settled."""
        self._clock.now = now
        self._gateway.advance()
        last = self.daemon.aggregator.finish(now)
        return Outcome(list(self._offers.values()), [*self.settled.values(), *last])


@contextlib.asynccontextmanager
async def open_lockstep(
    scenario: Scenario, *, broker: Broker | None = None, http_port: int = 0
) -> AsyncIterator[Lockstep]:
    """Start everything, with a broker of its own unless one is given."""
    async with contextlib.AsyncExitStack() as stack:
        broker = broker or stack.enter_context(nats_broker())
        tables = msgspec.structs.asdict(scenario.settings)
        tables["drivers"] = DriversConfig(**msgspec.structs.asdict(scenario.settings.drivers))
        config = Config(
            **tables,
            broker=str(broker),
            state_dir=stack.enter_context(tempfile.TemporaryDirectory(prefix="regfleet-demo-")),
            practice=True,
            warm_up_s=0.0,
            signal=SignalConfig(period_s=scenario.tick_s),
            http=Http(port=http_port),
        )
        clock = _Clock(scenario.start)
        aggregator = Aggregator(
            scenario.market,
            scenario.settings,
            scenario.history,
            scenario.prices,
            now=clock.now,
            tariffs=scenario.tariffs,
        )
        if scenario.past is not None:
            aggregator.drivers.add(scenario.past)
        traffic = Traffic()
        service = await stack.enter_async_context(
            open_service(config, aggregator, Clock.simulated(clock), traffic.connect)
        )
        outside = traffic.connect(broker)
        gateway = SimGateway(scenario.fleet, outside, Topics(config.prefix), "sim", clock)
        await stack.enter_async_context(outside.open(gateway.subscriptions, gateway.receive))
        await traffic.connected()
        yield Lockstep(service, gateway, outside, traffic, clock)


def sample(signal_hours: Floats, elapsed_s: float) -> float | None:
    """The signal at a time into a table of hours, which repeats. None in a gap."""
    step = round(elapsed_s * signal_hours.shape[1] / HOUR_S)
    value = float(signal_hours.flat[step % signal_hours.size])
    return None if math.isnan(value) else value


def run_lockstep(
    scenario: Scenario, signal_hours: Floats, end: float, *, broker: Broker | None = None
) -> Outcome:
    """Follow `signal_hours` (as from `Signal.hours`) from the scenario's start until `end`."""

    async def run() -> Outcome:
        period_s = HOUR_S / signal_hours.shape[1]
        async with open_lockstep(scenario, broker=broker) as lockstep:
            for step in range(math.ceil((end - scenario.start) / period_s)):
                elapsed_s = step * period_s
                await lockstep.step(scenario.start + elapsed_s, sample(signal_hours, elapsed_s))
            return lockstep.finish(end)

    return asyncio.run(run())
