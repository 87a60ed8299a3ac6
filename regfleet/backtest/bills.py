"""A run's bills: each site's, and the part of a month's demand charge that falls on the run."""

from collections.abc import Sequence
from datetime import timedelta

import numpy as np
from msgspec.structs import replace

from regfleet.backtest.replay import Replay
from regfleet.models.arrays import Floats
from regfleet.models.market.rules import Market
from regfleet.models.market.settlement import Settled


class Bills:
    """From when it is made. The month's peaks begin anew, since a warm-up is not billed."""

    def __init__(self, replay: Replay, start: float, end: float) -> None:
        self._sites, self._market = replay.aggregator.fleet.sites, replay.aggregator.market
        self._span = start, end
        self._sites.peaks.restart()
        self._before = self._totals()
        self._lone = replay.bills = [np.empty((3, 0))]

    def prorated(self, blocks: Sequence[Settled]) -> list[Settled]:
        found = []
        for block in blocks:
            share = _share_of_month(self._market, block.start, *self._span)
            periods = [replace(p, demand_money=share * p.demand_money) for p in block.periods]
            less = (1 - share) * sum(p.demand_money for p in block.periods)
            found.append(replace(block, periods=periods, energy_money=block.energy_money - less))
        return found

    def by_site(self, demand_money: float) -> Floats:
        """As in an `Outcome`, given all the demand charges as they were prorated."""
        table, totals = self._sites.table, self._totals()
        totals[:, : self._before.shape[1]] -= self._before
        totals[0] += demand_money * table.demand_money / max(table.demand_money.sum(), 1e-9)
        driver, money, kwh = np.hstack(self._lone)
        drivers, own = np.unique(driver[named := ~np.isnan(driver)], return_inverse=True)
        money, kwh = (np.bincount(own, amount[named], len(drivers)) for amount in (money, kwh))
        return np.hstack([np.vstack([-1 - table.number, totals]), [drivers, money, kwh, kwh]])

    def _totals(self) -> Floats:
        table = self._sites.table
        return np.array([table.bill_money, table.imported_kwh, table.net_kwh])


def _share_of_month(market: Market, ts: float, start: float, end: float) -> float:
    first = market.day_of(ts).replace(day=1)
    since, until = map(market.instant, (first, (first + timedelta(32)).replace(day=1)))
    return (min(end, until) - max(start, since)) / (until - since)
