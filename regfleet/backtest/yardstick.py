"""A run against what the same vehicles would have had with no control at all."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from regfleet.gateways.sim.fleet import SimFleet
from regfleet.models.arrays import DAY_S, HOUR_S, Floats
from regfleet.models.fleet.drivers.stays import SHORT_KWH
from regfleet.models.market.costs import EnergyBill, Undelivered
from regfleet.models.market.prices import Prices
from regfleet.models.market.rules import Market
from regfleet.models.market.settlement import Settled, published


@dataclass(frozen=True, eq=False)
class Outcome:
    """What a run came to for the drivers and, in all, in money."""

    days: float
    left: Floats  # [stay, arrival, departure or delivered kWh, vehicle], of those that left
    charged_kwh: float
    regulation_money: float
    energy_money: float
    wear_money: float
    drained_money: float  # charging that is put off beyond the end is no saving

    @property
    def net_money(self) -> float:
        return self.regulation_money - self.energy_money - self.wear_money - self.drained_money

    @property
    def undelivered(self) -> Undelivered:
        """At the mean price paid."""
        return Undelivered(
            self.energy_money / self.charged_kwh if self.charged_kwh > self.days else 0.0
        )


class Witness:
    """Sees what a simulated fleet's vehicles really get, from when it is made."""

    def __init__(self, fleet: SimFleet, start: float, efficiency: float) -> None:
        self.first_stays, fleet.left = fleet.stays(), []
        self._fleet, self._start, self._efficiency = fleet, start, efficiency

    def outcome(self, blocks: Sequence[Settled], end: float, bill: EnergyBill) -> Outcome:
        """With the money of an aggregator's own accounts."""
        left = np.hstack([np.empty((4, 0)), *(self._fleet.left or ())])
        left[3] /= self._efficiency
        drained_kwh = self._fleet.stays().to_target_kwh.sum() - self.first_stays.to_target_kwh.sum()
        return Outcome(
            days=(end - self._start) / DAY_S,
            left=left[:, np.lexsort(left[[0, 2]])],
            charged_kwh=sum(period.energy_kwh for block in blocks for period in block.periods),
            regulation_money=sum(block.regulation_money for block in blocks),
            energy_money=sum(block.energy_money for block in blocks),
            wear_money=sum(block.wear_money for block in blocks),
            drained_money=float(Undelivered.of(bill, self._efficiency)(drained_kwh)),
        )


def bill_over(prices: Prices, market: Market, start: float, end: float) -> EnergyBill:
    return EnergyBill.of(
        published(prices, market, np.append(np.arange(start, end, HOUR_S), end))[0]
    )


def stay_by_stay(run: Outcome, on_arrival: Outcome) -> dict[str, Floats]:
    """A row for each stay that ended in the run."""
    due_kwh, got_kwh, lack_kwh = _energies(run, on_arrival)
    return {
        "arrival": on_arrival.left[1],
        "departure": on_arrival.left[2],
        "on_arrival_kwh": due_kwh,
        "delivered_kwh": got_kwh,
        "lack_kwh": lack_kwh,
    }


def against(run: Outcome, on_arrival: Outcome, bill: EnergyBill) -> dict[str, float]:
    """Nothing is excused, and one vehicle's surplus offsets nothing.

    Energy that was not delivered is charged at the dearest of the mean prices, so that it can
    never count as a saving.
    """
    due_kwh, _, lack_kwh = _energies(run, on_arrival)
    dearest = max(run.undelivered, on_arrival.undelivered, Undelivered.of(bill))
    owed = float(dearest(lack_kwh))
    return {
        "left_short": int((lack_kwh > SHORT_KWH).sum()),
        "undelivered_share": float(lack_kwh.sum() / max(due_kwh.sum(), 1e-9)),
        "on_arrival_net_money_per_day": on_arrival.net_money / run.days,
        "gain_money_per_day": (run.net_money - on_arrival.net_money - owed) / run.days,
    }


def _energies(run: Outcome, on_arrival: Outcome) -> tuple[Floats, Floats, Floats]:
    """What each stay was due, what it got, and what it lacked."""
    assert np.array_equal(run.left[0], on_arrival.left[0]), "the two fleets are one draw"
    due_kwh, got_kwh = on_arrival.left[3], run.left[3]
    return due_kwh, got_kwh, np.maximum(due_kwh - got_kwh, 0)
