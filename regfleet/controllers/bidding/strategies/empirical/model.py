"""Expected settled profit, on the signal's own history.

One baseline and one offer serve every run of the signal, so nothing is known in advance. Power
limits meet the signal's quantiles. Energy limits meet its drift from a block's gate to its end,
since older drift will have been undone by moving a later baseline. What falls outside the limits
is error, which costs pay and counts against the score floor.
"""

import cvxpy as cp
import numpy as np
from scipy import sparse

from regfleet.controllers.bidding.forecast import Forecast, Plan
from regfleet.controllers.bidding.monte_carlo import committed_charge_kwh, committed_runs
from regfleet.controllers.bidding.strategies import program
from regfleet.controllers.bidding.strategies.empirical import chargers, drift
from regfleet.controllers.bidding.strategies.empirical.score_control import error_budget
from regfleet.controllers.bidding.strategies.program import Expression
from regfleet.models.market.history import sides

# Edges of the probability bins that stand for the signal, finer where limits bite. More bins
# price the tails better, and each adds two variables for every block.
_LEVEL_BINS = np.array([0, 0.04, 0.1, 0.18, 0.28, 0.39, 0.5, 0.61, 0.72, 0.82, 0.9, 0.96, 1])
# Of epsilon. The rest covers what the envelope cannot see: more offers more, and violates more.
_RISK_SHARE = 0.9
# Times the pay that the same error loses anyway. Higher holds the floor harder, and would let an
# unavoidable error in one block distort the others.
_FLOOR_PRICE = 10.0
# With two or three integers, HiGHS's heuristics take longer than the whole search.
_BRANCH_AT_ONCE = {
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_allow_restart": False,
    "mip_detect_symmetry": False,
}
# For each hour that a kWh lags behind its pace, as a share of the mean regulation or energy price.
# Lower follows cheap energy further, at the cost of the drivers' risk and of later regulation.
_LAG_PRICE = 0.5
# A kW of charging that is broken off costs this much energy's worth, in pauses and in keeping
# vehicles awake. More steadies the plan, and follows prices less closely.
_BROKEN_OFF_H = 0.1


