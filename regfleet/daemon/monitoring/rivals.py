"""A fleet has one commander. Each daemon says on the broker that it lives, and listens."""

import asyncio
import contextlib
import secrets
from collections.abc import Iterator
from math import inf

from regfleet import protocol
from regfleet.daemon.host.bus import DaemonBus, settled
from regfleet.daemon.host.config import Config
from regfleet.daemon.monitoring.problems import Finding
from regfleet.errors import InputError
from regfleet.protocol import Heartbeat, Topics
from regfleet.transport import Broker, Message, MqttBus

HEARTBEAT_S = 2.0
RIVAL_BEATS = 3  # fewer may be the last of a daemon that has just handed over
_RETAINED_S = 0.3  # for the broker to send what it retains


class Rivals:
    def __init__(self, bus: DaemonBus, topics: Topics, epoch: int) -> None:
        self._bus, self._topic = bus, topics("heartbeat")
        self._own = Heartbeat(epoch, secrets.token_hex(4))
        self._sent_at = self._heard_at = -inf
        self._beats, self._older = 0, False

    @property
    def outranked(self) -> bool:
        """A daemon that started before this one is at work."""
        return self._older and self._beats >= RIVAL_BEATS

    def beat(self, now: float) -> None:
        if now - self._heard_at > RIVAL_BEATS * HEARTBEAT_S:
            self._beats = 0
        # Some brokers cut off a client that publishes where it may not.
        if now - self._sent_at >= HEARTBEAT_S and self._topic not in self._bus.refused:
            self._sent_at = now
            self._bus.publish(self._topic, protocol.encode(self._own))

    def hear(self, now: float, message: Message) -> None:
        """Raises `MessageError`."""
        heard = protocol.decode(message.payload, Heartbeat)
        if heard != self._own and not message.retained:
            self._heard_at, self._beats, self._older = now, self._beats + 1, heard < self._own

    def findings(self) -> Iterator[Finding]:
        if self._beats >= RIVAL_BEATS:
            yield Finding("second_daemon", "another daemon commands the fleet under this prefix")


def refusal(config: Config) -> InputError:
    return InputError(
        f"another daemon is commanding the fleet under {config.prefix}/ on this broker. Stop it"
        " first, or run this one with --shadow, as its standby, or under another --prefix"
    )


async def check_alone(config: Config, broker: Broker) -> None:
    """Before anything is published. `online` alone proves nothing, as it can outlive a daemon."""
    topics, online, alive = Topics(config.prefix), asyncio.Event(), asyncio.Event()

    def hear(message: Message) -> None:
        if message.topic == topics("status"):
            (online.set if message.payload == b"online" else online.clear)()
        elif not message.retained:
            alive.set()

    filters = {topics(level): 0 for level in ("status", "heartbeat", "response")}
    async with MqttBus(broker).open(filters, hear) as bus:
        await settled(bus)
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(online.wait(), _RETAINED_S * bus.connected)
            await asyncio.wait_for(alive.wait(), 2.5 * HEARTBEAT_S)
    if alive.is_set() and online.is_set():
        raise refusal(config)
