"""When to bid: as each gate opens, and every few seconds for whatever is still due."""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable
from datetime import UTC, datetime

from apscheduler.schedulers.asyncio import AsyncIOScheduler
from apscheduler.triggers.base import BaseTrigger

from regfleet.models.market.rules import Market

CATCH_UP_S = 5


class Trigger(BaseTrigger):  # type: ignore[misc]
    """Fires at instants, so changes of local time are the market's business.

    It looks only ahead: APScheduler's own triggers list every firing that a jump of the clock
    skipped, which can take hours.
    """

    def __init__(self, next_after: Callable[[float], float]) -> None:
        self._next_after = next_after

    def get_next_fire_time(self, previous_fire_time: datetime | None, now: datetime) -> datetime:
        return datetime.fromtimestamp(self._next_after(now.timestamp()), UTC)


class Schedule:
    def __init__(self, market: Market, bid: Callable[[], Awaitable[None]]) -> None:
        async def job() -> None:
            with contextlib.suppress(asyncio.CancelledError):  # or `stop` would log a failure
                await bid()

        self._bid = bid
        self._seen = 0.0
        # A late job always runs: `bid` itself knows which gates are still open. A second
        # instance returns at once, and allowing it keeps a long solve from filling the log.
        defaults = {"misfire_grace_time": None, "coalesce": True, "max_instances": 2}
        self._scheduler = AsyncIOScheduler(timezone=UTC, job_defaults=defaults)
        self._scheduler.add_job(job, Trigger(market.next_opening), id="gate")
        catch_up = Trigger(lambda now: (now // CATCH_UP_S + 1) * CATCH_UP_S)
        self._scheduler.add_job(job, catch_up, id="catch-up")

    def start(self) -> None:
        """Run the jobs by the wall clock."""
        self._scheduler.start()

    def keep_time(self, now: float) -> None:
        """Call it often. After the clock steps back, the jobs would wait until it caught up."""
        if now < self._seen:
            self._run_at(now)
        self._seen = now

    async def step(self, now: float) -> None:
        """Instead of `start`: run the jobs that fell due on another clock, and wait for them."""
        if not self._scheduler.running:
            self._scheduler.start(paused=True)
            self._run_at(now)
        self.keep_time(now)
        moment = datetime.fromtimestamp(now, UTC)
        for job in self._scheduler.get_jobs():
            if job.next_run_time <= moment:
                await self._bid()
                job.modify(next_run_time=job.trigger.get_next_fire_time(None, moment))

    async def stop(self) -> None:
        """Cancel any running job."""
        if self._scheduler.running:
            self._scheduler.shutdown(wait=False)
            await asyncio.sleep(0)  # the scheduler shuts down on the loop's next turn

    def _run_at(self, now: float) -> None:
        for job in self._scheduler.get_jobs():
            job.modify(next_run_time=datetime.fromtimestamp(now, UTC))
