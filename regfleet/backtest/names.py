"""What the user's files call the drivers, sites and tariffs that a run knows by number."""

from collections.abc import Sequence
from functools import cached_property
from math import isnan

import numpy as np
from numpy.typing import NDArray

from regfleet.models.arrays import Floats
from regfleet.models.fleet.drivers.stays import driver_number
from regfleet.models.fleet.tariffs import Tariffs


class Names:
    """Whatever has no name gets an empty one."""

    def __init__(
        self, drivers: Sequence[str], sites: Sequence[str], tariffs: Tariffs, *, recorded: bool
    ) -> None:
        self._given, self._sites, self._recorded = drivers, sites, recorded
        self._tariffs = [tariff.name for tariff in tariffs.all]

    @cached_property
    def _drivers(self) -> dict[float, str]:
        return {driver_number(name): name for name in self._given}

    def driver(self, number: float) -> str:
        if isnan(number):
            return ""
        return self._drivers[number] if self._recorded else f"vehicle {number + 1:.0f}"

    def site(self, row: float) -> str:
        return self._sites[int(row)] if 0 <= row < len(self._sites) else ""

    def of_stays(self, left: Floats) -> dict[str, NDArray[np.object_]]:
        """Of an `Outcome`'s."""
        found = {}
        for key, name, numbers in (
            ("driver", self.driver, left[4]),
            ("site", self.site, left[6]),
            ("tariff", lambda number: self._tariffs[max(int(number), 0)], left[5]),
        ):
            distinct, which = np.unique(numbers, return_inverse=True)
            found[key] = np.array([name(n) for n in distinct.tolist()], dtype=object)[which]
        return found

    def payer(self, who: float, left: Floats) -> str:
        """Of one of an `Outcome`'s bills. A lone device's meter goes by its driver."""
        if who >= 0:
            return self.driver(who)
        drivers = left[4, left[6] == -1 - who]
        own = self.driver(drivers[0]) if len(drivers) else ""
        return self.site(-1 - who) or own or f"meter {-who:.0f}"
