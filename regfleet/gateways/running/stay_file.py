"""The open stays on disk, written seldom enough for an SD card."""

import math
from collections import deque

import msgspec

from regfleet.gateways.running.plug_ins import CHECKPOINT_S, PlugIn
from regfleet.gateways.running.state import State

WRITES_PER_MINUTE = 10  # against a plug whose contact flickers
_SUBJECT = "stays"


class _Content(msgspec.Struct):
    stays: dict[str, PlugIn]  # by the device's id


class StayFile:
    def __init__(self, state: State) -> None:
        self._state = state
        self._saved: dict[str, PlugIn] | None = None  # so a start writes, and finds any fault early
        self._written_at = deque([-math.inf] * WRITES_PER_MINUTE, WRITES_PER_MINUTE)

    def read(self) -> dict[str, PlugIn]:
        content = self._state.read(_SUBJECT, _Content)
        return content.stays if content else {}

    def keep(self, now: float, stays: dict[str, PlugIn]) -> None:
        """Start a write if one is due. Call it again and again."""
        if abs(now - self._written_at[0]) < 60:
            return
        checkpoint = abs(now - self._written_at[-1]) >= CHECKPOINT_S
        if self._news(stays) or (checkpoint and self._behind(stays)):
            self._written_at.append(now)
            self._write(stays)

    async def close(self, stays: dict[str, PlugIn]) -> None:
        if self._behind(stays):
            self._write(stays)
        await self._state.flush()

    def _news(self, stays: dict[str, PlugIn]) -> bool:
        saved = self._saved
        if saved is None or saved.keys() != stays.keys():
            return True
        return any(_lasting(stay) != _lasting(saved[id_]) for id_, stay in stays.items())

    def _behind(self, stays: dict[str, PlugIn]) -> bool:
        return stays != self._saved or self._state.failing(_SUBJECT)

    def _write(self, stays: dict[str, PlugIn]) -> None:
        self._saved = {id_: msgspec.structs.replace(stay) for id_, stay in stays.items()}
        self._state.write(_SUBJECT, _Content(stays))


def _lasting(stay: PlugIn) -> tuple[object, ...]:
    """What the charger could not tell us again."""
    said = stay.departure, stay.need_kwh
    return stay.arrival, stay.transaction, stay.driver, stay.start_kwh, stay.phases, *said
