"""What the daemon needs of a connection, beyond what a gateway does."""

import asyncio
from typing import Protocol

from regfleet.transport import Bus

_PATIENCE_S, _LOOK_S = 3.0, 0.02


class DaemonBus(Bus, Protocol):
    """See `MqttBus`."""

    @property
    def failure(self) -> str | None: ...

    @property
    def refused(self) -> tuple[str, ...]: ...

    def post(self, topic: str, payload: bytes) -> None: ...

    def fetch(self, topic: str) -> None: ...

    def forget(self, topic: str) -> None: ...


async def settled(bus: DaemonBus) -> None:
    """Wait briefly for its first try at connecting to end, either way."""
    for _ in range(round(_PATIENCE_S / _LOOK_S)):
        if bus.connected or bus.failure:
            return
        await asyncio.sleep(_LOOK_S)
