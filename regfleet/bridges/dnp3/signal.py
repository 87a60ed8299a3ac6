"""The signal, from one point or from one for each direction."""

from collections.abc import Iterable

_SIGNS = {"signal_mw": 1, "signal_up_mw": 1, "signal_down_mw": -1}
_PAIRED_WITHIN_S = 0.2  # for which a write waits for that of the other direction


class Signal:
    def __init__(self, outputs: Iterable[str], stale_s: float) -> None:
        self.points, self._stale_s = _SIGNS.keys() & outputs, stale_s
        self._written: dict[str, tuple[float, float]] = {}  # each point's MW, and when
        self._waiting: dict[str, float] = {}  # since when

    def write(self, point: str, mw: float, now: float) -> None:
        self._written[point] = mw, now
        self._waiting.setdefault(point, now)

    def due_mw(self, now: float) -> float | None:
        """What to pass on, if anything. A pair makes one tick, and no step to half of it."""
        waited_s = now - min(self._waiting.values(), default=now)
        if self._waiting.keys() != self.points and waited_s < _PAIRED_WITHIN_S:
            return None
        self._waiting.clear()
        return round(sum(_SIGNS[point] * mw for point, mw in self._fresh(now).items()), 9)

    def lapsed(self, now: float) -> list[str]:
        """A point that stopped at some MW, and now counts as 0 while the other goes on."""
        fresh = self._fresh(now)
        return [p for p, (mw, _) in self._written.items() if mw and fresh and p not in fresh]

    def _fresh(self, now: float) -> dict[str, float]:
        return {p: mw for p, (mw, at) in self._written.items() if now - at <= self._stale_s}
