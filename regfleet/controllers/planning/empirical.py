"""Expected settled profit, on the signal's own history.

One baseline and one offer serve every run of the signal, so nothing is known in advance. Power
limits meet the signal's quantiles. Energy limits meet its drift from a block's gate to its end,
since older drift will have been undone by moving a later baseline. What falls outside the limits
is error, which costs pay and counts against the score floor.
"""

import cvxpy as cp
import numpy as np
from scipy import sparse

from regfleet.controllers.outlook import Outlook, Plan
from regfleet.controllers.planning import drift, program
from regfleet.controllers.planning.program import Expression
from regfleet.controllers.rehearsal import committed_charge_kwh, futures, predict
from regfleet.models.arrays import Floats
from regfleet.models.history import sides

# Edges of the probability bins that stand for the signal, finer where limits bite.
_LEVEL_BINS = np.array([0, 0.04, 0.1, 0.18, 0.28, 0.39, 0.5, 0.61, 0.72, 0.82, 0.9, 0.96, 1])

_RISK_SHARE = 0.9  # of epsilon; the rest is for what the envelope cannot see
_SCORE_MARGIN = 0.008
_CREDIT_H = 12.0  # a lead or lag on the score floor is spent or made up over this long
_RESERVE_H = 0.3  # of usual capacity: the lead that is kept against one bad night
_SHRINK_LAG = 0.2  # the lag in score at which the offer would have shrunk to nothing
_LEAST_SHARE = 0.5
_FLOOR_PRICE = 10.0  # times the pay that the same error loses anyway
_PRICE_UPSIDE = 2.0
_FLEET_UPSIDE = 1.25


def plan(outlook: Outlook) -> Plan:
    solver = program.Solver(outlook.bidding.time_limit_s)
    model = _Model(outlook)
    expected = model.solve(solver, outlook.regulation_usd)
    firm = outlook.request.gate.stage == "hour-ahead"
    least = max(outlook.bidding.score_floor, 1 - 2 * _temper(outlook)[0])
    if firm and outlook.chancy and predict(outlook, expected).score < least:
        # One unforeseen vehicle can outweigh a small fleet's whole offer, so none is made.
        outlook.most_up_kw[0] = outlook.most_down_kw[0] = 0
        return _Model(outlook).solve(solver, outlook.regulation_usd)
    if firm or not outlook.most_up_kw.any():
        return expected
    # An offer can only be lowered later, so it leaves room for dearer regulation and more vehicles.
    dear = model.solve(solver, _PRICE_UPSIDE * outlook.regulation_usd)
    up_kw = np.minimum(_FLEET_UPSIDE * np.maximum(expected.up_kw, dear.up_kw), outlook.most_up_kw)
    down_kw = np.minimum(
        _FLEET_UPSIDE * np.maximum(expected.down_kw, dear.down_kw), outlook.most_down_kw
    )
    return Plan(expected.baseline_kw, *outlook.within_sum(up_kw, down_kw))


