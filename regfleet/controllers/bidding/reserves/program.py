"""One linear program for all products: the cheapest charging, and the room that reserves take.

Capacity is in units of `unit_kw`, and each pool's own powers are in the pool's unit.
"""

from collections.abc import Mapping
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from regfleet.controllers.bidding.request import Request
from regfleet.controllers.bidding.reserves.pools import Batteries, Pool, Vehicles
from regfleet.controllers.bidding.strategies.empirical.model import ProfitModel
from regfleet.controllers.bidding.strategies.linear import Linear, LinearProgram
from regfleet.models.arrays import Bools, Floats

# For a kW that was sold and has no room, and a kWh that it has no energy for, in an hour. They are
# far above any price, so that no plan breaks a promise by choice.
_LACK_PER_KW, _LACK_PER_KWH = 30.0, 3.0
_STILL_EARLY = (0.5, 0.5)  # of the energy taken early in a block, and in the one before it
_DUST = 1e-6  # of the fleet's rating


class Sale(NamedTuple):
    kw: Floats  # [product, block], beyond what was already held
    baseline_kw: Floats
    cost: float  # of everything but the pay


class _Plan:
    """What is sold and how the fleet then charges, for one level of the prices."""

    def __init__(
        self, lp: LinearProgram, request: Request, vehicles: Vehicles, batteries: Batteries
    ) -> None:
        self._request, self._market, self._lp = request, request.market, lp
        self._hours = vehicles.hours
        self._unit_kw = max(vehicles.unit_kw, batteries.unit_kw)
        self._ways = np.array([product.ways for product in self._market.products], float).T
        self.sold = self._lp.variable(request.held_kw.shape, least=0)
        nothing = self.sold[0] * 0
        self._baseline_kw = nothing + vehicles.fixed_kw(vehicles.edges)
        self._lack, self._cost = nothing, self._hours @ nothing
        self._provided = self.sold * 0
        if not vehicles.empty:
            self._add_vehicles(vehicles)
        if not batteries.empty:
            self._add_batteries(batteries)
        unprovided = self._lp.excess(self.sold + request.held_kw / self._unit_kw - self._provided)
        self._lack += np.full(len(request.held_kw), _LACK_PER_KW) @ unprovided
        for ways, most_kw in zip(
            self._ways, (request.most_up_kw, request.most_down_kw), strict=True
        ):
            left_kw = vehicles.rated_kw + batteries.rated_kw - ways @ request.held_kw
            self._lp.require(ways @ self.sold <= np.clip(left_kw, 0, most_kw) / self._unit_kw)

    def _add(self, pool: Pool) -> tuple[ProfitModel, Linear]:
        """Gives its plan for charging, and the part of each product that it provides."""
        model, scale = ProfitModel(pool, self._lp), pool.unit_kw / self._unit_kw
        own = self._lp.variable(self.sold.shape, least=0)
        running = self._hours @ (np.ones(own.shape[0]) @ (own * pool.running_per_kwh()))
        self._cost += scale * sum(model.costs.values(), running)
        self._baseline_kw += pool.unit_kw * model.baseline
        self._provided += scale * own
        return model, own

    def _add_vehicles(self, pool: Vehicles) -> None:
        """Their plan is only the cheapest charging. The live baseline rises to leave room below."""
        assert self._market.frequency
        _, own = self._add(pool)
        up, down = (ways @ own for ways in self._ways)
        terms = pool.starts, self._market.zone, pool.bidding.availability
        sure_kw, shed_kw = self._request.record.foreseen_kw(*terms)
        early = self._lp.excess(up - shed_kw / pool.unit_kw) * pool.hours
        self._cost += (pool.unit_kw / self._unit_kw * pool.early_per_kwh()) @ early
        # Energy that is so taken early cannot be taken again when it is called for.
        blocks, spent = np.arange(len(pool.hours)), up * 0
        for back, share in enumerate(_STILL_EARLY):
            spent += early[np.maximum(blocks - back, 0)] * np.where(blocks >= back, share, 0.0)
        per_h = 60 / self._market.frequency.lasting_minutes
        spent *= np.where(sure_kw > self._market.minimum_kw, per_h, 0.0)
        self._lp.require(up + down + spent <= sure_kw / pool.unit_kw)

    def _add_batteries(self, pool: Batteries) -> None:
        model, own = self._add(pool)
        unit_kw, baseline, quick = pool.unit_kw, model.baseline, pool.quick_share
        up, down = (shares @ own for shares in pool.power)
        charge, discharge = pool.charge_kw / unit_kw, pool.discharge_kw / unit_kw
        self._lp.require(up <= baseline + discharge, down <= charge - baseline)
        self._lp.require(up + down <= quick * (charge + discharge))
        # What is held until the first free hour is restored meanwhile, by the baseline's own rule.
        below_kwh, above_kwh = pool.energy_h @ self._request.held_kw[:, 0]
        floor_kwh = min(pool.floor_kwh, -below_kwh) if not pool.firm else pool.floor_kwh
        ceiling_kwh = max(pool.ceiling_kwh, above_kwh) if not pool.firm else pool.ceiling_kwh
        shift_kwh = floor_kwh - pool.floor_kwh + ceiling_kwh - pool.ceiling_kwh
        floor, ceiling = (np.array([pool.floor_kwh, pool.ceiling_kwh]) + shift_kwh) / unit_kw
        below, above = (hours @ own for hours in pool.energy_h)
        begins, ends = model.energy[:-1], model.energy[1:]
        for overs in (
            (floor + below - begins, floor + below - ends),
            (begins + above - ceiling, ends + above - ceiling),
        ):
            self._lack += self._lp.excess(*overs) * (_LACK_PER_KWH * unit_kw / self._unit_kw)

    def keep(self, baseline_kw: Floats, blocks: Bools) -> None:
        """Those blocks' baselines stay."""
        moved = (self._baseline_kw - baseline_kw) * (blocks / self._unit_kw)
        self._lp.require(moved <= _DUST, moved >= -_DUST)

    def profit(self, pay_per_kwh: Floats) -> Linear:
        paid = np.ones(len(pay_per_kwh)) @ (self.sold * np.minimum(pay_per_kwh, _LACK_PER_KWH / 4))
        profit: Linear = self._hours @ (paid - self._lack) - self._cost
        return profit

    def sale(self, solution: Floats, kw: Floats) -> Sale:
        cost = self._unit_kw * float(self._cost.at(solution))
        return Sale(kw, self._baseline_kw.at(solution), cost)


