"""A machine's clock that jumps."""

from types import SimpleNamespace

import pytest

from regfleet.daemon.host.clock import DOUBTED_S, Clock
from regfleet.daemon.web.routes import overview
from tests.support.bench import NOON, Bench, battery
from tests.support.cars import leave_short
from tests.support.depot import Depot
from tests.support.earning import SLOW, earn_an_hour

DAY = 86_400
YEARS = 3 * 365 * DAY


@pytest.fixture
def machine():
    """Its `true` time, how far its clock is `ahead_s`, and a daemon's clock on it."""
    it = SimpleNamespace(true=NOON, ahead_s=0.0)
    it.clock = Clock(lambda: it.true + it.ahead_s, lambda: it.true - 1e9)
    return it


def test_a_small_step_is_taken_up_without_going_back(machine):
    machine.ahead_s, seen = -3, []
    for _ in range(8):
        machine.true += 1
        seen.append(machine.clock() - NOON)
    assert seen == [0.5, 1, 1.5, 2, 2.5, 3, 4, 5]


@pytest.mark.parametrize("ahead_s", [30, 2 * DAY, -YEARS])
def test_a_jump_is_believed_only_once_it_has_stood(machine, ahead_s):
    machine.ahead_s = ahead_s
    machine.true += DOUBTED_S - 1
    assert machine.clock() == machine.true
    assert not machine.clock.believed
    assert machine.clock.ours(machine.true + ahead_s) == machine.true
    machine.true += 1
    machine.clock()
    assert machine.clock.believed
    assert machine.clock.set() == machine.true + ahead_s
    assert not machine.clock.believed


def test_a_jump_is_never_believed_while_stamps_bear_out_the_old_time(machine):
    machine.ahead_s = YEARS
    for _ in range(100):
        machine.true += 2
        assert machine.clock.ours(machine.true) == machine.true
    assert not machine.clock.believed


def test_a_jump_to_the_time_that_stamps_already_had_is_believed_at_once(machine):
    machine.clock.ours(machine.true + DAY)
    machine.ahead_s = DAY
    machine.clock.ours(machine.true + DAY)
    assert machine.clock.believed


def test_through_a_blip_the_award_is_followed_and_a_pause_is_taken_and_kept(store, machine):
    clock = Clock(lambda: machine.true + machine.ahead_s, lambda: machine.true)
    bench = Bench(store, clock=clock)
    depot = Depot(bench, [battery(n) for n in range(4)])
    bench.award(20)

    def run():
        for _ in range(5):
            machine.true = bench.now + 2
            power_kw = depot.run(2, 0.5)[-1]
        return power_kw

    run()
    machine.ahead_s = 2 * DAY
    assert run() == pytest.approx(-10)
    assert bench.kinds() == {"clock_jumped"}
    assert overview(bench.daemon).present.start == NOON
    assert bench.command("pause", minutes=0.3, ts=bench.now + 2 * DAY)["ok"]
    assert run() == 0
    machine.ahead_s = 0
    assert run() == pytest.approx(-10)
    assert not bench.kinds()


def test_a_jump_that_is_believed_books_no_lost_time_and_can_be_gone_back_on(store, machine):
    bench = Bench(store)
    depot = Depot(bench, [battery(n) for n in range(4)])
    bench.award(20)
    depot.run(10, 0.5)
    for ahead_s in (2 * DAY, 0):
        machine.true, machine.ahead_s = depot.bench.now, ahead_s
        clock = Clock.simulated(lambda: depot.bench.now)
        clock.set_by_s = ahead_s or -2 * DAY
        depot.bench.now += clock.set_by_s
        bench = depot.restart_daemon(store, 0, clock=clock)
        power_kw = depot.run(10, 0.5)[-1]
        bench.bid()
    assert power_kw == pytest.approx(-10)
    assert bench.kinds() == {"clock_jumped"}
    assert not any(block.lost_s for block in bench.daemon.accounts.recent)


def test_a_daemon_that_runs_years_ahead_prunes_nothing(store):
    bench = Bench(store, **SLOW)
    earn_an_hour(bench)
    leave_short(bench, "car")
    bench.flush()

    def kept():
        with store.transaction() as sql:
            tables = (("samples", "ts"), ("shares", "start_ts"), ("stays", "departure"))
            query = f"SELECT COUNT(*) FROM {{}} WHERE {{}} < {NOON + DAY}"
            return [sql.execute(query.format(*table)).fetchone()[0] for table in tables]

    before, late = kept(), Bench(store, NOON + YEARS, **SLOW)
    for minute in range(130):
        late.now = NOON + YEARS + 60 * minute
        late.send("signal", {"ts": late.now, "value": 0})
        late.flush()
    assert len(store.accounts(NOON + YEARS, 1e10)) == 2
    assert kept() == before
    assert all(before)
