"""The fleet as a bid sees it: what is connected, and what may come."""

from dataclasses import dataclass, replace

import numpy as np

from regfleet.controllers.dispatch.progress import StayTracker
from regfleet.controllers.dispatch.state import FleetState
from regfleet.controllers.settings import Control
from regfleet.models.arrays import HOUR_S, Bools, Floats
from regfleet.models.fleet.arrivals import Arrived
from regfleet.models.fleet.devices import Devices
from regfleet.models.fleet.drivers.model import DRAWS, DriverModel, Estimates
from regfleet.models.fleet.drivers.stays import OpenStays
from regfleet.models.fleet.envelope import Flexibility
from regfleet.models.fleet.ratings import Fleet

# Beyond these a sample stands for all. More is steadier, and holds up the control loop for longer.
_MOST_ESTIMATES = 3000
_MOST_SOON, _MOST_LATER = 200, 80  # arrivals in each scenario


@dataclass(frozen=True)
class Pausing:
    """The chargers that have a minimum power, and so can go under it only by pausing."""

    charge_share: float = 0.0  # of the fleet's charge rating
    minimum_share: float = 0.0  # their minimum, over their charge rating
    discharge_share: float = 0.0  # their discharge rating, over the same
    stuck_kw: float = 0.0  # the range lost to those that have no pause left
    idle_kw: float = 0.0  # what those draw, and the others to stay awake, when nothing is asked
    noise_kw: float = 0.0  # what their starts and pauses add up to by chance


@dataclass(frozen=True, eq=False)
class Connected:
    flexible: Flexibility  # whose departure and need are known
    estimated: tuple[Flexibility, ...]  # the others, once for each draw of how they may end
    fixed: Flexibility  # charging out of our hands
    pausing: Pausing


