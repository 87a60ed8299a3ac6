"""A message that the broker sends for us if we die or are cut off.

MQTT gives a connection one will, so each has an idle connection of its own.
"""

import asyncio
import secrets
from collections.abc import Callable

from regfleet.backoff import backoff_s
from regfleet.transport.broker import Broker
from regfleet.transport.connection import FAILURES, Connection, cause_of
from regfleet.transport.interface import Message

RETRY_S = (1.0, 30.0)  # first and longest


class Will:
    """It stands from now until it is revoked. `on_loss` is called when it may have been sent."""

    def __init__(self, broker: Broker, message: Message, on_loss: Callable[[], None]) -> None:
        self.failure: str | None = None  # why the broker does not hold it
        self._message, self._on_loss, self._failures = message, on_loss, 0
        self._revoked = asyncio.Event()
        self.task = asyncio.create_task(self._stand(broker.nodes))

    def revoke(self) -> None:
        """It is done once `task` is."""
        self._revoked.set()

    async def _stand(self, nodes: list[Broker]) -> None:
        while not self._revoked.is_set():
            try:
                await asyncio.create_task(self._connect(nodes[self._failures % len(nodes)]))
            except* FAILURES as errors:
                if self.failure is None:
                    self._on_loss()
                self.failure, self._failures = cause_of(errors), self._failures + 1
            waiting = asyncio.create_task(self._revoked.wait())
            await asyncio.wait([waiting], timeout=backoff_s(self._failures, *RETRY_S))
            waiting.cancel()

    async def _connect(self, node: Broker) -> None:
        login, identifier = await asyncio.to_thread(node.login), f"regfleet-{secrets.token_hex(6)}"
        async with Connection(node, login, identifier, lambda _: None, will=self._message).open():
            self.failure, self._failures = None, 0
            await self._revoked.wait()
