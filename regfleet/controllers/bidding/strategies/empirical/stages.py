"""How the linear program's answer becomes each stage's plan."""

from itertools import pairwise

import numpy as np

from regfleet.controllers.bidding.forecast import Forecast, Outcome, Plan
from regfleet.controllers.bidding.monte_carlo import predict
from regfleet.controllers.bidding.strategies.empirical.model import ProfitModel
from regfleet.controllers.bidding.strategies.empirical.score_control import error_budget
from regfleet.models.arrays import Floats
from regfleet.models.market.costs import CapacityPay

# A day-ahead offer can only be lowered later, so it is this many times what pays at a dear price.
_FLEET_UPSIDE = 1.25
_SOLVES = 4  # at the most, for one supply curve


def day_ahead(forecast: Forecast) -> Plan:
    limit_s, model = forecast.bidding.time_limit_s / 2, ProfitModel(forecast)
    expected = model.solve(limit_s).plan
    if not forecast.regulates:
        return expected
    dear = model.solve(limit_s, forecast.dear_pay).plan
    up_kw = _FLEET_UPSIDE * np.maximum(expected.up_kw, dear.up_kw)
    down_kw = _FLEET_UPSIDE * np.maximum(expected.down_kw, dear.down_kw)
    if forecast.vehicle_by_vehicle:  # its charging can be moved to any block that turns out to pay
        low_kw, high_kw = forecast.power_limits_kw()
        range_kw = (_FLEET_UPSIDE * high_kw - low_kw) * (forecast.best_pay_per_kwh > 0)
        up_kw, down_kw = (np.maximum(kw, _FLEET_UPSIDE * range_kw / 2) for kw in (up_kw, down_kw))
    up_kw, down_kw = (
        np.ceil(kw / product.step_kw - 1e-3) * product.step_kw
        if product and product.step_kw
        else kw
        for kw, product in zip((up_kw, down_kw), forecast.market.sides, strict=True)
    )
    capped_kw = np.minimum(up_kw, forecast.most_up_kw), np.minimum(down_kw, forecast.most_down_kw)
    up_kw, down_kw = forecast.within_sum(*capped_kw)
    if forecast.within_ratings and forecast.billed and not forecast.request.gate.provisional:
        # Nothing is bought ahead, so the baseline can make room.
        half_kw = (forecast.charge_kw + forecast.discharge_kw) / 2
        up_kw, down_kw = np.minimum(up_kw, half_kw), np.minimum(down_kw, half_kw)
        return Plan(
            np.clip(expected.baseline_kw, *forecast.baseline_range_kw(up_kw, down_kw)),
            up_kw,
            down_kw,
        )
    if forecast.within_ratings:  # the baseline is bought, so it is not moved for a mere upside
        up_kw = np.minimum(up_kw, expected.baseline_kw + forecast.discharge_kw)
        down_kw = np.minimum(down_kw, forecast.charge_kw - expected.baseline_kw)
    return Plan(expected.baseline_kw, up_kw, down_kw)


def hour_ahead(forecast: Forecast) -> Plan:
    limit_s = forecast.bidding.time_limit_s / 2  # for each of two solves
    plan = ProfitModel(forecast).solve(limit_s).plan
    if _too_small(forecast, plan):
        forecast.most_up_kw[0] = forecast.most_down_kw[0] = 0
        return ProfitModel(forecast).solve(limit_s).plan
    return plan


def supply_curve(forecast: Forecast) -> list[Outcome]:
    """The best plans, were the first block to clear at nothing, as forecast, dear, or between."""
    limit_s, model = forecast.bidding.time_limit_s / _SOLVES, ProfitModel(forecast)

    def at(first_pay: Floats) -> Outcome:
        per_kwh = forecast.pay.per_kwh.copy()
        per_kwh[:, 0] = first_pay
        return model.solve(limit_s, CapacityPay(per_kwh))

    dear_pay = forecast.dear_pay.per_kwh[:, 0]
    found = [at(np.minimum(forecast.first_pay, dear_pay)), at(dear_pay)]
    if found[0].first_kw:
        found.insert(0, at(np.full(2, -forecast.breach_per_kwh)))
    below, above = max(pairwise(found), key=lambda pair: pair[1].first_kw - pair[0].first_kw)
    if (
        above.first_kw - below.first_kw > 2.5 * forecast.market.minimum_kw
        and above.paid > below.paid
    ):
        # Any plan that lies between two is best at the price at which those break even.
        cost = sum(above.costs.values()) - sum(below.costs.values())
        found.append(at(forecast.first_pay * max(cost, 0) / (above.paid - below.paid)))
    none, *others = sorted(found, key=lambda outcome: outcome.first_kw)
    kept = [outcome for outcome in others if not _too_small(forecast, outcome.plan)]
    if others[-1].first_kw and not any(outcome.first_kw for outcome in kept):
        forecast.most_up_kw[0] = forecast.most_down_kw[0] = 0
    return [none, *kept]


def _too_small(forecast: Forecast, plan: Plan) -> bool:
    """A pause or an unforeseen vehicle can outweigh a small offer, so none is made."""
    least_score = max(forecast.bidding.score_floor, 1 - 2 * error_budget(forecast.request).error)
    drowned = 0 < max(plan.up_kw[0], plan.down_kw[0]) < forecast.request.connected.pausing.noise_kw
    return drowned or (forecast.erratic and predict(forecast, plan).score < least_score)
