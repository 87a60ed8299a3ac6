"""The devices' memories on disk. A gateway whose devices have none writes no file."""

import copy
import math
from collections.abc import Iterable

from regfleet.gateways.adapter import Endpoint, Memory, Mindful
from regfleet.gateways.running.state import State

KEEP_S = 2.0  # between looking for changes
_SUBJECT = "memory"


class MemoryFile:
    def __init__(self, state: State | None) -> None:
        self._state = state
        self._saved = (state and state.read(_SUBJECT, dict[str, Memory])) or {}
        self._memories = copy.deepcopy(self._saved)  # by the device's id
        self._looked_at = -math.inf

    def attach(self, endpoints: Iterable[Endpoint]) -> None:
        """Before they are commanded. Each gets the memory of the last device with its id."""
        for endpoint in endpoints:
            if isinstance(endpoint, Mindful):
                endpoint.memory = self._memories.setdefault(endpoint.settings.id, endpoint.memory)

    def keep(self, now: float) -> None:
        """Start a write if one is due. Call it again and again."""
        if abs(now - self._looked_at) >= KEEP_S:
            self._looked_at = now
            self._write()

    async def close(self) -> None:
        self._write()
        if self._state:
            await self._state.flush()

    def _write(self) -> None:
        blank = Memory()
        memories = {id_: memory for id_, memory in self._memories.items() if memory != blank}
        if self._state and (memories != self._saved or self._state.failing(_SUBJECT)):
            self._saved = copy.deepcopy(memories)
            self._state.write(_SUBJECT, memories)
