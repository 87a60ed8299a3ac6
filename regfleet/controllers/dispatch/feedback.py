"""Closing the loop on measured power.

A device is in error only by its distance from every setpoint that it was lately given. Commands
still on their way therefore cause no correction, and delay cannot make the loop oscillate. What is
left is lasting error, which the other devices are asked to make up.

`past[slot, place]` holds the setpoints that were replaced in one span of time: the span's number,
the least and the most.
"""

from math import inf, isnan

from regfleet.controllers.dispatch.slot import Slot, bench
from regfleet.controllers.settings import Control
from regfleet.models.compiled import Floats3, clip, helper

SPANS = 6  # in `settle_s`
_SMOOTHING_S = 4.0  # longer sends fewer commands for noise, and corrects later
# Wider benches fewer weak but honest devices, and keeps a wrong one in the offers for longer.
_NOISE_KW = 0.2
_TOLERATED_SHARE = 0.3
# Of the fleet's rating. More makes up for more failing devices, and lets lying meters do more harm.
_MOST_CORRECTED_SHARE = 0.3
_EDGE_SHARE = 0.15  # of its range, where a battery may taper or stop


@helper
def span_of(ts: float, control: Control) -> int:
    return int(max(ts, 0.0) * SPANS / control.settle_s)


@helper
def remember(d: Slot, past: Floats3, slot: int, span: int) -> None:
    """Its setpoint is about to be replaced."""
    place, kw = span % SPANS, d.setpoint_kw
    if isnan(kw):
        d.resumed_in = span
    elif past[slot, place, 0] == span:
        past[slot, place, 1] = min(past[slot, place, 1], kw)
        past[slot, place, 2] = max(past[slot, place, 2], kw)
    else:
        past[slot, place, 0], past[slot, place, 1], past[slot, place, 2] = span, kw, kw
    d.replaced_in = span


@helper
def asked_range_kw(d: Slot, past: Floats3, slot: int, last_span: int) -> tuple[float, float]:
    """The setpoints that it may be answering. One lately released may be doing anything."""
    since, least_kw, most_kw = last_span - SPANS, d.setpoint_kw, d.setpoint_kw
    if isnan(d.setpoint_kw) or d.resumed_in > since:
        return -inf, inf
    if d.replaced_in > since:
        for place in range(SPANS):
            if past[slot, place, 0] > since:
                least_kw = min(least_kw, past[slot, place, 1])
                most_kw = max(most_kw, past[slot, place, 2])
    return least_kw, most_kw


@helper
def judge(d: Slot, asked_kw: float, now: float, elapsed_s: float, control: Control) -> None:
    """Gather evidence against a device that does not follow, and bench it once there is enough."""
    error_kw, counted_s = d.power_kw - asked_kw, min(elapsed_s, control.settle_s)
    # A slow device may still be waiting for its turn to be written to.
    if far_off(error_kw, asked_kw) and now - d.changed_at >= d.min_interval_s + control.settle_s:
        if error_kw < 0 < asked_kw:
            d.lagged_at = now
        if not at_an_edge(d, error_kw, asked_kw):
            d.wrong_s += counted_s
            if d.wrong_s >= control.bench_after_s:
                bench(d, now, control)
            return
    d.wrong_s = max(d.wrong_s - counted_s / 4, 0.0)


@helper
def correction_kw(before_kw: float, error_kw: float, rated_kw: float, elapsed_s: float) -> float:
    most_kw, gain = _MOST_CORRECTED_SHARE * rated_kw, elapsed_s / (elapsed_s + _SMOOTHING_S)
    return before_kw + gain * (clip(error_kw, -most_kw, most_kw) - before_kw)


@helper
def far_off(error_kw: float, asked_kw: float) -> bool:
    return abs(error_kw) > _NOISE_KW + _TOLERATED_SHARE * abs(asked_kw)


@helper
def at_an_edge(d: Slot, error_kw: float, asked_kw: float) -> bool:
    """A nearly full battery that takes less, or a nearly empty one that gives less, is healthy.

    Going the other way is no taper, though a nearly empty vehicle may charge of its own accord.
    """
    edge_kwh = _EDGE_SHARE * d.ceiling_kwh
    if error_kw < 0 < asked_kw:
        return d.energy_kwh > d.ceiling_kwh - edge_kwh and d.power_kw > -_NOISE_KW
    empty = d.energy_kwh < d.floor_kwh + edge_kwh / 3
    return asked_kw < 0 < error_kw and empty and (d.power_kw < _NOISE_KW or d.vehicle)
