"""One connection to one node, from its login to its end."""

import asyncio
import contextlib
import math
import socket
from collections.abc import AsyncIterator, Awaitable, Mapping, Sequence
from typing import Any, Self, TypeVar

import aiomqtt
import structlog
from aiomqtt.exceptions import MqttConnectError
from paho.mqtt.reasoncodes import ReasonCode

from regfleet.errors import InputError
from regfleet.transport.broker import Broker
from regfleet.transport.bulk import Bulk
from regfleet.transport.interface import Handler, Message
from regfleet.transport.packets import MAX_MESSAGE_BYTES

KEEPALIVE_S = 10
TIMEOUT_S = 5.0
BACKLOG_QUIET_S = 0.25  # without a QoS 1 message, after which a session has no more waiting
FAILURES = (aiomqtt.MqttError, OSError, InputError)

_LOGIN_CODES = (134, 135)  # bad user name or password; not authorized
_SOCKET_OPTIONS = [(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)]
if hasattr(socket, "TCP_NOTSENT_LOWAT"):
    # Behind a slow broker, messages should wait where newer ones can replace them.
    _SOCKET_OPTIONS.append((socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, 16_384))

T = TypeVar("T")

log = structlog.get_logger()


def cause_of(error: BaseException) -> str:
    if isinstance(error, BaseExceptionGroup):
        return cause_of(error.exceptions[0])
    if isinstance(error, MqttConnectError):
        what = "login" if error.rc in _LOGIN_CODES else "connection"
        return f"the broker refused the {what}: {error.rc}"
    return str(error)


class Connection:
    """It is opened only once, since a used client would resend stale messages."""

    def __init__(
        self,
        node: Broker,
        login: Mapping[str, Any],
        identifier: str,
        deliver: Handler,
        *,
        will: Message | None = None,
        persistent: bool = False,
    ) -> None:
        self._deliver = deliver
        self._deadlines: set[asyncio.Timeout] = set()
        self._quiet = False
        receive = self._receive

        class Unqueued(asyncio.Queue[aiomqtt.Message]):
            """Hands each message over as it is read, so no backlog can grow in this process."""

            def put_nowait(self, item: aiomqtt.Message) -> None:
                receive(item)

        self._client = aiomqtt.Client(
            node.host,
            node.port,
            **login,
            identifier=identifier,
            clean_session=not persistent,
            will=aiomqtt.Will(will.topic, will.payload, 1, will.retained) if will else None,
            queue_type=Unqueued,
            keepalive=KEEPALIVE_S,
            timeout=TIMEOUT_S,
            socket_options=_SOCKET_OPTIONS,
        )
        self._bulk = Bulk(self._client._client, self._hand_over, self._extend_deadlines)

    @contextlib.asynccontextmanager
    async def open(self) -> AsyncIterator[Self]:
        """When the link drops, the block is cancelled and a group of `FAILURES` is raised."""

        async def watch() -> None:
            await anext(self._client.messages)  # nothing is ever queued: it only raises

        stack = contextlib.AsyncExitStack()
        connecting = asyncio.create_task(stack.enter_async_context(self._client))
        try:
            await asyncio.shield(connecting)  # its thread opens a socket even after a cancellation
            async with stack, asyncio.TaskGroup() as group:
                watching = group.create_task(watch())
                yield self
                watching.cancel()
        finally:
            connecting.add_done_callback(self._close_socket)

    async def publish(self, topic: str, payload: bytes, qos: int, retain: bool) -> None:
        await self._answer(self._client.publish(topic, payload, qos, retain, timeout=math.inf))

    async def publish_many(self, messages: Sequence[tuple[str, bytes]]) -> None:
        """At QoS 0. Once the last has been written, all have."""
        self._bulk.queue(messages[:-1])
        await self.publish(*messages[-1], 0, False)

    async def subscribe(self, filters: Mapping[str, int]) -> bool:
        """Whether the broker granted them all. Each has its own packet, as some take only a few."""
        asked = (self._client.subscribe(*item, timeout=math.inf) for item in filters.items())
        answers = await self._answer(asyncio.gather(*asked))
        return not any(isinstance(code, ReasonCode) and code.is_failure for code, *_ in answers)

    async def unsubscribe(self, filters: Sequence[str]) -> None:
        asked = (self._client.unsubscribe(topic, timeout=math.inf) for topic in filters)
        await self._answer(asyncio.gather(*asked))

    async def drain_backlog(self) -> None:
        """Wait for what a session kept. MQTT does not mark its end, so a silence has to."""
        for _ in range(round(TIMEOUT_S / BACKLOG_QUIET_S)):
            self._quiet = True
            await asyncio.sleep(BACKLOG_QUIET_S)
            if self._quiet:
                return

    def _receive(self, item: aiomqtt.Message) -> None:
        if item.qos:
            self._quiet = False
        payload = item.payload[: MAX_MESSAGE_BYTES + 1]
        self._hand_over(Message(item.topic.value, payload, item.retain))

    def _hand_over(self, message: Message) -> None:
        try:
            self._deliver(message)
        except Exception:
            log.exception("message_failed", topic=message.topic)

    async def _answer(self, request: Awaitable[T]) -> T:
        try:
            async with asyncio.timeout(TIMEOUT_S) as deadline:
                self._deadlines.add(deadline)
                try:
                    return await request
                finally:
                    self._deadlines.remove(deadline)
        except TimeoutError:
            raise aiomqtt.MqttError("Operation timed out") from None

    def _extend_deadlines(self) -> None:
        """An answer that is stuck behind an oversize message, or very many, is not late."""
        self._quiet = False
        for deadline in self._deadlines:
            if not deadline.expired():
                deadline.reschedule(asyncio.get_running_loop().time() + TIMEOUT_S)

    def _close_socket(self, _: object) -> None:
        """aiomqtt leaves it open after a login that got no answer, or a failure in reading."""
        self._client._client._sock_close()
