"""No control at all: the yardsticks for every other strategy."""

import numpy as np

from regfleet.controllers.bidding.forecast import Forecast, Plan
from regfleet.controllers.bidding.strategies.interface import Strategy


class OnArrival(Strategy):
    """Every vehicle charges at once, within its site's limit. The plan only foresees that."""

    defers = False
    sells_capacity = False

    def plan(self, forecast: Forecast) -> Plan:
        fleet = forecast.envelope
        baseline_kw = fleet.mean_kw(fleet.wanted_kwh, forecast.edges) / forecast.charge_efficiency
        nothing = np.zeros(len(baseline_kw))
        return Plan(np.minimum(baseline_kw, forecast.charge_kw), nothing, nothing)


class Timer(OnArrival):
    """Each vehicle waits for its tariff's cheapest period, unless it would then not finish."""

    on_timers = True