def best_sales(
    request: Request,
    pools: tuple[Vehicles, Batteries],
    most_kw: Floats,
    chances: Mapping[float, float],
    baseline_kw: Floats | None = None,
) -> list[Sale]:
    """One for each level of the gate's prices, in the market's steps.

    `chances` gives the probability of each level, as a multiple of the usual prices, in rising
    order. What is sold at one level is sold at all above it, so a cheap step must make up for the
    dear ones that it leaves no room for.
    """
    lp, usual, unit_kw = LinearProgram(), pools[0].pay_per_kwh, max(p.unit_kw for p in pools)
    plans, ours = [_Plan(lp, request, *pools) for _ in chances], request.in_gate
    lp.require(*((low.sold - high.sold) * ours.astype(float) <= 0 for low, high in pairwise(plans)))
    if baseline_kw is not None:
        plans[0].keep(baseline_kw, ours)
    first, *others = (
        chance * plan.profit(usual * np.where(ours, times, 1))
        for plan, (times, chance) in zip(plans, chances.items(), strict=True)
    )
    least_kw, most_kw = np.zeros((len(plans), *most_kw.shape)), np.array([most_kw] * len(plans))

    def best() -> Floats:
        for plan, least, most in zip(plans, least_kw, most_kw, strict=True):
            lp.bound(plan.sold, least / unit_kw, most / unit_kw)
        return lp.maximise(sum(others, first), request.settings.bidding.time_limit_s / 4)

    solution = best()
    for n, product in enumerate(request.market.products):  # what one loses, the next may use
        kw = np.array([unit_kw * plan.sold.at(solution)[n, ours] for plan in plans])
        whole_kw = np.maximum.accumulate(product.tradable_kw(kw + 2 * _DUST * unit_kw))
        least_kw[:, n, ours] = most_kw[:, n, ours] = whole_kw
        if (kw - whole_kw).max(initial=0) > _DUST * unit_kw:
            solution = best()
    return [plan.sale(solution, kw) for plan, kw in zip(plans, least_kw, strict=True)]
