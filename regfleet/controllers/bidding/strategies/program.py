"""What every program shares: its decisions, and a solver call that is not trusted.

Inside a program, power is in units of the fleet's largest rating, so that its numbers are near 1
whatever the size of the fleet.
"""

import warnings
from typing import Any

import cvxpy as cp
import numpy as np

from regfleet.controllers.bidding.forecast import Forecast
from regfleet.errors import SolveError
from regfleet.models.arrays import Floats

Expression = Any  # cvxpy's own types are too loose to check against
TOLERANCE = 1e-4


class Solver:
    """Solves within one budget of solver time."""

    def __init__(self, time_limit_s: float) -> None:
        self._left_s = time_limit_s

    def maximise(
        self, profit: Expression, constraints: list[Expression], name: str, **options: object
    ) -> float:
        if self._left_s <= 0:
            raise SolveError("the time limit was reached")
        problem = cp.Problem(cp.Maximize(profit), constraints)
        if name == cp.HIGHS:
            options["mip_rel_gap"] = 5e-4
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", UserWarning)  # the checks below say it better
                problem.solve(
                    solver=name,
                    time_limit=self._left_s,
                    **options,
                )
        except (cp.SolverError, ValueError) as error:
            raise SolveError(f"{name} failed: {error}") from error
        self._left_s -= problem.solver_stats.solve_time or 0.0
        # Out of time, HiGHS can return zeros that it calls a solution.
        if problem.value is None or not np.isfinite(problem.value):
            raise SolveError(f"{name} found no answer ({problem.status})")
        breach = max(float(np.max(c.violation(), initial=0)) for c in constraints)
        if not breach <= TOLERANCE:
            raise SolveError(
                f"{name}'s answer breaks a constraint by {breach:.2g} ({problem.status})"
            )
        if problem.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            raise SolveError(f"{name} stopped early ({problem.status})")
        return float(problem.value)


def baseline(forecast: Forecast) -> Expression:
    unit = forecast.unit_kw
    return cp.Variable(
        len(forecast.hours), bounds=[-forecast.discharge_kw / unit, forecast.charge_kw / unit]
    )


def capacity(
    forecast: Forecast, baseline: Expression, scenarios: int | None = None
) -> tuple[Expression, Expression, list[Expression]]:
    """Up and down offers for each block, within the caps; one variable in a symmetric market."""
    shape = forecast.hours.shape if scenarios is None else (scenarios, len(forecast.hours))
    most_up, most_down, most_sum = (
        np.broadcast_to(kw / forecast.unit_kw, shape)
        for kw in (forecast.most_up_kw, forecast.most_down_kw, forecast.most_sum_kw)
    )

    def up_to(most: Floats) -> Expression:
        return cp.Variable(shape, bounds=[np.zeros(shape), most.copy()])

    if forecast.market.symmetric:
        up = down = up_to(np.minimum(np.minimum(most_up, most_down), most_sum / 2))
    else:
        up, down = up_to(most_up), up_to(most_down)
    if not forecast.within_ratings:
        return up, down, [] if up is down else [up + down <= most_sum]
    if scenarios is not None:
        baseline = np.ones((scenarios, 1)) @ cp.reshape(baseline, (1, shape[-1]), order="C")
    charge, discharge = (
        np.broadcast_to(kw / forecast.unit_kw, shape)
        for kw in (forecast.charge_kw, forecast.discharge_kw)
    )
    return up, down, [baseline + down <= charge, up - baseline <= discharge]


def excess(over: Expression, constraints: list[Expression]) -> Expression:
    """The part of `over` above zero, for a program that gains by keeping it small."""
    part = cp.Variable(over.shape, nonneg=True)
    constraints.append(part >= over)
    return part
