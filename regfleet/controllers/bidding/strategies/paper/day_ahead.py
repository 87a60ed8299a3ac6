"""The paper's day-ahead bid: a two-stage mixed-integer program."""

from contextlib import suppress

import cvxpy as cp
import numpy as np

from regfleet.controllers.bidding.forecast import Forecast, Plan
from regfleet.controllers.bidding.monte_carlo import committed_runs
from regfleet.controllers.bidding.strategies.convex import Solver
from regfleet.controllers.bidding.strategies.paper.two_stage import Scenarios, TwoStage
from regfleet.controllers.bidding.strategies.program import Expression
from regfleet.errors import SolveError

# Narrower gaps and more rounds come nearer the optimum, and take more of the gate's time.
_GAP = 1e-3
_BRANCH_GAP = 2.5e-3  # wider, since the bound itself lies above the optimum
_ROUNDS = 3
_GAIN = 1e-4  # of a round, for another to be tried


def plan(forecast: Forecast) -> Plan:
    """Equations 1 to 10."""
    return solve(forecast, *build(forecast))[0]


def build(forecast: Forecast) -> tuple[TwoStage, Expression]:
    """The constraints, and the objective of equation 1."""
    scenarios = Scenarios.draw(forecast, forecast.bidding.scenarios, committed_runs(forecast)[0])
    model = TwoStage(forecast, scenarios)
    return model, model.profit - forecast.bill(model.baseline, model.baseline, forecast.hours)


def solve(forecast: Forecast, model: TwoStage, profit: Expression) -> tuple[Plan, float]:
    """The plan and its objective, which sees each scenario's signal in advance: it is no forecast.

    The relaxation bounds the optimum from above. Where it charges and discharges at once, fixing
    each direction nearly always comes close to that bound; only otherwise are binaries needed.
    """
    solver = Solver(forecast.bidding.time_limit_s)
    for tighter in ([], model.shared()):  # which slows the solver, and is seldom needed
        bound = solver.maximise(profit, model.constraints + tighter, cp.CLARABEL)
        if not (branched := model.overlap()).any():
            return _read(forecast, model), bound
    value = _round(model, profit, solver, bound)
    best = _read(forecast, model), value
    with suppress(SolveError):  # `best` has passed its check; it is only not proven the optimum
        while bound - best[1] > _BRANCH_GAP * abs(bound):
            bound = solver.maximise(profit, model.constraints + model.one_way(branched), cp.HIGHS)
            if not (model.overlap() & ~branched).any():
                return _read(forecast, model), bound
            branched |= model.overlap()
            value = _round(model, profit, solver, bound)
            if value > best[1]:
                best = _read(forecast, model), value
    return best


def _round(model: TwoStage, profit: Expression, solver: Solver, bound: float) -> float:
    """Keep every net direction. One that ends at zero power is then tried the other way."""
    charges, value = model.charges(), -np.inf
    everywhere = np.ones(charges.shape, dtype=bool)
    for _ in range(_ROUNDS):
        fixed = model.one_way(everywhere, charges)
        before, value = value, solver.maximise(profit, model.constraints + fixed, cp.CLARABEL)
        if bound - value <= _GAP * abs(bound) or value - before <= _GAIN * abs(bound):
            break
        charges = charges ^ model.idle()
    return value


def _read(forecast: Forecast, model: TwoStage) -> Plan:
    """Equation 10: the offer can be lowered later at no cost, so it is the largest of any."""
    up_kw, down_kw = (forecast.unit_kw * x.value.max(axis=0) for x in (model.up, model.down))
    return Plan(forecast.unit_kw * model.baseline.value, *forecast.within_sum(up_kw, down_kw))
