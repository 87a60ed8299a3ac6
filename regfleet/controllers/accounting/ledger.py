"""From ticks to scored and settled blocks."""

from collections import deque
from collections.abc import Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from regfleet.controllers.accounting.book import Book
from regfleet.models.arrays import HOUR_S, Floats
from regfleet.models.market.history import SLOT_S, Slots
from regfleet.models.market.rules import Market
from regfleet.models.market.score import Score, Track, score_block, tail_s
from regfleet.models.market.settlement import CONSTRAINTS, Period, Settled
from regfleet.models.market.signal import aggregate

LOST = 1 + len(CONSTRAINTS)  # a `violation`: capacity was sold, and no signal was followed


class Sample(NamedTuple):
    """One tick, with the power that was measured after its setpoints went out."""

    ts: float
    seconds: float
    signal: float  # NaN when there was none
    baseline_kw: float
    up_kw: float
    down_kw: float
    measured_kw: float  # NaN while the daemon was down or frozen
    rated_kw: float
    wear_money: float
    violation: int  # 0, LOST, or 1 + an index into CONSTRAINTS
    billed_kw: float = 0.0  # the part of `measured_kw` that is on tariffs
    bill_money: float = 0.0  # for energy, less the part at spot. Other load is included
    spot_kwh: float = 0.0  # with VAT, which the day-ahead price is still to be put on
    demand_money: float = 0.0


def table_of(samples: Sequence[Sample]) -> Floats:
    """[sample, field], four times as fast as `np.array` makes it."""
    return np.fromiter(chain.from_iterable(samples), float).reshape(-1, len(Sample._fields))


