"""Why one device was told what it was told."""

from math import isnan
from typing import Literal, NamedTuple

import numpy as np

from regfleet.controllers.dispatch.bounds import own_bounds_kw
from regfleet.controllers.dispatch.dispatcher import Dispatcher
from regfleet.controllers.dispatch.fleet import STATES, Fleet
from regfleet.controllers.dispatch.progress import StayTracker
from regfleet.controllers.dispatch.sites.table import Sites
from regfleet.controllers.dispatch.slot import Slot
from regfleet.models.arrays import HOUR_S

Why = Literal[
    "waiting",  # not yet heard, or not yet dispatched
    "silent",  # holds its last setpoint until that lapses, and then its safe power
    "doubted",  # released to its safe power, as the next two are
    "benched",
    "full",
    "write_interval",  # its setpoint cannot be changed again yet
    "site_limit",
    "site_peak",  # more would raise the month's peak
    "charge_now",
    "floor",  # charges, being under its lowest allowed energy
    "departure",  # charges, or would not be ready in time
    "kept_running",  # to spare it a pause, or to keep it awake
    "paused",  # a stationary battery, which rests until regulation is resumed
    "enough",  # takes nothing, having reached its target or its ceiling
    "resting",  # may not start again, or reverse, so soon
    "cheaper_later",
    "dearer_later",
    "surplus",  # takes what its site would otherwise export
    "not_needed",  # takes nothing, as others meet the fleet's target
    "regulating",  # its share of a target that the market has been sold
    "baseline",  # its share of the planned energy
]

_SAME_KW = 1e-3


class Explanation(NamedTuple):
    why: Why
    low_kw: float | None  # between which the last tick could choose; None if it is released
    high_kw: float | None
    departure: float | None = None  # this and the rest, for a vehicle
    departure_estimated: bool = False
    wanted_kwh: float | None = None  # still to be drawn from the grid
    wanted_estimated: bool = False


def explain(
    fleet: Fleet, tracker: StayTracker, last: Dispatcher, slot: int, now: float
) -> Explanation:
    d, state = fleet.slots.row(slot), STATES[fleet.classes(now)[slot]]
    if state == "waiting":
        return Explanation("waiting", None, None)
    if state == "silent":
        found = Explanation("silent", None, None)
    elif state == "full":
        found = Explanation("full", None, None)
    elif state == "benched":
        found = Explanation("doubted" if d.doubt else "benched", None, None)
    elif isnan(d.setpoint_kw):
        found = Explanation("waiting", None, None)
    else:
        why = _why(d, last, now, fleet.listed.charge_now[slot] == 1)
        if d.site >= 0:
            why = _at_site(why, d, fleet.sites)
        found = Explanation(why, float(d.low_kw), float(d.high_kw))
    return _with_stay(found, d, tracker, slot, now) if d.vehicle else found


def _has_time(d: Slot, now: float) -> bool:
    """Even at half its power."""
    return d.target_kwh - d.energy_kwh < d.charge_kw / 2 * (d.departure - now) / HOUR_S


def _why(d: Slot, last: Dispatcher, now: float, asked_to_charge: bool) -> Why:
    own_low_kw, own_high_kw = own_bounds_kw(d, last.binding)
    at_low, at_high = d.setpoint_kw <= d.low_kw + _SAME_KW, d.setpoint_kw >= d.high_kw - _SAME_KW
    if d.held:
        return "write_interval"
    cut_high, cut_low = d.cut_high and d.import_limit >= 0, d.cut_low and d.export_limit >= 0
    if (cut_high and at_high) or (cut_low and at_low):
        return "site_limit"
    if at_low and d.setpoint_kw > _SAME_KW:
        if asked_to_charge:
            return "charge_now"
        if own_low_kw <= 0:
            return "kept_running"
        if d.timed and not (d.uncertain or last.binding or d.on_trial) and _has_time(d, now):
            return "dearer_later"
        return "floor" if d.energy_kwh < d.floor_kwh else "departure"
    if abs(d.setpoint_kw) > _SAME_KW:
        return "regulating" if last.binding else "baseline"
    if last.batteries_rest and not d.vehicle and d.discharge_kw > 0:
        return "paused"
    if own_high_kw < max(d.min_charge_kw, _SAME_KW):
        return "enough"
    if d.waits:
        return "cheaper_later"
    return "resting" if d.high_kw <= _SAME_KW else "not_needed"


def _at_site(why: Why, d: Slot, sites: Sites) -> Why:
    site = sites.table.row(d.site)
    if why == "site_limit" and d.cut_high and site.peak_kw < sites.limits.limit_kw[d.import_limit]:
        return "site_peak"
    return "surplus" if why == "kept_running" and site.other_kw < 0 else why


def _with_stay(
    found: Explanation, d: Slot, tracker: StayTracker, slot: int, now: float
) -> Explanation:
    departure = float(d.departure)
    wanted_kwh = float(max(d.target_kwh - d.energy_kwh, 0.0) / d.charge_efficiency)
    if not d.firm or d.open_ended:
        drawn = tracker.estimates(np.array([slot]), now)
        if not d.firm:
            departure = now + HOUR_S * float(np.median(drawn.left_h))
        if d.open_ended:  # it is owed at least what its driver stated
            wanted_kwh = 0.0 if d.full else max(wanted_kwh, float(np.median(drawn.wanted_kwh)))
    return found._replace(
        departure=departure,
        departure_estimated=not d.firm,
        wanted_kwh=wanted_kwh,
        wanted_estimated=bool(d.open_ended),
    )
