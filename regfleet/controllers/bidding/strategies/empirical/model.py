"""Expected settled profit, on the signal's own history.

One baseline and one offer serve every run of the signal, so nothing is known in advance. Power
limits meet the signal's quantiles. Energy limits meet its drift from a block's gate to its end,
since older drift will have been undone by moving a later baseline. What falls outside the limits
is error, which costs pay and counts against the score floor.
"""

from functools import cached_property

import numpy as np

from regfleet.controllers.bidding.forecast import Forecast, Outcome, Plan
from regfleet.controllers.bidding.monte_carlo import committed_charge_kwh, committed_runs
from regfleet.controllers.bidding.strategies import program
from regfleet.controllers.bidding.strategies.empirical import chargers, drift
from regfleet.controllers.bidding.strategies.empirical.score_control import error_budget
from regfleet.controllers.bidding.strategies.linear import Linear, LinearProgram
from regfleet.models.arrays import Floats
from regfleet.models.market.costs import CapacityPay, Wear
from regfleet.models.market.history import sides

# Edges of the probability bins that stand for the signal, finer where limits bite. More bins
# price the tails better, and each adds two variables for every block.
_LEVEL_BINS = np.array([0, 0.04, 0.1, 0.18, 0.28, 0.39, 0.5, 0.61, 0.72, 0.82, 0.9, 0.96, 1])
# Of epsilon. The rest covers what the envelope cannot see: more offers more, and violates more.
_RISK_SHARE = 0.9
# Times the pay that the same error loses anyway. Higher holds the floor harder, and would let an
# unavoidable error in one block distort the others.
_FLOOR_PRICE = 10.0
# For each hour that a kWh lags behind its pace, as a share of the mean regulation or energy price.
# Lower follows cheap energy further, at the cost of the drivers' risk and of later regulation.
_LAG_PRICE = 0.5
# A kW of charging that is broken off costs this much energy's worth, in pauses and in keeping
# vehicles awake. More steadies the plan, and follows prices less closely.
_BROKEN_OFF_H = 0.1


