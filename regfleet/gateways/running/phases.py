"""A charger is set in amps, and it is the vehicle that chooses how many phases and amps to use."""

import math

from regfleet.gateways.adapter import Reading
from regfleet.gateways.settings import DeviceSettings

STEADY_S = 8.0  # for which a count must show, unless it is a higher one and measured
WEAK_S = 120.0  # for which a vehicle must leave amps unused: longer than a ramp or a slow meter
_TOLERANCE = 0.2  # of one phase's power
_UNMOVED = 0.05
_CHARGING_AMPS = 4.0  # less may be a vehicle's standby load, which is on one phase
_LIVE_SHARE = 0.25  # of the fullest phase's current
_UNUSED_AMPS, _SPARE_AMPS, _RISE_AMPS = 2.0, 0.8, 0.5


class Phases:
    """What the present vehicle takes.

    Currents show any count. Power alone shows only more than were configured, since a weak draw
    looks like fewer, and to believe that would raise the amps.
    """

    def __init__(self, settings: DeviceSettings, count: int | None = None) -> None:
        self._settings = settings
        self.count = (settings.max_amps and count) or settings.phase_count
        self._written_kw: float | None = None
        self._earlier_kw = math.nan  # the power when the command last changed
        self._begin()

    def _begin(self) -> None:
        self._seen: tuple[int, float] | None = None  # another count, and since when
        self._lowered, self._fewest = False, 1
        self._peak_amps = 0.0
        self._weak_amps: float | None = None
        self._unused_since: float | None = None

    @property
    def factor(self) -> float:
        """The true power over that which the settings give for the same current."""
        return self.count / self._settings.phase_count

    @property
    def most_amps(self) -> float:
        """A little over the vehicle's own limit, so that it can show when it wants more."""
        return math.inf if self._weak_amps is None else math.ceil(self._weak_amps + _SPARE_AMPS)

    def change_vehicle(self) -> None:
        """A higher count stands until the next vehicle shows its own, and a lower one does not."""
        self.count = max(self.count, self._settings.phase_count)
        self._begin()

    def observe(self, now: float, written_kw: float | None, reading: Reading) -> None:
        if not self._settings.max_amps:
            return
        inferred, measured = self._by_power(written_kw, reading.power_kw), self._by_amps(reading)
        count = max(measured or inferred or 0, self._fewest)
        if not (measured or inferred) or count == self.count:
            self._seen = None
        elif self._seen is None or self._seen[0] != count:
            self._seen = count, now
        if self._seen and (measured > self.count or abs(now - self._seen[1]) >= STEADY_S):
            if self._lowered and measured > self.count:  # it switches, and may again at any time
                self._fewest = count
            self._lowered |= count < self.count
            self.count, self._seen = count, None
        offered_amps = self._settings.amps(written_kw or 0.0)
        self._learn_amps(now, offered_amps if measured else 0, max(reading.amps) if measured else 0)

    def _by_amps(self, reading: Reading) -> int:
        """0 if they do not tell."""
        amps, settings = reading.amps, self._settings
        if not settings.phase_count <= len(amps) <= 3 or not all(map(math.isfinite, amps)):
            return 0
        count = sum(each > _LIVE_SHARE * max(amps) for each in amps)
        # Some meters give 0 for a phase that they do not measure.
        explained = reading.power_kw <= (count + 2 * _TOLERANCE) * max(amps) * settings.volts / 1000
        return count if explained and max(amps) >= _CHARGING_AMPS else 0

    def _by_power(self, written_kw: float | None, power_kw: float) -> int:
        """0 if it does not tell."""
        configured = self._settings.phase_count
        if written_kw not in (None, self._written_kw) or math.isnan(self._earlier_kw):
            self._written_kw, self._earlier_kw = written_kw, power_kw
        # A charger that ignores a lower limit would look like a vehicle on more phases.
        unmoved = math.isclose(power_kw, self._earlier_kw, rel_tol=_UNMOVED)
        doubtful = unmoved and power_kw <= self._settings.rating_kw * (1 + _TOLERANCE)
        if not written_kw or not power_kw > 0 or doubtful:
            return 0
        drawn, known = configured * power_kw / written_kw, min(self.count, configured)
        if drawn < known + _TOLERANCE:
            return known
        count = round(drawn)
        return count if count <= 3 and abs(drawn - count) <= _TOLERANCE * count else 0

    def _learn_amps(self, now: float, offered_amps: int, drawn_amps: float) -> None:
        """By the stay's peak, so that a battery that is nearly full does not count as weak."""
        self._peak_amps = max(self._peak_amps, drawn_amps)
        if self._weak_amps is not None and self._peak_amps >= self._weak_amps + _RISE_AMPS:
            self._weak_amps = self._unused_since = None
        if not self._settings.min_amps - 1 < self._peak_amps <= offered_amps - _UNUSED_AMPS:
            self._unused_since = None
        elif self._unused_since is None:
            self._unused_since = now
        elif self._weak_amps is None and abs(now - self._unused_since) >= WEAK_S:
            self._weak_amps = self._peak_amps
