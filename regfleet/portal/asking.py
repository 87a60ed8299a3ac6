"""A command to the daemon, and its answer."""

import asyncio
import contextlib
import secrets
import time
from collections.abc import AsyncIterator, Callable
from typing import Any, Self

import structlog

from regfleet import protocol
from regfleet.commands import DriverCommand, DriverResult
from regfleet.protocol import MessageError, Topics
from regfleet.transport import Message, MqttBus

PATIENCE_S = 5.0
TRIES = 3  # under one id, so that the daemon acts only once

log = structlog.get_logger()


class Asker:
    def __init__(
        self,
        bus: MqttBus,
        topics: Topics,
        clock: Callable[[], float] = time.time,
        patience_s: float = PATIENCE_S,
    ) -> None:
        self._bus, self._topics, self._clock, self._patience_s = bus, topics, clock, patience_s
        self._waiting: dict[object, asyncio.Future[DriverResult]] = {}

    @contextlib.asynccontextmanager
    async def open(self) -> AsyncIterator[Self]:
        async with self._bus.open({self._topics("control", "driver", "result"): 1}, self._hear):
            yield self

    async def ask(self, kind: type[DriverCommand], **fields: Any) -> DriverResult | None:
        """None if no answer came. Nothing waits for the broker, to be sent when it is stale."""
        id_ = secrets.token_hex(8)
        answer = self._waiting[id_] = asyncio.Future[DriverResult]()
        try:
            for _ in range(TRIES):
                if answer.done() or not self._bus.connected:
                    break
                command = kind(id_, ts=self._clock(), **fields)
                self._bus.post(self._topics("control", "driver"), protocol.encode(command))
                await asyncio.wait([answer], timeout=self._patience_s / TRIES)
        finally:
            del self._waiting[id_]
        if not answer.done():
            log.warning("daemon_silent", connected=self._bus.connected)
            return None
        if not answer.result().ok:
            log.warning("command_refused", detail=answer.result().detail)
        return answer.result()

    def _hear(self, message: Message) -> None:
        with contextlib.suppress(MessageError):
            result = protocol.decode(message.payload, DriverResult)
            if (answer := self._waiting.get(result.id)) and not answer.done():
                answer.set_result(result)
