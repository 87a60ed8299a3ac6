"""Sharing a target among devices."""

from dataclasses import dataclass

import numpy as np

from regfleet.controllers.dispatch.merit import TIERS, Merit
from regfleet.models.arrays import Floats, Ints
from regfleet.models.devices import allowed_kw
from regfleet.models.fleet import Fleet


@dataclass(eq=False)
class Bounds:
    low_kw: Floats
    high_kw: Floats
    keep_kw: Floats | None = None  # the least that keeps a running charger from pausing

    def resting_kw(self) -> Floats:
        """The power nearest to zero."""
        rest_kw = np.minimum(self.high_kw, 0)
        return np.maximum(rest_kw, self.low_kw, out=rest_kw)


def split(
    target_kw: float, bounds: Bounds, merit: Merit, stepped: Fleet | None = None
) -> tuple[Floats, float]:
    """Setpoints within `bounds`, and the part of the target that lay outside them all.

    Every device starts at rest, so none discharges while another charges by choice. From there the
    fleet first keeps running chargers going, then charges in merit order; or it discharges in merit
    order. Given `stepped`, setpoints are whole steps and stepless devices take the remainder.
    """
    power_kw = bounds.resting_kw()
    wanted_kw = target_kw - float(power_kw.sum())
    in_turn = stepped is not None
    if wanted_kw < 0:
        beyond_kw = _move(power_kw, bounds.low_kw, wanted_kw, merit.discharge_tier, in_turn)
    else:
        beyond_kw = wanted_kw
        if bounds.keep_kw is not None:
            keep_kw = np.clip(bounds.keep_kw, power_kw, bounds.high_kw)
            beyond_kw = _move(power_kw, keep_kw, beyond_kw, merit.charge_tier, in_turn)
        if beyond_kw > 0:
            beyond_kw = _move(power_kw, bounds.high_kw, beyond_kw, merit.charge_tier, in_turn)
    if stepped is None:
        return power_kw, beyond_kw

    power_kw = allowed_kw(power_kw, stepped.min_charge_kw, stepped.step_kw)
    remainder_kw = target_kw - float(power_kw.sum())
    if not beyond_kw and abs(remainder_kw) > 1e-6:
        stepless = stepped.min_charge_kw + stepped.step_kw == 0
        limit_kw, tier = (
            (bounds.high_kw, merit.charge_tier)
            if remainder_kw > 0
            else (bounds.low_kw, merit.discharge_tier)
        )
        _move(power_kw, np.where(stepless, limit_kw, power_kw), remainder_kw, tier, in_turn)
    return power_kw, beyond_kw


def _move(power_kw: Floats, limit_kw: Floats, amount_kw: float, tier: Ints, in_turn: bool) -> float:
    """Move `power_kw` toward `limit_kw` by `amount_kw` in all, and return what did not fit.

    Whole tiers move first, which needs no sort. The last tier shares what is left in proportion,
    or `in_turn`, so that only one device is left between steps.
    """
    room_kw = limit_kw - power_kw
    tier_kw = np.abs(np.bincount(tier, room_kw, TIERS))
    reach_kw = tier_kw.cumsum()
    last = int(reach_kw.searchsorted(abs(amount_kw)))
    if last == TIERS:
        power_kw[:] = limit_kw
        return amount_kw - float(np.copysign(reach_kw[-1], amount_kw))
    left_kw = abs(amount_kw) - (reach_kw[last] - tier_kw[last])
    share = np.zeros(TIERS)
    share[:last] = 1
    if in_turn:
        rows = np.flatnonzero(tier == last)
        taken_kw = in_order(left_kw, np.abs(room_kw[rows]))
        power_kw[rows] += np.copysign(taken_kw, amount_kw)
    elif left_kw > 0:
        share[last] = min(left_kw / tier_kw[last], 1)
    room_kw *= share.take(tier)
    power_kw += room_kw
    return 0.0


def in_order(budget_kw: Floats | float, wanted_kw: Floats) -> Floats:
    """What each gets when all are served in order from one budget."""
    left_kw: Floats = budget_kw - (wanted_kw.cumsum() - wanted_kw)
    return np.minimum(np.maximum(left_kw, 0), wanted_kw)
