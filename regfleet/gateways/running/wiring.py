"""A site's limit in kW often stands for a fuse, and its one-phase vehicles may share a phase.

So a vehicle on fewer phases than its charger counts as if its amps were on all of them. That also
keeps the limit when it takes up the other phases without warning. The daemon counts likewise.
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from regfleet.models.arrays import Floats
from regfleet.protocol import Device, Id, Site


class Wiring:
    def __init__(self, sites: Sequence[Site] = (), devices: Sequence[Device] = ()) -> None:
        self._used = np.array(
            [d.phases / d.wired_phases if d.phases and d.wired_phases else 1.0 for d in devices]
        )
        self._least_kw = np.array([device.min_charge_kw or 0.0 for device in devices])
        rows: dict[Id | None, list[int]] = defaultdict(list)
        for row, device in enumerate(devices):
            rows[device.site].append(row)
        self._uneven = [  # a site's rows, and its limit
            (rows[site.id], site.import_kw)
            for site in sites
            if site.import_kw and any(self._used[row] < 1 for row in rows[site.id])
        ]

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
