"""The demo's day: from noon's bid, through the evening's arrivals, to the morning's departures."""

import asyncio
import time
from dataclasses import dataclass, field
from datetime import date, timedelta
from datetime import time as time_of_day
from typing import Any

from regfleet.demo.judge import Judge
from regfleet.demo.lockstep import Lockstep, Scenario, sample
from regfleet.models.arrays import DAY_S, HOUR_S, Floats
from regfleet.models.market.rules import Market

DAY = date(2025, 6, 10)  # fixed, so that a seed always gives the same run
EVENING = time_of_day(19)
LEAD_S = 300.0  # before the day-ahead gate opens
SPAN_S = DAY_S  # so that a figure a day is the run's own total
QUICK_STEP_S = 60.0
REVIEW_S = 300.0  # between looks at the register of problems
CATCH_UP_S = 0.5  # of real time lost to a solve; the rest is let go


def opening(market: Market) -> float:
    """Shortly before the day-ahead gate of the demo's day, or the last of its auctions."""
    return market.daily_gates(DAY + timedelta(days=1))[-bool(market.auctions)].opens - LEAD_S


@dataclass
class Day:
    lockstep: Lockstep
    scenario: Scenario
    judge: Judge
    signal_hours: Floats
    hours: float | None  # of award to follow from the evening; None for every award in SPAN_S
    speed: float  # times real time, at most
    followed_s: float = 0.0
    elapsed_s: float = 0.0
    _problems: set[str] = field(default_factory=set)  # the kinds that were seen

    @property
    def done(self) -> float:
        if self.hours is None:
            return self.elapsed_s / SPAN_S
        return self.followed_s / (self.hours * HOUR_S)

    async def play(self) -> dict[str, Any]:
        """Run the day, and sum it up."""
        market, now = self.scenario.market, self.scenario.start
        evening = max(market.instant(DAY, EVENING), market.block_start(now) + 2 * HOUR_S)
        signal_from = now if self.hours is None else evening
        awarded, due = signal_from, time.monotonic()
        # A fleet that wins no award for a whole day never will.
        while self.done < 1 and now - awarded < DAY_S:
            award = self.lockstep.daemon.aggregator.book.in_force(now)
            if now >= signal_from and award and award.up_kw + award.down_kw > 0:
                awarded, step_s = now, self.scenario.tick_s
                await self._step(now, step_s, sample(self.signal_hours, self.followed_s))
                self.followed_s += step_s
                due = max(due + step_s / self.speed, time.monotonic() - CATCH_UP_S)
                await asyncio.sleep(due - time.monotonic())
            else:
                step_s = QUICK_STEP_S - now % QUICK_STEP_S
                await self._step(now, step_s, None)
            if now >= signal_from and now % REVIEW_S < step_s:
                self._problems |= {problem.kind for problem in self.lockstep.daemon.review()}
            now += step_s
        return self._sum_up(signal_from, now)

    async def _step(self, now: float, seconds: float, signal: float | None) -> None:
        await self.lockstep.step(now, signal)
        self.elapsed_s += seconds

    def _sum_up(self, signal_from: float, end: float) -> dict[str, Any]:
        fleet, (offers, settled) = self.scenario.fleet, self.lockstep.finish(end)
        firm = sum(self.scenario.market.firm(offer.gate) for offer in offers)
        return {
            "strategy": self.scenario.settings.bidding.strategy,
            "market": self.scenario.market.name,
            "currency": self.scenario.market.currency,
            "ticks": sum(block.ticks for block in settled if block.end > signal_from),
            "departures": fleet.departures,
            "awarded_hours": self.followed_s / HOUR_S,
            "day_ahead_offers": len(offers) - firm,
            "hour_ahead_offers": 0 if self.scenario.market.auctions else firm,
            "fallback_offers": sum(offer.fallback is not None for offer in offers),
            "tick_s": self.scenario.tick_s,
            "problems": sorted(self._problems),
            **self.judge.verdict(settled, end),
        }
