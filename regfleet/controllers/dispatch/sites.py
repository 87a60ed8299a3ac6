"""Shared fuses and feeders."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from regfleet.controllers.dispatch.merit import TIERS, Merit
from regfleet.controllers.dispatch.split import Bounds, in_order
from regfleet.models.arrays import Floats, Ints
from regfleet.models.fleet.devices import Devices, allowed_kw
from regfleet.models.fleet.ratings import Fleet

_URGENT_S = 7200.0  # with less than this to spare, the most pressed vehicle goes first
_OVER_SHARE, _OVER_KW = 0.02, 0.2  # beyond a limit, which meters' noise can explain
OVERLOAD_SETTLES = 2  # one to be sure of an excess, and one for the answer to it
_FADING_SHARE = 0.1  # so a site that is over its limit for more of the time than this is overloaded
_EASING_S = 300.0  # of a margin that is no longer needed; shorter lets an overload return sooner


class Overload(NamedTuple):
    row: int  # of one device at the site
    load_kw: float  # positive to import
    limit_kw: float


class _Queue:
    """The devices behind limits in one direction, by site and then by `rank`."""

    def __init__(self, site: Ints, limit_kw: Floats, rank: Ints, fleet: Fleet, sign: int) -> None:
        rows = np.flatnonzero((site >= 0) & ~np.isnan(limit_kw))
        self.rows = rows[np.lexsort((rank[rows], site[rows]))]
        self.numbers, self.first, self.site = np.unique(
            site[self.rows], return_index=True, return_inverse=True
        )
        self.limit_kw = limit_kw[self.rows][self.first]
        self.min_kw = fleet.min_charge_kw[self.rows] * (sign > 0)
        self.step_kw = fleet.step_kw[self.rows]
        self.sign = sign
        self.margin_kw = np.zeros(len(self.numbers))  # kept free, for what meters show on top
        self.over_s = np.zeros(len(self.numbers))  # for which the measured power has been too high
        self.strain_s = np.zeros(len(self.numbers))  # the same, but fading slowly between bursts
        self.load_kw = np.zeros(len(self.numbers))  # when it was last too high
        self.cut = np.zeros(len(self.rows), dtype=bool)  # granted less than it could have taken

    def follow(self, earlier: "_Queue") -> None:
        _, new, old = np.intersect1d(self.numbers, earlier.numbers, True, return_indices=True)
        for name in ("margin_kw", "over_s", "strain_s", "load_kw"):
            getattr(self, name)[new] = getattr(earlier, name)[old]

    def measure(self, power_kw: Floats, elapsed_s: float, settle_s: float) -> None:
        """An excess is taken off the limit once for each span in which devices can answer."""
        load_kw = self.sign * np.bincount(self.site, power_kw[self.rows])
        excess_kw = load_kw - self.limit_kw
        over = excess_kw > _OVER_KW + _OVER_SHARE * self.limit_kw
        if not (over.any() or self.strain_s.any() or self.margin_kw.any()):
            return
        counted_s = min(elapsed_s, settle_s)
        self.load_kw[over] = load_kw[over]
        self.strain_s += counted_s * np.where(over, 1, -_FADING_SHARE)
        self.strain_s.clip(0, (OVERLOAD_SETTLES + 0.5) * settle_s, out=self.strain_s)
        over_s = (self.over_s + counted_s) * over
        due = over_s // settle_s > self.over_s // settle_s
        change_kw = np.where(due, excess_kw, np.minimum(excess_kw, 0) * elapsed_s / _EASING_S)
        self.margin_kw, self.over_s = np.clip(self.margin_kw + change_kw, 0, self.limit_kw), over_s

    def excess_kw(self, power_kw: Floats) -> float:
        """By how much the sites would be over their limits, in all."""
        load_kw = np.bincount(self.site, np.maximum(self.sign * power_kw[self.rows], 0))
        return float(np.maximum(load_kw - self.limit_kw + self.margin_kw, 0).sum())

    def grant(self, taken_kw: Floats, claims_kw: Sequence[Floats]) -> Floats:
        """The most that each device may use, meeting each claim in full before the next."""
        free_kw = self.limit_kw - self.margin_kw - np.bincount(self.site, taken_kw[self.rows])
        granted_kw = np.zeros(len(self.rows))
        for claim_kw in claims_kw:
            more_kw = np.maximum(claim_kw[self.rows] - granted_kw, 0)
            earlier_sites_kw = (more_kw.cumsum() - more_kw)[self.first]
            left_kw = free_kw - np.bincount(self.site, granted_kw)
            granted_kw += in_order((left_kw + earlier_sites_kw)[self.site], more_kw)
            granted_kw = allowed_kw(granted_kw, self.min_kw, self.step_kw)
        self.cut = granted_kw < claims_kw[-1][self.rows] - 1e-6
        return granted_kw


class Sites:
    """Import and export are limited apart: no device counts on a neighbour to offset it."""

    def __init__(self, devices: Devices, fleet: Fleet, merit: Merit, spare_s: Floats) -> None:
        """`spare_s` is how long each device could wait and still reach its target."""
        urgency = (np.clip(spare_s, 0, _URGENT_S) // 60).astype(np.int64)
        rank = urgency * TIERS + merit.charge_tier
        self._import = _Queue(devices.site, devices.site_import_kw, rank, fleet, 1)
        self._export = _Queue(devices.site, devices.site_export_kw, merit.discharge_tier, fleet, -1)

    def follow(self, earlier: "Sites") -> None:
        """Keep what was measured under an earlier ranking."""
        self._import.follow(earlier._import)
        self._export.follow(earlier._export)

    def measure(self, power_kw: Floats, elapsed_s: float, settle_s: float) -> None:
        """Hold each limit against what its devices really draw, whatever they were told."""
        for queue in (self._import, self._export):
            if len(queue.rows):
                queue.measure(power_kw, elapsed_s, settle_s)

    def overloads(self, settle_s: float) -> list[Overload]:
        return [
            Overload(int(q.rows[q.first[site]]), q.sign * q.load_kw[site], q.limit_kw[site])
            for q in (self._import, self._export)
            for site in np.flatnonzero(q.strain_s >= OVERLOAD_SETTLES * settle_s).tolist()
        ]

    def totals_kw(self, low_kw: Floats, high_kw: Floats) -> tuple[float, float]:
        """The sum of each, as far as the limits allow."""
        low, high = (
            float(kw.sum()) - self._import.excess_kw(kw) + self._export.excess_kw(kw)
            for kw in (low_kw, high_kw)
        )
        return low, high

    def cuts(self, row: int) -> tuple[bool, bool]:
        """Whether the last `limit` narrowed a device's charging, and its discharging."""
        charging, discharging = (q.cut[q.rows == row].any() for q in (self._import, self._export))
        return bool(charging), bool(discharging)

    def limit(
        self, bounds: Bounds, uncontrolled_kw: Floats, held_kw: Floats, needed_kw: Floats
    ) -> None:
        """Narrow `bounds` so that any setpoints within them fit every site.

        `uncontrolled_kw` is drawn by devices that take no commands, whose bounds are zero here.
        Then come setpoints that cannot be changed yet, what departures need, and the rest by merit.
        """
        low_kw, high_kw = bounds.low_kw, bounds.high_kw
        if len(rows := self._import.rows):
            keep_kw = low_kw if bounds.keep_kw is None else np.minimum(bounds.keep_kw, high_kw)
            claims = (held_kw, np.minimum(needed_kw, high_kw), low_kw, keep_kw, high_kw)
            most_kw = self._import.grant(np.maximum(uncontrolled_kw, 0), claims)
            high_kw[rows] = np.minimum(high_kw[rows], most_kw)
            low_kw[rows] = np.minimum(low_kw[rows], most_kw)
        if len(rows := self._export.rows):
            most_kw = self._export.grant(
                np.maximum(-uncontrolled_kw, 0), (-held_kw, -high_kw, -low_kw)
            )
            low_kw[rows] = np.maximum(low_kw[rows], -most_kw)
            high_kw[rows] = np.maximum(high_kw[rows], -most_kw)


class PeakOccupancy:
    """The most charging power ever plugged in at each site. Tonight's may not have come yet."""

    def __init__(self) -> None:
        self._sites: Ints = np.empty(0, dtype=np.int64)
        self._most_kw: Floats = np.empty(0)

    def firm_kw(self, devices: Devices, fleet: Fleet) -> Floats:
        """Each device's share of its site when that is at its fullest, with one more like it."""
        rows = np.flatnonzero((devices.site >= 0) & ~np.isnan(devices.site_import_kw))
        if not len(rows):
            return fleet.charge_kw
        known = len(self._sites)
        self._sites, site = np.unique(
            np.append(self._sites, devices.site[rows]), return_inverse=True
        )
        rating_kw = fleet.charge_kw[rows]
        most_kw = np.bincount(site[known:], rating_kw, len(self._sites)).astype(float)
        most_kw[site[:known]] = np.maximum(most_kw[site[:known]], self._most_kw)
        self._most_kw = most_kw
        occupied_kw = np.maximum(most_kw[site[known:]] + rating_kw, 1e-9)
        firm_kw = fleet.charge_kw.copy()
        firm_kw[rows] *= np.minimum(1, devices.site_import_kw[rows] / occupied_kw)
        return firm_kw
