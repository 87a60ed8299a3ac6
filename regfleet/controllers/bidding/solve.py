"""From a request to an offer, by the configured strategy."""

from regfleet.controllers.bidding.fallback import fallback
from regfleet.controllers.bidding.offer import offer_from, validate
from regfleet.controllers.bidding.request import Request
from regfleet.controllers.bidding.strategies import strategy_named
from regfleet.errors import SolveError
from regfleet.models.market.offer import Offer


def solve(request: Request) -> Offer:
    """A checked offer; or, if there is none in time, the safe one with the reason."""
    strategy = strategy_named(request.settings.bidding.strategy)
    try:
        if request.market.frequency and strategy.sells_capacity:
            from regfleet.controllers.bidding.reserves.offer import reserve_offer

            return reserve_offer(request, constant=strategy.constant)
        forecast = strategy.forecast(request)
        outcomes = strategy.outcomes(forecast)
        for outcome in outcomes:
            validate(outcome.plan, forecast)
    except SolveError as error:
        return fallback(request, str(error))
    return offer_from(forecast, outcomes, priced=strategy.prices_steps)
