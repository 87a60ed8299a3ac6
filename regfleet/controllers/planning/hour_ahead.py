"""The paper's hour-ahead offer, P5, and the variants that it is compared with."""

from dataclasses import replace

import cvxpy as cp
import numpy as np

from regfleet.controllers.outlook import Outlook, Plan
from regfleet.controllers.planning.chance import (
    Checkpoint,
    Moments,
    Normal,
    Terms,
    Uncertainty,
    excesses,
)
from regfleet.controllers.planning.program import TOLERANCE, Expression, Solver
from regfleet.controllers.planning.two_stage import LIMIT_DEVIATION, Scenarios, TwoStage
from regfleet.controllers.rehearsal import futures
from regfleet.models import risk
from regfleet.models.arrays import HOUR_S, Floats
from regfleet.models.history import SLOT_S, sides

_SCENARIOS = 6  # for the later blocks, which only keep this one from being short-sighted
_CHECKPOINTS = 3
_ROBUST_DEVIATIONS = 3.0


def plan(outlook: Outlook) -> Plan:
    start_kwh, _ = futures(outlook)
    model = TwoStage(outlook, Scenarios.draw(outlook, _SCENARIOS, start_kwh), firm_first=True)
    first = model.baseline[0], model.up[0, 0], model.down[0, 0]
    excess = cp.hstack(_excesses(outlook, uncertainty(outlook, start_kwh), first))
    breach = cp.Variable(excess.shape, nonneg=True)
    constraints = [*model.constraints, excess <= breach]

    # A scheduled block pays for leaving its schedule either way, whatever the price's sign.
    schedule_kw = outlook.request.schedule_kw - outlook.fixed_kw(outlook.edges)
    scheduled = ~np.isnan(schedule_kw)
    moved = cp.abs(model.baseline - np.nan_to_num(schedule_kw) / outlook.unit_kw)
    profit = (
        model.profit
        - (np.abs(outlook.real_time_usd) * outlook.hours * scheduled) @ moved
        - (outlook.day_ahead_usd * outlook.hours * ~scheduled) @ model.baseline
        - outlook.breach_usd * len(outlook.hours) * cp.sum(breach)
    )
    solver = Solver(outlook.bidding.time_limit_s)
    solver.maximise(profit, constraints, cp.CLARABEL)
    if model.overlap().any():  # Clarabel has no integers, so each net direction is kept
        fixed = model.one_way(np.ones(model.overlap().shape, dtype=bool), model.charges())
        solver.maximise(profit, constraints + fixed, cp.CLARABEL)

    up, down = model.up.value.mean(axis=0), model.down.value.mean(axis=0)
    if excess.value.max() > 10 * TOLERANCE:
        up[0] = down[0] = 0  # no offer meets the constraints, so none is made
    return Plan(*(outlook.unit_kw * x for x in (model.baseline.value, up, down)))


def uncertainty(outlook: Outlook, start_kwh: Floats) -> Uncertainty:
    unit, edges = outlook.unit_kw, outlook.edges[:2]

    def limit(scenarios: Floats) -> Normal:
        mean = float(scenarios.mean()) / unit
        return Normal(mean, max(LIMIT_DEVIATION * abs(mean), float(scenarios.std()) / unit))

    counts, up, down = _running_means(outlook)
    ratings = np.array([e.ratings_kw(edges) for e in outlook.envelopes])
    ts = edges[0] + counts * SLOT_S
    energies = np.array([outlook.energy_limits_kwh(e, ts) for e in outlook.envelopes])
    return Uncertainty(
        signal=Moments.of(*sides(outlook.request.history.slots.levels)),
        charge=limit(ratings[:, 0]),
        discharge=limit(ratings[:, 1]),
        start=Normal(float(start_kwh.mean()) / unit, float(start_kwh.std()) / unit),
        checkpoints=[
            Checkpoint(
                count * SLOT_S / HOUR_S,
                Moments.of(up[:, c], down[:, c]),
                limit(energies[:, 0, c]),
                limit(energies[:, 1, c]),
            )
            for c, count in enumerate(counts.tolist())
        ],
        charge_efficiency=outlook.charge_efficiency,
        discharge_efficiency=outlook.discharge_efficiency,
    )


def _running_means(outlook: Outlook) -> tuple[Floats, Floats, Floats]:
    """Slots to each checkpoint, and the mean up and down signal to there in each past block."""
    history = outlook.request.history
    slots = round(outlook.market.block_s / SLOT_S)
    counts = np.unique(np.ceil(np.arange(1, _CHECKPOINTS + 1) * slots / _CHECKPOINTS)).astype(int)
    levels = history.windows(np.arange(0, len(history.slots), slots), slots).levels
    up, down = (side.mean(axis=2).cumsum(axis=1)[:, counts - 1] / counts for side in sides(levels))
    return counts, up, down


def _excesses(outlook: Outlook, u: Uncertainty, first: Terms) -> list[Expression]:
    strategy, epsilon = outlook.bidding.strategy, outlook.bidding.epsilon
    if strategy == "deterministic":
        return excesses(u, first, 0, 0)
    if strategy == "robust":
        worst = (_extreme(outlook, u, sign) for sign in (1, -1))
        return [
            e
            for case in worst
            for e in excesses(case, first, _ROBUST_DEVIATIONS, _ROBUST_DEVIATIONS)
        ]
    rho = risk.learn_rho(outlook.request.history.hourly_means())
    return excesses(u, first, risk.moment_factor(epsilon), risk.gaussian_factor(epsilon, rho))


def _extreme(outlook: Outlook, u: Uncertainty, sign: int) -> Uncertainty:
    """The signal at full scale, and its mean at the furthest that history has seen."""
    _, up, down = _running_means(outlook)
    rows = (sign * (up - down)).argmax(axis=0)
    return replace(
        u,
        signal=Moments.of(*sides(np.array([float(sign)]))),
        checkpoints=[
            replace(point, signal=Moments.of(up[row, c : c + 1], down[row, c : c + 1]))
            for c, (point, row) in enumerate(zip(u.checkpoints, rows, strict=True))
        ],
    )
