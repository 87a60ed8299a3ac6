"""An MQTT connection that mends itself and never makes its user wait."""

import asyncio
import contextlib
import secrets
import socket
from collections.abc import AsyncIterator, Callable, Mapping
from typing import Any, NamedTuple, Protocol, Self
from urllib.parse import urlsplit

import aiomqtt
import structlog

from regfleet.credentials import LOOPBACK as LOOPBACK
from regfleet.credentials import Credentials
from regfleet.errors import InputError

PORTS = {"mqtt": 1883, "mqtts": 8883}
KEEPALIVE_S = 10
TIMEOUT_S = 5.0
RETRY_S = (0.1, 2.0)  # first and longest

_SOCKET_OPTIONS = [(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)]
if hasattr(socket, "TCP_NOTSENT_LOWAT"):
    # Behind a slow broker, messages should wait where newer ones can replace them.
    _SOCKET_OPTIONS.append((socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, 16_384))

log = structlog.get_logger()


class Broker(NamedTuple):
    host: str
    port: int
    tls: bool = False
    credentials: Credentials = Credentials()

    @classmethod
    def parse(cls, url: str) -> Self:
        if "@" in url or "?" in url:  # not echoed: it may hold a password
            raise InputError("the broker's URL must not hold a user name, password or query")
        with contextlib.suppress(ValueError):
            parts = urlsplit(url)
            if parts.scheme in PORTS and parts.hostname and parts.path in ("", "/"):
                host = parts.hostname.encode("idna").decode()
                return cls(host, parts.port or PORTS[parts.scheme], parts.scheme == "mqtts")
        raise InputError(f"broker {url!r} is not of the form mqtt://HOST:PORT or mqtts://HOST:PORT")

    def using(self, credentials: Credentials) -> Self:
        """The same broker with credentials, which are checked now and not at the first use."""
        if not self.tls and (credentials.ca_file or credentials.cert_file or credentials.key_file):
            raise InputError(f"broker {self} has no TLS, yet certificates are set; use mqtts://")
        broker = self._replace(credentials=credentials)
        if broker.login()["password"] and not self.tls and self.host not in LOOPBACK:
            log.warning("password_unencrypted", broker=str(self), remedy="use mqtts://")
        return broker

    def login(self) -> dict[str, Any]:
        """The client's arguments. This reads files."""
        return {
            "username": self.credentials.username,
            "password": self.credentials.password(),
            "tls_context": self.credentials.tls_context() if self.tls else None,
        }

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{'mqtts' if self.tls else 'mqtt'}://{host}:{self.port}"


class Message(NamedTuple):
    topic: str
    payload: bytes
    retained: bool = False  # kept by the broker from before we subscribed


Handler = Callable[[Message], None]


class Bus(Protocol):
    """All that the daemon and the gateways need in order to send."""

    @property
    def connected(self) -> bool: ...

    def publish(self, topic: str, payload: bytes, *, retain: bool = False) -> None:
        """Queue a message, in place of any that still waits on the same topic.

        A retained message is state: it goes at QoS 1, and again on every new connection. Any
        other goes at QoS 0, on the present connection or never.
        """


class _Outbox:
    def __init__(self) -> None:
        self.waiting: dict[str, bytes] = {}
        self._filled = asyncio.Event()

    def put(self, topic: str, payload: bytes) -> None:
        self.waiting[topic] = payload
        self._filled.set()

    async def send(self, client: aiomqtt.Client, retain: bool) -> None:
        while self.waiting:
            topic = next(iter(self.waiting))
            await client.publish(topic, self.waiting.pop(topic), qos=int(retain), retain=retain)

    async def keep_sending(self, client: aiomqtt.Client, retain: bool) -> None:
        task = asyncio.current_task()
        # On Python 3.11 a publish that completes as it is cancelled swallows the cancellation.
        while task and not task.cancelling():
            await self._filled.wait()
            self._filled.clear()
            await self.send(client, retain)


