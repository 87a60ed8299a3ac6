"""A charger is set in amps, and it is the vehicle that chooses how many phases to use."""

import math

from regfleet.gateways.settings import DeviceSettings

STEADY_S = 8.0  # for which power and command must both show the same count
_TOLERANCE = 0.2  # of one phase's power


class Phases:
    """Only more than were configured are learned, since a weak draw looks like fewer.

    The count outlasts the stay, which is safest for the fuse until the next one shows its own.
    """

    def __init__(self, settings: DeviceSettings) -> None:
        self._settings = settings
        self.count = settings.phases
        self._seen = (self.count, math.inf)  # and since when

    @property
    def factor(self) -> float:
        """The true power over that which the settings give for the same current."""
        return self.count / self._settings.phases

    def observe(self, now: float, written_kw: float | None, power_kw: float) -> None:
        configured = self._settings.phases
        if not self._settings.max_amps or not written_kw or not power_kw > 0:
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
