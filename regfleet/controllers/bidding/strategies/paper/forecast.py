"""What the paper assumes, where that differs from our own forecast."""

import numpy as np

from regfleet.controllers.bidding.forecast import Forecast
from regfleet.controllers.bidding.request import Request
from regfleet.models.arrays import Floats
from regfleet.models.fleet.envelope import Envelope, Flexibility
from regfleet.models.market import price_forecast
from regfleet.models.market.costs import Wear
from regfleet.models.market.prices import Name


class PaperForecast(Forecast):
    """The last hour says nothing of the next, and a departed vehicle keeps its energy band."""

    def __init__(self, request: Request) -> None:
        super().__init__(request)
        self.recent_signal = None
        self._surplus_share = 0.0
        self.wear = Wear(self.wear.per_kwh + float(self.export_loss.per_kwh.mean()))

    def energy_limits_kwh(self, of: Envelope, ts: Floats) -> tuple[Floats, Floats]:
        """e- and e+ of equation 8."""
        return of.at(of.lower_kwh, ts), of.at(of.upper_kwh, ts)

    def surplus_range_kwh(self, of: Envelope, since: Floats, until: Floats, sign: int) -> Floats:
        return np.zeros(len(until))

    def _planned_envelope(self, first_block_kw: Floats) -> Envelope:
        return Envelope.mean(self.envelopes)

    def _expected_prices(self) -> dict[Name, Floats]:
        known = self.request.prices
        return price_forecast.expected(known, self.market, self.edges, price_forecast.usual)


class LosslessForecast(PaperForecast):
    def _efficiencies(self, stays: Flexibility) -> tuple[float, float]:
        return 1.0, 1.0
