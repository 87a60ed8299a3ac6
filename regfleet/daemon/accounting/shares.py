"""Each device's part in one block."""

import numpy as np

from regfleet.controllers.accounting.ledger import Sample
from regfleet.controllers.dispatch.fleet import Fleet
from regfleet.controllers.dispatch.sites.site import Rate, Site
from regfleet.controllers.dispatch.slot import Slot, following, metered, wear_per_h
from regfleet.daemon.store.interface import Shares
from regfleet.models.arrays import HOUR_S, Floats, Ints
from regfleet.models.compiled import Floats2, helper, kernel
from regfleet.models.fleet.devices import Labels
from regfleet.models.records import Rows

_ROOM_KWH = 0.1  # with less than this to go, a device is full or empty


class ShareMeter:
    """A device's claim on the pay is the range of power that it had ready, times the award.

    The market pays for capacity, so a device earns whether or not the split happened to move it.
    """

    def __init__(self, fleet: Fleet) -> None:
        self._fleet = fleet
        self._totals = np.zeros(
            (3 if fleet.tariffs.at_wholesale else 5, 0)
        )  # as in `Shares`, by slot
        self._gone: dict[str, Floats] = {}

    def add(self, now: float, sample: Sample) -> None:
        slots, hours = self._fleet.slots, sample.seconds / HOUR_S
        claim_kwh = (sample.up_kw + sample.down_kw) * hours
        tables = slots.rows, self._fleet.sites.table.rows, self._fleet.rates.rows
        _add(*tables, self._by_slot(), now, self._fleet.silent_before(now), hours, claim_kwh)

    def retire(self, slots: Ints, labels: Labels) -> None:
        """Before these slots are freed."""
        totals = self._by_slot()
        for label, own in zip(labels.tolist(), totals[:, slots].T, strict=True):
            self._gone[label] = self._gone.get(label, 0.0) + own
        totals[:, slots] = 0

    def shares(self, start: float, labels: Labels) -> Shares:
        """A copy of the totals so far."""
        slots = np.flatnonzero(self._fleet.slots.used)
        gone = np.array(list(self._gone.values())).reshape(-1, len(self._totals)).T
        every = [*labels[slots].tolist(), *self._gone]
        return Shares(start, every, np.hstack([self._by_slot()[:, slots], gone]))

    def clear(self) -> None:
        self._totals, self._gone = self._totals[:, :0], {}

    def _by_slot(self) -> Floats:
        if (more := len(self._fleet.slots) - self._totals.shape[1]) > 0:
            self._totals = np.pad(self._totals, ((0, 0), (0, more)))
        return self._totals


@kernel
def _add(
    slots: Rows[Slot],
    sites: Rows[Site],
    rates: Rows[Rate],
    totals: Floats2,
    now: float,
    silent_before: float,
    hours: float,
    claim_kwh: float,
) -> None:
    for slot in range(len(slots)):
        d = slots[slot]
        if metered(d, silent_before):
            totals[0, slot] += d.power_kw * hours
            totals[1, slot] += wear_per_h(d) * hours
            if len(totals) > 3:
                _add_bill(d, sites, rates, totals[3:, slot], hours)
        if following(d, now, silent_before):
            range_kw = d.shared_charge_kw * (d.energy_kwh < d.ceiling_kwh - _ROOM_KWH)
            range_kw += d.shared_discharge_kw * (d.energy_kwh > d.floor_kwh + _ROOM_KWH)
            totals[2, slot] += range_kw * claim_kwh


@helper
def _add_bill(d: Slot, sites: Rows[Site], rates: Rows[Rate], totals: Floats, hours: float) -> None:
    """At the price of the way in which its site's meter turns."""
    if d.tariff >= 0 and rates[d.tariff].billed:
        rate, net_kw = rates[d.tariff], d.power_kw
        if d.site >= 0:
            net_kw = sites[d.site].devices_kw + sites[d.site].other_kw
        totals[1] += d.power_kw * hours * (rate.per_kwh if net_kw >= 0 else rate.export_per_kwh)
    if d.tariff < 0 or not rates[d.tariff].wholesale:
        totals[0] += d.power_kw * hours
