"""Following each vehicle through its stay: what it may still need, and how it left."""

from dataclasses import dataclass
from math import inf
from typing import NamedTuple, Self

import numpy as np

from regfleet.controllers.dispatch.state import FleetState
from regfleet.models.arrays import HOUR_S, Bools, Columns, Floats, Ints
from regfleet.models.devices import Devices
from regfleet.models.drivers.model import DriverModel, Estimates
from regfleet.models.drivers.stays import FinishedStays, OpenStays
from regfleet.models.envelope import PACE
from regfleet.models.fleet import Fleet

_ESTIMATE_EVERY_S = 600.0  # sooner follows a stay more closely, and costs more time
_ESTIMATES_AT_ONCE = 1500  # the stalest; more would hold up a tick
_WATCH_EVERY_S = 6.0  # sooner notices a full vehicle earlier, and costs every tick more
_IDLE_KW = 0.1
_LOWEST_LIMIT = 0.5  # of its capacity; a vehicle that stops under this is not taken to be full
_WAKING_S = 120.0  # beyond `max_pause_s`, for the command that ends a pause to take effect
# A driver who comes to unplug stops the charge first, so a shorter rest does not prove it full.
_FULL_BEFORE_S = 120.0
_TAPERED_SHARE = 0.8  # of what it has drawn before; higher takes more noise for a taper
_TAPER_H = 0.25  # at its present power, for a tapering battery to fill
_DRAW_MEMORY_S = 3600.0  # longer is steadier, and slower to follow a change of vehicles


