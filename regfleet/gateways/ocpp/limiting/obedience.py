"""Whether a station keeps to the limits that it accepts. Drawing less is the vehicle's right."""

import math
from collections import deque
from collections.abc import Iterable

GRACE_S = 30.0
_MARGIN_SHARE = 0.15  # a limit in amps gives more power on a high voltage
_MARGIN_KW = 0.5


class Obedience:
    def __init__(self) -> None:
        self._limits: deque[tuple[float, float]] = deque()  # since when, and kW
        self._band = math.nan, math.nan, math.nan  # for the last reading: when, low and high
        self._discharge_since = math.inf

    def accepted(self, now: float, limit_kw: float) -> None:
        self._limits.append((now, max(limit_kw, 0.0)))
        self._discharge_since = (
            min(self._discharge_since, now) if limit_kw < -_MARGIN_KW else math.inf
        )
        while len(self._limits) > 1 and now - self._limits[1][0] > 2 * GRACE_S:
            self._limits.popleft()
        self._band = math.nan, math.nan, math.nan

    def exceeded(self, power_kw: float, measured_at: float) -> bool:
        """Not until a limit has had time to act."""
        return power_kw > self._band_kw(measured_at)[1]

    def undischarged(self, power_kw: float, measured_at: float) -> bool:
        return power_kw >= 0 and measured_at - self._discharge_since >= GRACE_S

    def followed(self, power_kw: float, measured_at: float, otherwise_kw: Iterable[float]) -> bool:
        """The power is at the limit, and would not be there without it."""
        low_kw, high_kw = self._band_kw(measured_at)
        telling = not any(low_kw <= kw <= high_kw for kw in otherwise_kw)
        return telling and low_kw <= power_kw <= high_kw

    def _band_kw(self, measured_at: float) -> tuple[float, float]:
        if measured_at != self._band[0]:
            settled = sum([since <= measured_at - GRACE_S for since, _ in self._limits])
            limits_kw = [kw for _, kw in self._limits][settled - 1 :] if settled else [math.nan]
            low_kw = min(limits_kw) * (1 - _MARGIN_SHARE) - _MARGIN_KW
            self._band = measured_at, low_kw, max(limits_kw) * (1 + _MARGIN_SHARE) + _MARGIN_KW
        return self._band[1:]
