"""Shared fuses and feeders. Import and export are limited apart: none counts on a neighbour.

`queue` lists the slots behind each limit, in the order in which they are served.
"""

from math import inf, isnan
from typing import NamedTuple

import numpy as np

from regfleet.controllers.dispatch.merit import TIERS
from regfleet.controllers.dispatch.slot import Slot, Slots, metered
from regfleet.models.arrays import DAY_S, Ints
from regfleet.models.compiled import clip, helper, kernel
from regfleet.models.fleet.devices import Devices
from regfleet.models.fleet.ratings import whole_kw
from regfleet.models.records import Rows, Table, Vacancies

URGENT_MINUTES = 120  # with less than this to spare, the most pressed vehicle goes first
OVERLOAD_SETTLES = 2  # one to be sure of an excess, and one for the answer to it
_OVER_SHARE, _OVER_KW = 0.02, 0.2  # beyond a limit, which meters' noise can explain
_FADING_SHARE = 0.1  # so a site that is over its limit for more of the time than this is overloaded
_EASING_S = 300.0  # of a margin that is no longer needed; shorter lets an overload return sooner
_REMEMBERED_S = 28 * DAY_S  # of an empty site
_CLAIMS = 5


class Limit:
    sign: int = 1  # -1 for export
    limit_kw: float = inf
    first: int = 0  # its part of the queue
    end: int = 0
    fullest_kw: float = 0.0  # the most ever plugged in. Tonight's may not have come yet
    wanting_kw: float = 0.0  # for sums over its devices
    margin_kw: float = 0.0  # kept free, for what meters show on top
    over_s: float = 0.0  # for which the measured power has been too high
    strain_s: float = 0.0  # the same, but fading slowly between bursts
    load_kw: float = 0.0  # when it was last too high


class Limits(Table[Limit]):
    kind = Limit


class Overload(NamedTuple):
    slot: int  # of one device at the site
    load_kw: float  # positive to import
    limit_kw: float


class Sites:
    def __init__(self, slots: Slots, listed: Devices) -> None:
        self.limits, self.queue = Limits.blank(0), np.empty(0, dtype=np.int64)
        self._slots, self._listed = slots, listed
        self._vacancies = Vacancies(self.limits)
        self._members: dict[int, set[int]] = {}
        self._rows: dict[tuple[int, int], int] = {}  # by site and sign
        self._emptied_at: dict[int, float] = {}  # oldest first

    def enter(self, slots: Ints) -> set[int]:
        """Returns their sites."""
        sited = slots[self._listed.site[slots] >= 0]
        sites = self._listed.site[sited].tolist()
        for slot, site in zip(sited.tolist(), sites, strict=True):
            self._members.setdefault(site, set()).add(slot)
            self._emptied_at.pop(site, None)
            listed = self._listed.rows[slot]
            self._slots.import_limit[slot] = self._limit(site, 1, listed["site_import_kw"])
            self._slots.export_limit[slot] = self._limit(site, -1, listed["site_export_kw"])
        return set(sites)

    def leave(self, now: float, slots: Ints) -> set[int]:
        """Returns their sites."""
        sited = slots[self._listed.site[slots] >= 0]
        if not len(sited):
            return set()
        sites = self._listed.site[sited].tolist()
        self._slots.import_limit[sited] = self._slots.export_limit[sited] = -1
        for slot, site in zip(sited.tolist(), sites, strict=True):
            self._members[site].remove(slot)
            if not self._members[site]:
                self._emptied_at[site] = now
        while self._emptied_at and now - next(iter(self._emptied_at.values())) > _REMEMBERED_S:
            self._forget(next(iter(self._emptied_at)))
        return set(sites)

    def share(self, sites: set[int]) -> None:
        """Work out what each device at these can use while all there do the same."""
        members = [slot for site in sites for slot in self._members[site]]
        if not members:
            return
        rows = np.array(members)
        slots, listed = self._slots.take(rows), self._listed.take(rows)
        charge_kw, discharge_kw = slots.charge_kw, slots.discharge_kw
        slots.shared_charge_kw = charge_kw * listed.site_share(charge_kw, listed.site_import_kw)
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

    def _limit(self, site: int, sign: int, limit_kw: float) -> int:
        if isnan(limit_kw):
            return -1
        if (site, sign) not in self._rows:
            self._rows[site, sign] = int(self._vacancies.take(1)[0])
        row = self._rows[site, sign]
        self.limits.sign[row], self.limits.limit_kw[row] = sign, limit_kw
        return row

    def _forget(self, site: int) -> None:
        del self._members[site], self._emptied_at[site]
        rows = [self._rows.pop((site, sign)) for sign in (1, -1) if (site, sign) in self._rows]
        self._vacancies.free(np.array(rows, dtype=np.int64))


