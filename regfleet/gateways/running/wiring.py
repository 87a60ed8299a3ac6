"""A site's limit in kW often stands for a fuse, and its one-phase vehicles may share a phase.

So a vehicle on fewer phases than its charger counts as if its amps were on all of them. That also
keeps the limit when it takes up the other phases without warning.
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from msgspec.structs import replace

from regfleet.models.arrays import Floats
from regfleet.protocol import Device, Id, Site


class Wiring:
    def __init__(
        self, sites: Sequence[Site] = (), devices: Sequence[Device] = (), used: Sequence[float] = ()
    ) -> None:
        """`used` is the share of its configured phases that each device draws on."""
        self._used = np.minimum(used, 1.0)
        self._most_kw = np.array([device.max_charge_kw for device in devices])
        self._least_kw = np.array([device.min_charge_kw or 0.0 for device in devices])
        rows: dict[Id | None, list[int]] = defaultdict(list)
        for row, device in enumerate(devices):
            rows[device.site].append(row)
        self._uneven: list[tuple[list[int], float]] = []  # a site's rows, and its limit
        self.sites = list(sites)  # as they are to be listed
        for n, site in enumerate(sites):
            if site.import_kw and any(used[row] < 1 for row in rows[site.id]):
                self._uneven.append((rows[site.id], site.import_kw))
                if not site.metered:  # or else the limit is for other load too
                    self.sites[n] = replace(site, import_kw=self._usable_kw(*self._uneven[-1]))

    def fit(self, power_kw: Floats) -> Floats:
        """The devices' powers, lowered where their amps are too many for their site."""
        power_kw = power_kw.copy()
        for rows, limit_kw in self._uneven:
            wanted_kw = np.maximum(power_kw[rows], 0)
            room_kw = limit_kw - np.minimum(power_kw[rows], 0).sum()
            while True:
                counted_kw = wanted_kw / self._used[rows]
                fitted_kw = wanted_kw * room_kw / max(counted_kw.sum(), room_kw)
                short = (wanted_kw > 0) & (fitted_kw < self._least_kw[rows] - 1e-6)
                if not short.any():
                    break
                wanted_kw[np.where(short, counted_kw, np.inf).argmin()] = 0  # so the rest can run
            power_kw[rows] = np.minimum(power_kw[rows], fitted_kw)
        return power_kw

    def _usable_kw(self, rows: list[int], limit_kw: float) -> float:
        """The most true power that can fit, which is with those on the most phases first."""
        lost_kw, left_kw = 0.0, limit_kw
        for row in sorted(rows, key=lambda row: -self._used[row]):
            counted_kw = min(self._most_kw[row] / self._used[row], left_kw)
            lost_kw += counted_kw * (1 - self._used[row])
            left_kw -= counted_kw
        return round(float(limit_kw - lost_kw), 6)
