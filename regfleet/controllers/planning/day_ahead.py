"""The paper's day-ahead bid: a two-stage mixed-integer program."""

from contextlib import suppress

import cvxpy as cp
import numpy as np

from regfleet.controllers.outlook import Outlook, Plan
from regfleet.controllers.planning.program import Expression, Solver
from regfleet.controllers.planning.two_stage import Scenarios, TwoStage
from regfleet.controllers.rehearsal import futures
from regfleet.errors import SolveError

_GAP = 1e-3
_BRANCH_GAP = 2.5e-3  # wider, since the bound itself lies above the optimum
_ROUNDS = 3


def plan(outlook: Outlook) -> Plan:
    return solve(outlook, *build(outlook))[0]


def build(outlook: Outlook) -> tuple[TwoStage, Expression]:
    scenarios = Scenarios.draw(outlook, outlook.bidding.scenarios, futures(outlook)[0])
    model = TwoStage(outlook, scenarios)
    return model, model.profit - (outlook.day_ahead_usd * outlook.hours) @ model.baseline


def solve(outlook: Outlook, model: TwoStage, profit: Expression) -> tuple[Plan, float]:
    """The plan and its objective, which sees each scenario's signal in advance: it is no forecast.

    The relaxation bounds the optimum from above. Where it charges and discharges at once, fixing
    each direction nearly always comes close to that bound; only otherwise are binaries needed.
    """
    solver = Solver(outlook.bidding.time_limit_s)
    bound = solver.maximise(profit, model.constraints, cp.CLARABEL)
    branched = model.overlap()
    if not branched.any():
        return _read(outlook, model), bound
    value = _round(model, profit, solver, bound)
    best = _read(outlook, model), value
    with suppress(SolveError):  # `best` has passed its check; it is only not proven the optimum
        while bound - best[1] > _BRANCH_GAP * abs(bound):
            bound = solver.maximise(profit, model.constraints + model.one_way(branched), cp.HIGHS)
            if not (model.overlap() & ~branched).any():
                return _read(outlook, model), bound
            branched |= model.overlap()
            value = _round(model, profit, solver, bound)
            if value > best[1]:
                best = _read(outlook, model), value
    return best


def _round(model: TwoStage, profit: Expression, solver: Solver, bound: float) -> float:
    """Keep every net direction. One that ends at zero power is then tried the other way."""
    charges = model.charges()
    everywhere = np.ones(charges.shape, dtype=bool)
    for _ in range(_ROUNDS):
        fixed = model.one_way(everywhere, charges)
        value = solver.maximise(profit, model.constraints + fixed, cp.CLARABEL)
        if bound - value <= _GAP * abs(bound):
            break
        charges = charges ^ model.idle()
    return value


def _read(outlook: Outlook, model: TwoStage) -> Plan:
    """The offer can be lowered later at no cost, so it is the largest of any scenario."""
    up_kw, down_kw = (outlook.unit_kw * x.value.max(axis=0) for x in (model.up, model.down))
    return Plan(outlook.unit_kw * model.baseline.value, *outlook.within_sum(up_kw, down_kw))
