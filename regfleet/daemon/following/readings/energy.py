"""Stored or delivered energy, against the power that was measured meanwhile.

Their difference adds up in a gap. What efficiency and standby losses can explain is forgiven, and
the rest counts against the device. Of the two figures the lower is believed, since that keeps both
a floor and a driver safe.
"""

from dataclasses import dataclass

import numpy as np

from regfleet.models.arrays import HOUR_S, Bools, Columns, Floats

# Of the capacity. Less doubts a state of charge that comes in coarse steps or only now and then.
_DOUBTED_SHARE = 0.1
_IGNORED_SHARE = 0.01  # of the capacity: one step of a usual state of charge
_FULL_SHARE = 0.97
_LOSS_SHARE = 0.3  # of the energy moved
_STANDBY_SHARE_PER_H = 0.02
_OVERDRAW = 1.25  # times its rating, at which a device may really run
_JUMP_KWH = 0.3  # beyond that, which a counter can gain before its stay is listed
_LONGEST_STEP_S = 30.0  # between readings; over a longer one the power is unknown


@dataclass(eq=False)
class Tally(Columns):
    """NaN until the first reading."""

    shown_kwh: Floats  # the last stored or delivered energy
    shown_at: Floats  # since when it has shown that
    counter: Floats  # 1 where it is delivered energy
    moved_kwh: Floats  # either way, since `shown_at`
    gap_kwh: Floats  # counted less shown
    known_gap_kwh: Floats  # the part that has already raised a doubt


@dataclass(eq=False)
class Step(Columns):
    """From each device's last reading to this one."""

    now: Floats
    seconds: Floats  # NaN at the first
    shown_kwh: Floats
    counter: Bools
    counted_kwh: Floats  # NaN where the meter is not believed
    arrival: Floats
    capacity_kwh: Floats
    charge_kw: Floats
    discharge_kw: Floats
    vehicle: Bools


def compare(tally: Tally, step: Step) -> tuple[Floats, Floats, Bools]:
    """Updates `tally`. Returns the change shown, the correction to it, and whom to doubt."""
    # A counter starts a stay at zero. A state of charge starts wherever it is first seen.
    new = ~np.isnan(step.shown_kwh) & (tally.counter != step.counter)
    if new.any():
        tally.shown_kwh[new] = (step.shown_kwh * ~step.counter)[new]
        tally.shown_at[new], tally.counter[new] = step.arrival[new], step.counter[new]
        tally.moved_kwh[new] = tally.gap_kwh[new] = tally.known_gap_kwh[new] = 0
    change_kwh = step.shown_kwh - tally.shown_kwh
    shown_kwh = np.nan_to_num(change_kwh)
    hours = np.maximum(step.now - tally.shown_at, 0) / HOUR_S
    rating_kw = np.where(shown_kwh > 0, step.charge_kw, step.discharge_kw)
    jumped = np.abs(shown_kwh) > _OVERDRAW * rating_kw * hours + _JUMP_KWH
    watched = ~new & (step.seconds <= _LONGEST_STEP_S) & ~np.isnan(step.counted_kwh)
    counted_kwh = np.where(watched, step.counted_kwh, shown_kwh * ~jumped)
    # A full vehicle can draw for its heating, so what it shows is all that it has stored.
    full = watched & ~step.counter & (step.shown_kwh >= _FULL_SHARE * step.capacity_kwh)
    counted_kwh = np.where(full & (counted_kwh > 0), shown_kwh.clip(0) * ~jumped, counted_kwh)
    tally.moved_kwh += np.abs(counted_kwh)

    known_kwh = tally.known_gap_kwh
    recent_kwh = tally.gap_kwh - known_kwh + counted_kwh - shown_kwh
    shown_size_kwh, losses_kwh = np.abs(shown_kwh) * ~jumped, _LOSS_SHARE * tally.moved_kwh
    standby_kwh = _STANDBY_SHARE_PER_H * step.capacity_kwh * hours * (recent_kwh > 0)
    forgiven_kwh = np.minimum(shown_size_kwh, losses_kwh + standby_kwh)
    # A reading that comes back to the truth closes the gap that it had opened.
    returns = (shown_kwh != 0) & (recent_kwh * known_kwh < 0) & (np.abs(recent_kwh) > forgiven_kwh)
    closed_kwh = np.minimum(np.abs(recent_kwh), np.abs(known_kwh)) * returns
    # A battery stays for years, and so must be able to live an old fault down.
    sound_kwh = np.maximum(np.minimum(shown_size_kwh, losses_kwh) - np.abs(recent_kwh), 0)
    recent_kwh = _toward_zero(recent_kwh, closed_kwh + forgiven_kwh)
    known_kwh = _toward_zero(known_kwh, closed_kwh + sound_kwh * ~step.vehicle)
    gap_kwh = np.clip(known_kwh + recent_kwh, -1e6, np.where(step.counter, 1e6, step.capacity_kwh))
    limit_kwh = np.where(step.counter & jumped, _JUMP_KWH, _DOUBTED_SHARE * step.capacity_kwh)
    apart = (np.abs(recent_kwh) > limit_kwh) & ~np.isnan(change_kwh)
    tally.gap_kwh, tally.known_gap_kwh = gap_kwh, np.where(apart, gap_kwh, known_kwh)

    changed = shown_kwh != 0
    tally.shown_kwh[changed], tally.shown_at[changed] = step.shown_kwh[changed], step.now[changed]
    tally.moved_kwh[changed] = 0
    lower = gap_kwh < -np.minimum(_IGNORED_SHARE * step.capacity_kwh, limit_kwh)
    correction_kwh = np.where(lower, np.maximum(gap_kwh, -np.abs(step.shown_kwh)), 0)
    return np.where(new, np.nan, change_kwh), correction_kwh, apart


def _toward_zero(amount: Floats, by: Floats) -> Floats:
    return amount - np.clip(amount, -by, by)
