"""Each device's part in one block."""

from collections.abc import Sequence
from math import isnan

import numpy as np

from regfleet.controllers.accounting.ledger import Sample
from regfleet.controllers.accounting.shares import add_to_shares, exporting
from regfleet.controllers.dispatch.fleet import Fleet
from regfleet.controllers.dispatch.sites.site import Rate, Site
from regfleet.controllers.dispatch.slot import Slot, metered
from regfleet.daemon.store.interface import Shares
from regfleet.models.arrays import DAY_S, HOUR_S, Floats, Ints
from regfleet.models.compiled import Floats2, clip, kernel
from regfleet.models.fleet.devices import Labels
from regfleet.models.fleet.tariffs import STEP_S
from regfleet.models.market.prices import Prices
from regfleet.models.records import Rows

_LONGEST_STAY_S = 7 * DAY_S  # one that began before then saves nothing more


class ShareMeter:
    """A device's claim on the pay is the range of power that it had ready, times the award.

    The market pays for capacity, so a device earns whether or not the split happened to move it.
    """

    def __init__(self, fleet: Fleet) -> None:
        self._fleet = fleet
        self._totals = np.zeros((3 if fleet.tariffs.at_wholesale else 6, 0))  # by slot: `Shares`
        self.drivers: dict[int, str] = {}  # by slot, where a gateway names one
        self._gone: dict[tuple[str, str], Floats] = {}  # by label and driver
        self._since, self._per_kwh = 0.0, np.zeros((0, 0))  # [tariff, step], for an import

    def begin(self, start: float, end: float, prices: Prices) -> None:
        """A new block."""
        self._totals, self._gone = self._totals[:, :0], {}
        if self._fleet.tariffs.billed:
            self._since = start - _LONGEST_STAY_S
            edges, spot = np.arange(self._since, end + 1, STEP_S), prices.get("energy_da")
            per_kwh = spot.mean_over(edges) / 1000 if spot else np.nan
            self._per_kwh = np.array(
                [
                    tariff.prices(edges[:-1], per_kwh if tariff.spot_share else 0.0)[0]
                    for tariff in self._fleet.tariffs.all
                ]
            )

    def add(self, now: float, sample: Sample) -> None:
        fleet, hours = self._fleet, sample.seconds / HOUR_S
        claim_kwh = (sample.up_kw + sample.down_kw) * hours
        tables = fleet.slots.rows, fleet.sites.table.rows, fleet.rates.rows, self._by_slot()
        silent_before = fleet.silent_before(now)
        add_to_shares(*tables, now, silent_before, hours, claim_kwh)
        if fleet.tariffs.billed:
            _add_savings(*tables, self._per_kwh, self._since, sample.ts, silent_before, hours)

    def name(self, slots: Ints, labels: Labels, drivers: Sequence[object]) -> None:
        """The first driver to be named gets the block so far, and a later one only what follows."""
        for slot, driver in zip(slots.tolist(), drivers, strict=True):
            name = "" if driver is None else str(driver)
            if self.drivers.get(slot, name) != name:
                self.retire(np.array([slot]), labels[[slot]])
            if name:
                self.drivers[slot] = name

    def retire(self, slots: Ints, labels: Labels) -> None:
        """Before these slots are freed."""
        totals = self._by_slot()
        for slot, label in zip(slots.tolist(), labels.tolist(), strict=True):
            key = label, self.drivers.pop(slot, "")
            self._gone[key] = self._gone.get(key, 0.0) + totals[:, slot]
        totals[:, slots] = 0

    def shares(self, start: float, labels: Labels) -> Shares:
        """A copy of the totals so far."""
        slots = np.flatnonzero(self._fleet.slots.used)
        gone = np.array(list(self._gone.values())).reshape(-1, len(self._totals)).T
        drivers = np.full(len(self._fleet.slots), "", dtype=object)
        drivers[list(self.drivers)] = np.array(list(self.drivers.values()), dtype=object)
        return Shares(
            start,
            [*labels[slots].tolist(), *(label for label, _ in self._gone)],
            np.hstack([self._by_slot()[:, slots], gone]),
            [*drivers[slots].tolist(), *(driver for _, driver in self._gone)],
        )

    def _by_slot(self) -> Floats:
        if (more := len(self._fleet.slots) - self._totals.shape[1]) > 0:
            self._totals = np.pad(self._totals, ((0, 0), (0, more)))
        return self._totals


@kernel
def _add_savings(
    slots: Rows[Slot],
    sites: Rows[Site],
    rates: Rows[Rate],
    totals: Floats2,
    per_kwh: Floats2,
    since: float,
    ts: float,
    silent_before: float,
    hours: float,
) -> None:
    """Each kWh is also priced at the time when charging on arrival would have drawn it."""
    for slot in range(len(slots)):
        d = slots[slot]
        billed = d.tariff >= 0 and rates[d.tariff].billed and metered(d, silent_before)
        if not (billed and d.vehicle and d.power_kw != 0 and d.shared_charge_kw > 0):
            continue
        had_kwh = max((d.energy_kwh - d.arrival_kwh) / d.charge_efficiency - d.power_kw * hours, 0)
        then = d.began + had_kwh / d.shared_charge_kw * HOUR_S
        on_time = d.power_kw > 0 and then > ts - STEP_S
        if then >= since and not on_time:
            prices = per_kwh[d.tariff]
            paid = prices[int(clip((ts - since) / STEP_S, 0, len(prices) - 1))]
            paid = rates[d.tariff].export_per_kwh if exporting(d, sites) else paid
            saved = prices[int(clip((then - since) / STEP_S, 0, len(prices) - 1))] - paid
            if not isnan(saved):  # as it is without a spot price
                totals[5, slot] += d.power_kw * hours * saved
