import asyncio
import itertools
from datetime import UTC, datetime

from regfleet.daemon.schedule import GateTrigger, Schedule
from regfleet.models.market import Market


def test_a_year_has_one_opening_an_hour_across_both_clock_changes():
    market = Market()
    trigger, end = GateTrigger(market), datetime(2027, 1, 1, tzinfo=UTC)
    fires = [trigger.get_next_fire_time(None, datetime(2025, 12, 31, 23, 30, tzinfo=UTC))]
    while fires[-1] < end:
        fires.append(trigger.get_next_fire_time(fires[-1], fires[-1]))
    assert {(b - a).total_seconds() for a, b in itertools.pairwise(fires)} == {3600}
    assert sum(fire.astimezone(market.zone).hour == 12 for fire in fires[:-1]) == 365


def test_on_a_stepped_clock_jobs_run_by_that_clock_and_a_jump_is_not_replayed():
    start = datetime(2025, 6, 10, 15, 59, 58, tzinfo=UTC).timestamp()
    runs = []

    async def scenario():
        async def bid():
            runs.append(elapsed_s)

        schedule = Schedule(Market(), bid)
        for elapsed_s in [0, 1, 2, 4, 6, 8, 86_400]:
            await schedule.step(start + elapsed_s)
        await schedule.stop()

    asyncio.run(scenario())
    # Both jobs at the start, at noon and after the jump; the catch-up alone in between.
    assert runs == [0, 0, 2, 2, 8, 86_400, 86_400]
