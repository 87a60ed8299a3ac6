"""How often requests may come."""

from collections.abc import Callable


class Rate:
    """For each key, a `burst` at once, and then `per_s`. Keys must not be a stranger's choice."""

    def __init__(self, burst: int, per_s: float, clock: Callable[[], float]) -> None:
        self._burst, self._per_s, self._clock = burst, per_s, clock
        self._left: dict[str, tuple[float, float]] = {}  # and as of when

    def allows(self, key: str = "") -> bool:
        now = self._clock()
        left, then = self._left.get(key, (self._burst, now))
        left = min(left + (now - then) * self._per_s, self._burst)
        self._left[key] = left - (left >= 1), now
        return left >= 1