class ProfitModel:
    """The linear program of docs/explanation/method.md. Powers are in `forecast.unit_kw`."""

    def __init__(self, forecast: Forecast, lp: LinearProgram | None = None) -> None:
        self.forecast, self.lp = forecast, lp or LinearProgram()
        self.baseline = program.baseline(forecast, self.lp.variable)
        self.up, self.down, within = program.capacity(forecast, self.lp.variable, self.baseline)
        self.lp.require(*within)
        self.breach = self.lp.variable(forecast.hours.shape, least=0)
        self.epsilon = _RISK_SHARE * forecast.bidding.epsilon
        self.levels = np.sort(forecast.request.history.slots.levels, axis=None)
        self.mean_up, self.mean_down = (float(side.mean()) for side in sides(self.levels))
        self.consumed = self._target(self.mean_up, self.mean_down)
        self.in_steps = forecast.firm and forecast.vehicle_by_vehicle and forecast.regulates
        self.discharged, power_error = self._power()
        start_kwh, first_block = committed_runs(forecast)
        self.energy = energy = self._energy_balance(float(start_kwh.mean()))
        self._charge_what_is_needed()
        lower, upper = (
            drift.energy_limit(forecast, start_kwh, first_block, sign, self.epsilon)
            for sign in (-1, 1)
        )
        self.error = power_error + self._refused(lower, energy) + self._refused(upper, energy)
        self.lagging: Linear | float = 0.0
        if forecast.vehicle_by_vehicle:
            paced = forecast.paced_kwh(forecast.edges[1:]) / forecast.unit_kw
            self.lagging = forecast.hours @ self.lp.excess(paced - energy[1:])
        self.broken_off = chargers.broken_off(forecast, self.baseline, self.lp)
        self.lacking = self.lp.excess(forecast.wanted_kwh() / forecast.unit_kw - energy[-1])

        # What the score divides by, for each block and for a kW each way.
        self.scale = self.mean_up * self.up + self.mean_down * self.down
        self.scale_per_kw = max(self.mean_up + self.mean_down, 0.01)
        if forecast.market.score.rule == "error":
            self.scale = 0.5 * (self.scale + forecast.market.capacity_kw(self.up, self.down))
            self.scale_per_kw = (self.scale_per_kw + 1) / 2
        self.budget = error_budget(forecast.request)
        self.under_floor = self.lp.excess(self.error - self.budget.error * self.scale)

    def _target(self, up: Floats | float, down: Floats | float) -> Linear:
        """Each block's, under a signal with these parts."""
        target: Linear = self.baseline - up * self.up + down * self.down
        return target

    def _power(self) -> tuple[Linear, Linear]:
        """Each block's mean discharge, and the mean power asked beyond its limits."""
        forecast, lp = self.forecast, self.lp
        low, high = (kw / forecast.unit_kw for kw in forecast.power_limits_kw())
        bins = _LEVEL_BINS if forecast.regulates else _LEVEL_BINS[[0, -1]]
        up, down = (drift.bin_means(side, bins)[:, None] for side in sides(self.levels))
        target, weights = self._target(up, down), np.diff(bins)  # [level, block]
        up, down = sides(np.quantile(self.levels, [self.epsilon, 1 - self.epsilon]))
        highest, lowest = (self._target(up[n], down[n]) for n in range(2))
        lp.require(highest <= high, lowest >= low)
        if forecast.firm and (idle_kw := forecast.request.connected.pausing.idle_kw):
            lp.require(self.baseline[0] >= min(low[0] + idle_kw / forecast.unit_kw, high[0]))
        held_on, lost_range = chargers.held_on(forecast, highest, low, high, lp)
        discharged = self.baseline * 0
        if forecast.discharge_kw.any() or not forecast.within_ratings:
            # Wear is charged on the instructed power, or the plan would be to ignore the signal.
            discharged = weights @ lp.excess(held_on * np.sign(forecast.discharge_kw) - target)
        self.exported = discharged
        if forecast.other_kw.any():
            self.exported = weights @ lp.excess(-target - forecast.other_kw / forecast.unit_kw)
        error = weights @ lp.excess(target - high, low + lost_range - target)
        if self.in_steps:
            first = np.eye(1, len(low))[0]
            sells = chargers.whole_steps(forecast, self.up, self.down, lp)
            missed = chargers.first_missed(forecast, target[:, 0], lost_range[0], sells, lp)
            error = error * (1 - first) + (weights @ missed) * first
        return discharged, error

    def _energy_balance(self, start_kwh: float) -> Linear:
        """The expected stored energy at each edge."""
        forecast = self.forecast
        loss = 1 / forecast.discharge_efficiency - forecast.charge_efficiency
        stored = forecast.charge_efficiency * self.consumed - loss * self.discharged
        return self._running_sum(start_kwh / forecast.unit_kw, forecast.hours * stored)

    def _charge_what_is_needed(self) -> None:
        """The sum would let one vehicle lend another its charge for nothing. That takes wear."""
        forecast, fleet = self.forecast, self.forecast.envelope
        charged = forecast.charge_efficiency * forecast.hours * (self.consumed + self.discharged)
        needed_kwh = fleet.at(fleet.needed_kwh, forecast.edges)
        needed_kwh = needed_kwh[1:] - max(needed_kwh[0], committed_charge_kwh(forecast))
        so_far = self._running_sum(0.0, charged)
        self.lp.require(so_far[1:] + self.breach >= needed_kwh / forecast.unit_kw)

    def _running_sum(self, start: float, steps: Linear) -> Linear:
        """At each edge. As plain sums, its terms would grow with the blocks squared."""
        total = self.lp.variable(self.forecast.edges.shape)
        self.lp.require(total[0].equals(start), total[1:].equals(total[:-1] + steps))
        return total

    def _refused(self, limit: drift.EnergyLimit, energy: Linear) -> Linear:
        """Each block's expected mean power that is refused at one energy limit."""
        forecast = self.forecast
        beyond = limit.beyond(self.up, self.down, energy, forecast.unit_kw)
        kept = [drift.NO_DRIFT, drift.AT_EPSILON]
        if not forecast.regulates:
            self.lp.require(beyond[:, [drift.NO_DRIFT]] <= self.breach)
            return self.breach * 0
        overrun = self.lp.variable((len(drift.TAIL_CASES), len(forecast.hours)), least=0)
        self.lp.require(beyond[:, kept] <= self.breach, beyond[:, drift.TAIL_CASES] <= overrun)
        refused: Linear = drift.TAIL_WEIGHTS @ overrun
        return refused * (1 / forecast.hours)

    def _error_price(self, pay: CapacityPay) -> Floats:
        best_per_kwh = self.forecast.market.capacity_prices(pay.per_kwh).max(axis=0)
        return np.asarray(np.maximum(best_per_kwh, 0) * self.forecast.hours / self.scale_per_kw)

    def _earned(self, pay: CapacityPay) -> Linear:
        earned: Linear = pay(self.up, self.down, self.forecast.hours)
        return earned - self._error_price(pay) @ self.error

    def _score_cost(self, pay: CapacityPay) -> Linear:
        price = self._error_price(pay)
        cost: Linear = _FLOOR_PRICE * np.maximum(price, price.mean()) @ self.under_floor
        return cost

    @cached_property
    def costs(self) -> dict[str, Linear]:
        """Those that do not hang on what regulation pays."""
        forecast, hours, bill = self.forecast, self.forecast.hours, self.forecast.bill
        day_ahead = not forecast.firm
        energy_price = bill.day_ahead_per_kwh if day_ahead else bill.real_time_per_kwh
        # At a negative price the program would burn energy by charging and discharging at once.
        burnt = 1 / forecast.discharge_efficiency / forecast.charge_efficiency - 1
        wear = Wear(max(forecast.wear.per_kwh, 1e-4 - burnt * min(energy_price.min(), 0)))
        # Most of a tariff's price is the same in every hour, and says nothing of what is at stake.
        stake = forecast.request.outlook.stake_per_kwh if forecast.billed else energy_price.mean()
        lag_price = _LAG_PRICE * max(forecast.best_pay_per_kwh.mean(), stake, 0)
        return {
            "wear": wear(self.discharged, hours),
            "energy": bill(self.consumed, self.consumed if day_ahead else None, hours)
            + forecast.export_loss(self.exported, hours)
            + forecast.undelivered(self.lacking),
            "drivers": np.full(len(hours), forecast.breach_per_kwh) @ self.breach
            + lag_price * self.lagging
            + _BROKEN_OFF_H * max(stake, 0) * self.broken_off,
        }

    def solve(self, time_limit_s: float, pay: CapacityPay | None = None) -> Outcome:
        """The best plan, were regulation to `pay` that and not its forecast."""
        forecast, pay = self.forecast, pay or self.forecast.pay
        profit = self._earned(pay) - sum(self.costs.values(), self._score_cost(pay))
        solution, first = self.lp.maximise(profit, time_limit_s), np.eye(1, len(forecast.hours))
        costs = self.costs | {
            "score": self._score_cost(forecast.pay),
            "other_blocks": -self._earned(CapacityPay(forecast.pay.per_kwh * (1 - first))),
        }
        paid = self._earned(CapacityPay(forecast.first_pay[:, None] * first))
        return Outcome(
            self._plan(solution),
            {cause: forecast.unit_kw * float(cost.at(solution)) for cause, cost in costs.items()},
            forecast.unit_kw * float(paid.at(solution)),
        )

    def _plan(self, solution: Floats) -> Plan:
        forecast, share = self.forecast, self.budget.offer_share
        baseline, up, down, consumed = (
            forecast.unit_kw * x.at(solution)
            for x in (self.baseline, self.up, self.down, self.consumed)
        )
        if not forecast.firm or not up[0] + down[0]:
            return Plan(baseline, up, down)
        if self.in_steps and (step_kw := max(p.step_kw for p in forecast.market.products)):
            # Rounding down after a slight cut would cost a whole step.
            steps = max(up[0], down[0]) / step_kw
            share = round(share * steps) / max(round(steps), 1)
        # A smaller offer keeps the planned consumption, so its baseline moves toward that.
        return Plan(share * baseline + (1 - share) * consumed, share * up, share * down)
