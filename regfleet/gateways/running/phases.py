"""A charger is set in amps, and it is the vehicle that chooses how many phases to use."""

import math

from regfleet.gateways.settings import DeviceSettings

STEADY_S = 8.0  # for which power and command must both show the same count
_TOLERANCE = 0.2  # of one phase's power
_UNMOVED = 0.05


class Phases:
    """Only more than were configured are learned, since a weak draw looks like fewer.

    The count outlasts the stay, which is safest for the fuse until the next one shows its own.
    """

    def __init__(self, settings: DeviceSettings) -> None:
        self._settings = settings
        self.count = settings.phase_count
        self._seen = (self.count, math.inf)  # and since when
        self._written_kw: float | None = None
        self._earlier_kw = math.nan  # the power when the command last changed

    @property
    def factor(self) -> float:
        """The true power over that which the settings give for the same current."""
        return self.count / self._settings.phase_count

    def observe(self, now: float, written_kw: float | None, power_kw: float) -> None:
        configured = self._settings.phase_count
        if written_kw not in (None, self._written_kw) or math.isnan(self._earlier_kw):
            self._written_kw, self._earlier_kw = written_kw, power_kw
        # A charger that ignores a lower limit would look like a vehicle on more phases.
        unmoved = math.isclose(power_kw, self._earlier_kw, rel_tol=_UNMOVED)
        doubtful = unmoved and power_kw <= self._settings.rating_kw * (1 + _TOLERANCE)
        if not self._settings.max_amps or not written_kw or not power_kw > 0 or doubtful:
            self._seen = (self.count, math.inf)
            return
        drawn = configured * power_kw / written_kw
        count = configured if drawn < configured + _TOLERANCE else round(drawn)
        if count > 3 or (count != configured and abs(drawn - count) > _TOLERANCE * count):
            self._seen = (self.count, math.inf)
        elif count != self._seen[0] or math.isinf(self._seen[1]):
            self._seen = (count, now)
        elif abs(now - self._seen[1]) >= STEADY_S:
            self.count = count
