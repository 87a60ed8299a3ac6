"""What a strategy must provide."""

from abc import ABC, abstractmethod
from typing import ClassVar

from regfleet.controllers.bidding.forecast import Forecast, Outcome, Plan
from regfleet.controllers.bidding.request import Request


class Strategy(ABC):
    """A way to bid. Its plan is checked, rounded to the market's steps and sent by the caller.

    Import a solver only inside `plan`: the daemon loads these classes, and leaves the solver's time
    and memory to another process.
    """

    defers: ClassVar[bool] = True  # or every vehicle charges at once, whatever the plan
    on_timers: ClassVar[bool] = False  # which only a simulated vehicle's driver can set
    sells_capacity: ClassVar[bool] = True  # or its offers are capped at nothing
    signals: ClassVar[tuple[str, ...]] = ("regulation",)  # and "frequency", if it bids reserves
    constant: ClassVar[bool] = False  # it bids the same in every block
    prices_steps: ClassVar[bool] = False  # or its offers take any price
    uses_epsilon: ClassVar[bool] = False  # so reports show it beside the name
    keeps_score_floor: ClassVar[bool] = False  # so a backtest warns if it did not

    def forecast(self, request: Request) -> Forecast:
        """What this strategy expects of the fleet and the prices."""
        return Forecast(request)

    @abstractmethod
    def plan(self, forecast: Forecast) -> Plan:
        """The baseline and capacity of each block, at either stage. Raises `SolveError`."""

    def outcomes(self, forecast: Forecast) -> list[Outcome]:
        """From selling nothing in a firm block to the most. A single one takes any price."""
        return [Outcome(self.plan(forecast))]
