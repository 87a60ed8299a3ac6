"""Messages that wait to be sent: the newest on each topic, or every one in turn."""

import asyncio
from collections import OrderedDict, deque
from collections.abc import Callable

from regfleet.transport.connection import Connection

MUTED_S = 0.1  # between asking whether a bus may send again
MAX_POSTED = 10_000  # beyond it the oldest are dropped
BATCH_BYTES = 16_384  # of payloads at QoS 0 in one write; the rest can still be replaced


class Outbox:
    def __init__(self, may_send: Callable[[], bool]) -> None:
        self.waiting: OrderedDict[str, bytes] = OrderedDict()
        self._may_send = may_send
        self._filled = asyncio.Event()

    def put(self, topic: str, payload: bytes) -> None:
        self.waiting[topic] = payload
        self._filled.set()

    async def send(self, connection: Connection, retain: bool) -> None:
        while self.waiting and self._may_send():
            if retain:
                await connection.publish(*self.waiting.popitem(last=False), 1, True)
            else:
                await connection.publish_many(self._batch())

    async def keep_sending(self, connection: Connection, retain: bool) -> None:
        while True:
            await self._filled.wait()
            self._filled.clear()
            await self.send(connection, retain)
            if not retain:
                self.waiting.clear()
            elif self.waiting:
                await asyncio.sleep(MUTED_S)
                self._filled.set()

    def _batch(self) -> list[tuple[str, bytes]]:
        batch, size = [], 0
        while self.waiting and size < BATCH_BYTES:
            batch.append(message := self.waiting.popitem(last=False))
            size += len(message[1])
        return batch


class Posted:
    """Each goes once at QoS 1. One whose connection drops under it is not sent again."""

    def __init__(self, may_send: Callable[[], bool]) -> None:
        self._waiting: deque[tuple[str, bytes]] = deque(maxlen=MAX_POSTED)
        self._may_send = may_send
        self._filled = asyncio.Event()

    def put(self, topic: str, payload: bytes) -> None:
        self._waiting.append((topic, payload))
        self._filled.set()

    async def keep_sending(self, connection: Connection) -> None:
        while True:
            self._filled.clear()
            while self._waiting and self._may_send():
                await connection.publish(*self._waiting.popleft(), 1, False)
            await (asyncio.sleep(MUTED_S) if self._waiting else self._filled.wait())
