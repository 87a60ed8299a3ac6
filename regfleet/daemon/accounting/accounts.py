"""The books: each tick recorded, each block's account, and its money put right as prices come."""

import asyncio
import itertools
from math import inf, isnan
from typing import get_args

import numpy as np
import structlog

from regfleet.controllers.accounting.availability import LAPSE_S
from regfleet.controllers.accounting.ledger import Sample
from regfleet.controllers.aggregator import Aggregator, Tick
from regfleet.daemon.accounting.running_log import RunningLog
from regfleet.daemon.accounting.shares import ShareMeter
from regfleet.daemon.monitoring.metrics import Metrics
from regfleet.daemon.monitoring.problems import Finding, Register, when
from regfleet.daemon.store.interface import Account, Records, Shares
from regfleet.daemon.store.write_queue import WriteQueue
from regfleet.models.arrays import DAY_S
from regfleet.models.fleet.devices import Labels
from regfleet.models.market.price_forecast import MEMORY_S
from regfleet.models.market.prices import Name, Prices, Series
from regfleet.models.market.rules import Market
from regfleet.models.market.settlement import CONSTRAINTS, Basis, Settled, priced, published

RECENT_S = 7 * DAY_S
KEEP_PRICES_S = MEMORY_S + 42 * DAY_S  # the slowest feed is posted once a month
KEEP_LIVE_S = 14 * DAY_S
SAVE_SHARES_S = 60.0

log = structlog.get_logger()


class Accounts:
    def __init__(
        self,
        aggregator: Aggregator,
        write_queue: WriteQueue,
        metrics: Metrics,
        register: Register,
        epoch: int,
    ) -> None:
        self._register = register
        self._aggregator, self._write_queue, self._metrics = aggregator, write_queue, metrics
        self._ids = (f"{epoch}-{number}" for number in itertools.count())
        self._recent: dict[str, Account] = {}
        self.share_meter = ShareMeter(aggregator.fleet)
        self.running_log = RunningLog(aggregator, write_queue, epoch)
        self._metered: tuple[str, float] | None = None  # its record's id, and its block's start
        self._saved_at = -inf
        self._repricing = asyncio.Lock()
        self._news = _changes(Prices({}), aggregator.prices)  # spans with prices not yet applied
        self.fetched = Prices({})  # since the start, as against those of `prices.files`

    @property
    def recent(self) -> list[Settled]:
        """The blocks of the last week, oldest first."""
        return [account.block for account in self._recent.values()]

    def restore(self, records: Records, now: float) -> float | None:
        """Returns the instant at which the records end."""
        # Any that a wrong clock left in the future would outlast every real one.
        records.accounts = {k: a for k, a in records.accounts.items() if a.block.start <= now}
        for account in records.accounts.values():
            self._aggregator.recall(account.block)
        for sample in records.samples:
            self._aggregator.ledger.add(sample)
        self._remember(records.accounts, now)
        ends = [] if records.recorded_until is None else [records.recorded_until]
        return max([*ends, *(a.block.end for a in records.accounts.values())], default=None)

    def record_absence(self, since: float, now: float) -> None:
        """Before the first tick after a start or a stall."""
        samples = self._aggregator.lose(since, now)
        self._write_queue.add(Records(samples=samples, unsettled=self._aggregator.ledger.unsettled))
        lost_s = sum(sample.seconds for sample in samples)
        start = when(samples[0].ts, self._aggregator.market.zone) if samples else ""
        if self._aggregator.market.frequency and lost_s >= LAPSE_S:
            cause = f"no reserve was there for {lost_s:,.0f} s from {start}, with no daemon at work"
            self._register.report(now, Finding("reserves_unavailable", cause, f"{since:.0f}"))
        if lost_s > self._aggregator.settings.control.setpoint_ttl_s:
            cause = (
                f"{lost_s:,.0f} s of sold capacity were lost from {start}, with no daemon at work"
            )
            self._register.report(now, Finding("time_lost", cause, f"{since:.0f}"))

    def record(self, now: float, tick: Tick, labels: Labels) -> None:
        aggregator = self._aggregator
        self.running_log.keep(now, tick)
        records = Records(unsettled=aggregator.ledger.unsettled)
        if sample := tick.sample:
            records.samples.append(sample)
            records.shares = self._meter_devices(now, sample, labels)
            if sample.up_kw + sample.down_kw > 0 and not isnan(sample.signal):
                self._metrics.awarded_ticks.inc()
                if sample.violation:
                    self._metrics.violations.labels(CONSTRAINTS[int(sample.violation) - 1]).inc()
        for block in tick.settled:
            records.accounts[next(self._ids)] = _account(
                block, aggregator.prices, aggregator.market
            )
            log.info("block_settled", start=block.start, end=block.end, score=block.score)
        if tick.settled:
            records.shares |= self._shares(labels)
            records.state["arrivals"] = aggregator.arrivals.dump()
            self._remember(records.accounts, now)
        self._write_queue.add(records)

    def save(self, labels: Labels) -> None:
        """Before a stop: the devices' totals are otherwise saved only once a minute."""
        self._write_queue.add(Records(shares=self._shares(labels)))
        self.running_log.save()

    def take_prices(self, newer: Prices) -> None:
        self.fetched = self.fetched.updated(newer)
        self._news += _changes(self._aggregator.prices, newer)
        self._aggregator.prices = self._aggregator.prices.updated(newer)

    def replace_price_files(self, read: Prices) -> None:
        """As after a start, what has been fetched holds where it overlaps the files."""
        prices = read.updated(self.fetched)
        self._news += _changes(self._aggregator.prices, prices)
        self._aggregator.prices = prices

    async def settle_again(self, now: float) -> None:
        """Apply new and corrected prices to the stored blocks. Raises `StoreError`."""
        aggregator = self._aggregator
        async with self._repricing:
            while news := list(self._news):
                since, until = min(start for start, _ in news), max(end for _, end in news)
                stored = await self._write_queue.accounts(
                    aggregator.market.block_start(since), until
                )
                better = await asyncio.to_thread(
                    _repriced, stored, aggregator.prices, aggregator.market
                )
                del self._news[: len(news)]
                if better:
                    self._write_queue.add(Records(accounts=better))
                    self._recent |= {id_: better[id_] for id_ in better.keys() & self._recent}
                    log.info("blocks_settled_again", blocks=len(better))
            aggregator.prices, self.fetched = (
                _kept(aggregator.prices, now),
                _kept(self.fetched, now),
            )

    def _meter_devices(self, now: float, sample: Sample, labels: Labels) -> dict[str, Shares]:
        market, due = self._aggregator.market, {}
        if not self._metered or market.block_start(sample.ts) != self._metered[1]:
            due = self._shares(labels)
            self._metered = next(self._ids), market.block_start(sample.ts)
            start, end = self._metered[1], market.block_end(sample.ts)
            self.share_meter.begin(start, end, self._aggregator.prices)
        self.share_meter.add(now, sample)
        if now - self._saved_at >= SAVE_SHARES_S:
            due, self._saved_at = due | self._shares(labels), now
        return due

    def _shares(self, labels: Labels) -> dict[str, Shares]:
        if not self._metered:
            return {}
        return {self._metered[0]: self.share_meter.shares(self._metered[1], labels)}

    def _remember(self, accounts: dict[str, Account], now: float) -> None:
        known = self._recent | accounts
        self._recent = {id_: a for id_, a in known.items() if a.block.end > now - RECENT_S}


