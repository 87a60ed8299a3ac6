"""The fleet as a bid sees it: what is connected, and what may come."""

from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from regfleet.controllers.dispatch.fleet import Fleet
from regfleet.controllers.dispatch.progress import StayTracker
from regfleet.controllers.dispatch.slot import Slots
from regfleet.controllers.settings import Control
from regfleet.models.arrays import HOUR_S, Bools, Floats
from regfleet.models.fleet.devices import Devices
from regfleet.models.fleet.drivers.model import DRAWS, DriverModel, Estimates
from regfleet.models.fleet.drivers.stays import OpenStays
from regfleet.models.fleet.drivers.timing import CLOSES, IDLE, KWH, OPENS, SLACK
from regfleet.models.fleet.envelope import PACE, Flexibility
from regfleet.models.fleet.ratings import flexibility
from regfleet.models.records import Table

# Beyond these a sample stands for all. More is steadier, and holds up the control loop for longer.
_MOST_ESTIMATES = 3000
_GRACE_H = 1.0  # by which the signal may push a leg's energy past its end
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
    of: Fleet, tracker: StayTracker, now: float, *, batteries_rest: bool = False
) -> Connected:
    slots = of.slots
    stays = _present(slots, now, tracker, of.settings.control)
    uncertain, flexible = tracker.estimated(), of.flexible(now)
    if batteries_rest:
        flexible &= slots.vehicle | (slots.discharge_kw <= 0)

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


def other_kw(of: Fleet, now: float) -> Floats:
    """[hour of the UTC day]: the usual other load, as far as batteries there could meet it."""
    slots, count = of.slots, len(of.sites.table)
    rows = of.flexible(now) & (slots.site >= 0) & ~slots.timed
    charge_kw, discharge_kw = (
        np.bincount(slots.site[rows], kw[rows], count)[:, None]
        for kw in (slots.charge_kw, slots.discharge_kw)
    )
    return np.asarray(np.clip(of.sites.usual_kw(), -charge_kw, discharge_kw).sum(axis=0))


