"""The four chance constraints of the paper's P5, as second-order cones."""

import cvxpy as cp
import numpy as np

from regfleet.controllers.bidding.strategies.paper.uncertainty import Moments, Normal, Uncertainty
from regfleet.controllers.bidding.strategies.program import Expression

Terms = tuple[Expression, Expression, Expression]  # a block's baseline, up and down


def excesses(
    u: Uncertainty,
    terms: Terms,
    power_factor: float,
    energy_factor: float,
) -> list[Expression]:
    """By how much each constraint is broken: j = 1, 2, then 3 and 4 at each checkpoint.

    These are the left sides of equations 37 and 38, on the linear forms of Proposition 2
    (equations 26 to 29). Each is a mean plus a factor times a deviation, and must not be above 0.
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
