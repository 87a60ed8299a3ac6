"""Telling from its power alone when a vehicle is full, or nearly so."""

from dataclasses import dataclass
from math import inf

import numpy as np

from regfleet.controllers.dispatch.state import FleetState
from regfleet.models.arrays import Bools, Columns, Floats, Ints, rows_of

IDLE_KW = 0.1
_WATCH_EVERY_S = 6.0  # sooner notices a full vehicle earlier, and costs every tick more
_LOWEST_LIMIT = 0.5  # of its capacity; a vehicle that stops under this is not taken to be full
_WAKING_S = 120.0  # beyond `max_pause_s`, for the command that ends a pause to take effect
# A driver who comes to unplug stops the charge first, so a shorter rest does not prove it full.
_FULL_BEFORE_S = 120.0
_TAPERED_SHARE = 0.8  # of what it has drawn before; higher takes more noise for a taper
_RECOVERED = 1.2  # times its tapered power, which shows that it was no taper
_TAPER_H = 0.25  # at its present power, for a tapering battery to fill


@dataclass(eq=False)
class _Signs(Columns):
    drew_at: Floats
    stopped_at: Floats  # since when it draws nothing although it may; NaN while it draws
    peak_kw: Floats
    tapered_kw: Floats  # what it last took when offered more, if that was well under its peak


class StopWatcher:
    """It sets `full` in the fleet's state. Rows are those of the fleet."""

    def __init__(self, fleet: FleetState) -> None:
        self._fleet, self._control = fleet, fleet.settings.control
        self._signs = _Signs.unknown(0)
        self._watched: Ints = np.empty(0, dtype=np.int64)
        self._watched_at = -inf

    def begin(self, rows: Ints, now: float, has_charged: Bools) -> None:
        """One that is first heard after it has charged is in no pause that we know of."""
        self._signs.drew_at[rows] = np.where(has_charged, inf, now)

    def reorder(self, old_rows: Ints) -> None:
        self._signs = self._signs.reordered(old_rows)
        self._watched = np.empty(0, dtype=np.int64)

    def choose(self, unfinished: Bools) -> None:
        """Watch those of unknown need, and those that may stop short of an assumed target."""
        devices, fleet, state = self._fleet.devices, self._fleet.resolved, self._fleet.state
        assumed = np.isnan(devices.target_kwh) & np.isnan(devices.need_kwh)
        assumed &= state.energy_kwh >= _LOWEST_LIMIT * fleet.ceiling_kwh
        self._watched = rows_of(unfinished & (fleet.open_ended | assumed) | state.full)

    def watch(self, now: float) -> bool:
        """True if any vehicle is newly full, or has begun to draw again."""
        rows = self._watched
        if not len(rows) or abs(now - self._watched_at) < _WATCH_EVERY_S:
            return False
        self._watched_at = now
        of, state, signs, control = self._fleet, self._fleet.state, self._signs, self._control
        setpoint_kw, was_full = state.setpoint_kw[rows], state.full[rows]
        offered_kw = np.where(np.isnan(setpoint_kw), of.safe_kw[rows], setpoint_kw)
        drawing = np.abs(state.power_kw[rows]) >= IDLE_KW
        heard = state.heard_at[rows] >= of.silent_before(now)
        stopped = ~drawing & (was_full | (heard & (offered_kw >= 2 * IDLE_KW)))
        stopped_at = np.where(stopped, np.fmin(signs.stopped_at[rows], now), np.nan)
        signs.stopped_at[rows] = stopped_at
        signs.drew_at[rows[drawing]] = now
        self._watch_taper(rows[drawing], offered_kw[drawing], now)
        # A vehicle cannot fill up while it is paused, so one that fails to resume is asleep.
        awake = stopped_at - signs.drew_at[rows] <= control.max_pause_s + _WAKING_S
        patience_s = control.settle_s + of.resolved.min_interval_s[rows]
        state.full[rows] = full = awake & (now - stopped_at >= patience_s)
        return bool((full != was_full).any())

    def long_full(self, rows: Ints, now: float) -> Bools:
        return self._fleet.state.full[rows] & (now - self._signs.stopped_at[rows] >= _FULL_BEFORE_S)

    def tail_kwh(self, rows: Ints) -> Floats:
        """What each tapering vehicle can still want; NaN for the others."""
        return _TAPER_H * self._signs.tapered_kw[rows]

    def _watch_taper(self, rows: Ints, offered_kw: Floats, now: float) -> None:
        state, signs = self._fleet.state, self._signs
        power_kw = state.power_kw[rows]
        signs.peak_kw[rows] = peak_kw = np.fmax(signs.peak_kw[rows], power_kw)
        settled = now - state.changed_at[rows] >= self._control.settle_s
        tapers = settled & (power_kw < _TAPERED_SHARE * np.minimum(offered_kw, peak_kw))
        signs.tapered_kw[rows[tapers]] = power_kw[tapers]
        signs.tapered_kw[rows[power_kw > _RECOVERED * signs.tapered_kw[rows]]] = np.nan
