"""The paper's day-ahead bid: a two-stage mixed-integer program."""

import cvxpy as cp

from regfleet.controllers.outlook import Outlook, Plan
from regfleet.controllers.planning.program import Expression, Solver
from regfleet.controllers.planning.two_stage import Scenarios, TwoStage
from regfleet.errors import SolveError

_GAP = 1e-3


def plan(outlook: Outlook) -> Plan:
    return solve(outlook, *build(outlook))[0]


def build(outlook: Outlook) -> tuple[TwoStage, Expression]:
    scenarios = Scenarios.draw(outlook, outlook.bidding.scenarios, outlook.futures()[0])
    model = TwoStage(outlook, scenarios)
    return model, model.profit - (outlook.day_ahead_usd * outlook.hours) @ model.baseline


def solve(outlook: Outlook, model: TwoStage, profit: Expression) -> tuple[Plan, float]:
    """The plan and its objective, which sees each scenario's signal in advance: it is no forecast.

    The relaxation bounds the optimum from above. Fixing the direction wherever it charges and
    discharges at once nearly always comes within the gap; only otherwise are binaries needed.
    """
    solver = Solver(outlook.bidding.time_limit_s)
    bound = solver.maximise(profit, model.constraints, cp.HIGHS)
    branched = model.overlap()
    value = model.fix_directions(solver, profit, model.constraints, cp.HIGHS)
    best = _read(outlook, model), bound if value is None else value
    try:
        while bound - best[1] > _GAP * abs(bound):
            bound = solver.maximise(profit, model.constraints + model.one_way(branched), cp.HIGHS)
            branched |= model.overlap()
            value = model.fix_directions(solver, profit, model.constraints, cp.HIGHS)
            if value is None:
                return _read(outlook, model), bound
            if value > best[1]:
                best = _read(outlook, model), value
    except SolveError:
        pass  # `best` has passed its check; it is only not proven to be the optimum
    return best


def _read(outlook: Outlook, model: TwoStage) -> Plan:
    """The offer can be lowered later at no cost, so it is the largest of any scenario."""
    up_kw, down_kw = (outlook.unit_kw * x.value.max(axis=0) for x in (model.up, model.down))
    return Plan(outlook.unit_kw * model.baseline.value, *outlook.within_sum(up_kw, down_kw))
