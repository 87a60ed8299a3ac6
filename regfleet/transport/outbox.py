"""Messages that wait to be sent, the newest on each topic."""

import asyncio
from collections.abc import Callable

from regfleet.transport.connection import Connection

MUTED_S = 0.1  # between asking whether a bus may send again


class Outbox:
    def __init__(self, may_send: Callable[[], bool]) -> None:
        self.waiting: dict[str, bytes] = {}
        self._may_send = may_send
        self._filled = asyncio.Event()

    def put(self, topic: str, payload: bytes) -> None:
        self.waiting[topic] = payload
        self._filled.set()

    async def send(self, connection: Connection, retain: bool) -> None:
        while self.waiting and self._may_send():
            topic = next(iter(self.waiting))
            await connection.publish(topic, self.waiting.pop(topic), retain)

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
