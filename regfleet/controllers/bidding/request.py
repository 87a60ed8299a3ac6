"""Everything that one bid may know, frozen so that another process can solve it."""

from dataclasses import dataclass

import numpy as np

from regfleet.controllers.bidding.fleet import Connected
from regfleet.controllers.bidding.record import Record
from regfleet.controllers.settings import Settings
from regfleet.models.arrays import Bools, Floats
from regfleet.models.fleet.drivers.timing import Outlook
from regfleet.models.fleet.envelope import Flexibility
from regfleet.models.market.history import SignalHistory
from regfleet.models.market.offer import Gate, Interval
from regfleet.models.market.prices import Prices, Series
from regfleet.models.market.rules import Market


@dataclass(frozen=True, eq=False)
class Request:
    gate: Gate
    now: float
    market: Market
    settings: Settings
    capped: bool

    connected: Connected
    arrivals: tuple[
        Flexibility, ...
    ]  # scenarios to the horizon; none until a whole day has been seen

    history: SignalHistory
    recent_signal: Floats | None
    prices: Prices
    spot: Series | None  # the day-ahead prices that are out, those of hours to come included
    outlook: Outlook  # of the tariffs
    other_kw: Floats  # [hour of the UTC day]: the load and surplus that our devices could meet
    score_credit_kwh: float  # recent capacity times its score's lead over the floor
    score_basis_kwh: float  # that capacity
    score_basis_hours: float
    record: Record

    committed: tuple[Interval, ...]  # from now to the first block that can still change
    edges: Floats  # of the blocks that can
    schedule_kw: Floats  # their day-ahead baselines; NaN where there is none
    most_up_kw: Floats  # infinite where no earlier offer binds
    most_down_kw: Floats
    held_kw: Floats  # [product, block]: the reserves that are sold already
    withheld: tuple[str, ...]  # "strategy", "disqualified", "paused" or "capped" where one binds

    @property
    def in_gate(self) -> Bools:
        """For each block, whether the offer is for it."""
        return (self.edges[1:] > self.gate.start) & (self.edges[1:] <= self.gate.end)

    def committed_at(self, ts: Floats) -> Floats:
        """[baseline, up or down, instant], in kW."""
        terms = np.array([(i.baseline_kw, i.up_kw, i.down_kw) for i in self.committed])
        rows = np.searchsorted([i.end for i in self.committed], ts, side="right")
        return terms.reshape(-1, 3)[rows].T
