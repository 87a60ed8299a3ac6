"""The passes of one tick over the slots. Each is a function of the table and its arguments."""

from math import isinf, isnan, nan

from regfleet.controllers.dispatch.bounds import (
    SAME_KW,
    must_wait,
    note_setpoint,
    own_bounds_kw,
    paced_bounds_kw,
    whole_bounds_kw,
)
from regfleet.controllers.dispatch.feedback import asked_range_kw, judge, remember, span_of
from regfleet.controllers.dispatch.sites.limits import Limit
from regfleet.controllers.dispatch.slot import (
    LAGGING_S,
    Slot,
    assumed_kw,
    following,
    metered,
    wear_per_h,
)
from regfleet.controllers.dispatch.split import resting_kw
from regfleet.controllers.dispatch.stops import watch
from regfleet.controllers.dispatch.weak import command_kw, learn
from regfleet.controllers.settings import Control
from regfleet.models.arrays import Floats, Ints
from regfleet.models.compiled import Floats2, Floats3, clip, helper, kernel
from regfleet.models.records import Rows


@kernel
def measure_and_bound(
    slots: Rows[Slot],
    past: Floats3,
    control_row: Rows[Control],
    now: float,
    ticked_at: float,
    elapsed_s: float,
    silent_before: float,
    usual_need_kwh: float,
    watches: bool,
    slow: bool,
    binding: bool,
    batteries_rest: bool,
) -> tuple[float, float, float, float, float, float, int, bool]:
    """Judge each device, set its bounds, and put its plan at rest.

    Gives the measured and the assumed power, the wear an hour, the devices' error (NaN if all are
    exactly at their setpoints), the power out of our hands and that at rest, how many have no
    believed meter, and whether any is `relearned`.
    """
    control = control_row[0]
    measured_kw = unmetered_kw = wear_money = error_kw = uncontrolled_kw = rest_kw = 0.0
    unmetered, exact, relearned, last_span = 0, True, False, span_of(ticked_at, control)
    for slot in range(len(slots)):
        d = slots[slot]
        if not d.used:
            continue
        if metered(d, silent_before):
            measured_kw += d.power_kw
            wear_money += wear_per_h(d)
        else:
            unmetered_kw += assumed_kw(d, now, silent_before, control, usual_need_kwh)
            unmetered += 1
        if watches and d.watched:
            watch(d, now, silent_before, control)
        if watches and d.vehicle and following(d, now, silent_before) and not d.unmetered:
            least_kw, most_kw = asked_range_kw(d, past, slot, last_span)
            if learn(d, least_kw, most_kw, now, control):
                relearned, d.resumed_in = True, last_span  # its past setpoints are in other terms
        if control.feedback and (d.power_kw != d.setpoint_kw or d.wrong_s > 0):
            exact &= d.power_kw == d.setpoint_kw
            least_kw, most_kw = asked_range_kw(d, past, slot, last_span)
            obeys = following(d, now, silent_before)
            asked_kw = clip(d.power_kw, least_kw, most_kw) if obeys else d.power_kw
            error_kw += d.power_kw - asked_kw
            judge(d, asked_kw, now, elapsed_s, control)
        if following(d, now, silent_before):
            _steer(d, now, control, slow, binding, batteries_rest)
        else:
            uncontrolled_kw += _let_go(d, now, silent_before, control, usual_need_kwh)
        d.planned_kw = resting_kw(d)
        rest_kw += d.planned_kw
    error_kw = nan if exact else error_kw
    return (
        measured_kw, unmetered_kw, wear_money, error_kw, uncontrolled_kw, rest_kw, unmetered,
        relearned,
    )  # fmt: skip


@helper
def _steer(
    d: Slot, now: float, control: Control, slow: bool, binding: bool, batteries_rest: bool
) -> None:
    low_kw, high_kw = own_bounds_kw(d, binding)
    d.released = d.held = False
    if slow:
        low_kw, high_kw = whole_bounds_kw(d, low_kw, high_kw)
        d.keep_kw = d.min_charge_kw if d.setpoint_kw > 0 and high_kw > 0 else 0.0
        d.needed_kw, d.held = low_kw, must_wait(d, now)
        if d.held:
            low_kw = high_kw = d.setpoint_kw
        else:
            low_kw, high_kw = paced_bounds_kw(d, low_kw, high_kw, now, control)
    d.low_kw, d.high_kw = low_kw, high_kw
    if (batteries_rest or (d.tariff < 0 and not binding)) and not d.vehicle and d.discharge_kw > 0:
        d.high_kw = resting_kw(d)


