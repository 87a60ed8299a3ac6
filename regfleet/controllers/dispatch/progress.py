"""Following each vehicle through its stay: what it may still need, and how it left."""

from math import inf, isinf
from typing import NamedTuple

import numpy as np

from regfleet.controllers.dispatch.fleet import Fleet
from regfleet.controllers.dispatch.sites.limits import Limit
from regfleet.controllers.dispatch.sites.site import Rate
from regfleet.controllers.dispatch.slot import Slot, Slots, one_way, unfinished
from regfleet.controllers.dispatch.stops import FULL_BEFORE_S, IDLE_KW, TAPER_H, worth_watching
from regfleet.controllers.dispatch.weak import recall
from regfleet.models.arrays import HOUR_S, Bools, Floats, Ints
from regfleet.models.compiled import clip, given, kernel
from regfleet.models.fleet.devices import Devices, Listed
from regfleet.models.fleet.drivers.model import DriverModel, Estimates
from regfleet.models.fleet.drivers.stays import FinishedStays, OpenStays
from regfleet.models.fleet.drivers.timing import CLOSES, KWH, OPENS
from regfleet.models.fleet.envelope import PACE
from regfleet.models.records import Rows

_ESTIMATE_EVERY_S = 600.0  # sooner follows a stay more closely, and costs more time
_ESTIMATES_AT_ONCE = 1500  # the stalest; more would hold up a tick
_LEAST_KW = 0.5  # that a schedule counts on, however full the site is
_DRAW_MEMORY_S = 3600.0  # longer is steadier, and slower to follow a change of vehicles


class Departures(NamedTuple):
    slots: Ints  # that they had
    stays: FinishedStays


def open_stays(slots: Slots, listed: Devices, draw: float) -> OpenStays:
    wanted_kwh = (slots.target_kwh - slots.energy_kwh) / slots.charge_efficiency
    return OpenStays.blank(
        len(slots),
        driver=listed.driver,
        arrival=slots.began,
        rate_kw=draw * slots.shared_charge_kw,
        hurried=listed.charge_now == 1,
        stated_departure=listed.departure,
        stated_kwh=listed.need_kwh,
        firm=slots.firm,
        delivered_kwh=(slots.energy_kwh - slots.arrival_kwh) / slots.charge_efficiency,
        wanted_kwh=np.where(slots.open_ended, np.nan, wanted_kwh),
    )


