"""How fast a sender may send. docs/reference/protocol.md states these limits."""

from math import inf

from regfleet.protocol import MAX_MESSAGE_BYTES

BURST_S = 5.0  # a sender that was quiet for this long may make up for it at once
SIGNALS_PER_PERIOD = 4
BURST_SIGNALS = 20
LISTS_PER_S = 2
READINGS_PER_S = 20  # messages from one gateway, and one more for each device that it lists
READING_BYTES_PER_S = MAX_MESSAGE_BYTES


class Allowance:
    """A token bucket, which holds seconds."""

    __slots__ = ("_at", "_burst_s", "_saved_s")

    def __init__(self, burst_s: float = BURST_S) -> None:
        self._saved_s = self._burst_s = burst_s
        self._at = inf

    def spend(self, now: float, seconds: float) -> bool:
        self._saved_s = min(self._saved_s + max(now - self._at, 0), self._burst_s)
        self._at = now
        if allowed := seconds <= self._saved_s:
            self._saved_s -= seconds
        return allowed
