"""The paper's hour-ahead offer: a second-order cone program."""

from collections.abc import Callable

import cvxpy as cp
import numpy as np

from regfleet.controllers.bidding.forecast import Forecast, Plan
from regfleet.controllers.bidding.monte_carlo import committed_runs
from regfleet.controllers.bidding.strategies.convex import Solver
from regfleet.controllers.bidding.strategies.paper.cones import excesses
from regfleet.controllers.bidding.strategies.paper.two_stage import Scenarios, TwoStage
from regfleet.controllers.bidding.strategies.paper.uncertainty import Margins, Uncertainty, estimate
from regfleet.controllers.bidding.strategies.program import TOLERANCE

# For the later blocks, which only keep this one from being short-sighted. More slows each bid.
_SCENARIOS = 6


def plan(forecast: Forecast, margins: Callable[[Forecast, Uncertainty], list[Margins]]) -> Plan:
    """P5 on a receding horizon: equation 11, subject to 12 to 15, 37 and 38."""
    start_kwh, _ = committed_runs(forecast)
    model = TwoStage(forecast, Scenarios.draw(forecast, _SCENARIOS, start_kwh), firm_first=True)
    first = model.baseline[0], model.up[0, 0], model.down[0, 0]
    cases = margins(forecast, estimate(forecast, start_kwh))
    excess = cp.hstack([e for u, *factors in cases for e in excesses(u, first, *factors)])
    breach = cp.Variable(excess.shape, nonneg=True)
    constraints = [*model.constraints, excess <= breach]

    # Equations 13 and 14: leaving the schedule costs either way, whatever the price's sign.
    schedule_kw = forecast.request.schedule_kw - forecast.fixed_kw(forecast.edges)
    scheduled = ~np.isnan(schedule_kw) & (not forecast.billed)  # a tariff has no schedule
    moved = cp.abs(model.baseline - np.nan_to_num(schedule_kw) / forecast.unit_kw)
    profit = (
        model.profit
        - (np.abs(forecast.bill.real_time_per_kwh) * forecast.hours * scheduled) @ moved
        - forecast.bill(model.baseline, model.baseline, forecast.hours * ~scheduled)
        - forecast.breach_per_kwh * len(forecast.hours) * cp.sum(breach)
    )
    solver = Solver(forecast.bidding.time_limit_s)
    solver.maximise(profit, constraints, cp.CLARABEL)
    if model.overlap().any():  # Clarabel has no integers, so each net direction is kept
        fixed = model.one_way(np.ones(model.overlap().shape, dtype=bool), model.charges())
        solver.maximise(profit, constraints + fixed, cp.CLARABEL)

    up, down = model.up.value.mean(axis=0), model.down.value.mean(axis=0)
    if excess.value.max() > 10 * TOLERANCE:
        up[0] = down[0] = 0  # no offer meets the constraints, so none is made
    return Plan(*(forecast.unit_kw * x for x in (model.baseline.value, up, down)))
