"""Sharing a target among devices."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from regfleet.controllers.dispatch.merit import TIERS, Merit
from regfleet.models.arrays import Floats, Ints, in_chunks, rows_of
from regfleet.models.fleet.devices import allowed_kw
from regfleet.models.fleet.ratings import Fleet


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
    if target_kw < power_kw.sum():
        power_kw, beyond_kw = _move(power_kw, [bounds.low_kw], target_kw, merit, stepped)
    else:
        rungs = _rungs_kw(power_kw, bounds, merit, stepped)
        power_kw, beyond_kw = _move(power_kw, rungs, target_kw, merit, stepped)
    if stepped is None or beyond_kw:
        return power_kw, beyond_kw

    stepless = stepped.min_charge_kw + stepped.step_kw == 0
    if np.count_nonzero(stepless) and abs(remainder_kw := target_kw - power_kw.sum()) > 1e-6:
        limit_kw = np.where(
            stepless, bounds.high_kw if remainder_kw > 0 else bounds.low_kw, power_kw
        )
        power_kw, _ = _move(power_kw, [limit_kw], target_kw, merit, stepped)
    return power_kw, 0.0


def _rungs_kw(
    power_kw: Floats, bounds: Bounds, merit: Merit, stepped: Fleet | None
) -> Iterator[Floats]:
    """The powers that the fleet climbs through from rest."""
    if bounds.keep_kw is not None:
        yield (power_kw := np.maximum(np.minimum(bounds.keep_kw, bounds.high_kw), power_kw))
    if stepped is not None:
        starts = (stepped.min_charge_kw > 0) & (power_kw <= 0) & ~merit.pressed
        yield np.where(starts, power_kw, bounds.high_kw)
    yield bounds.high_kw


def _move(
    power_kw: Floats,
    rungs_kw: Iterable[Floats],
    target_kw: float,
    merit: Merit,
    stepped: Fleet | None,
) -> tuple[Floats, float]:
    """Go from `power_kw` through each rung until the target is met. Also gives what is left."""
    left_kw = target_kw - float(power_kw.sum())
    for rung_kw in rungs_kw:
        beyond_kw = target_kw - float(rung_kw.sum())
        if beyond_kw * left_kw <= 0:
            tier = merit.discharge_tier if left_kw < 0 else merit.charge_tier
            _move_part(power_kw, rung_kw, left_kw, tier, stepped)
            return power_kw, 0.0
        power_kw, left_kw = rung_kw, beyond_kw
    return power_kw.copy(), left_kw


def _move_part(
    power_kw: Floats, limit_kw: Floats, amount_kw: float, tier: Ints, stepped: Fleet | None
) -> None:
    """Move `power_kw` toward `limit_kw` by `amount_kw` in all, which must fit.

    Whole tiers move first, which needs no sort. The last tier shares what is left in proportion;
    or, if `stepped`, in turn, so that only one device falls between steps and is rounded.
    """
    tier_kw = np.abs(_room_kw(power_kw, limit_kw, tier).sum(axis=0))
    reach_kw = tier_kw.cumsum()
    moved_kw = min(abs(amount_kw), reach_kw[-1])  # sums in another order differ by a rounding
    last = int(reach_kw.searchsorted(moved_kw))
    left_kw = moved_kw - (reach_kw[last] - tier_kw[last])
    share = np.zeros(TIERS)
    share[:last] = 1
    if stepped is not None:
        rows = rows_of(tier == last)
        from_kw = power_kw[rows]
        taken_kw = in_order(left_kw, np.abs(limit_kw[rows] - from_kw))
        to_kw = from_kw - taken_kw if amount_kw < 0 else from_kw + taken_kw
        power_kw[rows] = allowed_kw(to_kw, stepped.min_charge_kw[rows], stepped.step_kw[rows])
    elif left_kw > 0:
        share[last] = min(left_kw / tier_kw[last], 1)
    _move_by_tier(power_kw, limit_kw, tier, share=share)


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
