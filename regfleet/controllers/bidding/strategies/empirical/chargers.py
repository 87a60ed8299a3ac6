"""The program's terms for fleets whose ratings promise too much."""

import numpy as np

from regfleet.controllers.bidding.capability import CASE_WEIGHTS
from regfleet.controllers.bidding.forecast import Forecast
from regfleet.controllers.bidding.strategies.linear import Linear, LinearProgram
from regfleet.models.arrays import HOUR_S, Floats

# Of the signal, which a run must outlast for half the chargers to be caught by the next trough.
# More offers more, and misses more of the troughs.
_HELD_CYCLES = 3.0
_MILES_A_CYCLE = 4.0


def held_on(
    forecast: Forecast, highest: Linear, low: Floats, high: Floats, lp: LinearProgram
) -> tuple[Linear, Linear]:
    """What chargers that may not pause still draw in a trough, and the range lost to them.

    A peak of the signal starts them, and each must then run for `min_run_s` at its minimum or more.
    """
    request, pausing = forecast.request, forecast.request.connected.pausing
    if not pausing.charge_share:
        return highest * 0, highest * 0
    cycle_s = _MILES_A_CYCLE * HOUR_S / max(request.history.mileage_per_hour(), 1)
    run_s = request.settings.control.min_run_s
    unpaused = np.maximum(low, 0) + (1 - pausing.charge_share) * high
    held = run_s / (run_s + _HELD_CYCLES * cycle_s) * lp.excess(highest - unpaused)
    firming = (np.arange(len(low)) == 0) * (forecast.firm and forecast.regulates)
    stuck = pausing.stuck_kw / forecast.unit_kw * firming
    lost_share = pausing.minimum_share + pausing.discharge_share
    return held * pausing.minimum_share, held * lost_share + stuck


def broken_off(forecast: Forecast, baseline: Linear, lp: LinearProgram) -> Linear | float:
    """By how much the plan falls from block to block, which leaves begun charges waiting."""
    request = forecast.request
    if not request.connected.pausing.idle_kw:
        return 0
    before_kw = request.committed[-1].baseline_kw if request.committed else 0.0
    falls = lp.excess(baseline[:-1] - baseline[1:])
    first = lp.excess(before_kw / forecast.unit_kw - baseline[0])
    return first + np.ones(falls.shape) @ falls if falls.shape[0] else first


def whole_steps(forecast: Forecast, up: Linear, down: Linear, lp: LinearProgram) -> Linear:
    """Make the first block's offer tradable. Returns whether it sells anything, as 1 or 0."""
    market, unit_kw, sells = forecast.market, forecast.unit_kw, lp.variable((), 0, 1, whole=True)
    for product in market.products:
        down_only = product.direction == "down"
        offer, most_kw = (down, forecast.most_down_kw) if down_only else (up, forecast.most_up_kw)
        lp.require(offer[0] <= sells * (most_kw[0] / unit_kw))
        if product.step_kw:
            lp.require(offer[0].equals(lp.variable((), whole=True) * (product.step_kw / unit_kw)))
        if len(market.products) == 1:
            lp.require(offer[0] >= sells * (product.minimum_kw / unit_kw))
    return sells


def first_missed(
    forecast: Forecast,
    target: Linear,
    lost_range: Linear,
    sells: Linear,
    lp: LinearProgram,
) -> Linear:
    """[level]: the first block's error, over the limits that it may turn out to have."""
    low, high = (kw[:, None] / forecast.unit_kw for kw in forecast.capability.cases())
    unscored = (1 - sells) * float(np.ptp([low, high]))
    over, under = (
        lp.excess(target - high - unscored),
        lp.excess(low + lost_range - target - unscored),
    )
    missed: Linear = CASE_WEIGHTS @ (over + under)
    return missed
