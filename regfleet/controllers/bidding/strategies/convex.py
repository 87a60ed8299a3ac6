"""Programs that are written with cvxpy: those with cones or scenarios, which are few or slow."""

import warnings

import cvxpy as cp
import numpy as np

from regfleet.controllers.bidding.strategies.program import Expression, check
from regfleet.errors import SolveError
from regfleet.models.arrays import Floats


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
        check(name, max(float(np.max(c.violation(), initial=0)) for c in constraints))
        if problem.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            raise SolveError(f"{name} stopped early ({problem.status})")
        return float(problem.value)


def variable(shape: tuple[int, ...], least: Floats, most: Floats) -> Expression:
    return cp.Variable(shape, bounds=[least, most])


def excess(over: Expression, constraints: list[Expression]) -> Expression:
    """The part of `over` above zero, for a program that gains by keeping it small."""
    part = cp.Variable(over.shape, nonneg=True)
    constraints.append(part >= over)
    return part