class Ledger:
    def __init__(self, market: Market, *, buys_ahead: bool = True) -> None:
        """Only a fleet that is all at wholesale `buys_ahead` the energy of its day-ahead plan."""
        self.market, self._buys_ahead = market, buys_ahead
        self.blocks: deque[Settled] = deque(maxlen=max(market.score.rolling_blocks, 200))
        self._scores: deque[tuple[float, float]] = deque(maxlen=market.score.rolling_blocks)
        self._runs: list[list[Sample]] = []  # unsettled; time rises within each
        self.closes_at = np.inf  # when the oldest open block has all the data that it needs

    @property
    def unsettled(self) -> int:
        """How many of the newest samples are in no settled block yet."""
        return sum(map(len, self._runs))

    def add(self, sample: Sample) -> None:
        """When the clock steps back, what is open is settled, and its block gets a second part."""
        if self._runs and sample.ts > self._runs[-1][-1].ts:
            self._runs[-1].append(sample)
        else:
            self._runs.append([sample])
            self._schedule()

    def record(self, block: Settled) -> None:
        self.blocks.append(block)
        if block.score is not None:
            self._scores.append((block.start, block.score))

    def rolling_score(self, since: float = -np.inf) -> float | None:
        scores = [score for start, score in self._scores if start >= since]
        return sum(scores) / len(scores) if scores else None

    def disqualified(self, since: float = -np.inf) -> bool:
        """Until the window fills, the blocks that are missing count at the qualifying score."""
        rule = self.market.score
        scores = [score for start, score in self._scores if start >= since]
        missing = rule.rolling_blocks - len(scores)
        total = sum(scores) + missing * rule.qualify_from
        return total / rule.rolling_blocks < rule.disqualify_below

    def running_score(self) -> float | None:
        if not self._runs:
            return None
        table = table_of(self._runs[-1])
        start = self.market.block_start(self._runs[-1][-1].ts)
        return self._with_lost_time(self._score(table, start), table[table[:, 0] >= start])

    def running_s(self) -> float:
        """The time under an award that the running score rests on."""
        if not self._runs:
            return 0.0
        start = self.market.block_start(self._runs[-1][-1].ts)
        return sum(s.seconds for s in self._runs[-1] if s.ts >= start and s.up_kw + s.down_kw > 0)

    def close(self, book: Book, usual_mileage_per_hour: float) -> Settled:
        """The oldest open block, not yet priced."""
        samples = self._runs[0]
        table = table_of(samples)
        start = self.market.block_start(samples[0].ts)
        end = self.market.block_end(start)
        count = int(np.searchsorted(table[:, 0], end))
        score = self._score(table, start)
        del samples[:count]
        if not samples:
            del self._runs[0]
        self._schedule()

        table = table[:count]
        ts, seconds, signal, baseline_kw, up_kw, down_kw, measured_kw, *rest = table.T
        rated_kw, wear_money, violation, *_ = rest
        capacity_kw = self.market.capacity_kw(up_kw, down_kw)
        awarded = (up_kw + down_kw > 0) & ~np.isnan(signal)
        violations = np.bincount(violation[awarded].astype(np.int64), minlength=5)[1:]
        weights = seconds / max(seconds.sum(), 1e-9)
        slots = _slots(ts, seconds, signal, start, end)
        firm = book.firm(start)
        return Settled(
            start=start,
            end=end,
            seconds=float(seconds.sum()),
            lost_s=float(seconds @ (violation == LOST)),
            ticks=int(np.count_nonzero(~np.isnan(measured_kw))),
            awarded_ticks=int(awarded.sum()),
            baseline_kw=float(weights @ baseline_kw),
            up_kw=float(weights @ up_kw),
            down_kw=float(weights @ down_kw),
            capacity_kw=float(weights @ capacity_kw),
            rated_kw=float(weights @ rated_kw),
            score=self._with_lost_time(score, table),
            score_parts=score.parts if score else {},
            violations=dict(zip(CONSTRAINTS, violations.tolist(), strict=True)),
            signal=aggregate(signal),
            signal_levels=slots.levels.round(4).tolist(),
            signal_mileage=slots.mileage.round(4).tolist(),
            usual_mileage_per_hour=usual_mileage_per_hour,
            periods=self._periods(table, start, score, book),
            prediction=firm.prediction if firm else None,
            wear_money=float(wear_money.sum()),
            positions=tuple(p for p in book.positions(start) if p.bids or p.awarded_kw),
        )

    def _schedule(self) -> None:
        self.closes_at = np.inf
        if len(self._runs) > 1:
            self.closes_at = self._runs[-1][0].ts
        elif self._runs:
            end = self.market.block_end(self._runs[0][0].ts)
            self.closes_at = end + tail_s(self.market.score)

    def _score(self, table: Floats, start: float) -> Score | None:
        table = table[~np.isnan(table[:, Sample._fields.index("measured_kw")])]
        if not len(table):
            return None
        ts, _, signal, baseline_kw, up_kw, down_kw, measured_kw, *_ = table.T
        track = Track(
            ts=ts,
            requested_kw=signal * np.where(signal >= 0, up_kw, down_kw),
            response_kw=baseline_kw - measured_kw,
            assigned_kw=self.market.capacity_kw(up_kw, down_kw),
        )
        last = self.blocks[-1] if self.blocks else None
        continued = bool(last and last.capacity_kw and ts[0] - last.end < self.market.block_s)
        end = self.market.block_end(start)
        return score_block(self.market.score, track, start, end, continued=continued)

    def _with_lost_time(self, score: Score | None, table: Floats) -> float | None:
        """Lost time scores nothing. Beside it, time that went unscored counts as the past did."""
        own, share = score.over() if score else None, _followed_share(table)
        if share == 1:
            return own
        return share * next(s for s in (own, self.rolling_score(), 1.0) if s is not None)

    def _periods(
        self, table: Floats, start: float, score: Score | None, book: Book
    ) -> list[Period]:
        ts, seconds, signal, _, up_kw, down_kw, measured_kw, *_ = table.T
        billed_kw, *bills = table[:, Sample._fields.index("billed_kw") :].T
        edges = self.market.periods(start)
        count, length_s = len(edges) - 1, edges[1] - start
        period = ((ts - start) // length_s).astype(np.int64)
        hours = seconds / HOUR_S * ~np.isnan(measured_kw)
        signalled_h = hours * ~np.isnan(signal)
        steps = np.nan_to_num(np.abs(np.diff(signal, prepend=signal[0])))
        capacity_kw = self.market.capacity_kw(up_kw, down_kw)
        sums = (
            np.bincount(period, amount, count).tolist()
            for amount in (
                capacity_kw * signalled_h,
                steps,
                signalled_h,
                np.nan_to_num(measured_kw) * hours,
                hours,
                up_kw * signalled_h,
                down_kw * signalled_h,
                billed_kw * hours,
                *bills,
            )
        )

        any_lost, bought_kw = _followed_share(table) < 1, book.bought_kw(start) * self._buys_ahead
        prices = [book.award_prices(middle) for middle in (edges[:-1] + length_s / 2).tolist()]

        def paid_score(number: int) -> float:
            """An unscored period takes its block's score, and an unscored block the past's."""
            since = start + number * length_s
            own = (score.over(since, since + length_s), score.over()) if score else ()
            paid = next(s for s in (*own, self.rolling_score(), 1.0) if s is not None)
            # Lost time is already left out of the capacity, but it can still forfeit the rest.
            share = _followed_share(table[period == number]) if any_lost else 1
            return 0.0 if share < 1 and paid * share < self.market.score.forfeit_below else paid

        return [
            Period(
                kwh, paid_score(n), miles / (live_h or 1), drawn, bought_kw * all_h, (up, down),
                billed, bill, spot, demand, prices[n],
            )
            for n, (kwh, miles, live_h, drawn, all_h, up, down, billed, bill, spot, demand)
            in enumerate(zip(*sums, strict=True))
        ]  # fmt: skip


def _followed_share(table: Floats) -> float:
    """Of the time under an award, the part that was not lost."""
    _, seconds, signal, _, up_kw, down_kw, *_ = table.T
    lost_s = float(seconds @ (table[:, Sample._fields.index("violation")] == LOST))
    followed_s = float(seconds @ ((up_kw + down_kw > 0) & ~np.isnan(signal)))
    return followed_s / (followed_s + lost_s) if lost_s else 1.0


def _slots(ts: Floats, seconds: Floats, signal: Floats, start: float, end: float) -> Slots:
    grid = np.arange(start + 1, end, 2.0)
    rows = np.searchsorted(ts, grid, side="right") - 1
    held = (rows >= 0) & (grid - ts[rows] <= seconds[rows])
    return Slots.of(np.where(held, signal[rows], np.nan).reshape(-1, round(SLOT_S / 2)))