class MqttBus:
    """A `Bus` on a broker. `presence` names a topic to keep at `online` or `offline`."""

    def __init__(self, broker: Broker, presence: str | None = None) -> None:
        self.failure: str | None = None  # why the last connection failed, until the next is made
        self._broker = broker
        self._presence = presence
        self._handler: Handler | None = None
        self._identifier = f"regfleet-{secrets.token_hex(6)}"
        self._state: dict[str, bytes] = {presence: b"online"} if presence else {}
        self._retained, self._fleeting = _Outbox(), _Outbox()
        self._up, self._closing = asyncio.Event(), asyncio.Event()

    @property
    def connected(self) -> bool:
        return self._up.is_set()

    async def wait_connected(self) -> None:
        await self._up.wait()

    def publish(self, topic: str, payload: bytes, *, retain: bool = False) -> None:
        if retain:
            self._state[topic] = payload
            self._retained.put(topic, payload)
        elif self.connected:
            self._fleeting.put(topic, payload)

    @contextlib.asynccontextmanager
    async def open(
        self, subscriptions: Mapping[str, int] | None = None, handler: Handler | None = None
    ) -> AsyncIterator[Self]:
        """Stay connected, passing on the messages of `subscriptions` (topic filter to QoS)."""
        self._handler = handler
        task = asyncio.create_task(self._stay_connected(subscriptions or {}))
        try:
            yield self
        finally:
            self._closing.set()
            await task

    async def _stay_connected(self, filters: Mapping[str, int]) -> None:
        delay_s = RETRY_S[0]
        while not self._closing.is_set():
            try:
                async with self._client(await asyncio.to_thread(self._broker.login)) as client:
                    await self._subscribe(client, filters)
                    log.info("broker_connected", broker=str(self._broker))
                    delay_s, self.failure = RETRY_S[0], None
                    await self._serve(client)
            except* (aiomqtt.MqttError, OSError, InputError) as errors:
                cause = str(errors.exceptions[0])
                if cause != self.failure and not self._closing.is_set():
                    log.warning("broker_unreachable", broker=str(self._broker), cause=cause)
                self.failure = cause
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._closing.wait(), delay_s)
            delay_s = min(2 * delay_s, RETRY_S[1])

    def _handle(self, message: Message) -> None:
        if self._handler:
            self._handler(message)

    def _client(self, login: dict[str, Any]) -> aiomqtt.Client:
        """A new client for each connection, since a used one would resend stale messages."""

        def deliver(message: Message) -> None:
            if message.topic == self._presence:
                # The will of an earlier process can arrive after our own greeting.
                if message.payload != b"online" and not (
                    message.retained or self._closing.is_set()
                ):
                    self.publish(message.topic, b"online", retain=True)
            else:
                self._handle(message)

        class Unqueued(asyncio.Queue[aiomqtt.Message]):
            """Hands each message over as it is read, so no backlog can grow in this process."""

            def put_nowait(self, item: aiomqtt.Message) -> None:
                try:
                    deliver(Message(item.topic.value, item.payload, item.retain))
                except Exception:
                    log.exception("message_failed", topic=item.topic.value)

        return aiomqtt.Client(
            self._broker.host,
            self._broker.port,
            **login,
            identifier=self._identifier,
            will=aiomqtt.Will(self._presence, b"offline", 1, True) if self._presence else None,
            queue_type=Unqueued,
            keepalive=KEEPALIVE_S,
            timeout=TIMEOUT_S,
            socket_options=_SOCKET_OPTIONS,
        )

    async def _subscribe(self, client: aiomqtt.Client, filters: Mapping[str, int]) -> None:
        own = {self._presence: 0} if self._presence else {}
        for topic, qos in {**filters, **own}.items():
            await client.subscribe(topic, qos)

    async def _serve(self, client: aiomqtt.Client) -> None:
        async def watch() -> None:
            await anext(client.messages)  # nothing is ever queued: it raises when the link drops

        for topic, payload in self._state.items():
            self._retained.put(topic, payload)
        self._up.set()
        try:
            async with asyncio.TaskGroup() as group:
                watching = group.create_task(watch())
                sending = [
                    group.create_task(self._retained.keep_sending(client, retain=True)),
                    group.create_task(self._fleeting.keep_sending(client, retain=False)),
                ]
                await self._closing.wait()
                for task in sending:
                    task.cancel()
                if self._presence:
                    self._retained.put(self._presence, b"offline")
                await self._fleeting.send(client, retain=False)
                await self._retained.send(client, retain=True)
                watching.cancel()
        finally:
            self._up.clear()
            self._fleeting.waiting.clear()
