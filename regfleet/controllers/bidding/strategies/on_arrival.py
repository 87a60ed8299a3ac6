"""No planning at all: the yardsticks for every other strategy."""

from typing import ClassVar

import numpy as np

from regfleet.controllers.bidding.forecast import Forecast, Plan
from regfleet.controllers.bidding.strategies.interface import Strategy


class OnArrival(Strategy):
    """Every vehicle charges at once, within its site's limit. The plan only foresees that."""

    defers = False
    sells_capacity = False
    signals: ClassVar[tuple[str, ...]] = ("regulation", "frequency")

    def plan(self, forecast: Forecast) -> Plan:
        fleet = forecast.envelope
        baseline_kw = fleet.mean_kw(fleet.wanted_kwh, forecast.edges) / forecast.charge_efficiency
        nothing = np.zeros(len(baseline_kw))
        return Plan(np.minimum(baseline_kw, forecast.charge_kw), nothing, nothing)


class Constant(OnArrival):
    """Batteries hold as much of the market's first reserve as they can, always and at any price."""

    defers = sells_capacity = constant = True
    signals = ("frequency",)


class Timer(OnArrival):
    """Each vehicle waits for its tariff's cheapest period, unless it would then not finish."""

    on_timers = True
