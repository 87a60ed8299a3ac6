"""Sharing a target among devices.

Every device starts at rest, so none discharges while another charges by choice. From there the
fleet keeps running chargers going, raises them, and only then starts others, each in merit order;
or it discharges in merit order. Those that wait for cheaper energy come last, and only for a
target that is binding. Each of those steps is a rung.
"""

from collections.abc import Iterable

import numpy as np

from regfleet.controllers.dispatch.bounds import SAME_KW
from regfleet.controllers.dispatch.merit import TIERS
from regfleet.controllers.dispatch.slot import Slot
from regfleet.models.arrays import Ints
from regfleet.models.compiled import clip, helper, kernel
from regfleet.models.fleet.ratings import whole_kw
from regfleet.models.records import Rows

_KEPT, _RUNNING, _ALL, _WAITING = range(4)


@helper
def resting_kw(d: Slot) -> float:
    """The power nearest to zero."""
    return max(min(d.high_kw, 0.0), d.low_kw)


@kernel
def split(slots: Rows[Slot], amount_kw: float, stepped: bool, last_resort: bool) -> float:
    """Move `planned_kw` by `amount_kw` in all. Returns the part that lay outside every bound.

    In a `stepped` fleet the plans are whole steps, and stepless devices take the remainder.
    """
    lowest = _KEPT if stepped and amount_kw >= 0 else _ALL
    highest = _WAITING if last_resort and amount_kw >= 0 else _ALL
    rows, stepless = range(len(slots)), np.empty(len(slots), np.int64)
    left_kw, met, count = _move(slots, rows, lowest, highest, amount_kw, stepped, stepless)
    if met and stepped and abs(left_kw) > SAME_KW:
        _move(slots, stepless[:count], _ALL, _ALL, left_kw, stepped, stepless)
    return 0.0 if met else left_kw


@helper
def _move(
    slots: Rows[Slot],
    rows: Iterable[int],
    lowest: int,
    highest: int,
    amount_kw: float,
    stepped: bool,
    stepless: Ints,
) -> tuple[float, bool, int]:
    """Up some rungs. Gives the power left to move, whether they had room, and how many `stepless`.

    Whole tiers move first, which needs no sort. The last tier shares what is left in proportion;
    or, if `stepped`, in turn, so that only one device falls between steps and is rounded.
    The rungs share two passes, since a large fleet's time goes on fetching its rows.
    """
    up, room_kw, count = amount_kw >= 0, np.zeros((highest + 1 - lowest) * TIERS), 0
    for row in rows:
        d = slots[row]
        if d.released:
            continue
        if stepped and d.min_charge_kw + d.step_kw == 0:
            stepless[count] = row
            count += 1
        tier, kw = d.charge_tier if up else d.discharge_tier, d.planned_kw
        for rung in range(lowest, highest + 1):
            to_kw = _rung_kw(d, kw, rung, up)
            room_kw[(rung - lowest) * TIERS + tier] += abs(to_kw - kw)
            kw = to_kw
    last, left_kw = 0, abs(amount_kw)
    while last < len(room_kw) and room_kw[last] < left_kw:
        last, left_kw = last + 1, left_kw - room_kw[last]
    met = last < len(room_kw)
    share = left_kw / room_kw[last] if met and left_kw > 0 else 0.0
    moved_kw = 0.0
    for row in rows:
        d = slots[row]
        tier = d.charge_tier if up else d.discharge_tier
        for rung in range(lowest, highest + 1):
            place = (rung - lowest) * TIERS + tier
            if place > last or d.released:
                break
            to_kw = _rung_kw(d, d.planned_kw, rung, up)
            if place == last and stepped:
                step_kw = clip(to_kw - d.planned_kw, -left_kw, left_kw)
                left_kw -= abs(step_kw)
                to_kw = whole_kw(d.planned_kw + step_kw, d.min_charge_kw, d.step_kw)
            elif place == last:
                to_kw = d.planned_kw + share * (to_kw - d.planned_kw)
            moved_kw += to_kw - d.planned_kw
            d.planned_kw = to_kw
    return amount_kw - moved_kw, met, count


@helper
def _rung_kw(d: Slot, from_kw: float, rung: int, up: bool) -> float:
    if up and d.waits and rung != _WAITING:
        return from_kw
    if rung == _KEPT:
        return max(min(d.keep_kw, d.high_kw), from_kw)
    if rung == _RUNNING and d.min_charge_kw > 0 and from_kw <= 0 and not d.pressed:
        return from_kw
    return d.high_kw if up else d.low_kw
