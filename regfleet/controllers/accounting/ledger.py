"""From ticks to scored and settled blocks."""

from collections import deque
from collections.abc import Iterable, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from regfleet.controllers.accounting.availability import holdings, least_kw
from regfleet.controllers.accounting.book import Book
from regfleet.models.arrays import DAY_S, HOUR_S, Bools, Floats
from regfleet.models.market.history import SLOT_S, Slots
from regfleet.models.market.rules import Market
from regfleet.models.market.score import Score, Track, score_block, tail_s
from regfleet.models.market.settlement import CONSTRAINTS, Holding, Period, Settled
from regfleet.models.market.signal import aggregate

LOST = 1 + len(CONSTRAINTS)  # a `violation`: capacity was sold, and no signal was followed
_RECORD_S = 28 * DAY_S  # of what the vehicles could hold
_UP, _BOTH, _DOWN = 1, 0, -1  # what one score covers, as the sign of its signal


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
    asked_kw: float = 0.0  # the baseline less the target
    up_lack_kw: float = 0.0  # of the reserves that were sold, what was not there
    down_lack_kw: float = 0.0
    vehicles_kw: float = 0.0  # the range that they could hold for as long as reserves must last
    shed_kw: float = 0.0  # the part of it that lay below their cheapest charging


def table_of(samples: Sequence[Sample]) -> Floats:
    """[sample, field], four times as fast as `np.array` makes it."""
    return np.fromiter(chain.from_iterable(samples), float).reshape(-1, len(Sample._fields))


