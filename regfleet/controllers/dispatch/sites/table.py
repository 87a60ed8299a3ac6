"""Which site has which row, and which devices are behind each of its limits."""

from collections.abc import Iterable
from math import inf, isnan, nan
from typing import NamedTuple

import numpy as np

from regfleet.controllers.dispatch.merit import TIERS
from regfleet.controllers.dispatch.sites.limits import OVERLOAD_SETTLES, URGENT_MINUTES, Limits
from regfleet.controllers.dispatch.sites.peaks import Peaks
from regfleet.controllers.dispatch.sites.site import SiteTable
from regfleet.controllers.dispatch.slot import Slots
from regfleet.models.arrays import DAY_S, Floats, Ints
from regfleet.models.fleet.devices import Devices
from regfleet.models.fleet.tariffs import Tariffs
from regfleet.models.records import Vacancies

_REMEMBERED_S = 35 * DAY_S  # of an empty site, which outlasts its month's peak


class Terms(NamedTuple):
    """What is said of a site apart from its devices."""

    number: int
    tariff: int = 0
    metered: bool = False
    fuse_a: float = nan
    volts: float = 230.0


class Overload(NamedTuple):
    slot: int  # of one device at the site
    load_kw: float  # positive to import
    limit_kw: float


class Sites:
    """`queue` lists the slots behind each limit, in the order in which they are served."""

    def __init__(self, slots: Slots, listed: Devices, tariffs: Tariffs) -> None:
        self.table, self.limits = SiteTable.blank(0), Limits.blank(0)
        self.queue = np.empty(0, dtype=np.int64)
        self.peaks = Peaks(self.table, tariffs)
        # [site, hour of the UTC day, mean other load or the hours that it rests on]
        self.usual = np.zeros((0, 24, 2))
        self.rows: dict[int, int] = {}  # by number
        self._slots, self._listed, self._tariffs = slots, listed, tariffs
        self._vacancies, self._limit_vacancies = Vacancies(self.table), Vacancies(self.limits)
        self._members: dict[int, set[int]] = {}
        self._emptied_at: dict[int, float] = {}  # oldest first

    def describe(self, now: float, sites: Iterable[Terms]) -> None:
        """Before their devices join, or are listed again."""
        for terms in sites:
            row = self.row(now, terms.number)
            site = self.table.rows[row]
            site["metered"], site["fuse_a"], site["volts"] = terms[2:]
            self._set_tariff(row, terms.tariff)

    def row(self, now: float, number: int) -> int:
        if number not in self.rows:
            row = self.rows[number] = int(self._vacancies.take(1)[0])
            self.table.number[row] = number
            self._members[number], self._emptied_at[number] = set(), now
            if (more := row + 1 - len(self.usual)) > 0:
                self.usual = np.pad(self.usual, ((0, more + row // 4), (0, 0), (0, 0)))
            self.usual[row] = 0
            self.peaks.open(row)
        return self.rows[number]

    def hear(
        self, now: float, rows: Ints | int, power_kw: Floats | float, amps: Floats | float = nan
    ) -> None:
        """What their meters say. `amps` are those of each one's fullest phase."""
        table = self.table
        table.meter_at[rows], table.meter_kw[rows], table.amps[rows] = now, power_kw, amps
        table.fresh[rows] = True

    def usual_kw(self) -> Floats:
        """[site, hour of the UTC day]: other load. An hour not yet seen is taken to be as now."""
        mean_kw, seen_h = self.usual[: len(self.table)].transpose(2, 0, 1)
        usual_kw = np.where(seen_h > 0, mean_kw, self.table.other_kw[:, None])
        return np.asarray(usual_kw * self.table.metered[:, None])

    def enter(self, slots: Ints) -> set[int]:
        """Returns their sites."""
        sited = slots[self._listed.site[slots] >= 0]
        sites = self._listed.site[sited].tolist()
        for slot, number in zip(sited.tolist(), sites, strict=True):
            row, listed, d = self.row(0.0, number), self._listed.rows[slot], self._slots.rows[slot]
            self._members[number].add(slot)
            self._emptied_at.pop(number, None)
            self._set_tariff(row, int(listed["tariff"]))
            metered = bool(self.table.metered[row])
            levelled = listed["tariff"] >= 0 and bool(self._tariffs.all[listed["tariff"]].demand)
            d["site"] = row
            d["import_limit"] = self._limit(row, 1, listed["site_import_kw"], metered or levelled)
            d["export_limit"] = self._limit(row, -1, listed["site_export_kw"], metered)
        return set(sites)

    def leave(self, now: float, slots: Ints) -> set[int]:
        """Returns their sites."""
        sited = slots[self._listed.site[slots] >= 0]
        if not len(sited):
            return set()
        sites = self._listed.site[sited].tolist()
        self._slots.import_limit[sited] = self._slots.export_limit[sited] = -1
        self._slots.site[sited] = -1
        for slot, site in zip(sited.tolist(), sites, strict=True):
            self._members[site].remove(slot)
            if not self._members[site]:
                self._emptied_at[site] = now
        while self._emptied_at and now - next(iter(self._emptied_at.values())) > _REMEMBERED_S:
            self._forget(now, next(iter(self._emptied_at)))
        return set(sites)

    def share(self, sites: set[int]) -> None:
        """Work out what each device at these can use while all there do the same."""
        members = [slot for site in sites for slot in self._members[site]]
        if not members:
            return
        rows = np.array(members)
        slots, listed = self._slots.take(rows), self._listed.take(rows)
        charge_kw, discharge_kw = slots.charge_kw, slots.discharge_kw
        slots.shared_charge_kw = charge_kw * listed.site_share(
            charge_kw / slots.site_gain, listed.site_import_kw
        )
        slots.shared_discharge_kw = discharge_kw * listed.site_share(
            discharge_kw, listed.site_export_kw
        )
        slots.safe_kw = listed.safe_power_kw()
        self._slots.put(rows, slots)

    def line_up(self) -> None:
        """After a change of who is there, and again after a ranking."""
        if not len(self.limits):
            return
        slots = self._slots
        imports, exports = (
            np.flatnonzero(c >= 0) for c in (slots.import_limit, slots.export_limit)
        )
        limit = np.append(slots.import_limit[imports], slots.export_limit[exports])
        rank = np.append(
            slots.urgency[imports] * TIERS + slots.charge_tier[imports],
            slots.discharge_tier[exports],
        )
        order = np.argsort(limit * (URGENT_MINUTES + 1) * TIERS + rank, kind="stable")
        self.queue = np.append(imports, exports)[order]
        counts = np.bincount(limit, minlength=len(self.limits))
        self.limits.end = counts.cumsum()
        self.limits.first = self.limits.end - counts

    def overloads(self, settle_s: float) -> list[Overload]:
        """Those that are still over a limit when their devices have had time to answer."""
        over = self.limits.take(self.limits.strain_s >= OVERLOAD_SETTLES * settle_s)
        over = over.take(over.first < over.end)
        found = zip(self.queue[over.first], over.sign * over.load_kw, over.limit_kw, strict=True)
        return [Overload(*each) for each in found if self._still_there(each[0])]

    def _still_there(self, slot: int) -> bool:
        return slot < len(self._slots) and bool(self._slots.used[slot])

    def _set_tariff(self, row: int, tariff: int) -> None:
        if self.table.tariff[row] != tariff:
            self.peaks.retariff(row, tariff)

    def _limit(self, row: int, sign: int, limit_kw: float, needed: bool) -> int:
        if isnan(limit_kw) and not needed:
            return -1
        own = self.table.import_limit if sign > 0 else self.table.export_limit
        if own[row] < 0:
            own[row] = self._limit_vacancies.take(1)[0]
        limit = self.limits.rows[own[row]]
        limit["site"], limit["sign"] = row, sign
        limit["limit_kw"] = inf if isnan(limit_kw) else limit_kw
        return int(own[row])

    def _forget(self, now: float, number: int) -> None:
        del self._emptied_at[number]
        site = self.table.row(self.rows[number])
        if now - site.meter_at < _REMEMBERED_S:
            self._emptied_at[number] = now
            return
        limits = np.array([site.import_limit, site.export_limit])
        self._limit_vacancies.free(limits[limits >= 0])
        self._vacancies.free(np.array([self.rows.pop(number)]))
        del self._members[number]
