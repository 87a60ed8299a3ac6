"""The bus on a real broker: it reconnects, and restores its subscriptions and its state."""

import asyncio
import contextlib
import itertools
import secrets
from collections.abc import AsyncIterator, Callable, Mapping
from typing import Self

import structlog

from regfleet.backoff import backoff_s
from regfleet.transport.broker import Broker
from regfleet.transport.connection import FAILURES, Connection, cause_of
from regfleet.transport.fetcher import Fetcher
from regfleet.transport.interface import Handler, Message
from regfleet.transport.outbox import MUTED_S, Outbox, Posted

RETRY_S = (0.1, 2.0)  # first and longest
RECAP_S = (3.0, 6.0, 12.0, 24.0)  # between asking a cluster again for its retained messages
REFUSED_RETRY_S = 30.0

log = structlog.get_logger()


class MqttBus:
    """A `Bus` on a broker. `presence` names a topic to keep at `online` or `offline`.

    `may_send` is asked just before each write. While it says no, retained messages wait and
    others are dropped.

    With a `session`, the broker keeps QoS 1 messages under that client id while we are away. To
    connect takes the session from whoever has it, so that too waits for `may_send`. A cluster is
    never asked for a session.
    """

    def __init__(
        self,
        broker: Broker,
        presence: str | None = None,
        may_send: Callable[[], bool] = lambda: True,
        *,
        session: str | None = None,
    ) -> None:
        self.failure: str | None = None  # why the last connection failed, until the next is made
        self.refused: tuple[str, ...] = ()  # the filters that this connection was not granted
        self._broker = broker
        self._presence = presence
        self._may_send = may_send
        self._session = None if broker.others else session
        self._handler: Handler | None = None
        self._identifier = self._session or f"regfleet-{secrets.token_hex(6)}"
        self._state: dict[str, bytes] = {presence: b"online"} if presence else {}
        self._retained, self._fleeting = Outbox(may_send), Outbox(may_send)
        self._posted = Posted(may_send)
        self._fetcher = Fetcher(self._deliver)
        self._up, self._closing = asyncio.Event(), asyncio.Event()
        self._heard: set[str] | None = None  # the topics of this connection, during `_recap`
        self._logged_refusals: set[str] = set()
        self._further: asyncio.Queue[str] = asyncio.Queue()  # filters to subscribe to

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

    def post(self, topic: str, payload: bytes) -> None:
        """Queue a message that no later one replaces. It waits for a connection."""
        self._posted.put(topic, payload)

    def forget(self, topic: str) -> None:
        """Never send this topic's retained message again. The broker keeps what it has."""
        self._state.pop(topic, None)
        self._retained.waiting.pop(topic, None)

    def subscribe(self, topic: str) -> None:
        """One more filter, at QoS 0. To name one again brings its retained message again."""
        self._further.put_nowait(topic)

    def fetch(self, topic: str) -> None:
        """Ask again for the retained message of one topic that a subscription covers.

        Nothing comes if there is none, if a newer message overtakes it, or if too many wait.
        """
        self._fetcher.ask(topic)

    @contextlib.asynccontextmanager
    async def open(
        self, subscriptions: Mapping[str, int] | None = None, handler: Handler | None = None
    ) -> AsyncIterator[Self]:
        """Stay connected, passing on the messages of `subscriptions` (topic filter to QoS)."""
        self._handler = handler
        filters = {**(subscriptions or {}), **({self._presence: 0} if self._presence else {})}
        if self._broker.others:
            # While a node is down, NATS can take 20 s to grant QoS 1. It would add little, since
            # no session outlives its connection.
            filters = dict.fromkeys(filters, 0)
        task = asyncio.create_task(self._stay_connected(filters))
        try:
            yield self
        finally:
            self._closing.set()
            await task

    async def _stay_connected(self, filters: dict[str, int]) -> None:
        nodes, failures = self._broker.nodes, 0
        causes: dict[Broker, str] = {}  # each is logged once an outage
        for node in itertools.cycle(nodes):
            while self._must_stay_away() and not self._closing.is_set():
                await self._pause(MUTED_S)
            if self._closing.is_set():
                return
            try:
                connection = await self._new_connection(node)
                if not self._must_stay_away():
                    async with connection.open():
                        if self._session:  # or NATS would send what is retained ahead of it
                            await connection.drain_backlog()
                        await self._subscribe(connection, filters)
                        log.info("broker_connected", broker=str(node))
                        failures, self.failure, causes = 0, None, {}
                        await self._serve(node, connection, filters)
            except* FAILURES as errors:
                self.failure = cause_of(errors)
                if self.failure != causes.get(node) and not self._closing.is_set():
                    log.warning("broker_unreachable", broker=str(node), cause=self.failure)
                causes[node] = self.failure
            self.refused, failures = (), failures + 1
            await self._pause(backoff_s(failures, *RETRY_S) / len(nodes))

    def _must_stay_away(self) -> bool:
        return bool(self._session) and not self._may_send()

    async def _pause(self, pause_s: float) -> None:
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self._closing.wait(), pause_s)

    async def _new_connection(self, node: Broker) -> Connection:
        self._heard = set() if self._broker.others else None
        return Connection(
            node,
            await asyncio.to_thread(node.login),
            self._identifier,
            self._receive,
            will=Message(self._presence, b"offline", True) if self._presence else None,
            persistent=bool(self._session),
        )

    def _receive(self, message: Message) -> None:
        if not (message.retained and self._heard and message.topic in self._heard):
            self._deliver(message)

    def _deliver(self, message: Message) -> None:
        self._fetcher.overtaken(message.topic)
        if self._heard is not None:
            self._heard.add(message.topic)
        if message.topic != self._presence:
            self._handle(message)
        elif message.payload != b"online" and not (message.retained or self._closing.is_set()):
            # The will of an earlier process can arrive after our own greeting.
            self.publish(message.topic, b"online", retain=True)

    def _handle(self, message: Message) -> None:
        if self._handler:
            self._handler(message)

    async def _subscribe(self, connection: Connection, filters: Mapping[str, int]) -> None:
        for topic, qos in list(filters.items()):
            if await connection.subscribe({topic: qos}):
                self.refused = tuple(other for other in self.refused if other != topic)
                self._logged_refusals.discard(topic)
            elif topic not in self.refused:
                self.refused += (topic,)
                if topic not in self._logged_refusals:
                    log.warning("subscription_refused", filter=topic, remedy="check the ACL")
                    self._logged_refusals.add(topic)

    async def _subscribe_further(self, connection: Connection, filters: dict[str, int]) -> None:
        while True:
            topic = await self._further.get()
            await self._subscribe(connection, {topic: filters.setdefault(topic, 0)})

    async def _retry_refused(self, connection: Connection, filters: Mapping[str, int]) -> None:
        while True:
            await asyncio.sleep(REFUSED_RETRY_S)
            refused = self.refused
            await self._subscribe(connection, {topic: filters[topic] for topic in refused})
            if self._presence in refused and self._presence not in self.refused:
                self.publish(self._presence, b"online", retain=True)  # to be heard this time

    async def _recap(self, connection: Connection, filters: Mapping[str, int]) -> None:
        """A cluster that is electing a leader grants a subscription without what is retained."""
        for pause_s in RECAP_S if self._broker.others else ():
            await asyncio.sleep(pause_s)
            await self._subscribe(connection, filters)
        self._heard = None

    async def _serve(self, node: Broker, connection: Connection, filters: dict[str, int]) -> None:
        for topic, payload in self._state.items():
            self._retained.put(topic, payload)
        self._up.set()
        try:
            async with asyncio.TaskGroup() as group:
                working = [
                    group.create_task(self._recap(connection, filters)),
                    group.create_task(self._subscribe_further(connection, filters)),
                    group.create_task(self._retry_refused(connection, filters)),
                    group.create_task(self._fetcher.keep_fetching(node, filters)),
                    group.create_task(self._retained.keep_sending(connection, retain=True)),
                    group.create_task(self._fleeting.keep_sending(connection, retain=False)),
                    group.create_task(self._posted.keep_sending(connection)),
                ]
                await self._closing.wait()
                for task in working:
                    task.cancel()
                if self._presence:
                    self._retained.put(self._presence, b"offline")
                await self._fleeting.send(connection, retain=False)
                await self._retained.send(connection, retain=True)
        finally:
            self._up.clear()
            self._fleeting.waiting.clear()
