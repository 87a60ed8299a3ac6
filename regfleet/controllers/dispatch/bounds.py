"""The power that a device may take, given its ratings, its energy, its departure and its pace."""

from math import inf, isinf

from regfleet.controllers.dispatch.slot import Slot, one_way, unfinished
from regfleet.controllers.settings import Control
from regfleet.models.arrays import HOUR_S
from regfleet.models.compiled import clip, helper, kernel
from regfleet.models.fleet.ratings import steps_up_kw, whole_kw
from regfleet.models.records import Rows

SAME_KW = 1e-6


@helper
def limit(d: Slot, firm_kw: float, until: float, guard_s: float, margin_s: float) -> None:
    """Set what holds `until` the next ranking. `firm_kw` is what a departure can count on.

    A setpoint within these limits is safe for `guard_s` plus the device's write interval.
    """
    hold_s = guard_s + d.min_interval_s
    d.charge_kw_per_kwh = HOUR_S / (hold_s * d.charge_efficiency)
    d.discharge_kw_per_kwh = HOUR_S * d.discharge_efficiency / hold_s
    d.enough_kwh = d.target_kwh if one_way(d) and not d.open_ended else d.ceiling_kwh
    d.must_hold_kwh = d.floor_kwh
    if not isinf(d.departure):
        left_h = max(d.departure - (until + margin_s) - hold_s, 0.0) / HOUR_S
        d.must_hold_kwh = max(d.floor_kwh, d.target_kwh - firm_kw * d.charge_efficiency * left_h)


@helper
def own_bounds_kw(d: Slot, binding: bool) -> tuple[float, float]:
    """The lowest and highest power. A device out of its range is steered back into it."""
    lack_kwh = d.must_hold_kwh - d.energy_kwh
    low_kw = max(lack_kwh * d.charge_kw_per_kwh, lack_kwh * d.discharge_kw_per_kwh)
    low_kw = clip(low_kw, -d.discharge_kw, d.charge_kw)
    top_kwh = d.ceiling_kwh if binding else max(d.enough_kwh, min(d.energy_kwh, d.ceiling_kwh))
    return low_kw, max(min((top_kwh - d.energy_kwh) * d.charge_kw_per_kwh, d.charge_kw), low_kw)


@helper
def whole_bounds_kw(d: Slot, low_kw: float, high_kw: float) -> tuple[float, float]:
    """A need to charge is rounded up. Most devices are bound by their ratings, which are whole."""
    if -d.discharge_kw < low_kw < d.charge_kw:
        low_kw = steps_up_kw(low_kw, d.step_kw)
        low_kw = min(max(low_kw, d.min_charge_kw) if low_kw > 0 else low_kw, d.charge_kw)
    if high_kw < d.charge_kw:
        high_kw = max(whole_kw(high_kw, d.min_charge_kw, d.step_kw), low_kw)
    return low_kw, high_kw


@helper
def paced_bounds_kw(
    d: Slot, low_kw: float, high_kw: float, now: float, control: Control
) -> tuple[float, float]:
    """Narrowed to spare a slow device: long runs and rests, few pauses, and no quick reversal."""
    pauses, slow = d.min_charge_kw > 0, d.min_interval_s > 0
    running = d.setpoint_kw > 0 and high_kw > 0
    if pauses and -inf < d.charged_at <= now - control.max_pause_s and unfinished(d):
        low_kw = max(low_kw, min(d.min_charge_kw, high_kw))  # before it can fall asleep
    rests = pauses and not running and d.switched_at > now - control.min_pause_s
    if rests or (slow and d.discharged_at > now - control.min_reversal_s):
        high_kw = min(high_kw, max(low_kw, 0.0))
    may_pause = d.switched_at <= now - control.min_run_s and d.pauses < control.max_pauses
    if pauses and running and not may_pause:
        low_kw = max(low_kw, min(d.min_charge_kw, high_kw))
    elif slow and d.charged_at > now - control.min_reversal_s:
        low_kw = max(low_kw, min(0.0, high_kw))
    return low_kw, high_kw


@helper
def must_wait(d: Slot, now: float) -> bool:
    """For its next write. A setpoint that a new rating has made too large is changed at once."""
    fits = -d.discharge_kw - SAME_KW <= d.setpoint_kw <= d.charge_kw + SAME_KW
    return fits and now - d.changed_at < d.min_interval_s


@helper
def note_setpoint(d: Slot, setpoint_kw: float, changed: bool, now: float) -> None:
    """Start the timers that pace it."""
    if changed:
        d.changed_at = now
        if (d.setpoint_kw > 0) != (setpoint_kw > 0):
            d.switched_at = now
            d.pauses += setpoint_kw <= 0
    if setpoint_kw > 0:
        d.charged_at = now
    elif setpoint_kw < 0:
        d.discharged_at = now


@kernel
def bound_to_last(
    slots: Rows[Slot], now: float, lasting_s: float, control_row: Rows[Control]
) -> None:
    """Set `low_kw` and `high_kw` to what each could hold for so long. Give it a copy."""
    control = control_row[0]
    for d in slots:
        firm_kw = control.departure_power_share * d.shared_charge_kw
        limit(d, firm_kw, now + lasting_s, lasting_s, control.departure_margin_s)
        d.low_kw, d.high_kw = own_bounds_kw(d, True)