def _account(block: Settled, prices: Prices, market: Market) -> Account:
    price, _ = published(prices, market, np.array([block.start, block.end]))
    return Account(block, float(price["energy_rt"][0]))


def _repriced(stored: dict[str, Account], prices: Prices, market: Market) -> dict[str, Account]:
    """Prices never give way to less sure ones, as they could after a restart."""
    blocks = ((id_, a.block, priced(a.block, prices, market)) for id_, a in stored.items())
    return {
        id_: _account(new, prices, market)
        for id_, old, new in blocks
        if new != old and _sureness(new) >= _sureness(old)
    }


def _sureness(block: Settled) -> int:
    return get_args(Basis).index(block.basis or ("built-in" if block.estimated else "published"))


def _changes(known: Prices, newer: Prices) -> list[tuple[float, float]]:
    return _new_spans(known.series, newer.series) + _new_spans(known.live, newer.live)


def _new_spans(known: dict[Name, Series], newer: dict[Name, Series]) -> list[tuple[float, float]]:
    """For each series, the span over which `newer` says anything new."""
    spans = []
    for name, series in newer.items():
        if old := known.get(name):
            same = old.take(np.minimum(np.searchsorted(old.start, series.start), len(old) - 1))
            series = series.take((same.start != series.start) | (same.value != series.value))
        if len(series):
            spans.append((float(series.start[0]), float(series.end[-1])))
    return spans


def _kept(prices: Prices, now: float) -> Prices:
    return Prices(
        {name: _latest(series, now, KEEP_PRICES_S) for name, series in prices.series.items()},
        {name: _latest(series, now, KEEP_LIVE_S) for name, series in prices.live.items()},
        prices.built_in,
    )


def _latest(series: Series, now: float, keep_s: float) -> Series:
    """Counted from the newest past price, since forecasts use those however old they are."""
    newest = series.end[series.end <= now].max(initial=-inf)
    return series.between(newest - keep_s, inf)
