"""How the linear program's answer becomes each stage's plan."""

import numpy as np

from regfleet.controllers.bidding.forecast import Forecast, Plan
from regfleet.controllers.bidding.monte_carlo import predict
from regfleet.controllers.bidding.strategies.empirical.model import ProfitModel
from regfleet.controllers.bidding.strategies.empirical.score_control import error_budget

# A day-ahead offer can only be lowered later. Higher values keep more of a surprise in reach, and
# make the offer a poorer guide to what will be sold.
_PRICE_UPSIDE = 2.0  # times the expected regulation price
_FLEET_UPSIDE = 1.25  # times the capacity that pays at that price


def day_ahead(forecast: Forecast) -> Plan:
    limit_s, model = forecast.bidding.time_limit_s / 2, ProfitModel(forecast)
    expected = model.solve(limit_s)
    if not forecast.regulates:
        return expected
    dear = model.solve(limit_s, _PRICE_UPSIDE)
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
    plan = ProfitModel(forecast).solve(limit_s)
    least_score = max(forecast.bidding.score_floor, 1 - 2 * error_budget(forecast.request).error)
    drowned = 0 < max(plan.up_kw[0], plan.down_kw[0]) < forecast.request.connected.pausing.noise_kw
    if drowned or (forecast.erratic and predict(forecast, plan).score < least_score):
        # A pause or an unforeseen vehicle can outweigh so small an offer, so none is made.
        forecast.most_up_kw[0] = forecast.most_down_kw[0] = 0
        return ProfitModel(forecast).solve(limit_s)
    return plan
