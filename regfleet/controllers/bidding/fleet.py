"""The connected fleet as a bid sees it."""

from dataclasses import dataclass, replace

import numpy as np

from regfleet.controllers.dispatch.state import FleetState
from regfleet.controllers.dispatch.stays import StayTracker, open_stays
from regfleet.controllers.settings import Control
from regfleet.models.arrays import HOUR_S, Bools, Floats, Ints
from regfleet.models.devices import Devices
from regfleet.models.drivers.model import DRAWS, Estimates
from regfleet.models.envelope import Stays
from regfleet.models.fleet import BOUNDLESS_KWH, Fleet

_MOST_ESTIMATES = 3000  # beyond this a sample stands for all; more is steadier, and slower


@dataclass(frozen=True)
class Pausing:
    """The chargers that have a minimum power, and so can go under it only by pausing."""

    charge_share: float = 0.0  # of the fleet's charge rating
    minimum_share: float = 0.0  # their minimum, over their charge rating
    discharge_share: float = 0.0  # their discharge rating, over the same
    stuck_kw: float = 0.0  # the range lost to those that have no pause left


@dataclass(frozen=True, eq=False)
class Connected:
    flexible: Stays  # whose departure and need are known
    estimated: tuple[Stays, ...]  # the others, once for each draw of how they may end
    fixed: Stays  # charging out of our hands
    pausing: Pausing


def connected(of: FleetState, tracker: StayTracker, now: float) -> Connected:
    fleet, state = of.resolved, of.state
    stays = _stays(fleet, np.full(len(fleet), now), state.energy_kwh, tracker, of.settings.control)
    uncertain, flexible = tracker.uncertain(of.devices, fleet), of.flexible(now)

    rows = np.flatnonzero(uncertain & of.following(now))
    sample = rows[:: len(rows) // _MOST_ESTIMATES + 1]
    estimated: tuple[Stays, ...] = ()
    if len(sample):
        found = tracker.estimates(sample, now)
        estimated = tuple(
            _as_drawn(stays.take(sample), found, draw).scaled(len(rows) / len(sample))
            for draw in range(DRAWS)
        )
    known = stays.take(flexible & ~uncertain)
    pausing = _pausing(of, flexible)
    return Connected(known, estimated, of.uncontrolled(now), pausing)


def on_arrival(
    devices: Devices,
    fleet: Fleet,
    arrival: Floats,
    energy_kwh: Floats,
    tracker: StayTracker,
    control: Control,
) -> Stays:
    """Stays as they stood at plug-in, each with one draw of what was not known of it."""
    stays = _stays(fleet, arrival, energy_kwh, tracker, control)
    uncertain = tracker.uncertain(devices, fleet)
    opened = open_stays(devices, fleet, arrival, 0 * energy_kwh, energy_kwh, tracker.draw)
    parts, rows = [stays.take(~uncertain)], np.flatnonzero(uncertain)
    part: Ints
    for part in np.array_split(rows, len(rows) // _MOST_ESTIMATES + 1):
        if len(part):
            found = tracker.model.estimate(opened.take(part), arrival[part])
            parts.append(_as_drawn(stays.take(part), found, 0))
    return Stays.join(parts)


def _stays(
    fleet: Fleet, since: Floats, energy_kwh: Floats, tracker: StayTracker, control: Control
) -> Stays:
    """At the power that vehicles really draw, and due when the split will want them ready."""
    stays = fleet.stays(since, energy_kwh, control.ready_before_s)
    stays.charge_kw = stays.charge_kw * np.where(fleet.vehicle, tracker.draw, 1)
    stays.firm_share[:] = min(control.departure_power_share / tracker.draw, 1)
    return stays


def _as_drawn(stays: Stays, found: Estimates, draw: int) -> Stays:
    """Whatever the estimate says, a stated energy is still due by the stated departure."""
    target_kwh = found.wanted_kwh[:, draw] * stays.charge_efficiency
    open_ended = stays.to_ceiling_kwh > BOUNDLESS_KWH / 2
    drawn = replace(
        stays,
        departure=stays.arrival + found.left_h[:, draw] * HOUR_S,
        to_target_kwh=target_kwh,
        firm_share=np.ones(len(stays)),
        to_ceiling_kwh=np.where(open_ended, target_kwh, stays.to_ceiling_kwh),
    )
    stated_start = np.where(stays.to_target_kwh > 0, stays.ready - stays.charging_s, np.inf)
    latest_start = np.minimum(stays.arrival + found.slack_h * HOUR_S, stated_start)
    drawn.ready = latest_start + drawn.charging_s
    drawn.paced_from = np.minimum(stays.arrival + found.idle_h * HOUR_S, latest_start)
    return drawn


def _pausing(of: FleetState, flexible: Bools) -> Pausing:
    fleet, state, control = of.resolved, of.state, of.settings.control
    pausing = flexible & (fleet.min_charge_kw > 0)
    charge_kw = fleet.shared_charge_kw * pausing
    if not (total_kw := float(charge_kw.sum())):
        return Pausing()
    range_kw = fleet.min_charge_kw + fleet.shared_discharge_kw
    stuck = pausing & (state.pauses >= control.max_pauses) & (state.setpoint_kw > 0)
    return Pausing(
        charge_share=total_kw / float(fleet.shared_charge_kw[flexible].sum()),
        minimum_share=min(float(fleet.min_charge_kw[pausing].sum()) / total_kw, 1),
        discharge_share=float(fleet.shared_discharge_kw[pausing].sum()) / total_kw,
        stuck_kw=float(range_kw[stuck].sum()),
    )