class StayTracker:
    def __init__(self, fleet: Fleet, model: DriverModel, *, defers: bool) -> None:
        """Unless the strategy `defers`, nothing is held back and no limit need be estimated."""
        self.model, self.defers = model, defers
        self.draw = 1.0  # the share of a charging setpoint that vehicles really take
        self._fleet, self._slots, self._listed = fleet, fleet.slots, fleet.listed
        self._updated_at = -inf

    def uncertain(self) -> Bools:
        """The vehicles whose departure or need has to be estimated."""
        slots, trusted = self._slots, self.model.trusts_firm_departures
        return np.asarray(slots.open_ended | (slots.vehicle & ~(slots.firm & trusted)))

    def estimated(self) -> Bools:
        """Those, and the ones that are timed by their tariffs."""
        return np.asarray(self.uncertain() | self._slots.timed)

    def begin(self, rows: Ints, now: float) -> Ints:
        """For devices that are first heard, perhaps well into their stay. Returns the new stays."""
        slots = self._slots
        gained_kwh = slots.energy_kwh[rows] - slots.arrival_kwh[rows]
        # One that is first heard after it has charged is in no pause that we know of.
        slots.drew_at[rows] = np.where(gained_kwh > 0, inf, now)
        new = np.isnan(slots.began[rows])
        rows = np.asarray(rows[new])
        slots.began[rows] = began = np.fmin(self._listed.arrival[rows], now)
        could_kwh = self._listed.max_charge_kw[rows] * (now - began) / HOUR_S
        slots.withheld_kwh[rows] = np.maximum(could_kwh - gained_kwh[new], 0)
        if self.defers and len(named := rows[self._listed.driver[rows] >= 0]):
            usual_kw = self.model.usual_rate_kw(self._listed.driver[named])
            if _recall(slots.rows, named, usual_kw):
                self.rate_again()
        return rows

    def rate_again(self) -> None:
        """The vehicles that have turned out weaker, or stronger, than they were taken to be."""
        rows = np.flatnonzero(self._slots.relearned)
        self._slots.estimated_at[rows] -= _ESTIMATE_EVERY_S
        self._fleet.rate(rows)

    def finish(self, rows: Ints, now: float) -> Departures:
        """Learn from the stays of devices that are about to leave."""
        rows = rows[self._slots.vehicle[rows] & ~np.isnan(self._slots.began[rows])]
        if not len(rows):
            return Departures(rows, FinishedStays.none())
        slots, stays = self._slots.take(rows), self._open(rows)
        lack_kwh = np.minimum(np.maximum(stays.wanted_kwh, 0), slots.withheld_kwh)
        lack_kwh[slots.full & (now - slots.stopped_at >= FULL_BEFORE_S)] = 0
        if (unknown := np.isnan(lack_kwh)).any():
            guess_kwh = self.model.lack_kwh(stays.take(unknown), now, slots.withheld_kwh[unknown])
            lack_kwh[unknown] = np.fmin(guess_kwh, TAPER_H * slots.tapered_kw[unknown])
        surplus_kwh = np.fmax(-stays.wanted_kwh, 0)
        need_kwh = np.maximum(stays.delivered_kwh - surplus_kwh + lack_kwh, 0)
        finished = FinishedStays.of(stays, np.full(len(rows), now), need_kwh, lack_kwh)
        self.model.add(finished)
        return Departures(rows, finished)

    def update(self, now: float) -> None:
        """Call it about once a minute, and when the fleet changes."""
        elapsed_s, self._updated_at = now - self._updated_at, now
        if elapsed_s > 2 * _ESTIMATE_EVERY_S:  # a start or a stall
            elapsed_s = 0.0
        self.model.learn(now)
        fleet, slots, shares = self._fleet, self._slots, np.empty(len(self._slots))
        steady, oldest = _survey(
            slots.rows,
            self._listed.rows,
            fleet.sites.limits.rows,
            fleet.rates.rows,
            now,
            elapsed_s,
            fleet.settings.control.settle_s,
            self.draw,
            self.model.trusts_firm_departures,
            self.defers,
            shares,
        )
        if steady:
            shares = np.sort(shares[:steady])
            median = float(shares[(steady - 1) // 2] + shares[steady // 2]) / 2
            self.draw += elapsed_s / (elapsed_s + _DRAW_MEMORY_S) * (min(median, 1) - self.draw)
        if self.defers and now - oldest >= _ESTIMATE_EVERY_S:
            # Those that are nearly due go along, since a call costs more than a row.
            estimated_at = np.fmax(slots.estimated_at, -inf)
            due = slots.estimated & (now - estimated_at >= _ESTIMATE_EVERY_S * 2 / 3)
            rows = np.flatnonzero(due)
            self._estimate(rows[estimated_at[rows].argsort()[:_ESTIMATES_AT_ONCE]], now)

    def estimates(self, rows: Ints, now: float) -> Estimates:
        """With new draws, but the limits that the split is keeping to."""
        found, slots = self.model.estimate(self._timed(rows), now), self._slots.take(rows)
        rise_kw = np.maximum(slots.charge_kw * slots.charge_efficiency, 1e-9)
        gained_h, new = (
            (slots.energy_kwh - slots.estimated_kwh) / rise_kw,
            np.isnan(slots.estimated_at),
        )
        found.slack_h = np.where(new, -1, (slots.latest_start - now) / HOUR_S + gained_h)
        found.idle_h = np.where(new, -1, (slots.paced_from - now) / HOUR_S + gained_h / PACE)
        return found

    def _open(self, rows: Ints) -> OpenStays:
        return open_stays(self._slots.take(rows), self._listed.take(rows), self.draw)

    def _timed(self, rows: Ints) -> OpenStays:
        slots, stays = self._slots.take(rows), self._open(rows)
        if slots.timed.any():
            stays.tariff, stays.site = np.where(slots.timed, slots.tariff, -1), slots.site
            stays.crowded = slots.crowded
            stays.levelled = np.isin(stays.tariff, self.model.outlook.levelled)
            stays.rate_kw = np.minimum(stays.rate_kw, np.maximum(slots.room_kw, _LEAST_KW))
        return stays

    def _estimate(self, rows: Ints, now: float) -> None:
        slots, found = self._slots, self.model.estimate(self._timed(rows), now)
        slots.steady_kw[rows], leg = found.steady_kw, found.first_leg
        slots.leg_from[rows], slots.leg_until[rows] = now + HOUR_S * leg[:, [OPENS, CLOSES]].T
        slots.leg_kwh[rows] = slots.energy_kwh[rows] + leg[:, KWH] * slots.charge_efficiency[rows]
        slots.estimated_at[rows], slots.estimated_kwh[rows] = now, slots.energy_kwh[rows]
        slots.latest_start[rows] = now + found.slack_h * HOUR_S
        slots.paced_from[rows] = now + found.idle_h * HOUR_S


@kernel
def _recall(slots: Rows[Slot], rows: Ints, usual_kw: Floats) -> bool:
    weak = False
    for place in range(len(rows)):
        d = slots[rows[place]]
        if d.vehicle and usual_kw[place] > 0:
            recall(d, usual_kw[place])
            weak |= d.relearned
    return weak


@kernel
def _survey(
    slots: Rows[Slot],
    devices: Rows[Listed],
    limits: Rows[Limit],
    rates: Rows[Rate],
    now: float,
    elapsed_s: float,
    settle_s: float,
    draw: float,
    trusts_firm: bool,
    defers: bool,
    shares: Floats,
) -> tuple[int, float]:
    """Add up what is withheld from unfinished vehicles, and mark whom to watch and to estimate.

    Gives the number of `shares` of their setpoints that steady ones draw, and the oldest estimate.
    """
    if len(limits):
        for limit in limits:
            limit.wanting_kw = 0.0
        for d in slots:
            if d.import_limit >= 0 and not (isinf(d.heard_at) or d.full) and unfinished(d):
                limits[d.import_limit].wanting_kw += d.charge_kw / d.site_gain
    steady, oldest = 0, inf
    for slot in range(len(slots)):
        d = slots[slot]
        if isinf(d.heard_at):
            continue
        d.watched = worth_watching(d, devices[slot])
        d.uncertain = d.open_ended or (d.vehicle and not (d.firm and trusts_firm))
        billed = defers and d.vehicle and d.tariff >= 0 and rates[d.tariff].billed
        # The bid plans a two-way vehicle that is known, as it does a battery.
        d.timed = billed and (d.uncertain or (one_way(d) and unfinished(d)))
        d.estimated = not d.full and (d.uncertain or d.timed)
        if d.estimated:
            if now >= d.leg_until or d.energy_kwh >= d.leg_kwh:
                d.estimated_at = min(d.estimated_at, now - _ESTIMATE_EVERY_S)
            oldest = min(oldest, given(d.estimated_at, -inf))
        if d.full or not unfinished(d):
            continue
        rating_kw = d.charge_kw
        if d.import_limit >= 0:
            limit = limits[d.import_limit]
            rating_kw *= clip(limit.room_kw / max(limit.wanting_kw, 1e-9), 0.0, 1.0)
        if d.setpoint_kw < rating_kw - 1e-6 or d.power_kw < IDLE_KW:
            d.withheld_kwh += max(draw * rating_kw - d.power_kw, 0.0) * elapsed_s / HOUR_S
        if now - d.changed_at >= settle_s and d.setpoint_kw >= IDLE_KW and d.power_kw >= IDLE_KW:
            shares[steady] = clip(d.power_kw / d.setpoint_kw, 0.5, 1.5)
            steady += 1
    return steady, oldest
