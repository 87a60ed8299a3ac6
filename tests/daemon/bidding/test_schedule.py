import asyncio
import itertools
from datetime import UTC, date, datetime, timedelta

import pytest

from regfleet.daemon.bidding.schedule import Schedule, Trigger
from regfleet.models.fleet.sessions import Pattern
from regfleet.models.market.offer import Offer
from regfleet.models.market.rules import Market
from regfleet.readers.market import read_market
from tests.support.bench import Bench, memory_store


class EmptySolver:
    """Is given only the gate, since a year of real requests would take minutes to build."""

    def __init__(self):
        self.bids = []

    async def solve(self, gate, limit_s):
        self.bids.append((gate, self.now))
        return Offer(gate, ())


@pytest.mark.parametrize(
    ("profile", "block_s", "solves_at", "lead_s"),
    [
        ("paper", 3600, "12:00", 3600),
        ("pjm-legacy", 3600, "10:20", 4200),
        ("pjm", 1800, "10:50", 2700),
    ],
)
@pytest.mark.parametrize(
    ("first", "odd_days_s"),
    [(date(2026, 2, 26), [82_800]), (date(2026, 10, 26), [90_000]), (date(2026, 12, 25), [])],
    ids=["spring", "autumn", "new year"],
)
@pytest.mark.usefixtures("quiet")
def test_a_fortnight_has_exactly_one_bid_for_each_gate(
    profile, block_s, solves_at, lead_s, first, odd_days_s
):
    market, solver = read_market(profile), EmptySolver()
    start, end = market.instant(first), market.instant(first + timedelta(14))
    bench = Bench(
        memory_store(), start - 86_400, solver, rules=market, warm_up_s=0, prior=Pattern(vehicles=1)
    )
    aggregator, trigger = bench.daemon.aggregator, Trigger(market.next_opening)
    aggregator.request = lambda gate, now: gate

    async def fortnight():
        moment = datetime.fromtimestamp(bench.now, UTC)
        while bench.now < end:
            moment = trigger.get_next_fire_time(moment, moment)
            bench.now = solver.now = moment.timestamp()
            await bench.bidding()
            aggregator.book.forget(bench.now + 86_400)

    asyncio.run(fortnight())
    bids = [(gate, at) for gate, at in solver.bids if start <= gate.start < end]
    blocks = [(gate.start, at) for gate, at in bids if gate.stage == "hour-ahead"]
    assert blocks == [(ts, ts - lead_s) for ts in range(int(start), int(end), block_s)]
    days = [(gate, at) for gate, at in bids if gate.stage == "day-ahead"]
    local = [f"{datetime.fromtimestamp(at, market.zone):%F %H:%M}" for _, at in days]
    assert local == [f"{first + timedelta(n - 1)} {solves_at}" for n in range(14)]
    assert all(a.end == b.start for (a, _), (b, _) in itertools.pairwise(days))
    assert [g.end - g.start for g, _ in days if g.end - g.start != 86_400] == odd_days_s
    assert len(bench.sent("offer/day-ahead") + bench.sent("offer/hour-ahead")) == len(solver.bids)


def test_on_a_stepped_clock_jobs_run_by_that_clock_and_a_jump_is_not_replayed():
    start = datetime(2025, 6, 10, 15, 59, 58, tzinfo=UTC).timestamp()
    runs = []

    async def scenario():
        async def bid():
            runs.append(elapsed_s)

        schedule = Schedule(Market(), bid)
        for elapsed_s in [0, 1, 2, 4, 6, 8, 86_400, 20, 21, 24]:
            await schedule.step(start + elapsed_s)
        await schedule.stop()

    asyncio.run(scenario())
    # Both jobs at the start, at noon and after each jump; the catch-up alone in between.
    assert runs == [0, 0, 2, 2, 8, 86_400, 86_400, 20, 20, 24]
