"""Awards: never revived, compared with the fleet, and accounted for when time is lost."""

import math

import pytest

from regfleet.controllers.settings import Bidding
from regfleet.daemon.accounting.statement import statement
from regfleet.models.fleet.sessions import Pattern
from regfleet.models.market.offer import Gate, Interval, Offer
from regfleet.models.market.rules import Market, ScoreRule
from tests.support.bench import NOON, Bench, battery, memory_store
from tests.support.depot import Depot

pytestmark = pytest.mark.usefixtures("quiet")
FIVE = Market(block_minutes=5, settlement_minutes=5)


def fleet(store, **options):
    return Depot(Bench(store, **options), [battery(n) for n in range(4)])


def award(bench, start_s, kw, baseline_kw=0):
    span = {"start": NOON + start_s, "end": NOON + start_s + 3600}
    bench.send("award", span | {"baseline_kw": baseline_kw, "up_kw": kw, "down_kw": kw})


def offer(bench, gate, kw):
    bench.daemon.aggregator.accept(Offer(gate, (Interval(gate.start, gate.end, 2, kw, kw),)))


def test_a_cancelled_award_stays_cancelled_through_restarts(store):
    depot = fleet(store)
    depot.bench.award(15)
    depot.bench.award(0)
    for _ in range(2):
        depot.restart_daemon(store, cleanly=False).award(15, retained=True)
        assert depot.run(6, 1)[-1] == 0
    depot.bench.award(15)  # sent anew, it is meant
    assert depot.run(2, 1) == [-15]


@pytest.mark.parametrize(
    ("start_s", "kw", "baseline_kw", "named"),
    [
        (0, 400, 0, "the award now"),
        (20 * 3600, 60, 0, "the award for Wed 08:00"),
        (3600, 0, 400, "around 400 kW"),
        (0, 40, 0, None),
    ],
)
def test_an_award_beyond_the_fleet_is_a_problem_ahead_of_time(start_s, kw, baseline_kw, named):
    depot = fleet(memory_store())
    award(depot.bench, start_s, kw, baseline_kw)
    depot.run(24)
    assert [named in cause for cause in depot.bench.problems()] == [True] * bool(named)


def test_a_firm_offer_becomes_a_problem_when_its_devices_go():
    depot = fleet(memory_store())
    offer(depot.bench, Market().firm_gate(NOON + 3600), 40)
    depot.run(24)
    assert depot.bench.problems() == []
    depot.list([battery(0), *(battery(n, departure=NOON + 1800, target_kwh=50) for n in (1, 2, 3))])
    depot.run(24)
    (cause,) = depot.bench.problems()
    assert "firm offer for Tue 13:00" in cause
    assert cause.endswith("charge 10 kW and discharge 10 kW")


def test_vehicles_that_are_expected_count():
    depot = fleet(memory_store(), prior=Pattern(vehicles=200))
    award(depot.bench, 12 * 3600, 400)
    depot.run(24)
    assert depot.bench.problems() == []


def test_a_refused_award_stays_a_problem():
    depot = fleet(memory_store())
    depot.bench.send("award", {"start": NOON * 1000, "end": NOON, "up_kw": 1})
    depot.run(600)
    assert depot.bench.kinds() == {"award_refused"}


def test_where_an_award_is_required_an_offer_gives_only_its_baseline(store):
    depot = fleet(store, bidding=Bidding(require_award=True))
    offer(depot.bench, Market().firm_gate(NOON), 30)
    assert depot.run(4, 1) == [2, 2]
    assert (depot.bench.metric("awarded_ticks_total"), depot.bench.problems()) == (0, [])
    depot.run(40, 1)
    assert depot.bench.problems() == ["30 kW were offered for now, and no award has come"]
    depot.bench.award(20)
    assert (depot.run(2, 1), depot.bench.problems("award_missing")) == ([-20], [])


def blocks(depot, store):
    depot.bench.flush()
    return statement(store, 0, math.inf, shadow=False).blocks


@pytest.mark.parametrize("how", ["stop", "freeze", "no signal"])
def test_time_lost_under_an_award_is_unpaid_and_scores_nothing(store, how):
    depot = fleet(store, rules=FIVE)
    depot.bench.award(10)
    depot.run(500, 0.5)
    if how == "stop":
        depot.restart_daemon(store, 500, rules=FIVE)
    for _ in range(250 * (how != "stop")):
        depot.bench.now += 2
        if how == "no signal":
            depot.bench.daemon.beat()
            depot.answer()
    depot.report()
    depot.run(210, 0.5)
    whole, cut, lost, resumed = blocks(depot, store)
    for block, share in ((cut, 2 / 3), (lost, 0), (resumed, 2 / 3)):
        assert block.score == pytest.approx(share, abs=0.05)
        assert block.lost_s == pytest.approx(300 * (1 - share), abs=15)
        assert block.regulation_money == pytest.approx(share * whole.regulation_money, rel=0.08)
    assert (whole.score, whole.lost_s, lost.capacity_kw) == (1, 0, pytest.approx(10))
    assert len(depot.bench.problems("time_lost")) == (how != "no signal")


def test_lost_time_can_forfeit_the_rest_of_its_period(store):
    rules = Market(block_minutes=5, settlement_minutes=5, score=ScoreRule(forfeit_below=0.25))
    depot = fleet(store, rules=rules)
    depot.bench.award(10)
    depot.run(60, 0.5)
    depot.restart_daemon(store, 240, rules=rules)
    depot.run(10, 0.5)
    (block,) = blocks(depot, store)
    assert (block.score, block.regulation_money) == (pytest.approx(0.2, abs=0.01), 0)


def test_nothing_is_lost_where_nothing_was_sold(store):
    depot = fleet(store, rules=FIVE)
    offer(depot.bench, Gate("day-ahead", NOON, NOON + 7200, NOON, NOON + 600, True), 10)
    depot.run(100, 0.5)
    depot.bench.now += 900
    depot.run(10, 0.5)
    assert [(block.score, block.lost_s) for block in blocks(depot, store)] == [(1, 0)]


def test_an_award_that_is_retained_anew_while_the_daemon_is_down_is_meant(store):
    depot = fleet(store)
    for kw in (15, 0):
        depot.bench.award(kw)
        assert depot.bench.bus.fetched.pop() == "regfleet/award"
        depot.bench.award(kw, retained=True)  # the broker's answer
    depot.restart_daemon(store).award(15, retained=True)
    assert depot.run(6, 1)[-1] == -15


def test_a_tick_that_runs_past_its_settled_block_is_not_also_lost(store):
    depot = fleet(store, now=NOON + 281, rules=FIVE)
    depot.bench.award(10)
    depot.run(20, 0.5)
    depot.restart_daemon(store, 20, cleanly=False, rules=FIVE)
    depot.run(6, 0.5)
    depot.bench.flush()
    assert store.resume(0).samples[0].ts == NOON + 301
