"""The limits of slow devices: whole steps, a minimum, a write interval, few pauses."""

import numpy as np

from regfleet.controllers.dispatch.limits import Limits
from regfleet.controllers.dispatch.split import Bounds
from regfleet.controllers.dispatch.state import State
from regfleet.controllers.settings import Control
from regfleet.models.arrays import Bools, Floats, in_chunks, rows_of
from regfleet.models.fleet.devices import allowed_kw
from regfleet.models.fleet.ratings import Fleet, whole_steps_up

_SAME_KW = 1e-6
_NO_LIMIT_KW = 1e18


def _round_to_steps(bounds: Bounds, limits: Limits, fleet: Fleet) -> None:
    """A need to charge is rounded up. Most devices are bound by their ratings, which are whole."""
    low_kw, high_kw, _ = bounds
    if len(rows := rows_of((low_kw != limits.least_kw) & (low_kw != limits.charge_kw))):
        whole_kw = whole_steps_up(low_kw[rows], fleet.step_kw[rows])
        whole_kw = np.where(whole_kw > 0, np.maximum(whole_kw, fleet.min_charge_kw[rows]), whole_kw)
        low_kw[rows] = np.minimum(whole_kw, fleet.charge_kw[rows])
    if len(rows := rows_of(high_kw != limits.charge_kw)):
        whole_kw = allowed_kw(high_kw[rows], fleet.min_charge_kw[rows], fleet.step_kw[rows])
        high_kw[rows] = np.maximum(whole_kw, low_kw[rows])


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
    setpoint_kw, min_kw = state.setpoint_kw, fleet.min_charge_kw
    pauses, slow = min_kw > 0, fleet.min_interval_s > 0
    running = (setpoint_kw > 0) & (high_kw > 0)
    keep_kw = min_kw * running
    stays_on = (state.switched_at > now - control.min_run_s) | (state.pauses >= control.max_pauses)
    stays_on &= running & pauses
    stays_off = ~running & pauses & (state.switched_at > now - control.min_pause_s)
    stays_off |= slow & (state.discharged_at > now - control.min_reversal_s)
    no_discharge = slow & (state.charged_at > now - control.min_reversal_s)
    # A vehicle that still needs energy is woken before it can fall asleep.
    wakes = (state.charged_at <= now - control.max_pause_s) & np.isfinite(state.charged_at)
    wakes &= pauses & fleet.unfinished(state.energy_kwh)
    if np.count_nonzero(wakes):
        low_kw = np.where(wakes, np.maximum(low_kw, np.minimum(min_kw, high_kw)), low_kw)

    # Arithmetic on the masks is several times faster than choosing by them.
    high_kw = np.minimum(high_kw, np.maximum(low_kw, _NO_LIMIT_KW * ~stays_off))
    floor_kw = min_kw * stays_on - _NO_LIMIT_KW * ~(stays_on | no_discharge)
    low_kw = np.maximum(low_kw, np.minimum(floor_kw, high_kw))
    locked = at_once & (now - state.changed_at < fleet.min_interval_s)
    if len(rows := rows_of(locked)):
        # A setpoint that a new rating has made too large is changed at once.
        held_kw = setpoint_kw[rows]
        rating_kw = np.where(held_kw < 0, fleet.discharge_kw[rows], fleet.charge_kw[rows])
        locked[rows] = fits = np.abs(held_kw) <= rating_kw + _SAME_KW
        low_kw[rows[fits]] = high_kw[rows[fits]] = held_kw[fits]
    return Bounds(low_kw, high_kw, keep_kw), bounds.low_kw, locked


@in_chunks
def record(state: State, setpoint_kw: Floats, now: float) -> None:
    """Note what `setpoint_kw` changes. Unchanged devices get their old value back, to the bit."""
    same = np.abs(setpoint_kw - state.setpoint_kw) < _SAME_KW
    np.putmask(setpoint_kw, same, state.setpoint_kw)
    same |= np.isnan(setpoint_kw) & np.isnan(state.setpoint_kw)
    charging = setpoint_kw > 0
    if len(changed := rows_of(~same)):
        state.changed_at[changed] = now
        switched = changed[(state.setpoint_kw[changed] > 0) != charging[changed]]
        state.switched_at[switched] = now
        state.pauses[switched] += setpoint_kw[switched] <= 0
    state.charged_at[charging] = now
    state.discharged_at[setpoint_kw < 0] = now