@dataclass(eq=False)
class _Progress(Columns):
    arrival: Floats  # NaN until first heard
    withheld_kwh: Floats  # what it could have drawn, had it not been held back
    drew_at: Floats
    peak_kw: Floats
    tapered_kw: Floats  # what it last took when offered more, if that was well under its peak
    stopped_at: Floats  # since when it draws nothing although it may; NaN while it draws
    estimated_at: Floats
    estimated_kwh: Floats  # what it held then
    slack_h: Floats
    idle_h: Floats

    @classmethod
    def new(cls, count: int) -> Self:
        return cls(**{name: np.full(count, np.nan) for name in cls.__dataclass_fields__})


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
        self._progress = _Progress.new(0)
        self._watched: Ints = np.empty(0, dtype=np.int64)
        self._updated_at = self._watched_at = -inf

    def uncertain(self, devices: Devices, fleet: Fleet) -> Bools:
        """The vehicles whose departure or need has to be estimated."""
        firm: Bools = (devices.stated != 1) & np.isfinite(fleet.departure)
        return fleet.open_ended | (fleet.vehicle & ~(firm & self.model.trusts_firm_departures))

    def open(self, rows: Ints) -> OpenStays:
        of, state = self._fleet, self._fleet.state
        energy_kwh = state.energy_kwh[rows]
        devices, fleet = of.devices.take(rows), of.resolved.take(rows)
        stored_kwh = energy_kwh - state.arrival_kwh[rows]
        return open_stays(
            devices, fleet, self._progress.arrival[rows], stored_kwh, energy_kwh, self.draw
        )

    def begin(self, rows: Ints, now: float) -> None:
        """For devices that are heard for the first time, which may be well into their stay."""
        progress, devices, state = self._progress, self._fleet.devices, self._fleet.state
        progress.arrival[rows] = arrival = np.fmin(devices.arrival[rows], now)
        could_kwh = devices.max_charge_kw[rows] * (now - arrival) / HOUR_S
        gained_kwh = state.energy_kwh[rows] - state.arrival_kwh[rows]
        progress.withheld_kwh[rows] = np.maximum(could_kwh - gained_kwh, 0)
        progress.drew_at[rows] = np.where(gained_kwh > 0, inf, now)  # we know of no pause

    def finish(self, rows: Ints, now: float) -> Departures:
        """Learn from the stays of devices that are about to leave the list."""
        progress, of = self._progress, self._fleet
        rows = rows[of.devices.is_vehicle[rows] & ~np.isnan(progress.arrival[rows])]
        if not len(rows):
            return Departures(rows, FinishedStays.none())
        stays, withheld_kwh = self.open(rows), progress.withheld_kwh[rows]
        lack_kwh = np.clip(stays.wanted_kwh, 0, withheld_kwh)
        lack_kwh[of.state.full[rows] & (now - progress.stopped_at[rows] >= _FULL_BEFORE_S)] = 0
        unknown = np.flatnonzero(np.isnan(lack_kwh))
        for part in np.array_split(unknown, len(unknown) // _ESTIMATES_AT_ONCE + 1):
            if len(part):
                lack_kwh[part] = self.model.lack_kwh(stays.take(part), now, withheld_kwh[part])
        tail_kwh = np.fmin(lack_kwh, _TAPER_H * progress.tapered_kw[rows])
        lack_kwh[unknown] = tail_kwh[unknown]
        surplus_kwh = np.fmax(-stays.wanted_kwh, 0)
        need_kwh = np.maximum(stays.delivered_kwh - surplus_kwh + lack_kwh, 0)
        finished = FinishedStays.of(stays, np.full(len(rows), now), need_kwh, lack_kwh)
        self.model.add(finished)
        return Departures(of.devices.key[rows], finished)

    def reorder(self, old_rows: Ints) -> None:
        self._progress = _Progress.join([self._progress, _Progress.new(1)]).take(old_rows)
        self._watched = np.empty(0, dtype=np.int64)

    def watch(self, now: float) -> bool:
        """Note which vehicles have stopped or begun to draw. True if any is newly full, or not."""
        rows = self._watched
        if not len(rows) or abs(now - self._watched_at) < _WATCH_EVERY_S:
            return False
        self._watched_at = now
        of, state, progress, control = self._fleet, self._fleet.state, self._progress, self._control
        setpoint_kw, was_full = state.setpoint_kw[rows], state.full[rows]
        drawing = np.abs(state.power_kw[rows]) >= _IDLE_KW
        may_draw = np.where(np.isnan(setpoint_kw), of.safe_kw[rows], setpoint_kw) >= 2 * _IDLE_KW
        heard = state.heard_at[rows] >= of.silent_before(now)
        stopped = ~drawing & (was_full | (may_draw & heard))
        stopped_at = np.where(stopped, np.fmin(progress.stopped_at[rows], now), np.nan)
        progress.stopped_at[rows] = stopped_at
        progress.drew_at[rows[drawing]] = now
        self._watch_taper(rows[drawing], now)
        # A vehicle cannot fill up while it is paused, so one that fails to resume is asleep.
        awake = stopped_at - progress.drew_at[rows] <= control.max_pause_s + _WAKING_S
        patience_s = control.settle_s + of.resolved.min_interval_s[rows]
        state.full[rows] = full = awake & (now - stopped_at >= patience_s)
        return bool((full != was_full).any())

    def _watch_taper(self, rows: Ints, now: float) -> None:
        state, progress = self._fleet.state, self._progress
        power_kw = state.power_kw[rows]
        progress.peak_kw[rows] = peak_kw = np.fmax(progress.peak_kw[rows], power_kw)
        setpoint_kw = state.setpoint_kw[rows]
        offered_kw = np.where(np.isnan(setpoint_kw), self._fleet.safe_kw[rows], setpoint_kw)
        settled = now - state.changed_at[rows] >= self._control.settle_s
        tapers = settled & (power_kw < _TAPERED_SHARE * np.minimum(offered_kw, peak_kw))
        progress.tapered_kw[rows[tapers]] = power_kw[tapers]
        progress.tapered_kw[rows[power_kw > 1.2 * progress.tapered_kw[rows]]] = np.nan

    def update(self, now: float) -> Schedule:
        """Call it about once a minute, and when the fleet changes."""
        of, progress = self._fleet, self._progress
        fleet, state = of.resolved, of.state
        elapsed_s = float(np.clip(now - self._updated_at, 0, 2 * _ESTIMATE_EVERY_S))
        self._updated_at = now
        self.model.learn(now)
        heard = ~np.isnan(progress.arrival)
        unfinished = heard & fleet.unfinished(state.energy_kwh)
        # A vehicle may also stop short of a target that was only assumed for it.
        assumed = np.isnan(of.devices.target_kwh) & np.isnan(of.devices.need_kwh)
        assumed &= state.energy_kwh >= _LOWEST_LIMIT * fleet.ceiling_kwh
        self._watched = np.flatnonzero(fleet.open_ended & heard | assumed & unfinished | state.full)
        self._measure(np.flatnonzero(unfinished & ~state.full), now, elapsed_s)

        rows = np.flatnonzero(self.uncertain(of.devices, fleet) & heard & ~state.full)
        age_s = np.nan_to_num(np.abs(now - progress.estimated_at[rows]), nan=inf)
        if self.defers and (age_s >= _ESTIMATE_EVERY_S).any():
            # Those that are nearly due go along, since a call costs more than a row.
            due = min((age_s >= _ESTIMATE_EVERY_S * 2 / 3).sum(), _ESTIMATES_AT_ONCE)
            self._estimate(rows[np.argsort(-age_s, kind="stable")[:due]], now)
        return self._schedule(rows, now)

    def estimates(self, rows: Ints, now: float) -> Estimates:
        """With new draws, but the limits that the split is keeping to."""
        found, schedule = self.model.estimate(self.open(rows), now), self._schedule(rows, now)
        fleet = self._fleet.resolved.take(rows)
        gained_kwh = self._fleet.state.energy_kwh[rows] - schedule.held_kwh
        gained_h = gained_kwh / np.maximum(fleet.charge_kw * fleet.charge_efficiency, 1e-9)
        found.slack_h = (schedule.latest_start - now) / HOUR_S + gained_h
        found.idle_h = (schedule.paced_from - now) / HOUR_S
        return found

    def _estimate(self, rows: Ints, now: float) -> None:
        progress, found = self._progress, self.model.estimate(self.open(rows), now)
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
        held_back = (setpoint_kw < rating_kw - 1e-6) | (power_kw < _IDLE_KW)
        withheld_kw = (self.draw * rating_kw - power_kw) * held_back
        self._progress.withheld_kwh[rows] += np.maximum(withheld_kw, 0) * elapsed_s / HOUR_S

        settled = now - state.changed_at[rows] >= self._control.settle_s
        steady = settled & (setpoint_kw >= _IDLE_KW) & (power_kw >= _IDLE_KW)
        if steady.any():
            shares = np.clip(power_kw[steady] / setpoint_kw[steady], 0.5, 1.5)
            gain = elapsed_s / (elapsed_s + _DRAW_MEMORY_S)
            self.draw += gain * (min(float(np.median(shares)), 1) - self.draw)
