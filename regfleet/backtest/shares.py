"""Each stay's part in the cost and the pay, by the rule of the daemon's statements."""

from collections import defaultdict
from collections.abc import Sequence
from math import inf

import numpy as np

from regfleet.controllers.accounting.ledger import Sample
from regfleet.controllers.accounting.shares import add_to_shares
from regfleet.controllers.aggregator import Aggregator
from regfleet.models.arrays import HOUR_S, Floats, Ints
from regfleet.models.market.costs import EnergyBill
from regfleet.models.market.settlement import Settled, published

AMOUNTS = ("energy_kwh", "energy_money", "wear_money", "regulation_money")


class StayShares:
    """It is there from the first plug-in, and counts from `start`. A battery has one long stay."""

    def __init__(self, aggregator: Aggregator, start: float) -> None:
        self._aggregator, self._start = aggregator, start
        self._block, self._block_end = -inf, -inf
        self._stay = np.zeros(0, np.int64)  # by slot
        # By slot, as `add_to_shares` fills it. At wholesale nothing is billed.
        self._open = np.zeros((3 if aggregator.fleet.tariffs.at_wholesale else 5, 0))
        self._unpriced: dict[float, list[Floats]] = defaultdict(list)  # by block: stay, and those
        self._amounts = np.zeros((len(AMOUNTS), 0))  # by stay

    def welcome(self, slots: Ints, stays: Ints) -> None:
        if (more := len(self._aggregator.fleet.slots) - len(self._stay)) > 0:
            self._stay = np.pad(self._stay, (0, more))
            self._open = np.pad(self._open, ((0, 0), (0, more)))
        self._stay[slots] = stays
        if (more := int(stays.max()) + 1 - self._amounts.shape[1]) > 0:
            self._amounts = np.pad(self._amounts, ((0, 0), (0, more + self._amounts.shape[1])))

    def retire(self, slots: Ints) -> None:
        self._unpriced[self._block].append(np.vstack([self._stay[slots], self._open[:, slots]]))
        self._open[:, slots] = 0

    def add(self, now: float, sample: Sample) -> None:
        if sample.ts < self._start:
            return
        fleet, market, hours = (
            self._aggregator.fleet,
            self._aggregator.market,
            sample.seconds / HOUR_S,
        )
        if sample.ts >= self._block_end:
            self.retire(np.arange(len(self._stay)))
            self._block, self._block_end = (
                market.block_start(sample.ts),
                market.block_end(sample.ts),
            )
        tables = fleet.slots.rows[: len(self._stay)], fleet.sites.table.rows, fleet.rates.rows
        claim_kwh = (sample.up_kw + sample.down_kw) * hours
        add_to_shares(*tables, self._open, now, fleet.silent_before(now), hours, claim_kwh)

    def settle(self, blocks: Sequence[Settled]) -> None:
        """At wholesale, a kWh costs its block's real-time price."""
        for block in blocks:
            if block.start == self._block:
                self.retire(np.arange(len(self._stay)))
            if parts := self._unpriced.pop(block.start, None):
                stay, kwh, wear_money, claim, *billed = np.hstack(parts)
                billed_kwh, bill_money = billed or (0.0, 0.0)
                terms = self._aggregator.prices, self._aggregator.market
                price = published(*terms, np.array([block.start, block.end]))[0]
                money = bill_money + (kwh - billed_kwh) * EnergyBill.of(price).real_time_per_kwh
                pay_money = block.regulation_money * claim / (claim.sum() or 1)
                amounts = np.array([kwh, money, wear_money, pay_money])
                np.add.at(self._amounts.T, stay.astype(np.int64), amounts.T)

    def of(self, stays: Floats) -> dict[str, Floats]:
        return dict(zip(AMOUNTS, self._amounts[:, stays.astype(np.int64)], strict=True))
