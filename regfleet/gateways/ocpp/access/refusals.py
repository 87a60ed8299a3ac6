"""Telling the operator who was turned away. Anyone can call, so all of it is bounded."""

from collections import defaultdict
from typing import TypeVar

import structlog

from regfleet.readers.tables.text import listed

KEEP_S = 900.0  # longer than a charger waits between its tries
MOST_LINES = 50  # of one event in that time
MOST_STRANGERS = 100
_SHOWN, _IDENTITY_LENGTH = 5, 128

T = TypeVar("T")

log = structlog.get_logger()


class Refusals:
    def __init__(self) -> None:
        self._logged: dict[str, dict[object, float]] = defaultdict(dict)  # by event: what, and when
        self._strangers: dict[str, float] = {}  # when each last called, and the latest last

    def warn(self, now: float, event: str, **facts: str) -> None:
        """Log it, unless the same was logged lately."""
        logged = self._logged[event] = _recent(self._logged[event], now)
        if (line := tuple(facts.values())) not in logged and len(logged) < MOST_LINES:
            logged[line] = now
            last = {"further": "not logged for a while"} if len(logged) == MOST_LINES else {}
            log.warning(event, **facts, **last)

    def note_stranger(self, now: float, identity: str) -> None:
        self._strangers.pop(identity := identity[:_IDENTITY_LENGTH], None)
        self._strangers[identity] = now
        if len(self._strangers) > MOST_STRANGERS:
            del self._strangers[next(iter(self._strangers))]

    def forget(self, identity: str) -> None:
        self._strangers.pop(identity, None)

    def fault(self, now: float) -> str | None:
        self._strangers = _recent(self._strangers, now)
        if not self._strangers:
            return None
        return f"unknown chargers were refused: {listed(sorted(self._strangers), _SHOWN)}"


def _recent(times: dict[T, float], now: float) -> dict[T, float]:
    return {key: at for key, at in times.items() if abs(now - at) < KEEP_S}
