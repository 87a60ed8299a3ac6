"""Whether a mapped device shows the settings that it was sent."""

import contextlib
import json
from collections import deque

_RECENT = 3  # a device may still be showing one of the last few commands
_ON_ITS_WAY_S = 6.0


class Echoes:
    def __init__(self, topics: set[str]) -> None:
        self.shown: dict[str, bytes | None] = dict.fromkeys(topics)
        self._sent: deque[tuple[float, dict[str, bytes]]] = deque(maxlen=_RECENT)

    def expect(self, now: float, payloads: dict[str, bytes]) -> None:
        """A command's payloads, by the topic on which each should show."""
        self._sent.append((now, payloads))

    def forget(self) -> None:
        self._sent.clear()

    def command_shown(self, now: float) -> bool | None:
        """None where the device has never shown the setting, or shows a command just before."""
        if not self._sent or not (newest := self._sent[-1][1]):
            return None
        if any(self.shown[topic] is None for topic in newest):
            return None
        if self._shows(newest):
            return True
        earlier = (sent for at, sent in self._sent if abs(now - at) < _ON_ITS_WAY_S)
        return None if any(map(self._shows, earlier)) else False

    def _shows(self, payloads: dict[str, bytes]) -> bool:
        return all(holds(self.shown[topic], payload) for topic, payload in payloads.items())


def holds(shown: bytes | None, payload: bytes) -> bool:
    """The same value, or an object with the same fields among others."""
    with contextlib.suppress(ValueError, RecursionError):
        ours, theirs = json.loads(payload), json.loads(shown or b"")
        if isinstance(ours, dict) and isinstance(theirs, dict):
            return ours.items() <= theirs.items()
        return bool(ours == theirs)
    return shown == payload