class ProfitModel:
    """The linear program of docs/explanation/method.md. Powers are in `forecast.unit_kw`."""

    def __init__(self, forecast: Forecast) -> None:
        self.forecast = forecast
        self.baseline = program.baseline(forecast)
        self.up, self.down, self.constraints = program.capacity(forecast, self.baseline)
        self.breach = cp.Variable(len(forecast.hours), nonneg=True)
        self.epsilon = _RISK_SHARE * forecast.bidding.epsilon
        self.levels = np.sort(forecast.request.history.slots.levels, axis=None)
        self.mean_up, self.mean_down = (float(side.mean()) for side in sides(self.levels))
        self.terms = cp.vstack([self.baseline, self.up, self.down])  # [term, block]
        self.consumed = np.array([1, -self.mean_up, self.mean_down]) @ self.terms
        self.in_steps = forecast.firm and forecast.vehicle_by_vehicle and forecast.regulates
        self.sells = 1
        if self.in_steps:
            self.sells = chargers.whole_steps(forecast, self.up, self.down, self.constraints)
        self.discharged, power_error = self._power()
        start_kwh, first_block = committed_runs(forecast)
        energy = self._energy_balance(float(start_kwh.mean()))
        self._charge_what_is_needed()
        self.error = power_error + sum(
            self._refused(
                drift.energy_limit(forecast, start_kwh, first_block, sign, self.epsilon), energy
            )
            for sign in (-1, 1)
        )
        self.lagging = 0
        if forecast.vehicle_by_vehicle:
            paced = forecast.paced_kwh(forecast.edges[1:]) / forecast.unit_kw
            self.lagging = forecast.hours @ program.excess(paced - energy[1:], self.constraints)
        self.broken_off = chargers.broken_off(forecast, self.baseline, self.constraints)
        wanted = forecast.wanted_kwh() / forecast.unit_kw
        self.lacking = program.excess(wanted - energy[-1], self.constraints)

    def _power(self) -> tuple[Expression, Expression]:
        """Each block's mean discharge, and the mean power asked beyond its limits."""
        forecast = self.forecast
        low, high = (kw / forecast.unit_kw for kw in forecast.power_limits_kw())
        up, down = (drift.bin_means(side, _LEVEL_BINS) for side in sides(self.levels))
        target = np.column_stack([np.ones(len(up)), -up, down]) @ self.terms  # [level, block]
        up, down = sides(np.quantile(self.levels, [self.epsilon, 1 - self.epsilon]))
        highest, lowest = (np.array([1, -up[n], down[n]]) @ self.terms for n in range(2))
        held_on, lost_range = chargers.held_on(forecast, highest, low, high, self.constraints)

        def each_level(by_block: Expression) -> Expression:
            return np.ones((target.shape[0], 1)) @ cp.reshape(by_block, (1, len(low)), order="C")

        discharging, missed = (cp.Variable(target.shape, nonneg=True) for _ in range(2))
        offset = cp.multiply(held_on, forecast.discharge_kw > 0)
        self.constraints += [
            # Wear is charged on the instructed power, or the plan would be to ignore the signal.
            discharging >= each_level(offset) - target,
            missed >= target - each_level(high),
            missed >= each_level(low + lost_range) - target,
            highest <= high,
            lowest >= low,
        ]
        if forecast.firm and (idle_kw := forecast.request.connected.pausing.idle_kw):
            least = min(low[0] + idle_kw / forecast.unit_kw, high[0])
            self.constraints.append(self.baseline[0] >= least)
        weights = np.diff(_LEVEL_BINS)
        error = weights @ missed
        if self.in_steps:
            first = chargers.first_missed(
                forecast, target[:, 0], lost_range[0], self.sells, self.constraints
            )
            error = cp.hstack([weights @ first, error[1:]])
        return weights @ discharging, error

    def _energy_balance(self, start_kwh: float) -> Expression:
        """The expected stored energy at each edge."""
        forecast = self.forecast
        loss = 1 / forecast.discharge_efficiency - forecast.charge_efficiency
        stored = forecast.charge_efficiency * self.consumed - loss * self.discharged
        energy = cp.Variable(len(forecast.edges))
        self.constraints += [
            energy[0] == start_kwh / forecast.unit_kw,
            energy[1:] == energy[:-1] + cp.multiply(forecast.hours, stored),
        ]
        return energy

    def _charge_what_is_needed(self) -> None:
        """The sum would let one vehicle lend another its charge for nothing. That takes wear."""
        forecast, fleet = self.forecast, self.forecast.envelope
        charging = self.consumed + self.discharged
        charged = forecast.charge_efficiency * cp.multiply(forecast.hours, charging)
        needed_kwh = fleet.at(fleet.needed_kwh, forecast.edges)
        needed_kwh = needed_kwh[1:] - max(needed_kwh[0], committed_charge_kwh(forecast))
        so_far = cp.Variable(len(forecast.edges))  # as a sum, its terms grow with blocks squared
        self.constraints += [
            so_far[0] == 0,
            so_far[1:] == so_far[:-1] + charged,
            so_far[1:] + self.breach >= needed_kwh / forecast.unit_kw,
        ]

    def _refused(self, limit: drift.EnergyLimit, energy: Expression) -> Expression:
        """Each block's expected mean power that is refused at one energy limit."""
        forecast = self.forecast
        decisions = cp.hstack([self.up, self.down, energy])
        overrun = cp.Variable(len(drift.TAIL_CASES) * len(forecast.hours), nonneg=True)
        kept = [drift.NO_DRIFT, drift.AT_EPSILON] if forecast.regulates else [drift.NO_DRIFT]
        for slack, cases in ((overrun, drift.TAIL_CASES), (self.breach, np.array(kept))):
            matrix, limit_kwh = limit.inequalities(cases)
            slack_of_row = np.tile(np.arange(slack.size), limit_kwh.size // slack.size)
            beyond = matrix @ decisions - limit_kwh / forecast.unit_kw
            self.constraints.append(slack[slack_of_row] >= beyond)
        per_hour = sparse.diags_array(1 / forecast.hours)
        return sparse.kron(drift.TAIL_WEIGHTS[None], per_hour, "csr") @ overrun

    def solve(self, solver: program.Solver, price_factor: float = 1.0) -> Plan:
        """The best plan, were regulation to pay that many times its forecast."""
        forecast, hours = self.forecast, self.forecast.hours
        sold = forecast.market.capacity_kw(self.up, self.down)
        scale = self.mean_up * self.up + self.mean_down * self.down  # what the score divides by
        scale_per_kw = max(self.mean_up + self.mean_down, 0.01)
        if forecast.market.score.rule == "error":
            scale, scale_per_kw = (scale + sold) / 2, (scale_per_kw + 1) / 2
        up_usd, down_usd = price_factor * forecast.up_down_usd_per_kwh * hours
        best_usd = price_factor * forecast.regulation_usd_per_kwh * hours
        error_usd = np.maximum(best_usd, 0) / scale_per_kw
        allowed_error, share = error_budget(forecast.request)
        constraints = list(self.constraints)
        under_floor = program.excess(self.error - allowed_error * scale, constraints)

        day_ahead = not forecast.firm
        energy_usd = forecast.day_ahead_usd_per_kwh if day_ahead else forecast.real_time_usd_per_kwh
        # At a negative price the program would burn energy by charging and discharging at once.
        burnt = 1 / forecast.discharge_efficiency / forecast.charge_efficiency - 1
        wear_usd = np.maximum(
            forecast.wear_usd_per_kwh / forecast.discharge_efficiency,
            1e-4 - burnt * min(energy_usd.min(), 0),
        )
        lag_usd = _LAG_PRICE * max(forecast.regulation_usd_per_kwh.mean(), energy_usd.mean(), 0)
        profit = (
            up_usd @ self.up
            + down_usd @ self.down
            - error_usd @ self.error
            - _FLOOR_PRICE * np.maximum(error_usd, error_usd.mean()) @ under_floor
            - (energy_usd * hours) @ self.consumed
            - (wear_usd * hours) @ self.discharged
            - lag_usd * self.lagging
            - _BROKEN_OFF_H * max(energy_usd.mean(), 0) * self.broken_off
            - forecast.terminal_usd_per_kwh * self.lacking
            - forecast.breach_usd_per_kwh * cp.sum(self.breach)
        )
        solver.maximise(profit, constraints, cp.HIGHS, **_BRANCH_AT_ONCE)
        baseline, up, down, consumed = (
            forecast.unit_kw * x.value for x in (self.baseline, self.up, self.down, self.consumed)
        )
        if day_ahead or not up[0] + down[0]:
            return Plan(baseline, up, down)
        if self.in_steps and (step_kw := forecast.market.step_kw):
            # Rounding down after a slight cut would cost a whole step.
            steps = max(up[0], down[0]) / step_kw
            share = round(share * steps) / max(round(steps), 1)
        # A smaller offer keeps the planned consumption, so its baseline moves toward that.
        return Plan(share * baseline + (1 - share) * consumed, share * up, share * down)
