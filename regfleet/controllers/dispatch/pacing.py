"""The limits of slow devices: whole steps, a minimum, a write interval, few pauses."""

import numpy as np

from regfleet.controllers.dispatch.limits import Limits
from regfleet.controllers.dispatch.split import Bounds
from regfleet.controllers.dispatch.state import State
from regfleet.controllers.settings import Control
from regfleet.models.arrays import Bools, Floats, in_chunks
from regfleet.models.devices import allowed_kw
from regfleet.models.fleet import Fleet, whole_steps_up

_SAME_KW = 1e-6
_NO_LIMIT_KW = 1e18


def _round_to_steps(bounds: Bounds, limits: Limits, fleet: Fleet) -> None:
    """A need to charge is rounded up. Most devices are bound by their ratings, which are whole."""
    rows = np.flatnonzero((bounds.low_kw != limits.least_kw) | (bounds.high_kw != limits.charge_kw))
    least_kw, step_kw = fleet.min_charge_kw[rows], fleet.step_kw[rows]
    low_kw = whole_steps_up(bounds.low_kw[rows], step_kw)
    np.maximum(low_kw, least_kw, out=low_kw, where=low_kw > 0)
    bounds.low_kw[rows] = low_kw = np.minimum(low_kw, fleet.charge_kw[rows])
    bounds.high_kw[rows] = np.maximum(allowed_kw(bounds.high_kw[rows], least_kw, step_kw), low_kw)


@in_chunks
def paced(
    limits: Limits,
    fleet: Fleet,
    state: State,
    control: Control,
    now: float,
    *,
    binding: bool,
    at_once: bool = True,
) -> tuple[Bounds, Floats, Bools]:
    """Bounds that spare the devices, the least that each needs, and which cannot be written to.

    Unless they are wanted `at_once`, a device that has to wait for its next write counts as free.
    """
    bounds = limits.bounds(state.energy_kwh, binding=binding)
    _round_to_steps(bounds, limits, fleet)
    low_kw, high_kw = bounds.low_kw, bounds.high_kw
    # Distances in time, or a clock that steps back would hold every setpoint until it caught up.
    since_switch_s = np.abs(now - state.switched_at)
    running = (state.setpoint_kw > 0) & (high_kw > 0)
    keep_kw = fleet.min_charge_kw * running
    stays_on = (keep_kw > 0) & (
        (since_switch_s < control.min_run_s) | (state.pauses >= control.max_pauses)
    )
    stays_off = ~running & (fleet.min_charge_kw > 0) & (since_switch_s < control.min_pause_s)
    slow = fleet.min_interval_s > 0
    stays_off |= slow & (np.abs(now - state.discharged_at) < control.min_reversal_s)
    no_discharge = slow & (np.abs(now - state.charged_at) < control.min_reversal_s)
    # A vehicle that still needs energy is woken before it can fall asleep.
    rested_s = now - state.charged_at
    wakes = (rested_s >= control.max_pause_s) & (rested_s < np.inf) & (fleet.min_charge_kw > 0)
    if wakes.any():
        wakes &= fleet.unfinished(state.energy_kwh)
        low_kw = np.where(
            wakes, np.maximum(low_kw, np.minimum(fleet.min_charge_kw, high_kw)), low_kw
        )

    # Arithmetic on the masks is several times faster than choosing by them.
    high_kw = np.minimum(high_kw, np.maximum(low_kw, _NO_LIMIT_KW * ~stays_off))
    floor_kw = keep_kw * stays_on - _NO_LIMIT_KW * ~(stays_on | no_discharge)
    low_kw = np.maximum(low_kw, np.minimum(floor_kw, high_kw))
    # A setpoint that a new rating has made too large is changed at once.
    locked = (
        at_once
        & (np.abs(now - state.changed_at) < fleet.min_interval_s)
        & (state.setpoint_kw <= fleet.charge_kw + _SAME_KW)
        & (state.setpoint_kw >= -fleet.discharge_kw - _SAME_KW)
    )
    rows = np.flatnonzero(locked)
    low_kw[rows] = high_kw[rows] = state.setpoint_kw[rows]
    return Bounds(low_kw, high_kw, keep_kw), bounds.low_kw, locked


@in_chunks
def record(state: State, setpoint_kw: Floats, now: float) -> None:
    """Note what `setpoint_kw` changes. Unchanged devices get their old value back, to the bit."""
    same = np.abs(setpoint_kw - state.setpoint_kw) < _SAME_KW
    np.copyto(setpoint_kw, state.setpoint_kw, where=same)
    changed = np.flatnonzero(~same & ~(np.isnan(setpoint_kw) & np.isnan(state.setpoint_kw)))
    before_kw, after_kw = state.setpoint_kw[changed], setpoint_kw[changed]
    state.changed_at[changed] = now
    state.switched_at[changed[(before_kw > 0) != (after_kw > 0)]] = now
    state.pauses[changed[(before_kw > 0) & (after_kw <= 0)]] += 1
    state.charged_at[setpoint_kw > 0] = now
    state.discharged_at[setpoint_kw < 0] = now