class _Model:
    def __init__(self, outlook: Outlook) -> None:
        self.outlook = outlook
        self.baseline = program.baseline(outlook)
        self.up, self.down, self.constraints = program.capacity(outlook)
        self.breach = cp.Variable(len(outlook.hours), nonneg=True)
        self.epsilon = _RISK_SHARE * outlook.bidding.epsilon
        self.levels = np.sort(outlook.request.history.slots.levels, axis=None)
        self.mean_up, self.mean_down = (float(side.mean()) for side in sides(self.levels))
        self.terms = cp.vstack([self.baseline, self.up, self.down])
        self.consumed = np.array([1, -self.mean_up, self.mean_down]) @ self.terms
        self.discharged, power_error = self._power()
        self.lacking, energy_error = self._energy()
        self.error = power_error + energy_error

    def _power(self) -> tuple[Expression, Expression]:
        """Each block's mean discharge, and the mean power asked beyond its ratings."""
        outlook = self.outlook
        charge, discharge = (
            kw / outlook.unit_kw for kw in (outlook.charge_kw, outlook.discharge_kw)
        )
        up, down = (drift.bin_means(side, _LEVEL_BINS) for side in sides(self.levels))
        target = np.column_stack([np.ones(len(up)), -up, down]) @ self.terms  # [level, block]
        up, down = sides(np.quantile(self.levels, [self.epsilon, 1 - self.epsilon]))
        highest, lowest = (np.array([1, -up[n], down[n]]) @ self.terms for n in range(2))
        discharging, missed = (cp.Variable(target.shape, nonneg=True) for _ in range(2))
        self.constraints += [
            # Wear is charged on the instructed power, or the plan would be to ignore the signal.
            discharging >= -target,
            missed >= target - np.broadcast_to(charge, target.shape),
            missed >= discharging - np.broadcast_to(discharge, target.shape),
            highest <= charge,
            lowest >= -discharge,
        ]
        weights = np.diff(_LEVEL_BINS)
        return weights @ discharging, weights @ missed

    def _energy(self) -> tuple[Expression, Expression]:
        """Energy lacking at the horizon, and each block's mean power refused for want of room."""
        outlook, unit, blocks = self.outlook, self.outlook.unit_kw, len(self.outlook.hours)
        start_kwh, first_runs = futures(outlook)
        loss = 1 / outlook.discharge_efficiency - outlook.charge_efficiency
        stored = outlook.charge_efficiency * self.consumed - loss * self.discharged
        energy = cp.Variable(blocks + 1)
        self.constraints += [
            energy[0] == start_kwh.mean() / unit,
            energy[1:] == energy[:-1] + cp.multiply(outlook.hours, stored),
        ]
        # The sum would let one vehicle lend another its charge for nothing. That takes discharging.
        charged = outlook.charge_efficiency * cp.multiply(
            outlook.hours, self.consumed + self.discharged
        )
        needed_kwh = outlook.envelope.at(outlook.envelope.needed_kwh, outlook.edges)
        needed_kwh = needed_kwh[1:] - max(needed_kwh[0], committed_charge_kwh(outlook))
        self.constraints.append(np.tri(blocks) @ charged + self.breach >= needed_kwh / unit)
        # Every energy limit is linear in these, so one matrix holds them all.
        known = cp.hstack([self.up, self.down, energy])
        regulates = outlook.most_up_kw.any() or outlook.most_down_kw.any()
        refused = 0
        for sign in (-1, 1):
            rows = drift.rows(outlook, start_kwh, first_runs, sign, self.epsilon)
            over = cp.Variable(len(drift.WEIGHTS) * blocks, nonneg=True)
            hard = np.array([-1, -2] if regulates else [-1])
            for slack, chosen in ((over, np.arange(len(drift.WEIGHTS))), (self.breach, hard)):
                matrix, limit_kwh = rows.inequalities(chosen)
                each = np.tile(np.arange(slack.size), limit_kwh.size // slack.size)
                beyond = matrix @ known - limit_kwh / unit
                self.constraints.append(slack[each] >= beyond)
            refused = (
                refused
                + sparse.kron(drift.WEIGHTS[None], sparse.diags_array(1 / outlook.hours), "csr")
                @ over
            )
        wanted = outlook.wanted_kwh() / unit
        return program.excess(wanted - energy[-1], self.constraints), refused

    def solve(self, solver: program.Solver, regulation_usd: Floats) -> Plan:
        outlook, hours = self.outlook, self.outlook.hours
        sold = outlook.market.capacity_kw(self.up, self.down)
        scale = self.mean_up * self.up + self.mean_down * self.down  # what the score divides by
        scale_per_kw = max(self.mean_up + self.mean_down, 0.01)
        if outlook.market.score.rule == "error":
            scale, scale_per_kw = (scale + sold) / 2, (scale_per_kw + 1) / 2
        pay_usd = regulation_usd * hours
        error_usd = np.maximum(pay_usd, 0) / scale_per_kw
        allowed_error, share = _temper(outlook)
        constraints = list(self.constraints)
        under_floor = program.excess(self.error - allowed_error * scale, constraints)

        day_ahead = outlook.request.gate.stage == "day-ahead"
        energy_usd = outlook.day_ahead_usd if day_ahead else outlook.real_time_usd
        # At a negative price the program would burn energy by charging and discharging at once.
        burnt = 1 / outlook.discharge_efficiency / outlook.charge_efficiency - 1
        wear_usd = np.maximum(
            outlook.wear_usd_per_kwh / outlook.discharge_efficiency,
            1e-4 - burnt * min(energy_usd.min(), 0),
        )
        profit = (
            pay_usd @ sold
            - error_usd @ self.error
            - _FLOOR_PRICE * np.maximum(error_usd, error_usd.mean()) @ under_floor
            - (energy_usd * hours) @ self.consumed
            - (wear_usd * hours) @ self.discharged
            - outlook.leftover_usd * self.lacking
            - outlook.breach_usd * cp.sum(self.breach)
        )
        solver.maximise(profit, constraints, cp.HIGHS)
        # A smaller offer keeps the planned consumption, so its baseline moves toward that.
        share = 1.0 if day_ahead else share
        baseline = share * self.baseline.value + (1 - share) * self.consumed.value
        return Plan(
            *(
                outlook.unit_kw * x
                for x in (baseline, share * self.up.value, share * self.down.value)
            )
        )


def _temper(outlook: Outlook) -> tuple[float, float]:
    """The error to plan for, and the share of the planned offer to make.

    Measured scores move both, so a wrong model cannot hide. A lag first tightens the plan; one
    that a plan without error could not make up also shrinks the offer.
    """
    request, spare = outlook.request, 1 - outlook.bidding.score_floor
    margin = min(_SCORE_MARGIN, spare / 2)
    lead_kwh = request.score_credit_kwh - margin * request.score_basis_kwh
    usual_kw = max(request.score_basis_kwh / max(request.score_basis_hours, 1), 1e-3)
    error = spare - margin + (lead_kwh / usual_kw - _RESERVE_H) / _CREDIT_H
    share = np.clip(1 + error / _SHRINK_LAG, _LEAST_SHARE, 1)
    return float(np.clip(error, spare / 10, 1.5 * spare)), float(share)
