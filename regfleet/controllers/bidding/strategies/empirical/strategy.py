"""The strategies that plan with our own linear program."""

from regfleet.controllers.bidding.forecast import Forecast, Outcome, Plan
from regfleet.controllers.bidding.strategies.interface import Strategy


class Empirical(Strategy):
    """The most expected settled profit, under a score floor and epsilon."""

    signals = ("regulation", "frequency")
    prices_steps = True
    uses_epsilon = True
    keeps_score_floor = True

    def plan(self, forecast: Forecast) -> Plan:
        from regfleet.controllers.bidding.strategies.empirical import stages

        return stages.hour_ahead(forecast) if forecast.firm else stages.day_ahead(forecast)

    def outcomes(self, forecast: Forecast) -> list[Outcome]:
        from regfleet.controllers.bidding.strategies.empirical import stages

        sells = forecast.most_up_kw[0] + forecast.most_down_kw[0] > 0
        if forecast.firm and sells and not forecast.bidding.self_schedule:
            return stages.supply_curve(forecast)
        return super().outcomes(forecast)


class NoRegulation(Empirical):
    """The same program with nothing to sell: the cheapest charging."""

    sells_capacity = False
    uses_epsilon = False
    keeps_score_floor = False
