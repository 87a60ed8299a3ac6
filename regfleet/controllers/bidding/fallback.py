"""The offer that needs no solver: charge what is needed, and sell nothing."""

import numpy as np

from regfleet.controllers.bidding.forecast import Outcome, Plan
from regfleet.controllers.bidding.monte_carlo import committed_runs
from regfleet.controllers.bidding.offer import offer_from
from regfleet.controllers.bidding.request import Request
from regfleet.controllers.bidding.strategies import strategy_named
from regfleet.models.market.offer import Offer


def fallback(request: Request, reason: str) -> Offer:
    """Each block charges at the lowest steady power that meets every later deadline."""
    forecast = strategy_named(request.settings.bidding.strategy).forecast(request)
    envelope, edges = forecast.envelope, forecast.edges
    lower_kwh, upper_kwh = forecast.energy_limits_kwh(envelope, edges[1:])
    energy_kwh = float(committed_runs(forecast)[0].mean())
    efficiency = forecast.charge_efficiency
    baseline_kw = np.zeros(len(forecast.hours))
    for block, hours in enumerate(forecast.hours):
        steady_kw = ((lower_kwh[block:] - energy_kwh) / forecast.hours[block:].cumsum()).max()
        stored_kw = min(steady_kw, (upper_kwh[block] - energy_kwh) / hours)
        baseline_kw[block] = np.clip(stored_kw / efficiency, 0, forecast.charge_kw[block])
        energy_kwh += baseline_kw[block] * efficiency * hours
    nothing = np.zeros(len(baseline_kw))
    return offer_from(forecast, [Outcome(Plan(baseline_kw, nothing, nothing))], reason)
