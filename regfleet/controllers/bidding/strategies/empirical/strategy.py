"""The strategies that plan with our own linear program."""

from regfleet.controllers.bidding.forecast import Forecast, Plan
from regfleet.controllers.bidding.strategies.interface import Strategy


class Empirical(Strategy):
    """The most expected settled profit, under a score floor and epsilon."""

    uses_epsilon = True
    keeps_score_floor = True

    def plan(self, forecast: Forecast) -> Plan:
        from regfleet.controllers.bidding.strategies.empirical import stages

        return stages.hour_ahead(forecast) if forecast.firm else stages.day_ahead(forecast)


class NoRegulation(Empirical):
    """The same program with nothing to sell: the cheapest charging."""

    sells_capacity = False
    uses_epsilon = False
    keeps_score_floor = False
