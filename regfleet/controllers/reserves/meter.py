"""Which readings of the frequency are believed."""

from collections import deque
from math import inf

_WIDEST_SHARE = 0.05  # of the nominal frequency. Beyond it no grid stays up, and a dropout reads 0
_NOISE_HZ = 0.05
_FASTEST_HZ_PER_S = 0.3  # the operators' tests ramp at 0.24, which is their worst trip
_LONGEST_RAMP_S = 2.0
_SPIKE_READINGS = 2  # the longest that published records show


class Meter:
    """A reading is believed at once if the grid could have got there, and otherwise if it lasts."""

    def __init__(self, nominal_hz: float) -> None:
        self.hz = nominal_hz  # the last that was believed
        self._nominal_hz, self._at = nominal_hz, -inf
        self._believed = deque([0.0] * (_SPIKE_READINGS + 1), maxlen=_SPIKE_READINGS + 1)
        self._doubted = 0  # in a row, each within reach of the one before
        self._last = (-inf, nominal_hz)

    @property
    def lasting_hz(self) -> float:
        """The deviation that is certainly no spike."""
        return min(self._believed, key=abs)

    def read(self, now: float, hz: float) -> float | None:
        """The deviation, if it is believed."""
        deviation_hz = round(self._nominal_hz - hz, 6)  # or 49.9 is just outside the band
        if not abs(deviation_hz) <= _WIDEST_SHARE * self._nominal_hz:
            return None
        (last_at, last_hz), self._last = self._last, (now, hz)
        if not _reachable(hz - self.hz, now - self._at):
            self._doubted = 1 + self._doubted * _reachable(hz - last_hz, now - last_at)
            if self._doubted <= _SPIKE_READINGS:
                return None
        self.hz, self._at, self._doubted = hz, now, 0
        self._believed.append(deviation_hz)
        return deviation_hz


def _reachable(jump_hz: float, seconds: float) -> bool:
    return abs(jump_hz) <= _NOISE_HZ + _FASTEST_HZ_PER_S * min(seconds, _LONGEST_RAMP_S)