def sampled(
    of: Fleet, tracker: StayTracker, now: float, most: int, *, thrifty: bool = True
) -> Flexibility:
    """About `most` rows that stand for all that can be steered, over draws of how they may end.

    Unless they are `thrifty`, those that are known do not keep to their tariffs' hours.
    """
    uncertain = tracker.estimated() if thrifty else tracker.uncertain()
    parts = []
    for estimated, chosen in (
        (False, of.steerable(now) & ~uncertain),
        (True, of.steerable(now) & uncertain),
    ):
        rows = np.flatnonzero(chosen)
        sample = rows[:: len(rows) // most + 1]
        if not len(sample):
            continue
        slots, control = of.slots.take(sample), of.settings.control
        stays = _present(slots, now, tracker, control)
        weight = of.slots.shared_charge_kw[rows].sum() / max(slots.shared_charge_kw.sum(), 1e-9)
        if estimated:
            found, draws = tracker.estimates(sample, now), min(max(most // len(sample), 1), DRAWS)
            parts += [_as_drawn(stays, found, draw).scaled(weight / draws) for draw in range(draws)]
        else:
            parts.append(stays.scaled(weight))
    return Flexibility.join([Flexibility.blank(0), *parts])


def on_arrival(
    devices: Devices,
    rated: Table[Any],
    arrival: Floats,
    energy_kwh: Floats,
    tracker: StayTracker,
    control: Control,
) -> Flexibility:
    """The vehicles among some devices, as they stood at plug-in."""
    stays = _stays(rated, arrival, energy_kwh, tracker, control)
    stays.driver, stays.stated_kwh = devices.driver, devices.need_kwh
    stays.stated = np.where(rated.firm, np.nan, devices.stated)
    stays.rate_kw, stays.hurried = stays.charge_kw, devices.charge_now == 1
    stays.tariff = devices.tariff
    return stays.take(rated.vehicle)


def coming(
    scenarios: list[Flexibility], model: DriverModel, soon: float
) -> tuple[Flexibility, ...]:
    """Replayed arrivals, each held back as far as today's model would, and with a draw of its end.

    Those before `soon` count most, and so get a sample of their own.
    """
    certain, samples = [], []
    for arrived in scenarios:
        firm = np.isfinite(arrived.departure) & (arrived.stated != 1) & model.trusts_firm_departures
        timed = model.outlook.bills(arrived.tariff) & arrived.one_way
        sure, early = firm & ~arrived.open_ended & ~timed, arrived.arrival < soon
        certain.append(arrived.take(sure))
        first, later = arrived.take(~sure & early), arrived.take(~sure & ~early)
        if model.outlook.levelled:
            _level(first, np.isin(first.tariff, model.outlook.levelled))
        samples.append(Flexibility.join([first.thinned(_MOST_SOON), later.thinned(_MOST_LATER)]))
    found = _estimated(Flexibility.join([Flexibility.blank(0), *samples]), model)
    parts = pairwise(accumulate(map(len, samples), initial=0))
    return tuple(
        Flexibility.join([known, _as_drawn(sample, found.take(slice(*part)), 0)])
        for known, sample, part in zip(certain, samples, parts, strict=True)
    )


def _level(stays: Flexibility, rows: Bools) -> None:
    """Their sites' peaks may leave them no more than a steady charge, and nothing to sell."""
    share = np.where(
        np.isfinite(stays.ready),
        stays.charging_s / np.maximum(stays.ready - stays.arrival, 1),
        PACE,
    )
    stays.charge_kw[rows] *= np.clip(share[rows], 0.01, 1)
    stays.rate_kw[rows] *= np.clip(share[rows], 0.01, 1)
    stays.hurried |= rows


def _estimated(some: Flexibility, model: DriverModel) -> Estimates:
    vehicles = np.maximum(some.charge_kw / np.maximum(some.rate_kw, 1e-9), 1)  # in each row
    wanted_kwh = some.to_target_kwh / some.charge_efficiency / vehicles
    told = np.isfinite(some.departure)
    opened = OpenStays.blank(
        len(some),
        driver=some.driver,
        arrival=some.arrival,
        rate_kw=some.rate_kw,
        stated_departure=np.where(told, some.departure, np.nan),
        stated_kwh=some.stated_kwh,
        firm=told & (some.stated != 1),
        delivered_kwh=0,
        wanted_kwh=np.where(some.open_ended, np.nan, wanted_kwh),
        tariff=np.where(model.outlook.bills(some.tariff), some.tariff, -1),
    )
    found = model.estimate(opened, some.arrival)
    found.wanted_kwh *= vehicles[:, None]
    found.legs[:, :, KWH] *= vehicles[:, None]
    hurried = some.hurried | (some.tariff < 0)
    found.legs[hurried], found.slack_h[hurried], found.idle_h[hurried] = np.inf, -1, -1
    return found


def _present(slots: Slots, now: float, tracker: StayTracker, control: Control) -> Flexibility:
    stays = _stays(slots, now, slots.energy_kwh, tracker, control)
    stays.charge_kw, stays.tariff = np.minimum(stays.charge_kw, slots.room_kw), slots.tariff
    return stays


def _stays(
    rated: Table[Any],
    since: Floats | float,
    energy_kwh: Floats,
    tracker: StayTracker,
    control: Control,
) -> Flexibility:
    """At the power that vehicles really draw, and due when the split will want them ready."""
    stays = flexibility(rated, since, energy_kwh, control.ready_before_s)
    stays.charge_kw = stays.charge_kw * np.where(rated.vehicle, tracker.draw, 1)
    stays.firm_share[:] = min(control.departure_power_share / tracker.draw, 1)
    return stays


def _as_drawn(stays: Flexibility, found: Estimates, draw: int) -> Flexibility:
    """A row for each leg. Whatever the estimate says, a stated energy is still due by its time."""
    wanted_kwh, left_h = found.wanted_kwh[:, draw], found.left_h[:, draw]
    stated_start = np.where(stays.to_target_kwh > 0, stays.ready - stays.charging_s, np.inf)
    timed = np.isfinite(found.legs[:, :1, OPENS]).any(axis=1)
    parts, before_kwh, closed_h = [], np.zeros(len(stays)), np.zeros(len(stays))
    plugged, leaves = stays.arrival, stays.arrival + left_h * HOUR_S
    for leg in (found.first_leg, *found.legs[:, 1:].transpose(1, 0, 2)):
        # A two-way vehicle can regulate while it waits.
        opens_h = np.where(stays.discharge_kw > 0, closed_h, leg[:, OPENS])
        closed_h = np.minimum(leg[:, CLOSES], left_h)
        target_kwh = np.minimum(wanted_kwh - before_kwh, leg[:, KWH]) * stays.charge_efficiency
        bounded = stays.open_ended | (timed & (stays.discharge_kw <= 0))
        room_kwh = stays.to_ceiling_kwh - before_kwh * stays.charge_efficiency
        drawn = stays.copy(
            arrival=stays.arrival + opens_h * HOUR_S,
            departure=stays.arrival + np.minimum(closed_h + _GRACE_H, left_h) * HOUR_S,
            to_target_kwh=target_kwh,
            firm_share=1,
            plugged=plugged,
            to_ceiling_kwh=np.where(bounded, target_kwh, room_kwh),
        )
        latest_start = stays.arrival + leg[:, SLACK] * HOUR_S
        latest_start = np.where(timed, latest_start, np.minimum(latest_start, stated_start))
        drawn.ready = latest_start + drawn.charging_s
        drawn.paced_from = np.minimum(stays.arrival + leg[:, IDLE] * HOUR_S, latest_start)
        kept = np.isfinite(leg[:, OPENS]) & (~timed | ((opens_h < closed_h) & (target_kwh > 0)))
        before_kwh = np.minimum(before_kwh + leg[:, KWH], np.maximum(wanted_kwh, 0))
        later_kwh = np.maximum(wanted_kwh - before_kwh, 0) * stays.charge_efficiency
        drawn.later_kwh = np.where(bounded & (drawn.departure < leaves), later_kwh, 0)
        parts.append(drawn.take(kept))
        plugged = np.where(kept, drawn.departure, plugged)
    return Flexibility.join(parts)


def _pausing(of: Fleet, flexible: Bools) -> Pausing:
    slots, control = of.slots, of.settings.control
    pausing = flexible & (slots.min_charge_kw > 0)
    if not (total_kw := float(slots.shared_charge_kw[pausing].sum())):
        return Pausing()
    min_kw, discharge_kw = slots.min_charge_kw * pausing, slots.shared_discharge_kw * pausing
    stuck = (slots.pauses >= control.max_pauses) & (slots.setpoint_kw > 0)
    unfinished = slots.open_ended | (slots.energy_kwh < slots.target_kwh)
    begun = ~stuck & np.isfinite(slots.charged_at) & unfinished
    one_way = slots.vehicle & (slots.discharge_kw <= 0)
    awake_share = control.min_run_s / (control.min_run_s + control.max_pause_s)
    return Pausing(
        charge_share=total_kw / float(slots.shared_charge_kw[flexible].sum()),
        minimum_share=min(float(min_kw.sum()) / total_kw, 1),
        discharge_share=float(discharge_kw.sum()) / total_kw,
        stuck_kw=float((min_kw + discharge_kw)[stuck].sum()),
        idle_kw=float((min_kw * one_way * (stuck + awake_share * begun)).sum()),
        noise_kw=float(np.sqrt((min_kw**2).sum())),
    )