class Ledger:
    def __init__(self, market: Market, *, buys_ahead: bool = True) -> None:
        """Only a fleet that is all at wholesale `buys_ahead` the energy of its day-ahead plan."""
        self.market, self._buys_ahead = market, buys_ahead
        by_product = market.score.by_product and not market.symmetric
        self._sides = () if market.frequency else (_UP, _DOWN) if by_product else (_BOTH,)
        kept = round(_RECORD_S / market.block_s) if market.frequency else 200
        self.blocks: deque[Settled] = deque(maxlen=max(market.score.rolling_blocks, kept))
        self._scores: deque[tuple[float, float]] = deque(maxlen=market.score.rolling_blocks)
        self._runs: list[list[Sample]] = []  # unsettled; time rises within each
        self._last_settled: Sample | None = None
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

    def latest(self) -> list[Sample]:
        """Those of the running block."""
        return self._runs[-1] if self._runs else []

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
        scores, running = self._by_side(table, start), table[table[:, 0] >= start]
        return _mean_score(self._with_lost_time(scores, running), running)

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
        scores = self._by_side(table, start)
        before, self._last_settled = self._last_settled, samples[count - 1]
        del samples[:count]
        if not samples:
            del self._runs[0]
        self._schedule()

        table = table[:count]
        ts, seconds, signal, baseline_kw, up_kw, down_kw, measured_kw, *rest = table.T
        rated_kw, wear_money, violation, *_, vehicles_kw, shed_kw = rest
        capacity_kw = self.market.capacity_kw(up_kw, down_kw)
        awarded = (up_kw + down_kw > 0) & ~np.isnan(signal)
        violations = np.bincount(violation[awarded].astype(np.int64), minlength=5)[1:]
        weights = seconds / max(seconds.sum(), 1e-9)
        slots = _slots(ts, seconds, signal, start, end)
        firm, whole, own = book.firm(start), scores.get(_BOTH), self._with_lost_time(scores, table)
        products = zip(self.market.sides, (_UP, _DOWN), strict=True)
        periods = self._periods(table, start, scores, book, _steps(ts, seconds, signal, before))
        watched = self.market.frequency and seconds @ ~np.isnan(measured_kw) > 0.9 * (end - start)
        held_kwh = sum(holding.kwh for period in periods for holding in period.holdings)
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
            capacity_kw=float(
                held_kwh * HOUR_S / seconds.sum() if held_kwh else weights @ capacity_kw
            ),
            rated_kw=float(weights @ rated_kw),
            score=_mean_score(own, table),
            score_parts=whole.parts if whole else {},
            product_scores={p.name: own[side] for p, side in products if p and side in own},
            violations=dict(zip(CONSTRAINTS, violations.tolist(), strict=True)),
            signal=aggregate(signal),
            signal_levels=slots.levels.round(4).tolist(),
            signal_mileage=slots.mileage.round(4).tolist(),
            usual_mileage_per_hour=usual_mileage_per_hour,
            periods=periods,
            prediction=firm.prediction if firm else None,
            wear_money=float(wear_money.sum()),
            vehicles_kw=(least_kw(ts, seconds, vehicles_kw), round(float(weights @ shed_kw), 3))
            if watched
            else None,
            positions=tuple(p for p in book.positions(start) if p.bids or p.awarded_kw),
        )

    def _schedule(self) -> None:
        self.closes_at = np.inf
        if len(self._runs) > 1:
            self.closes_at = self._runs[-1][0].ts
        elif self._runs:
            end = self.market.block_end(self._runs[0][0].ts)
            self.closes_at = end + tail_s(self.market.score)

    def _by_side(self, table: Floats, start: float) -> dict[int, Score | None]:
        table = table[~np.isnan(table[:, Sample._fields.index("measured_kw")])]
        return {side: self._score(table, start, side) for side in self._sides}

    def _score(self, table: Floats, start: float, side: int) -> Score | None:
        if not len(table):
            return None
        ts, _, signal, baseline_kw, up_kw, down_kw, measured_kw, *_ = table.T
        track = Track(
            ts=ts,
            requested_kw=signal * np.where(signal >= 0, up_kw, down_kw),
            response_kw=baseline_kw - measured_kw,
            assigned_kw=_held_kw(table, side) if side else self.market.capacity_kw(up_kw, down_kw),
        )
        continued = False
        if self.blocks and ts[0] - (last := self.blocks[-1]).end < self.market.block_s:
            continued = {_UP: last.up_kw, _BOTH: last.capacity_kw, _DOWN: last.down_kw}[side] > 0
        end = self.market.block_end(start)
        return score_block(self.market.score, track, start, end, continued=continued, sign=side)

    def _with_lost_time(self, scores: dict[int, Score | None], table: Floats) -> dict[int, float]:
        """Lost time scores nothing. Beside it, time that went unscored counts as the past did."""
        found = {}
        for side, score in scores.items():
            own, share = score.over() if score else None, _followed_share(table, side)
            if own is not None or share < 1:
                found[side] = share * self._or_past([own])
        return found

    def _or_past(self, scores: Iterable[float | None]) -> float:
        return next(s for s in (*scores, self.rolling_score(), 1.0) if s is not None)

    def _periods(
        self,
        table: Floats,
        start: float,
        scores: dict[int, Score | None],
        book: Book,
        steps: Floats,
    ) -> list[Period]:
        ts, seconds, signal, _, up_kw, down_kw, measured_kw, *_ = table.T
        billed_kw, *bills, _, up_lack_kw, down_lack_kw, _, _ = table[
            :, Sample._fields.index("billed_kw") :
        ].T
        edges = self.market.periods(start)
        count, length_s = len(edges) - 1, edges[1] - start
        period = ((ts - start) // length_s).astype(np.int64)
        hours = seconds / HOUR_S * ~np.isnan(measured_kw)
        signalled_h = hours * ~np.isnan(signal)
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

        any_lost, bought_kw = (
            _followed_share(table, _BOTH) < 1,
            book.bought_kw(start) * self._buys_ahead,
        )
        prices = [book.award_prices(middle) for middle in (edges[:-1] + length_s / 2).tolist()]

        def paid_score(number: int, side: int) -> float:
            """An unscored period takes its block's score, and an unscored block the past's."""
            since, score = start + number * length_s, scores[side]
            own = (score.over(since, since + length_s), score.over()) if score else ()
            paid = self._or_past(own)
            # Lost time is already left out of the capacity, but it can still forfeit the rest.
            share = _followed_share(table[period == number], side) if any_lost else 1
            return 0.0 if share < 1 and paid * share < self.market.score.forfeit_below else paid

        there_kw = np.array([up_kw - up_lack_kw, down_kw - down_lack_kw]) * ~np.isnan(signal)

        def held(rows: Bools) -> tuple[Holding, ...]:
            return holdings(self.market.products, book, ts[rows], seconds[rows], there_kw[:, rows])

        periods = []
        for n, row in enumerate(zip(*sums, strict=True)):
            kwh, miles, live_h, drawn, all_h, up, down, billed, bill, spot, demand = row
            paid = {side: paid_score(n, side) for side in scores}
            periods.append(
                Period(
                    kwh, _mean_score(paid, table[period == n]) or 0.0, miles / (live_h or 1), drawn,
                    bought_kw * all_h, (up, down), billed, bill, spot, demand, prices[n],
                    side_scores=(paid[_UP], paid[_DOWN]) if _UP in paid else None,
                    holdings=held(period == n) if self.market.frequency else (),
                )
            )  # fmt: skip
        return periods


def _steps(ts: Floats, seconds: Floats, signal: Floats, before: Sample | None) -> Floats:
    """The signal's mileage in each tick. The first moves from the last block's, if that adjoins."""
    first = signal[0]
    if before and 0 < ts[0] - before.ts <= 2 * max(before.seconds, seconds[0]):
        first = before.signal
    return np.nan_to_num(np.abs(np.diff(signal, prepend=first)))


def _held_kw(table: Floats, side: int) -> Floats:
    _, _, _, _, up_kw, down_kw, *_ = table.T
    return np.asarray(up_kw * (side != _DOWN) + down_kw * (side != _UP))


def _mean_score(scores: dict[int, float], table: Floats) -> float | None:
    """Of the sides that have one, by their capacity."""
    if len(scores) < 2:
        return next(iter(scores.values()), None)
    weights = [table[:, 1] @ _held_kw(table, side) for side in scores]
    return float(np.average(list(scores.values()), weights=weights if any(weights) else None))


def _followed_share(table: Floats, side: int) -> float:
    """Of the time under an award, the part that was not lost."""
    _, seconds, signal, *_ = table.T
    held_s = seconds * (_held_kw(table, side) > 0)
    lost_s = float(held_s @ (table[:, Sample._fields.index("violation")] == LOST))
    followed_s = float(held_s @ ~np.isnan(signal))
    return followed_s / (followed_s + lost_s) if lost_s else 1.0


def _slots(ts: Floats, seconds: Floats, signal: Floats, start: float, end: float) -> Slots:
    grid = np.arange(start + 1, end, 2.0)
    rows = np.searchsorted(ts, grid, side="right") - 1
    held = (rows >= 0) & (grid - ts[rows] <= seconds[rows])
    return Slots.of(np.where(held, signal[rows], np.nan).reshape(-1, round(SLOT_S / 2)))