def connected(
    of: FleetState, tracker: StayTracker, now: float, *, batteries_rest: bool = False
) -> Connected:
    fleet, state = of.resolved, of.state
    stays = _stays(fleet, np.full(len(fleet), now), state.energy_kwh, tracker, of.settings.control)
    uncertain, flexible = tracker.uncertain(), of.flexible(now)
    if batteries_rest:
        flexible &= ~fleet.stationary

    rows = np.flatnonzero(uncertain & of.steerable(now))
    sample = rows[:: len(rows) // _MOST_ESTIMATES + 1]
    estimated: tuple[Flexibility, ...] = ()
    if len(sample):
        found = tracker.estimates(sample, now)
        estimated = tuple(
            _as_drawn(stays.take(sample), found, draw).scaled(len(rows) / len(sample))
            for draw in range(DRAWS)
        )
    known = stays.take(flexible & ~uncertain)
    pausing = _pausing(of, flexible)
    return Connected(known, estimated, of.uncontrolled(now), pausing)


def sampled(of: FleetState, tracker: StayTracker, now: float, most: int) -> Flexibility:
    """About `most` rows that stand for all that can be steered, over draws of how they may end."""
    uncertain = tracker.uncertain()
    parts = []
    for estimated, chosen in (
        (False, of.steerable(now) & ~uncertain),
        (True, of.steerable(now) & uncertain),
    ):
        rows = np.flatnonzero(chosen)
        sample = rows[:: len(rows) // most + 1]
        if not len(sample):
            continue
        fleet, energy_kwh = of.resolved.take(sample), of.state.energy_kwh[sample]
        stays = _stays(fleet, np.full(len(sample), now), energy_kwh, tracker, of.settings.control)
        weight = of.resolved.shared_charge_kw[rows].sum() / max(fleet.shared_charge_kw.sum(), 1e-9)
        if estimated:
            found, draws = tracker.estimates(sample, now), min(max(most // len(sample), 1), DRAWS)
            parts += [_as_drawn(stays, found, draw).scaled(weight / draws) for draw in range(draws)]
        else:
            parts.append(stays.scaled(weight))
    return Flexibility.join([Flexibility.none(), *parts])


def on_arrival(
    devices: Devices,
    fleet: Fleet,
    arrival: Floats,
    energy_kwh: Floats,
    tracker: StayTracker,
    control: Control,
) -> Arrived:
    """The vehicles among some devices, as they stood at plug-in."""
    stays = _stays(fleet, arrival, energy_kwh, tracker, control)
    told = {"driver": devices.driver, "stated_kwh": devices.need_kwh, "stated": devices.stated}
    return Arrived.of(vars(stays) | told).take(fleet.vehicle)


def coming(scenarios: list[Arrived], model: DriverModel, soon: float) -> tuple[Flexibility, ...]:
    """Replayed arrivals, each held back as far as today's model would, and with a draw of its end.

    Those before `soon` count most, and so get a sample of their own.
    """

    def estimated(arrived: Arrived) -> Flexibility:
        first, later = (
            arrived.take(rows) for rows in (arrived.arrival < soon, arrived.arrival >= soon)
        )
        return Flexibility.join(
            [_estimated(first, model, _MOST_SOON), _estimated(later, model, _MOST_LATER)]
        )

    return tuple(map(estimated, scenarios))


def _estimated(arrived: Arrived, model: DriverModel, most_rows: int) -> Flexibility:
    firm = np.isfinite(arrived.departure) & (arrived.stated != 1)
    uncertain = arrived.open_ended | ~(firm & model.trusts_firm_departures)
    if not uncertain.any():
        return arrived.stays()
    some = arrived.take(uncertain).thinned(most_rows)
    vehicles = np.maximum(some.charge_kw / np.maximum(some.rate_kw, 1e-9), 1)  # in each row
    wanted_kwh = some.to_target_kwh / some.charge_efficiency / vehicles
    told = np.isfinite(some.departure)
    opened = OpenStays(
        driver=some.driver,
        arrival=some.arrival,
        rate_kw=some.rate_kw,
        stated_departure=np.where(told, some.departure, np.nan),
        stated_kwh=some.stated_kwh,
        firm=told & (some.stated != 1),
        delivered_kwh=np.zeros(len(some)),
        wanted_kwh=np.where(some.open_ended, np.nan, wanted_kwh),
    )
    found = model.estimate(opened, some.arrival)
    found.wanted_kwh *= vehicles[:, None]
    return Flexibility.join([arrived.take(~uncertain).stays(), _as_drawn(some.stays(), found, 0)])


def _stays(
    fleet: Fleet, since: Floats, energy_kwh: Floats, tracker: StayTracker, control: Control
) -> Flexibility:
    """At the power that vehicles really draw, and due when the split will want them ready."""
    stays = fleet.stays(since, energy_kwh, control.ready_before_s)
    stays.charge_kw = stays.charge_kw * np.where(fleet.vehicle, tracker.draw, 1)
    stays.firm_share[:] = min(control.departure_power_share / tracker.draw, 1)
    return stays


def _as_drawn(stays: Flexibility, found: Estimates, draw: int) -> Flexibility:
    """Whatever the estimate says, a stated energy is still due by the stated departure."""
    target_kwh = found.wanted_kwh[:, draw] * stays.charge_efficiency
    drawn = replace(
        stays,
        departure=stays.arrival + found.left_h[:, draw] * HOUR_S,
        to_target_kwh=target_kwh,
        firm_share=np.ones(len(stays)),
        to_ceiling_kwh=np.where(stays.open_ended, target_kwh, stays.to_ceiling_kwh),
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
    begun = pausing & ~stuck & np.isfinite(state.charged_at) & fleet.unfinished(state.energy_kwh)
    awake_share = control.min_run_s / (control.min_run_s + control.max_pause_s)
    return Pausing(
        charge_share=total_kw / float(fleet.shared_charge_kw[flexible].sum()),
        minimum_share=min(float(fleet.min_charge_kw[pausing].sum()) / total_kw, 1),
        discharge_share=float(fleet.shared_discharge_kw[pausing].sum()) / total_kw,
        stuck_kw=float(range_kw[stuck].sum()),
        idle_kw=float((fleet.min_charge_kw * fleet.one_way * (stuck + awake_share * begun)).sum()),
        noise_kw=float(np.linalg.norm(fleet.min_charge_kw[pausing])),
    )
