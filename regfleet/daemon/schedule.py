"""When to bid: as each gate opens, and every few seconds for whatever is still due."""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable
from datetime import UTC, datetime

from apscheduler.schedulers.asyncio import AsyncIOScheduler
from apscheduler.triggers.base import BaseTrigger
from apscheduler.triggers.cron import CronTrigger

from regfleet.models.market import Market

CATCH_UP_S = 5


class GateTrigger(BaseTrigger):  # type: ignore[misc]
    """Fires as each gate opens. The market works in UTC instants, so clock changes are its own."""

    def __init__(self, market: Market) -> None:
        self._market = market

    def get_next_fire_time(self, previous_fire_time: datetime | None, now: datetime) -> datetime:
        after = (previous_fire_time or now).timestamp()
        return datetime.fromtimestamp(self._market.next_opening(after), UTC)


class Schedule:
    def __init__(self, market: Market, bid: Callable[[], Awaitable[None]]) -> None:
        async def job() -> None:
            with contextlib.suppress(asyncio.CancelledError):  # or `stop` would log a failure
                await bid()

        self._bid = bid
        # A late job always runs: `bid` itself knows which gates are still open. A second
        # instance returns at once, and allowing it keeps a long solve from filling the log.
        defaults = {"misfire_grace_time": None, "coalesce": True, "max_instances": 2}
        self._scheduler = AsyncIOScheduler(timezone=UTC, job_defaults=defaults)
        self._scheduler.add_job(job, GateTrigger(market), id="gate")
        catch_up = CronTrigger(second=f"*/{CATCH_UP_S}", timezone=UTC)
        self._scheduler.add_job(job, catch_up, id="catch-up")

    def start(self) -> None:
        """Run the jobs by the wall clock."""
        self._scheduler.start()

    async def step(self, now: float) -> None:
        """Instead of `start`: run the jobs that fell due on another clock, and wait for them."""
        moment = datetime.fromtimestamp(now, UTC)
        later = datetime.fromtimestamp(now + 1e-3, UTC)
        if not self._scheduler.running:
            self._scheduler.start(paused=True)
            for job in self._scheduler.get_jobs():
                job.modify(next_run_time=moment)
        for job in self._scheduler.get_jobs():
            if job.next_run_time <= moment:
                await self._bid()
                job.modify(next_run_time=job.trigger.get_next_fire_time(None, later))

    async def stop(self) -> None:
        """Cancel any running job."""
        if self._scheduler.running:
            self._scheduler.shutdown(wait=False)
            await asyncio.sleep(0)  # the scheduler shuts down on the loop's next turn
