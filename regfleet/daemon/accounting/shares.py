"""Each device's part in one block, added up with a few array operations a tick."""

import numpy as np

from regfleet.controllers.accounting.ledger import Sample
from regfleet.controllers.dispatch.state import FleetState
from regfleet.daemon.store.interface import Shares
from regfleet.models.arrays import HOUR_S, Floats, Ints
from regfleet.models.fleet.devices import Labels

_ROOM_KWH = 0.1  # with less than this to go, a device is full or empty


class ShareMeter:
    """A device's claim on the pay is the range of power that it had ready, times the award.

    The market pays for capacity, so a device earns whether or not the split happened to move it.
    """

    def __init__(self, start: float) -> None:
        self.start = start
        self._keys: Ints = np.empty(0, dtype=np.int64)
        self._labels: Labels = np.empty(0, dtype=object)
        self._totals = np.zeros((3, 0))
        self._gone: dict[str, Floats] = {}

    def add(self, now: float, sample: Sample, fleet: FleetState, labels: Labels) -> None:
        if labels is not self._labels:
            self._relist(fleet.devices.key, labels)
        state, devices, hours = fleet.state, fleet.resolved, sample.seconds / HOUR_S
        energy_kwh, wear_usd, claim = self._totals
        drawn_kwh = state.power_kw * fleet.metered(now) * hours
        energy_kwh += drawn_kwh
        wear_usd -= (
            np.minimum(drawn_kwh, 0) * devices.wear_usd_per_kwh / devices.discharge_efficiency
        )
        if awarded_kw := sample.up_kw + sample.down_kw:
            can_charge = state.energy_kwh < devices.ceiling_kwh - _ROOM_KWH
            can_discharge = state.energy_kwh > devices.floor_kwh + _ROOM_KWH
            range_kw = (
                devices.shared_charge_kw * can_charge + devices.shared_discharge_kw * can_discharge
            )
            claim += range_kw * fleet.following(now) * (awarded_kw * hours)

    def shares(self) -> Shares:
        """A copy of the totals so far."""
        gone = np.array(list(self._gone.values())).reshape(-1, 3).T
        labels = [*self._labels.tolist(), *self._gone]
        return Shares(self.start, labels, np.hstack([self._totals, gone]))

    def _relist(self, keys: Ints, labels: Labels) -> None:
        _, old, new = np.intersect1d(self._keys, keys, assume_unique=True, return_indices=True)
        for row in np.delete(np.arange(len(self._keys)), old).tolist():
            label = self._labels[row]
            self._gone[label] = self._gone.get(label, 0.0) + self._totals[:, row]
        rows = np.full(len(keys), -1)  # a newcomer takes the column of zeros added at the end
        rows[new] = old
        totals = np.pad(self._totals, ((0, 0), (0, 1))).take(rows, axis=1)
        self._keys, self._labels, self._totals = keys, labels, totals