@helper
def _let_go(
    d: Slot, now: float, silent_before: float, control: Control, usual_need_kwh: float
) -> float:
    """Gives the power that it draws out of our hands.

    A silent device keeps its last setpoint until that expires, so its share is not given to
    another while it may still be drawing it.
    """
    silent, commanded = d.heard_at < silent_before, not isnan(d.setpoint_kw)
    d.held = silent and commanded and now < d.heard_at + control.setpoint_ttl_s
    d.released, d.capped_kw = not d.held, nan
    d.low_kw = d.high_kw = d.setpoint_kw if d.held else 0.0
    if d.held:
        return 0.0
    power_kw = assumed_kw(d, now, silent_before, control, usual_need_kwh)
    # One just released, or never heard, must be taken to be at its safe power.
    d.reserved_kw = d.safe_kw if commanded or isinf(d.heard_at) else power_kw
    return power_kw


@kernel
def rest(
    slots: Rows[Slot],
    control_row: Rows[Control],
    now: float,
    silent_before: float,
    usual_need_kwh: float,
) -> tuple[float, float]:
    """Put each plan at rest again. Gives their sum, and the load that is only assumed."""
    control = control_row[0]
    rest_kw = load_kw = 0.0
    for d in slots:
        d.planned_kw = resting_kw(d)
        rest_kw += d.planned_kw
        if d.used and not metered(d, silent_before):
            load_kw += max(
                d.low_kw or assumed_kw(d, now, silent_before, control, usual_need_kwh), 0
            )
    return rest_kw, load_kw


@kernel
def commit(
    slots: Rows[Slot],
    past: Floats3,
    control_row: Rows[Control],
    now: float,
    slow: bool,
    setpoint_kw: Floats,
) -> float:
    """Make the plans the setpoints, and give their sum."""
    control = control_row[0]
    total_kw, span = 0.0, span_of(now, control)
    for slot in range(len(slots)):
        d = slots[slot]
        total_kw += d.planned_kw
        kw = d.capped_kw if d.released else d.planned_kw
        same = isnan(d.setpoint_kw) if isnan(kw) else abs(kw - d.setpoint_kw) <= SAME_KW * slow
        if slow:
            note_setpoint(d, kw, not same, now)
        if not same:
            remember(d, past, slot, span)
            d.setpoint_kw = kw
        setpoint_kw[slot] = kw = command_kw(d, d.setpoint_kw)
        if same and d.import_limit >= 0 and abs(kw - d.sent_kw) > SAME_KW:
            d.rescaled_at = now
        d.sent_kw = kw
    return total_kw


@kernel
def range_kw(
    slots: Rows[Slot],
    limits: Rows[Limit],
    queue: Ints,
    control_row: Rows[Control],
    now: float,
    silent_before: float,
    usual_need_kwh: float,
    draw: float,
    slow: bool,
    slowest_s: float,
    ranges_kw: Floats2,
) -> tuple[float, float]:
    """The least and the most that the fleet could draw, once each could be written to."""
    control = control_row[0]
    least_kw = most_kw = 0.0
    for slot in range(len(slots)):
        d = slots[slot]
        if following(d, now, silent_before):
            low_kw, high_kw = own_bounds_kw(d, True)
            if slow:
                low_kw, high_kw = whole_bounds_kw(d, low_kw, high_kw)
                low_kw, high_kw = paced_bounds_kw(d, low_kw, high_kw, now, control)
            high_kw *= draw if d.vehicle else 1.0
            if now - d.lagged_at <= LAGGING_S:
                high_kw = min(high_kw, d.power_kw)
            if d.min_interval_s > slowest_s:
                low_kw = high_kw = d.power_kw
            low_kw = min(low_kw, high_kw)
        else:
            low_kw = high_kw = assumed_kw(d, now, silent_before, control, usual_need_kwh)
        ranges_kw[slot, 0], ranges_kw[slot, 1] = low_kw, high_kw
        least_kw, most_kw = least_kw + low_kw, most_kw + high_kw
    for limit in limits:
        low_kw = high_kw = -limit.free_kw
        for slot in queue[limit.first : limit.end]:
            low_kw += max(limit.sign * ranges_kw[slot, 0], 0.0)
            high_kw += max(limit.sign * ranges_kw[slot, 1], 0.0)
        least_kw -= limit.sign * max(low_kw, 0.0)
        most_kw -= limit.sign * max(high_kw, 0.0)
    return least_kw, most_kw
