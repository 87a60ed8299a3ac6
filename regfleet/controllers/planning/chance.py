"""The four chance constraints of the paper's P5, as second-order cones."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from regfleet.controllers.planning.program import Expression
from regfleet.models.arrays import Floats

Terms = tuple[Expression, Expression, Expression]  # a block's baseline, up and down


@dataclass(frozen=True, eq=False)
class Moments:
    """Of the signal's up and down parts. The deviation from the baseline is `-parts @ offers`."""

    mean: Floats  # [2]
    root: Floats  # [2, 2], a square root of the covariance

    @classmethod
    def of(cls, up: Floats, down: Floats) -> "Moments":
        parts = np.stack([up.ravel(), -down.ravel()])
        variances, axes = np.linalg.eigh(np.cov(parts, ddof=0))
        return cls(parts.mean(axis=1), np.sqrt(np.maximum(variances, 0))[:, None] * axes.T)


@dataclass(frozen=True)
class Normal:
    mean: float
    deviation: float


@dataclass(frozen=True, eq=False)
class Checkpoint:
    """An instant in the block at which stored energy is checked."""

    hours: float
    signal: Moments  # of the signal's mean up to here
    lower: Normal
    upper: Normal


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """Power limits are at the grid side, both at least 0. Any one unit of power will do."""

    signal: Moments
    charge: Normal
    discharge: Normal
    start: Normal
    checkpoints: list[Checkpoint]
    charge_efficiency: float
    discharge_efficiency: float


def excesses(
    u: Uncertainty,
    terms: Terms,
    power_factor: float,
    energy_factor: float,
) -> list[Expression]:
    """By how much each constraint is broken: j = 1, 2, then 3 and 4 at each checkpoint.

    Each is its mean plus a factor times its standard deviation, and must not be above 0.
    """
    baseline, up, down = terms
    offers = cp.hstack([up, down])
    charging, discharging = u.charge_efficiency, u.discharge_efficiency

    def deviation(signal: Moments, scale: float, *others: Normal) -> Expression:
        other = np.hypot.reduce([limit.deviation for limit in others])
        return cp.norm(cp.hstack([scale * signal.root @ offers, np.array([other])]))

    power = baseline - u.signal.mean @ offers
    result = [
        power - u.charge.mean + power_factor * deviation(u.signal, 1, u.charge),
        -power - u.discharge.mean + power_factor * deviation(u.signal, 1, u.discharge),
    ]
    # Losses are bounded by a line through the signal's two extremes.
    slope = (1 + charging * discharging) / (2 * discharging)
    loss = (1 - charging * discharging) / (2 * discharging) * cp.maximum(up, down)
    for point in u.checkpoints:
        asked = point.signal.mean @ offers
        least = cp.minimum(charging * baseline, baseline / discharging) - slope * asked - loss
        most = charging * (baseline - asked)
        result += [
            point.lower.mean
            - u.start.mean
            - point.hours * least
            + energy_factor * deviation(point.signal, point.hours * slope, u.start, point.lower),
            u.start.mean
            + point.hours * most
            - point.upper.mean
            + energy_factor * deviation(point.signal, point.hours * charging, u.start, point.upper),
        ]
    return result
