"""Following each vehicle through its stay: what it may still need, and how it left."""

from dataclasses import dataclass
from math import inf
from typing import NamedTuple

import numpy as np

from regfleet.controllers.dispatch.state import FleetState
from regfleet.controllers.dispatch.stops import IDLE_KW, StopWatcher
from regfleet.models.arrays import HOUR_S, Bools, Columns, Floats, Ints, clipped, rows_of
from regfleet.models.fleet.devices import Devices
from regfleet.models.fleet.drivers.model import DriverModel, Estimates
from regfleet.models.fleet.drivers.stays import FinishedStays, OpenStays
from regfleet.models.fleet.envelope import PACE
from regfleet.models.fleet.ratings import Fleet

_ESTIMATE_EVERY_S = 600.0  # sooner follows a stay more closely, and costs more time
_ESTIMATES_AT_ONCE = 1500  # the stalest; more would hold up a tick
_DRAW_MEMORY_S = 3600.0  # longer is steadier, and slower to follow a change of vehicles


@dataclass(eq=False)
class _Progress(Columns):
    arrival: Floats  # NaN until first heard
    withheld_kwh: Floats  # what it could have drawn, had it not been held back
    estimated_at: Floats
    estimated_kwh: Floats  # what it held then
    slack_h: Floats  # as in `Estimates`
    idle_h: Floats


class Departures(NamedTuple):
    keys: Ints  # of the devices
    stays: FinishedStays


class Schedule(NamedTuple):
    """For the vehicles at `rows`, whose departure or need is an estimate."""

    rows: Ints
    held_kwh: Floats
    latest_start: Floats  # of charging flat out, from `held_kwh`
    paced_from: Floats  # from what it holds now


def open_stays(
    devices: Devices,
    fleet: Fleet,
    arrival: Floats,
    stored_kwh: Floats,
    energy_kwh: Floats,
    draw: float,
) -> OpenStays:
    """`stored_kwh` is what each has gained since its arrival."""
    wanted_kwh = (fleet.target_kwh - energy_kwh) / fleet.charge_efficiency
    return OpenStays(
        driver=devices.driver,
        arrival=arrival,
        rate_kw=draw * fleet.shared_charge_kw,
        stated_departure=devices.departure,
        stated_kwh=devices.need_kwh,
        firm=~np.isnan(devices.departure) & (devices.stated != 1),
        delivered_kwh=stored_kwh / fleet.charge_efficiency,
        wanted_kwh=np.where(fleet.open_ended, np.nan, wanted_kwh),
    )


