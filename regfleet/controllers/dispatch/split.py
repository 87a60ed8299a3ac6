"""Sharing a target among devices."""

from math import copysign
from typing import NamedTuple

import numpy as np

from regfleet.controllers.dispatch.merit import TIERS, Merit
from regfleet.models.arrays import Floats, Ints, in_chunks
from regfleet.models.devices import allowed_kw
from regfleet.models.fleet import Fleet


class Bounds(NamedTuple):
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
    fleet keeps running chargers going, raises them, and only then starts others, each in merit
    order; or it discharges in merit order. Given `stepped`, setpoints are whole steps and stepless
    devices take the remainder.
    """
    power_kw = bounds.resting_kw()
    wanted_kw = target_kw - float(power_kw.sum())
    if wanted_kw < 0:
        beyond_kw = _move(power_kw, bounds.low_kw, wanted_kw, merit.discharge_tier, stepped)
    else:
        beyond_kw = wanted_kw
        if bounds.keep_kw is not None:
            keep_kw = np.minimum(bounds.keep_kw, bounds.high_kw)
            np.maximum(keep_kw, power_kw, out=keep_kw)
            beyond_kw = _move(power_kw, keep_kw, beyond_kw, merit.charge_tier, stepped)
        if beyond_kw > 0 and stepped is not None:
            starts = (stepped.min_charge_kw > 0) & (power_kw <= 0) & ~merit.pressed
            beyond_kw = _move(
                power_kw,
                np.where(starts, power_kw, bounds.high_kw),
                beyond_kw,
                merit.charge_tier,
                stepped,
            )
        if beyond_kw > 0:
            beyond_kw = _move(power_kw, bounds.high_kw, beyond_kw, merit.charge_tier, stepped)
    if stepped is None:
        return power_kw, beyond_kw

    remainder_kw = target_kw - float(power_kw.sum())
    if not beyond_kw and abs(remainder_kw) > 1e-6:
        stepless = stepped.min_charge_kw + stepped.step_kw == 0
        limit_kw, tier = (
            (bounds.high_kw, merit.charge_tier)
            if remainder_kw > 0
            else (bounds.low_kw, merit.discharge_tier)
        )
        _move(power_kw, np.where(stepless, limit_kw, power_kw), remainder_kw, tier, stepped)
    return power_kw, beyond_kw


def _move(
    power_kw: Floats, limit_kw: Floats, amount_kw: float, tier: Ints, stepped: Fleet | None
) -> float:
    """Move `power_kw` toward `limit_kw` by `amount_kw` in all, and return what did not fit.

    Whole tiers move first, which needs no sort. The last tier shares what is left in proportion;
    or, if `stepped`, in turn, so that only one device falls between steps and is rounded.
    """
    tier_kw = np.abs(_room_kw(power_kw, limit_kw, tier).sum(axis=0))
    reach_kw = tier_kw.cumsum()
    last = int(reach_kw.searchsorted(abs(amount_kw)))
    if last == TIERS:
        power_kw[:] = limit_kw
        return amount_kw - copysign(reach_kw[-1], amount_kw)
    left_kw = abs(amount_kw) - (reach_kw[last] - tier_kw[last])
    share = np.zeros(TIERS)
    share[:last] = 1
    if stepped is not None:
        rows = np.flatnonzero(tier == last)
        taken_kw = in_order(left_kw, np.abs(limit_kw[rows] - power_kw[rows]))
        moved_kw = power_kw[rows] + np.copysign(taken_kw, amount_kw)
        power_kw[rows] = allowed_kw(moved_kw, stepped.min_charge_kw[rows], stepped.step_kw[rows])
    elif left_kw > 0:
        share[last] = min(left_kw / tier_kw[last], 1)
    _move_by_tier(power_kw, limit_kw, tier, share=share)
    return 0.0


@in_chunks
def _room_kw(power_kw: Floats, limit_kw: Floats, tier: Ints) -> Floats:
    """[chunk, tier]"""
    return np.asarray(np.bincount(tier, limit_kw - power_kw, TIERS)[None], dtype=float)


@in_chunks
def _move_by_tier(power_kw: Floats, limit_kw: Floats, tier: Ints, *, share: Floats) -> None:
    step_kw = limit_kw - power_kw
    step_kw *= share.take(tier)
    power_kw += step_kw


def in_order(budget_kw: Floats | float, wanted_kw: Floats) -> Floats:
    """What each gets when all are served in order from one budget."""
    left_kw: Floats = budget_kw - (wanted_kw.cumsum() - wanted_kw)
    return np.minimum(np.maximum(left_kw, 0), wanted_kw)
