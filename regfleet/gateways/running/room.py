"""What other load leaves of one limit at a site's meter, in kW or in amps."""

import math
from collections.abc import Sequence

from regfleet.gateways.settings import UNMETERED_SHARE

SPAN_S = 15.0  # longer than a device's reading and the meter's can be apart


class Room:
    """Other load is the meter less our devices, and the two are not read at the same moment.

    So it is believed at once only while the limit is broken, and otherwise once it has lasted.
    Else each change of a device's power would look like other load, and cause the next.
    """

    def __init__(self, limit: float | None) -> None:
        self._limit = math.inf if limit is None else limit
        self._other = math.nan  # while the meter is silent
        self._most = 0.0
        self._since, self._low, self._high = -math.inf, 0.0, 0.0  # of the present span

    def observe(self, now: float, metered: float, own: float, sure: bool) -> None:
        """`sure` is whether `own` holds every device."""
        if math.isnan(metered):
            self._other = math.nan
            return
        other = max(metered - own, 0.0)  # the sun may go in, so it is not counted on
        if math.isnan(self._other):
            self._other, self._since, self._low, self._high = other, now, other, other
        self._low, self._high = min(self._low, other), max(self._high, other)
        if metered > self._limit:
            self._other = max(self._other, other)
        if abs(now - self._since) >= SPAN_S:
            self._other = min(max(self._other, self._low), self._high)
            self._since, self._low, self._high = now, other, other
        if sure:
            self._most = max(self._most, min(self._other, other))

    def share(self, wanted: Sequence[float]) -> float:
        """The part of what the devices want that fits."""
        total = sum(max(amount, 0.0) for amount in wanted)
        if math.isinf(self._limit) or not total:
            return 1.0
        assumed = max(self._limit * (1 - UNMETERED_SHARE), self._most)
        other = assumed if math.isnan(self._other) else self._other
        return min(max(self._limit - other, 0.0) / total, 1.0)
