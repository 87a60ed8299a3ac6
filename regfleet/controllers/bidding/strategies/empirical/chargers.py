"""The program's terms for fleets whose ratings promise too much. Each adds to `constraints`."""

import cvxpy as cp
import numpy as np

from regfleet.controllers.bidding.capability import CASE_WEIGHTS
from regfleet.controllers.bidding.forecast import Forecast
from regfleet.controllers.bidding.strategies.program import Expression, excess
from regfleet.models.arrays import HOUR_S, Floats

# Of the signal, which a run must outlast for half the chargers to be caught by the next trough.
# More offers more, and misses more of the troughs.
_HELD_CYCLES = 3.0
_MILES_A_CYCLE = 4.0

Constraints = list[Expression]


def held_on(
    forecast: Forecast, highest: Expression, low: Floats, high: Floats, constraints: Constraints
) -> tuple[Expression, Expression]:
    """What chargers that may not pause still draw in a trough, and the range lost to them.

    A peak of the signal starts them, and each must then run for `min_run_s` at its minimum or more.
    """
    request, pausing = forecast.request, forecast.request.connected.pausing
    if not pausing.charge_share:
        return np.zeros(len(low)), np.zeros(len(low))
    cycle_s = _MILES_A_CYCLE * HOUR_S / max(request.history.mileage_per_hour(), 1)
    run_s = request.settings.control.min_run_s
    unpaused = np.maximum(low, 0) + (1 - pausing.charge_share) * high
    held = run_s / (run_s + _HELD_CYCLES * cycle_s) * excess(highest - unpaused, constraints)
    firming = (np.arange(len(low)) == 0) * (forecast.firm and forecast.regulates)
    stuck = pausing.stuck_kw / forecast.unit_kw * firming
    return pausing.minimum_share * held, (
        pausing.minimum_share + pausing.discharge_share
    ) * held + stuck


def broken_off(forecast: Forecast, baseline: Expression, constraints: Constraints) -> Expression:
    """By how much the plan falls from block to block, which leaves begun charges waiting."""
    request = forecast.request
    if not request.connected.pausing.idle_kw:
        return 0
    before_kw = request.committed[-1].baseline_kw if request.committed else 0.0
    path = cp.hstack([np.array([before_kw / forecast.unit_kw]), baseline])
    return cp.sum(excess(path[:-1] - path[1:], constraints))


def whole_steps(
    forecast: Forecast, up: Expression, down: Expression, constraints: Constraints
) -> Expression:
    """Make the first block's offer tradable. Returns whether it sells anything, as 1 or 0."""
    market, unit_kw, sells = forecast.market, forecast.unit_kw, cp.Variable(boolean=True)
    offers = [(up[0], forecast.most_up_kw[0]), (down[0], forecast.most_down_kw[0])]
    for offer, most_kw in offers[: 1 if market.symmetric else 2]:
        constraints.append(offer <= sells * most_kw / unit_kw)
        if market.step_kw:
            constraints.append(offer == cp.Variable(integer=True) * market.step_kw / unit_kw)
        if market.symmetric:
            constraints.append(offer >= sells * market.minimum_kw / unit_kw)
    return sells


def first_missed(
    forecast: Forecast,
    target: Expression,
    lost_range: Expression,
    sells: Expression,
    constraints: Constraints,
) -> Expression:
    """[level]: the first block's error, over the limits that it may turn out to have."""
    cases = forecast.capability.cases()
    low, high = (np.tile(kw / forecast.unit_kw, (target.size, 1)) for kw in cases)
    asked = cp.reshape(target, (target.size, 1), order="C") @ np.ones((1, len(CASE_WEIGHTS)))
    unscored = (1 - sells) * float(np.ptp([low, high]))
    over = excess(asked - high - unscored, constraints)
    under = excess(low + lost_range - asked - unscored, constraints)
    return (over + under) @ CASE_WEIGHTS
