"""A crowd of gateways and the signal on a real broker, and how soon each signal is answered."""

import asyncio
import contextlib
import gc
import math
import time
from collections.abc import AsyncIterator
from dataclasses import dataclass, field
from itertools import cycle

import msgspec

from benchmarks.crowd import PERIOD_S, TOPICS, Crowd
from regfleet import protocol
from regfleet.models.market.generator import generate_signal
from regfleet.protocol import Award, Response, SignalMessage
from regfleet.transport import Broker, Message, MqttBus

START_PERIODS = 30
NAP_S = 0.002  # at least, or waking for each of many reports would take this process a whole core


class _Stamp(msgspec.Struct):
    ts: float


_STAMP = msgspec.json.Decoder(_Stamp)


@dataclass
class Period:
    """What came between one signal and the next."""

    began: float = field(default_factory=time.perf_counter)
    latency_s: float = math.inf  # until the last setpoints; infinite unless every gateway got some
    signalled: float = field(default_factory=time.time)
    payloads: dict[str, bytes] = field(default_factory=dict)
    response: Response | None = None


class Load:
    """The gateways share one connection, and their reports are spread evenly over the period."""

    def __init__(self, broker: Broker, devices: int, gateways: int, *, told: bool = True) -> None:
        self._market, self._gateways = MqttBus(broker), MqttBus(broker)
        self.crowd = Crowd(self._gateways, devices, gateways, time.time(), told=told)
        self._signal = cycle(generate_signal("regd", 1, 1).value.tolist())
        self._period = Period()
        self.replayed = False

    @contextlib.asynccontextmanager
    async def open(self) -> AsyncIterator[None]:
        async with (
            self._market.open({TOPICS("response"): 0}, self._take_response),
            self._gateways.open({TOPICS("gw", "+", "setpoints"): 0}, self._take_setpoints),
        ):
            async with asyncio.timeout(10):
                await self._market.wait_connected()
                await self._gateways.wait_connected()
            award = protocol.encode(self.award(time.time()))
            self._market.publish(TOPICS("award"), award, retain=True)
            for depot in self.crowd.depots:
                depot.announce()
            gc.freeze()  # or collecting the crowd would count as latency
            try:
                yield
            finally:
                gc.unfreeze()

    def award(self, now: float) -> Award:
        return self.crowd.award(now)

    def signal(self) -> SignalMessage:
        return SignalMessage(time.time(), next(self._signal))

    async def period(self) -> Period:
        self._period = period = Period()
        self._market.publish(TOPICS("signal"), protocol.encode(self.signal()))
        depots = self.crowd.depots
        for number, depot in enumerate(depots):
            due = period.began + PERIOD_S * (number + 0.5) / len(depots)
            if due > time.perf_counter():
                await _until(max(due, time.perf_counter() + NAP_S))
            self.crowd.turn(depot, time.time())
        await _until(period.began + PERIOD_S)
        if time.perf_counter() - period.began > 1.25 * PERIOD_S:
            period.latency_s = math.inf  # the load itself fell behind, so this proves nothing
        self._period = Period()
        return period

    async def warm_up(self) -> bool:
        """Run until two signals in a row are answered in full, and say whether they were."""
        answered = 0
        for _ in range(START_PERIODS):
            answered = answered + 1 if math.isfinite((await self.period()).latency_s) else 0
            if answered == 2:
                return True
        return False

    def _take_setpoints(self, message: Message) -> None:
        period = self._period
        self.crowd.receive(message)
        # Those of an earlier tick that come late answer nothing. The baseline's are replayed.
        if self.replayed or _STAMP.decode(message.payload).ts >= period.signalled:
            period.payloads[message.topic] = message.payload
            if len(period.payloads) == len(self.crowd.depots) and math.isinf(period.latency_s):
                period.latency_s = time.perf_counter() - period.began

    def _take_response(self, message: Message) -> None:
        self._period.response = protocol.decode(message.payload, Response)


async def _until(instant: float) -> None:
    await asyncio.sleep(instant - time.perf_counter())