@helper
def firm_kw(d: Slot, limits: Rows[Limit]) -> float:
    """Its share of its site when that is at its fullest, with one more like it."""
    if d.import_limit < 0:
        return d.charge_kw
    limit = limits[d.import_limit]
    return d.charge_kw * min(1.0, limit.limit_kw / max(limit.fullest_kw + d.charge_kw, 1e-9))


@kernel
def hold_to_limits(
    slots: Rows[Slot],
    limits: Rows[Limit],
    queue: Ints,
    elapsed_s: float,
    silent_before: float,
    settle_s: float,
) -> None:
    """Narrow the bounds so that any setpoints within them fit every site."""
    for sign in (1, -1):
        for limit in limits:
            if limit.sign != sign:
                continue
            members, load_kw = queue[limit.first : limit.end], 0.0
            for slot in members:
                d = slots[slot]
                load_kw += sign * d.power_kw * metered(d, silent_before)
            _measure(limit, load_kw, elapsed_s, settle_s)
            _grant(slots, members, limit)


@helper
def _measure(limit: Limit, load_kw: float, elapsed_s: float, settle_s: float) -> None:
    """Hold it against what its devices really draw, whatever they were told.

    An excess is taken off the limit once for each span in which devices can answer.
    """
    excess_kw, counted_s = load_kw - limit.limit_kw, min(elapsed_s, settle_s)
    over = excess_kw > _OVER_KW + _OVER_SHARE * limit.limit_kw
    if over:
        limit.load_kw = load_kw
    strain_s = limit.strain_s + counted_s * (1.0 if over else -_FADING_SHARE)
    limit.strain_s = clip(strain_s, 0.0, (OVERLOAD_SETTLES + 0.5) * settle_s)
    over_s = limit.over_s + counted_s if over else 0.0
    due = int(over_s / settle_s) > int(limit.over_s / settle_s)
    change_kw = excess_kw if due else min(excess_kw, 0.0) * elapsed_s / _EASING_S
    limit.margin_kw, limit.over_s = clip(limit.margin_kw + change_kw, 0.0, limit.limit_kw), over_s


@helper
def _grant(slots: Rows[Slot], members: Ints, limit: Limit) -> None:
    """Each claim is met in full before the next."""
    sign, free_kw = limit.sign, limit.limit_kw - limit.margin_kw
    for slot in members:
        slots[slot].granted_kw = 0.0
        if slots[slot].released:
            free_kw -= max(sign * slots[slot].reserved_kw, 0.0)
    for claim in range(_CLAIMS):
        left_kw = free_kw
        for slot in members:
            d = slots[slot]
            more_kw = _claim_kw(d, claim, sign) - d.granted_kw
            if more_kw > 0 and left_kw > 0:
                least_kw = d.min_charge_kw if sign > 0 else 0.0
                granted_kw = whole_kw(d.granted_kw + min(more_kw, left_kw), least_kw, d.step_kw)
                left_kw, free_kw = left_kw - more_kw, free_kw - (granted_kw - d.granted_kw)
                d.granted_kw = granted_kw
    for slot in members:
        d = slots[slot]
        if sign > 0:
            d.cut_high = d.granted_kw < d.high_kw - 1e-6
            d.low_kw, d.high_kw = min(d.low_kw, d.granted_kw), min(d.high_kw, d.granted_kw)
        else:
            d.cut_low = d.granted_kw < -d.low_kw - 1e-6
            d.low_kw, d.high_kw = max(d.low_kw, -d.granted_kw), max(d.high_kw, -d.granted_kw)


@helper
def _claim_kw(d: Slot, claim: int, sign: int) -> float:
    """Setpoints that cannot be changed yet, what departures need, and then the rest by merit."""
    if claim == 0:
        return sign * d.setpoint_kw if d.held else 0.0
    if sign < 0:
        return -d.high_kw if claim == 1 else -d.low_kw
    if claim == 1:
        return min(d.needed_kw, d.high_kw)
    if claim == 2:
        return d.low_kw
    return min(d.keep_kw, d.high_kw) if claim == 3 else d.high_kw
