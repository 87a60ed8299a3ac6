"""The four strategies of the paper's Table II. They differ in P5's margins alone."""

from abc import abstractmethod

from regfleet.controllers.bidding.forecast import Forecast, Plan
from regfleet.controllers.bidding.request import Request
from regfleet.controllers.bidding.strategies.interface import Strategy
from regfleet.controllers.bidding.strategies.paper import safety_factors
from regfleet.controllers.bidding.strategies.paper.forecast import LosslessForecast, PaperForecast
from regfleet.controllers.bidding.strategies.paper.uncertainty import Margins, Uncertainty, extreme

_ROBUST_DEVIATIONS = 3.0


class PaperStrategy(Strategy):
    def forecast(self, request: Request) -> Forecast:
        return PaperForecast(request)

    def plan(self, forecast: Forecast) -> Plan:
        from regfleet.controllers.bidding.strategies.paper import day_ahead, hour_ahead

        if not forecast.firm:
            return day_ahead.plan(forecast)
        return hour_ahead.plan(forecast, self.margins)

    @abstractmethod
    def margins(self, forecast: Forecast, uncertainty: Uncertainty) -> list[Margins]:
        """Each case in which equations 37 and 38 must hold."""


class Chance(PaperStrategy):
    uses_epsilon = True

    def margins(self, forecast: Forecast, uncertainty: Uncertainty) -> list[Margins]:
        """Proposition 3."""
        epsilon = forecast.bidding.epsilon
        rho = safety_factors.learn_rho(forecast.request.history.hourly_means())
        return [
            Margins(
                uncertainty,
                safety_factors.moment_factor(epsilon),
                safety_factors.gaussian_factor(epsilon, rho),
            )
        ]


class IgnoreEfficiency(Chance):
    def forecast(self, request: Request) -> Forecast:
        return LosslessForecast(request)


class Deterministic(PaperStrategy):
    def margins(self, forecast: Forecast, uncertainty: Uncertainty) -> list[Margins]:
        """P1, with everything uncertain at its mean."""
        return [Margins(uncertainty, 0, 0)]


class Robust(PaperStrategy):
    def margins(self, forecast: Forecast, uncertainty: Uncertainty) -> list[Margins]:
        """P1, at each extreme of the signal."""
        cases = (extreme(forecast, uncertainty, sign) for sign in (1, -1))
        return [Margins(case, _ROBUST_DEVIATIONS, _ROBUST_DEVIATIONS) for case in cases]