class StayTracker:
    """Rows are those of the fleet."""

    def __init__(self, fleet: FleetState, model: DriverModel, *, defers: bool) -> None:
        """Unless the strategy `defers`, nothing is held back and no limit need be estimated."""
        self.model, self.defers = model, defers
        self.draw = 1.0  # the share of a charging setpoint that vehicles really take
        self._fleet, self._control = fleet, fleet.settings.control
        self._progress = _Progress.unknown(0)
        self.stops = StopWatcher(fleet)
        self._updated_at = -inf

    def uncertain(self) -> Bools:
        """The vehicles whose departure or need has to be estimated."""
        devices, fleet = self._fleet.devices, self._fleet.resolved
        firm: Bools = (devices.stated != 1) & np.isfinite(fleet.departure)
        return fleet.open_ended | (fleet.vehicle & ~(firm & self.model.trusts_firm_departures))

    def _open(self, rows: Ints) -> OpenStays:
        of, state = self._fleet, self._fleet.state
        energy_kwh = state.energy_kwh[rows]
        devices, fleet = of.devices.take(rows), of.resolved.take(rows)
        stored_kwh = energy_kwh - state.arrival_kwh[rows]
        return open_stays(
            devices, fleet, self._progress.arrival[rows], stored_kwh, energy_kwh, self.draw
        )

    def begin(self, rows: Ints, now: float) -> Ints:
        """For devices that are first heard, perhaps well into their stay. Returns the new stays."""
        progress, devices, state = self._progress, self._fleet.devices, self._fleet.state
        gained_kwh = state.energy_kwh[rows] - state.arrival_kwh[rows]
        self.stops.begin(rows, now, gained_kwh > 0)
        new = np.isnan(progress.arrival[rows])
        rows = rows[new]
        progress.arrival[rows] = arrival = np.fmin(devices.arrival[rows], now)
        could_kwh = devices.max_charge_kw[rows] * (now - arrival) / HOUR_S
        progress.withheld_kwh[rows] = np.maximum(could_kwh - gained_kwh[new], 0)
        return rows

    def lasting(self) -> dict[str, Floats]:
        """The columns that a stay keeps through a restart."""
        return {"began": self._progress.arrival, "withheld_kwh": self._progress.withheld_kwh}

    def finish(self, rows: Ints, now: float) -> Departures:
        """Learn from the stays of devices that are about to leave the list."""
        progress, of = self._progress, self._fleet
        rows = rows[of.devices.is_vehicle[rows] & ~np.isnan(progress.arrival[rows])]
        if not len(rows):
            return Departures(rows, FinishedStays.none())
        stays, withheld_kwh = self._open(rows), progress.withheld_kwh[rows]
        lack_kwh = clipped(stays.wanted_kwh, 0, withheld_kwh)
        lack_kwh[self.stops.long_full(rows, now)] = 0
        unknown = rows_of(np.isnan(lack_kwh))
        for part in np.array_split(unknown, len(unknown) // _ESTIMATES_AT_ONCE + 1):
            if len(part):
                lack_kwh[part] = self.model.lack_kwh(stays.take(part), now, withheld_kwh[part])
        lack_kwh[unknown] = np.fmin(lack_kwh[unknown], self.stops.tail_kwh(rows[unknown]))
        surplus_kwh = np.fmax(-stays.wanted_kwh, 0)
        need_kwh = np.maximum(stays.delivered_kwh - surplus_kwh + lack_kwh, 0)
        finished = FinishedStays.of(stays, np.full(len(rows), now), need_kwh, lack_kwh)
        self.model.add(finished)
        return Departures(of.devices.key[rows], finished)

    def reorder(self, old_rows: Ints) -> None:
        self._progress = self._progress.reordered(old_rows)
        self.stops.reorder(old_rows)

    def reconsider(self, rows: Ints) -> None:
        """What was said of these stays has changed, so their estimates no longer hold."""
        self._progress.estimated_at[rows] = np.nan

    def update(self, now: float) -> Schedule:
        """Call it about once a minute, and when the fleet changes."""
        of, progress = self._fleet, self._progress
        fleet, state = of.resolved, of.state
        elapsed_s = now - self._updated_at
        if not 0 <= elapsed_s <= 2 * _ESTIMATE_EVERY_S:  # a start, a stall or a step of the clock
            elapsed_s = 0.0
        self._updated_at = now
        self.model.learn(now)
        heard = np.isfinite(state.heard_at)
        unfinished = heard & fleet.unfinished(state.energy_kwh)
        self.stops.choose(unfinished)
        self._measure(rows_of(unfinished & ~state.full), now, elapsed_s)

        rows = rows_of(self.uncertain() & heard & ~state.full)
        age_s = np.nan_to_num(np.abs(now - progress.estimated_at[rows]), nan=inf)
        if self.defers and (age_s >= _ESTIMATE_EVERY_S).any():
            # Those that are nearly due go along, since a call costs more than a row.
            due = min((age_s >= _ESTIMATE_EVERY_S * 2 / 3).sum(), _ESTIMATES_AT_ONCE)
            self._estimate(rows[np.argsort(-age_s, kind="stable")[:due]], now)
        return self._schedule(rows, now)

    def estimates(self, rows: Ints, now: float) -> Estimates:
        """With new draws, but the limits that the split is keeping to."""
        found, schedule = self.model.estimate(self._open(rows), now), self._schedule(rows, now)
        fleet = self._fleet.resolved.take(rows)
        gained_kwh = self._fleet.state.energy_kwh[rows] - schedule.held_kwh
        gained_h = gained_kwh / np.maximum(fleet.charge_kw * fleet.charge_efficiency, 1e-9)
        found.slack_h = (schedule.latest_start - now) / HOUR_S + gained_h
        found.idle_h = (schedule.paced_from - now) / HOUR_S
        return found

    def _estimate(self, rows: Ints, now: float) -> None:
        progress, found = self._progress, self.model.estimate(self._open(rows), now)
        progress.estimated_at[rows] = now
        progress.estimated_kwh[rows] = self._fleet.state.energy_kwh[rows]
        progress.slack_h[rows], progress.idle_h[rows] = found.slack_h, found.idle_h

    def _schedule(self, rows: Ints, now: float) -> Schedule:
        """A vehicle that has no estimate yet is an hour behind, and so charges at once."""
        progress, fleet = self._progress.take(rows), self._fleet.resolved
        energy_kwh = self._fleet.state.energy_kwh[rows]
        new = np.isnan(progress.estimated_at)
        since = np.minimum(np.where(new, now, progress.estimated_at), now)
        held_kwh = np.where(new, energy_kwh, progress.estimated_kwh)
        slack_h, idle_h = np.where(new, -1, [progress.slack_h, progress.idle_h])
        pace_kw = PACE * fleet.charge_kw[rows] * fleet.charge_efficiency[rows]
        idle_h += (energy_kwh - held_kwh) / np.maximum(pace_kw, 1e-9)
        return Schedule(rows, held_kwh, since + slack_h * HOUR_S, since + idle_h * HOUR_S)

    def _measure(self, rows: Ints, now: float, elapsed_s: float) -> None:
        """Add up what is withheld from unfinished vehicles, and learn how much they draw."""
        of, state = self._fleet, self._fleet.state
        setpoint_kw, power_kw = state.setpoint_kw[rows], state.power_kw[rows]
        rating_kw = of.resolved.charge_kw[rows]
        if (of.devices.site >= 0).any():
            wanting_kw = np.zeros(len(state))
            wanting_kw[rows] = rating_kw
            rating_kw = (
                rating_kw * of.devices.site_share(wanting_kw, of.devices.site_import_kw)[rows]
            )
        held_back = (setpoint_kw < rating_kw - 1e-6) | (power_kw < IDLE_KW)
        withheld_kw = (self.draw * rating_kw - power_kw) * held_back
        self._progress.withheld_kwh[rows] += np.maximum(withheld_kw, 0) * elapsed_s / HOUR_S

        settled = now - state.changed_at[rows] >= self._control.settle_s
        steady = settled & (setpoint_kw >= IDLE_KW) & (power_kw >= IDLE_KW)
        if steady.any():
            shares = clipped(power_kw[steady] / setpoint_kw[steady], 0.5, 1.5)
            gain = elapsed_s / (elapsed_s + _DRAW_MEMORY_S)
            self.draw += gain * (min(float(np.median(shares)), 1) - self.draw)
