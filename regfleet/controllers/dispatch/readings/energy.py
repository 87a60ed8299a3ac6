"""Stored or delivered energy, against the power that was measured meanwhile.

Their difference adds up in a gap. What efficiency and standby losses can explain is forgiven, and
the rest counts against the device. Of the two figures the lower is believed, since that keeps both
a floor and a driver safe.
"""

from math import isnan

from regfleet.controllers.dispatch.slot import Slot
from regfleet.models.arrays import HOUR_S
from regfleet.models.compiled import clip, given, helper
from regfleet.models.fleet.devices import Listed

LONGEST_STEP_S = 30.0  # between readings; over a longer one the power is unknown
_USUAL_CAPACITY_KWH = 40.0  # the scale for a device that does not give its own
# Of the capacity. Less doubts a state of charge that comes in coarse steps or only now and then.
_DOUBTED_SHARE = 0.1
_IGNORED_SHARE = 0.01  # of the capacity: one step of a usual state of charge
_FULL_SHARE = 0.97
_LOSS_SHARE = 0.3  # of the energy moved
_STANDBY_SHARE_PER_H = 0.02
_OVERDRAW = 1.25  # times its rating, at which a device may really run
_JUMP_KWH = 0.3  # beyond that, which a counter can gain before its stay is listed


@helper
def begin_tally(d: Slot, shown_kwh: float, counter: bool, arrival: float) -> None:
    """A counter starts a stay at zero. A state of charge starts wherever it is first seen."""
    d.shown_kwh, d.shown_at, d.counter = 0.0 if counter else shown_kwh, arrival, counter
    d.moved_kwh = d.gap_kwh = d.known_gap_kwh = 0.0


@helper
def tally(
    d: Slot, listed: Listed, now: float, shown_kwh: float, counter: bool, counted_kwh: float
) -> tuple[float, bool]:
    """Gives the correction to `shown_kwh`, and whether to doubt the device. NaN is unknown."""
    change_kwh = given(shown_kwh - d.shown_kwh, 0.0)
    capacity_kwh = given(d.capacity_kwh, _USUAL_CAPACITY_KWH)
    hours, jumped = max(now - d.shown_at, 0.0) * (1 / HOUR_S), False
    if abs(change_kwh) > _JUMP_KWH:
        rating_kw = listed.max_charge_kw if change_kwh > 0 else listed.max_discharge_kw
        jumped = abs(change_kwh) > _OVERDRAW * rating_kw * hours + _JUMP_KWH
    credible_kwh = 0.0 if jumped else change_kwh
    if isnan(counted_kwh):
        counted_kwh = credible_kwh
    elif not counter and shown_kwh >= _FULL_SHARE * capacity_kwh and counted_kwh > 0:
        counted_kwh = max(credible_kwh, 0.0)  # a full vehicle can draw for its heating
    d.moved_kwh += abs(counted_kwh)

    known_kwh = d.known_gap_kwh
    recent_kwh = d.gap_kwh - known_kwh + counted_kwh - change_kwh
    losses_kwh = _LOSS_SHARE * d.moved_kwh
    standby_kwh = _STANDBY_SHARE_PER_H * capacity_kwh * hours if recent_kwh > 0 else 0.0
    forgiven_kwh = min(abs(credible_kwh), losses_kwh + standby_kwh)
    if known_kwh != 0:
        # A reading that comes back to the truth closes the gap that it had opened.
        returns = change_kwh != 0 and recent_kwh * known_kwh < 0 and abs(recent_kwh) > forgiven_kwh
        closed_kwh = min(abs(recent_kwh), abs(known_kwh)) if returns else 0.0
        # A battery stays for years, and so must be able to live an old fault down.
        sound_kwh = max(min(abs(credible_kwh), losses_kwh) - abs(recent_kwh), 0.0)
        known_kwh = _toward_zero(known_kwh, closed_kwh + (0.0 if d.vehicle else sound_kwh))
        forgiven_kwh += closed_kwh
    recent_kwh = _toward_zero(recent_kwh, forgiven_kwh)
    gap_kwh = clip(known_kwh + recent_kwh, -1e6, 1e6 if counter else capacity_kwh)
    limit_kwh = _JUMP_KWH if counter and jumped else _DOUBTED_SHARE * capacity_kwh
    apart = abs(recent_kwh) > limit_kwh and not isnan(shown_kwh)
    d.gap_kwh, d.known_gap_kwh = gap_kwh, gap_kwh if apart else known_kwh

    if change_kwh != 0:
        d.shown_kwh, d.shown_at, d.moved_kwh = shown_kwh, now, 0.0
    lower = gap_kwh < -min(_IGNORED_SHARE * capacity_kwh, limit_kwh)
    return max(gap_kwh, -abs(shown_kwh)) if lower else 0.0, apart


@helper
def _toward_zero(amount: float, by: float) -> float:
    return amount - clip(amount, -by, by)
