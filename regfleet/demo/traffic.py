"""Counts the messages in flight between the demo's connections, so that its clock can wait."""

import asyncio
from collections import Counter

from regfleet.transport import Broker, Message, MqttBus

PATIENCE_S = 60.0
_AWAITED = ("/signal", "/devices", "/telemetry", "/setpoints")  # each has one subscriber


class Traffic:
    def __init__(self) -> None:
        self._buses: list[MqttBus] = []
        self._in_flight: Counter[str] = Counter()
        self._quiet = asyncio.Event()
        self._quiet.set()

    def connect(
        self, broker: Broker, presence: str | None = None, *, session: str | None = None
    ) -> MqttBus:
        """It keeps no session, since a run must owe nothing to an earlier one."""
        self._buses.append(_CountedBus(self, broker, presence))
        return self._buses[-1]

    async def connected(self) -> None:
        async with asyncio.timeout(PATIENCE_S):
            for bus in self._buses:
                await bus.wait_connected()

    async def delivered(self) -> None:
        """Wait until all that was sent has been handled, along with every reply."""
        try:
            async with asyncio.timeout(PATIENCE_S):
                await self._quiet.wait()
        except TimeoutError:
            raise RuntimeError(f"the broker lost a message on {list(self._in_flight)}") from None

    def count(self, topic: str, change: int) -> None:
        # The daemon reads each offer back, and the clock must not close its gate before then.
        if topic.endswith(_AWAITED) or "/offer/" in topic:
            self._in_flight += Counter({topic: change})  # which drops a count of zero
            (self._quiet.clear if self._in_flight else self._quiet.set)()


class _CountedBus(MqttBus):
    def __init__(self, traffic: Traffic, broker: Broker, presence: str | None) -> None:
        super().__init__(broker, presence)
        self._traffic = traffic

    def publish(self, topic: str, payload: bytes, *, retain: bool = False) -> None:
        self._traffic.count(topic, +1)
        super().publish(topic, payload, retain=retain)

    def _handle(self, message: Message) -> None:
        if message.retained and "/offer/" in message.topic:  # of an earlier run
            return
        try:
            super()._handle(message)
        finally:
            self._traffic.count(message.topic, -1)
