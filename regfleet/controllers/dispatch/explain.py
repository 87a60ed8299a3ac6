"""Why one device was told what it was told."""

from typing import Literal, NamedTuple

import numpy as np

from regfleet.controllers.dispatch.limits import Limits
from regfleet.controllers.dispatch.progress import StayTracker
from regfleet.controllers.dispatch.sites import Sites
from regfleet.controllers.dispatch.split import Bounds
from regfleet.controllers.dispatch.state import STATES, FleetState
from regfleet.models.arrays import HOUR_S, Bools
from regfleet.models.fleet.devices import Devices

Why = Literal[
    "waiting",  # not yet heard, or not yet dispatched
    "silent",  # holds its last setpoint until that lapses, and then its safe power
    "doubted",  # released to its safe power, as the next two are
    "benched",
    "full",
    "write_interval",  # its setpoint cannot be changed again yet
    "site_limit",
    "charge_now",
    "floor",  # charges, being under its lowest allowed energy
    "departure",  # charges, or would not be ready in time
    "kept_running",  # to spare it a pause, or to keep it awake
    "paused",  # a stationary battery, which rests until regulation is resumed
    "enough",  # takes nothing, having reached its target or its ceiling
    "resting",  # may not start again, or reverse, so soon
    "not_needed",  # takes nothing, as others meet the fleet's target
    "regulating",  # its share of a target that the market has been sold
    "baseline",  # its share of the planned energy
]

_SAME_KW = 1e-3


class Decided(NamedTuple):
    """What the last tick went by."""

    devices: Devices
    limits: Limits
    sites: Sites | None
    bounds: Bounds
    held: Bools
    binding: bool
    batteries_rest: bool


class Explanation(NamedTuple):
    why: Why
    low_kw: float | None  # between which the last tick could choose; None if it is released
    high_kw: float | None
    departure: float | None = None  # this and the rest, for a vehicle
    departure_estimated: bool = False
    wanted_kwh: float | None = None  # still to be drawn from the grid
    wanted_estimated: bool = False


def explain(
    of: FleetState, tracker: StayTracker, last: Decided | None, row: int, now: float
) -> Explanation:
    state = STATES[of.classes(now)[row]]
    places = np.flatnonzero(last.devices.key == of.devices.key[row]) if last else np.empty(0)
    if state == "waiting" or last is None or not len(places):
        return Explanation("waiting", None, None)
    if state == "silent":
        found = Explanation("silent", None, None)
    elif state == "full":
        found = Explanation("full", None, None)
    elif state == "benched":
        found = Explanation("doubted" if of.state.doubt[row] else "benched", None, None)
    elif np.isnan(of.state.setpoint_kw[row]):
        found = Explanation("waiting", None, None)
    else:
        place = int(places[0])
        low_kw, high_kw = float(last.bounds.low_kw[place]), float(last.bounds.high_kw[place])
        found = Explanation(_why(of, last, row, place), low_kw, high_kw)
    return _with_stay(found, of, tracker, row, now) if of.resolved.vehicle[row] else found


def _why(of: FleetState, last: Decided, row: int, place: int) -> Why:
    """`place` was its row at the last tick."""
    setpoint_kw, energy_kwh = of.state.setpoint_kw[row], of.state.energy_kwh[[row]]
    own = last.limits.take(np.array([place])).bounds(energy_kwh, binding=last.binding)
    at_low = setpoint_kw <= last.bounds.low_kw[place] + _SAME_KW
    at_high = setpoint_kw >= last.bounds.high_kw[place] - _SAME_KW
    cut_high, cut_low = last.sites.cuts(place) if last.sites else (False, False)
    if last.held[place]:
        return "write_interval"
    if (cut_high and at_high) or (cut_low and at_low):
        return "site_limit"
    if at_low and setpoint_kw > _SAME_KW:
        if last.devices.charge_now[place] == 1:
            return "charge_now"
        if own.low_kw[0] <= 0:
            return "kept_running"
        return "floor" if energy_kwh[0] < of.resolved.floor_kwh[row] else "departure"
    if abs(setpoint_kw) > _SAME_KW:
        return "regulating" if last.binding else "baseline"
    if last.batteries_rest and of.resolved.stationary[row]:
        return "paused"
    if own.high_kw[0] < max(of.resolved.min_charge_kw[row], _SAME_KW):
        return "enough"
    return "resting" if last.bounds.high_kw[place] <= _SAME_KW else "not_needed"


def _with_stay(
    found: Explanation, of: FleetState, tracker: StayTracker, row: int, now: float
) -> Explanation:
    fleet = of.resolved
    departure = float(fleet.departure[row])
    lack_kwh = max(float(fleet.target_kwh[row] - of.state.energy_kwh[row]), 0.0)
    wanted_kwh = lack_kwh / float(fleet.charge_efficiency[row])
    guessed_departure = not np.isfinite(departure) or bool(of.devices.stated[row] == 1)
    guessed_need = bool(fleet.open_ended[row])
    if guessed_departure or guessed_need:
        drawn = tracker.estimates(np.array([row]), now)
        if guessed_departure:
            departure = now + HOUR_S * float(np.median(drawn.left_h))
        if guessed_need:
            wanted_kwh = 0.0 if of.state.full[row] else float(np.median(drawn.wanted_kwh))
    return found._replace(
        departure=departure,
        departure_estimated=guessed_departure,
        wanted_kwh=wanted_kwh,
        wanted_estimated=guessed_need,
    )
