"""Asks a broker again for single retained messages.

It has a connection of its own, with no session. On the bus's connection, these subscriptions would
double live messages, and a crash would leave them in the session for good.
"""

import asyncio
import itertools
import secrets
from collections.abc import Collection

import structlog
from paho.mqtt.client import topic_matches_sub

from regfleet.transport.broker import Broker
from regfleet.transport.connection import FAILURES, Connection, cause_of
from regfleet.transport.interface import Handler, Message

MAX_WAITING_TOPICS = 20_000
BATCH_TOPICS = 8  # well under any likely limit on queued messages or on subscriptions
RETRY_S = 2.0

log = structlog.get_logger()


class Fetcher:
    def __init__(self, deliver: Handler) -> None:
        self._deliver = deliver
        self._waiting: dict[str, None] = {}  # in order, each until its batch is answered
        self._due: set[str] = set()  # of the present batch
        self._filled = asyncio.Event()
        self._failure: str | None = None

    def ask(self, topic: str) -> None:
        exact = topic and not any(character in topic for character in "+#\0")
        if exact and len(self._waiting) < MAX_WAITING_TOPICS:
            self._waiting[topic] = None
            self._filled.set()

    def overtaken(self, topic: str) -> None:
        """The bus has heard this topic, so an answer that is on its way may be the older one."""
        self._due.discard(topic)
        self._waiting.pop(topic, None)

    async def keep_fetching(self, node: Broker, filters: Collection[str]) -> None:
        task = asyncio.current_task()
        while task and not task.cancelling():
            await self._filled.wait()
            try:
                # In a task of its own, so that a lost link is never taken for our cancellation.
                await asyncio.create_task(self._connect_and_fetch(node, filters))
            except* FAILURES as errors:
                if (cause := cause_of(errors)) != self._failure and self._waiting:
                    log.warning("fetch_failed", broker=str(node), cause=cause)
                    self._failure = cause
            if not task.cancelling():  # which a failure to disconnect can hide
                await asyncio.sleep(RETRY_S)

    async def _connect_and_fetch(self, node: Broker, filters: Collection[str]) -> None:
        login, identifier = await asyncio.to_thread(node.login), f"regfleet-{secrets.token_hex(6)}"
        async with Connection(node, login, identifier, self._receive).open() as connection:
            while True:
                await self._filled.wait()
                await self._fetch_batch(connection, filters)

    async def _fetch_batch(self, connection: Connection, filters: Collection[str]) -> None:
        batch = list(itertools.islice(self._waiting, BATCH_TOPICS))
        if topics := [t for t in batch if any(topic_matches_sub(f, t) for f in filters)]:
            self._due = set(topics)
            await connection.subscribe(dict.fromkeys(topics, 0))
            await connection.unsubscribe(topics)  # which is answered after the retained messages
        else:
            await asyncio.sleep(0)
        self._failure = None
        for topic in batch:
            self._waiting.pop(topic, None)
        if not self._waiting:
            self._filled.clear()

    def _receive(self, message: Message) -> None:
        if message.retained and message.topic in self._due:
            self._deliver(message)
