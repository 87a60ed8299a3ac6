"""A station's clock, which may be wrong however often we tell it the time."""

import math

MAX_SKEW_S = 60.0  # a message older than this was queued
JITTER_S = 1.5  # stamps are in whole seconds
_STEADY_S = 3.5


class Clock:
    """A queue is sent faster than it was filled, so a lag that holds steady is the clock's."""

    def __init__(self) -> None:
        self.ahead_s = 0.0
        self._run = math.nan, math.nan  # how far ahead the latest stamps were, and since when

    def observe(self, now: float, stamped: float) -> float:
        """Learn from a message's stamp, and return it by our clock. Without one, it is now."""
        if math.isnan(stamped):
            return now
        ahead_s = stamped - now
        if not abs(ahead_s - self._run[0]) <= JITTER_S:
            self._run = ahead_s, now
        if abs(ahead_s) <= JITTER_S:
            self.ahead_s = 0.0
        elif abs(ahead_s - self.ahead_s) > JITTER_S and (
            ahead_s > self.ahead_s or now - self._run[1] >= _STEADY_S
        ):
            self.ahead_s = ahead_s
        return stamped - self.ahead_s

    def is_present(self, now: float, stamped: float) -> bool:
        return abs(stamped - self.ahead_s - now) <= JITTER_S
