"""Whether a station keeps to the limits that it accepts. Drawing less is the vehicle's right."""

from collections import deque

GRACE_S = 30.0
_MARGIN_SHARE = 0.15  # a limit in amps gives more power on a high voltage
_MARGIN_KW = 0.5


class Obedience:
    def __init__(self) -> None:
        self._limits: deque[tuple[float, float]] = deque()  # since when, and kW

    def accepted(self, now: float, limit_kw: float) -> None:
        self._limits.append((now, max(limit_kw, 0.0)))
        while len(self._limits) > 1 and now - self._limits[1][0] > 2 * GRACE_S:
            self._limits.popleft()

    def exceeded(self, power_kw: float, measured_at: float) -> bool:
        """Not until a limit has had time to act."""
        settled = [kw for since, kw in self._limits if since <= measured_at - GRACE_S]
        if not settled:
            return False
        highest_kw = max(kw for _, kw in list(self._limits)[len(settled) - 1 :])
        return power_kw > highest_kw * (1 + _MARGIN_SHARE) + _MARGIN_KW
