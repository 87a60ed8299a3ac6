"""A market's meter on a simulated fleet, which reads true power and nothing that was reported."""

from math import inf, nan

import numpy as np

from regfleet.controllers.accounting.ledger import Ledger, Sample
from regfleet.controllers.aggregator import Aggregator
from regfleet.gateways.sim.fleet import SimFleet
from regfleet.models.arrays import HOUR_S
from regfleet.models.market.settlement import Settled, priced


class Meter:
    """Of the aggregator it takes only what a market knows too: rules, prices and what was sold."""

    def __init__(self, fleet: SimFleet, aggregator: Aggregator) -> None:
        self.fleet = fleet
        self.ledger = Ledger(aggregator.market)
        self.blocks: list[Settled] = []
        self._aggregator = aggregator
        defaults = aggregator.settings.devices
        self._wear_usd_per_kwh = defaults.wear_usd_per_kwh / defaults.discharge_efficiency

    def read(self, now: float, seconds: float, signal: float | None) -> None:
        """After a tick, whose power the fleet holds for that many seconds."""
        power_kw, plan = self.fleet.power_kw, self._aggregator.book.in_force(now)
        discharged_kwh = -float(np.minimum(power_kw, 0).sum()) * seconds / HOUR_S
        sample = Sample(
            ts=now,
            seconds=seconds,
            signal=nan if signal is None else signal,
            baseline_kw=plan.baseline_kw if plan else 0.0,
            up_kw=plan.up_kw if plan else 0.0,
            down_kw=plan.down_kw if plan else 0.0,
            measured_kw=float(power_kw.sum()),
            rated_kw=float(self.fleet.devices.max_charge_kw.sum()),
            wear_usd=discharged_kwh * self._wear_usd_per_kwh,
            violation=0,
        )
        self.ledger.add(sample)
        self.settle(now)

    def settle(self, now: float = inf) -> None:
        """Close the blocks that are due by then."""
        of = self._aggregator
        while self.ledger.unsettled and now >= self.ledger.closes_at:
            block = self.ledger.close(of.book, of.history.mileage_per_hour(days=30))
            self.blocks.append(priced(block, of.prices, of.market))
            self.ledger.record(self.blocks[-1])
