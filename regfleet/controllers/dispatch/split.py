"""Sharing a target among devices.

Every device starts at rest, so none discharges while another charges by choice. From there the
fleet keeps running chargers going, raises them, and only then starts others, each in merit order;
or it discharges in merit order. Those that wait for cheaper energy come last, and only for a
target that is binding. Each of those steps is a rung.
"""

from regfleet.controllers.dispatch.bounds import SAME_KW
from regfleet.controllers.dispatch.merit import TIERS
from regfleet.controllers.dispatch.slot import Slot
from regfleet.models.arrays import Floats
from regfleet.models.compiled import clip, helper, kernel
from regfleet.models.fleet.ratings import whole_kw
from regfleet.models.records import Rows

_KEPT, _RUNNING, _ALL, _WAITING, _STEPLESS = range(5)


@helper
def resting_kw(d: Slot) -> float:
    """The power nearest to zero."""
    return max(min(d.high_kw, 0.0), d.low_kw)


@kernel
def split(
    slots: Rows[Slot], amount_kw: float, stepped: bool, tier_kw: Floats, last_resort: bool
) -> float:
    """Move `planned_kw` by `amount_kw` in all. Returns the part that lay outside every bound.

    In a `stepped` fleet the plans are whole steps, and stepless devices take the remainder.
    """
    beyond_kw = amount_kw
    last = _WAITING if last_resort and amount_kw >= 0 else _ALL
    rung = _KEPT if stepped and amount_kw >= 0 else _ALL
    while rung <= _STEPLESS:
        moved_kw, met = _move(slots, rung, amount_kw, stepped, tier_kw)
        amount_kw -= moved_kw
        if rung < _STEPLESS:
            beyond_kw = 0.0 if met else amount_kw
        if (rung >= last and not met) or (met and not (stepped and abs(amount_kw) > SAME_KW)):
            break
        rung = max(rung + 1, _STEPLESS) if met else rung + 1
    return beyond_kw


@helper
def _move(
    slots: Rows[Slot], rung: int, amount_kw: float, stepped: bool, tier_kw: Floats
) -> tuple[float, bool]:
    """Toward a rung. Gives the power that was moved, and whether the rung had room for all.

    Whole tiers move first, which needs no sort. The last tier shares what is left in proportion;
    or, if `stepped`, in turn, so that only one device falls between steps and is rounded.
    """
    up = amount_kw >= 0
    for tier in range(TIERS):
        tier_kw[tier] = 0
    for d in slots:
        if not d.released:
            tier = d.charge_tier if up else d.discharge_tier
            tier_kw[tier] += abs(_rung_kw(d, rung, up) - d.planned_kw)
    last, left_kw = 0, abs(amount_kw)
    while last < TIERS and tier_kw[last] < left_kw:
        last, left_kw = last + 1, left_kw - tier_kw[last]
    share = left_kw / tier_kw[last] if last < TIERS and left_kw > 0 else 0.0
    moved_kw = 0.0
    for d in slots:
        tier = d.charge_tier if up else d.discharge_tier
        if d.released or tier > last:
            continue
        to_kw = _rung_kw(d, rung, up)
        if tier == last and stepped:
            step_kw = clip(to_kw - d.planned_kw, -left_kw, left_kw)
            left_kw -= abs(step_kw)
            to_kw = whole_kw(d.planned_kw + step_kw, d.min_charge_kw, d.step_kw)
        elif tier == last:
            to_kw = d.planned_kw + share * (to_kw - d.planned_kw)
        moved_kw += to_kw - d.planned_kw
        d.planned_kw = to_kw
    return moved_kw, last < TIERS


@helper
def _rung_kw(d: Slot, rung: int, up: bool) -> float:
    if up and d.waits and rung != _WAITING:
        return d.planned_kw
    if rung == _KEPT:
        return max(min(d.keep_kw, d.high_kw), d.planned_kw)
    if rung == _RUNNING and d.min_charge_kw > 0 and d.planned_kw <= 0 and not d.pressed:
        return d.planned_kw
    if rung == _STEPLESS and d.min_charge_kw + d.step_kw > 0:
        return d.planned_kw
    return d.high_kw if up else d.low_kw
