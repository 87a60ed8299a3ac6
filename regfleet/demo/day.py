"""The demo's day: bid at noon, pass quickly to the evening, and follow the signal there."""

import asyncio
import time
from dataclasses import dataclass
from datetime import date, timedelta
from datetime import time as time_of_day
from typing import Any

from regfleet.demo.lockstep import Lockstep, Scenario, sample
from regfleet.models.arrays import DAY_S, HOUR_S, Floats
from regfleet.models.market import Market
from regfleet.models.settlement import summarise

DAY = date(2025, 6, 10)  # fixed, so that a seed always gives the same run
EVENING = time_of_day(19)
LEAD_S = 300.0  # before the day-ahead gate opens
QUICK_STEP_S = 60.0
CATCH_UP_S = 0.5  # of real time lost to a solve; the rest is let go


def opening(market: Market) -> float:
    """Shortly before the day-ahead gate of the demo's day."""
    return market.day_ahead_gate(DAY + timedelta(days=1)).opens - LEAD_S


@dataclass
class Day:
    lockstep: Lockstep
    scenario: Scenario
    signal_hours: Floats
    hours: float  # of award to follow
    speed: float  # times real time, at most
    followed_s: float = 0.0

    @property
    def done(self) -> float:
        return self.followed_s / (self.hours * HOUR_S)

    async def play(self) -> dict[str, Any]:
        """Run the day, and sum up its evening."""
        market, fleet, now = self.scenario.market, self.scenario.fleet, self.scenario.start
        evening = max(market.instant(DAY, EVENING), market.block_start(now) + 2 * HOUR_S)
        while now < evening:
            now += await self._pass_time(now)
        awarded, due = now, time.monotonic()
        # A fleet that wins no award for a whole day never will.
        while self.done < 1 and now - awarded < DAY_S:
            award = self.lockstep.daemon.aggregator.book.at(now)
            if award and award.up_kw + award.down_kw > 0:
                awarded, step_s = now, await self._follow(now)
                due = max(due + step_s / self.speed, time.monotonic() - CATCH_UP_S)
                await asyncio.sleep(due - time.monotonic())
            else:
                step_s = await self._pass_time(now)
            now += step_s

        offers, settled = self.lockstep.finish(now)
        stages = [offer.gate.stage for offer in offers]
        return {
            "strategy": self.scenario.settings.bidding.strategy,
            "market": market.name,
            **summarise([block for block in settled if block.end > evening]),
            "missed_departures": fleet.missed_departures,
            "departures": fleet.departures,
            "awarded_hours": self.followed_s / HOUR_S,
            "day_ahead_offers": stages.count("day-ahead"),
            "hour_ahead_offers": stages.count("hour-ahead"),
            "fallback_offers": sum(offer.fallback is not None for offer in offers),
        }

    async def _pass_time(self, now: float) -> float:
        await self.lockstep.step(now, None)
        return QUICK_STEP_S - now % QUICK_STEP_S

    async def _follow(self, now: float) -> float:
        await self.lockstep.step(now, sample(self.signal_hours, self.followed_s))
        period_s = HOUR_S / len(self.signal_hours[0])
        self.followed_s += period_s
        return period_s
