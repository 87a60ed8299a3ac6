"""An MQTT connection that mends itself and never makes its user wait."""

import asyncio
import contextlib
import itertools
import secrets
import socket
from collections.abc import AsyncIterator, Callable, Mapping, Sequence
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
RECAP_S = (3.0, 6.0, 12.0, 24.0)  # between asking a cluster again for its retained messages
MUTED_S = 0.1  # between asking whether a bus may send again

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
    others: tuple[tuple[str, int], ...] = ()  # host and port of the other nodes of its cluster

    @classmethod
    def parse(cls, urls: str | Sequence[str]) -> Self:
        """One URL, or those of a cluster's nodes: a list, or with commas between them."""
        text = urls if isinstance(urls, str) else ",".join(urls)
        if "@" in text or "?" in text:  # not echoed: it may hold a password
            raise InputError("the broker's URL must not hold a user name, password or query")
        first, *rest = (cls._parse_one(url.strip()) for url in text.split(","))
        if any(node.tls != first.tls for node in rest):
            raise InputError(f"broker {text!r} mixes mqtt:// and mqtts://")
        return first._replace(others=tuple((node.host, node.port) for node in rest))

    @property
    def nodes(self) -> list[Self]:
        addresses = [(self.host, self.port), *self.others]
        return [self._replace(host=host, port=port, others=()) for host, port in addresses]

    @classmethod
    def _parse_one(cls, url: str) -> Self:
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
        remote = any(node.host not in LOOPBACK for node in self.nodes)
        if broker.login()["password"] and not self.tls and remote:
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
        if self.others:
            return ",".join(map(str, self.nodes))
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
    def __init__(self, may_send: Callable[[], bool]) -> None:
        self.waiting: dict[str, bytes] = {}
        self._may_send = may_send
        self._filled = asyncio.Event()

    def put(self, topic: str, payload: bytes) -> None:
        self.waiting[topic] = payload
        self._filled.set()

    async def send(self, client: aiomqtt.Client, retain: bool) -> None:
        while self.waiting and self._may_send():
            topic = next(iter(self.waiting))
            await client.publish(topic, self.waiting.pop(topic), qos=int(retain), retain=retain)

    async def keep_sending(self, client: aiomqtt.Client, retain: bool) -> None:
        task = asyncio.current_task()
        # On Python 3.11 a publish that completes as it is cancelled swallows the cancellation.
        while task and not task.cancelling():
            await self._filled.wait()
            self._filled.clear()
            await self.send(client, retain)
            if not retain:
                self.waiting.clear()
            elif self.waiting:
                await asyncio.sleep(MUTED_S)
                self._filled.set()


class MqttBus:
    """A `Bus` on a broker. `presence` names a topic to keep at `online` or `offline`.

    `may_send` is asked just before each message. While it says no, retained messages wait and
    others are dropped.
    """

    def __init__(
        self,
        broker: Broker,
        presence: str | None = None,
        may_send: Callable[[], bool] = lambda: True,
    ) -> None:
        self.failure: str | None = None  # why the last connection failed, until the next is made
        self._broker = broker
        self._presence = presence
        self._handler: Handler | None = None
        self._identifier = f"regfleet-{secrets.token_hex(6)}"
        self._state: dict[str, bytes] = {presence: b"online"} if presence else {}
        self._retained, self._fleeting = _Outbox(may_send), _Outbox(may_send)
        self._up, self._closing = asyncio.Event(), asyncio.Event()
        self._heard: set[str] | None = None  # the topics of this connection, during `_recap`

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
        nodes, delay_s = self._broker.nodes, RETRY_S[0]
        causes: dict[Broker, str] = {}  # each is logged once an outage
        for node in itertools.cycle(nodes):
            if self._closing.is_set():
                return
            self._heard = set() if self._broker.others else None
            try:
                async with self._client(node, await asyncio.to_thread(node.login)) as client:
                    await self._subscribe(client, filters)
                    log.info("broker_connected", broker=str(node))
                    delay_s, self.failure, causes = RETRY_S[0], None, {}
                    await self._serve(client, filters)
            except* (aiomqtt.MqttError, OSError, InputError) as errors:
                self.failure = str(errors.exceptions[0])
                if self.failure != causes.get(node) and not self._closing.is_set():
                    log.warning("broker_unreachable", broker=str(node), cause=self.failure)
                causes[node] = self.failure
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._closing.wait(), delay_s / len(nodes))
            delay_s = min(2 * delay_s, RETRY_S[1])

    def _handle(self, message: Message) -> None:
        if self._handler:
            self._handler(message)

    def _client(self, node: Broker, login: dict[str, Any]) -> aiomqtt.Client:
        """A new client for each connection, since a used one would resend stale messages."""

        def deliver(message: Message) -> None:
            if self._heard is not None:
                if message.retained and message.topic in self._heard:
                    return
                self._heard.add(message.topic)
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
            node.host,
            node.port,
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
            # While a node is down, NATS can take 20 s to grant QoS 1. It would add little, since
            # no session outlives its connection.
            await client.subscribe(topic, 0 if self._broker.others else qos)

    async def _recap(self, client: aiomqtt.Client, filters: Mapping[str, int]) -> None:
        """A cluster that is electing a leader grants a subscription without what is retained."""
        for pause_s in RECAP_S if self._broker.others else ():
            await asyncio.sleep(pause_s)
            await self._subscribe(client, filters)
        self._heard = None

    async def _serve(self, client: aiomqtt.Client, filters: Mapping[str, int]) -> None:
        async def watch() -> None:
            await anext(client.messages)  # nothing is ever queued: it raises when the link drops

        for topic, payload in self._state.items():
            self._retained.put(topic, payload)
        self._up.set()
        try:
            async with asyncio.TaskGroup() as group:
                watching = group.create_task(watch())
                working = [
                    group.create_task(self._recap(client, filters)),
                    group.create_task(self._retained.keep_sending(client, retain=True)),
                    group.create_task(self._fleeting.keep_sending(client, retain=False)),
                ]
                await self._closing.wait()
                for task in working:
                    task.cancel()
                if self._presence:
                    self._retained.put(self._presence, b"offline")
                await self._fleeting.send(client, retain=False)
                await self._retained.send(client, retain=True)
                watching.cancel()
        finally:
            self._up.clear()
            self._fleeting.waiting.clear()
