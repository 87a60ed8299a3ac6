"""The register, and what reaches it from the store and the broker."""

import shutil
import sqlite3

import pytest

from regfleet.daemon.monitoring.kinds import KINDS
from regfleet.daemon.monitoring.problems import MAX_INCIDENTS, Finding, Register
from regfleet.daemon.store.interface import Records
from regfleet.daemon.store.sqlite import FILE_NAME, SqliteStore
from regfleet.models.market.rules import Market
from tests.support.bench import NOON, Bench, battery, memory_store
from tests.support.bus import RecordingBus
from tests.support.depot import Depot

pytestmark = pytest.mark.usefixtures("quiet")


def test_a_finding_lasts_from_its_start_to_its_end_and_a_passing_one_is_none():
    register, silent = Register(), Finding("devices_silent", "one\x1b[2J")
    for now, findings in [(0, [silent]), (4, []), (8, [silent]), (12, [silent])]:
        register.review(now, findings)
        assert register.problems == register.cleared == ()
    register.review(18, [silent, Finding("store_failing", "full")])
    first, second = register.problems
    assert (first.severity, second.started, second.cause) == ("fault", 8, "one [2J")
    assert second.remedy == KINDS["devices_silent"].remedy
    register.review(30, [])
    assert (register.problems, [p.ended for p in register.cleared]) == ((), [30, 30])


def test_incidents_are_bounded_and_count_once():
    register = Register()
    for number in [*range(100), 99]:
        register.report(number, Finding("gate_missed", "missed", str(number)))
    assert [p.started for p in register.problems] == list(range(99, 99 - MAX_INCIDENTS, -1))


def test_an_incident_stays_for_a_day_through_restarts_and_shows_in_the_metric(store):
    depot = Depot(Bench(store), [battery(1)])
    depot.bench.send("award", b"{")
    depot.run(2)
    for down_s, count in [(60, 1), (86_000, 1), (400, 0)]:
        bench = depot.restart_daemon(store, down_s, cleanly=False)
        assert bench.metric("problems", kind="award_refused", severity="critical") == count


def test_a_refused_login_or_subscription_is_named():
    bench = Bench(memory_store())
    bench.daemon.side_buses = {"awards": (awards := RecordingBus())}
    awards.refused, bench.bus.refused = ("regfleet/award",), ("regfleet/heartbeat",)
    bench.problems()
    bench.now += 6
    assert sorted(bench.problems()) == [
        f"the broker refuses to send regfleet/{topic}" for topic in ("award", "heartbeat")
    ]
    bench.bus.connected, bench.bus.failure = False, "Not authorized"
    assert bench.problems() == ["not connected to the broker: Not authorized"]


@pytest.mark.parametrize(("later_s", "yields"), [(100, [False, True]), (0, None)])
def test_two_daemons_name_each_other_and_one_of_them_yields(later_s, yields):
    first, second = Bench(memory_store()), Bench(memory_store(), NOON + later_s)
    for _ in range(4):
        for bench in (first, second):
            bench.signal(0)
            bench.daemon.beat()
            for listener in (first, second):
                listener.send("heartbeat", bench.sent("heartbeat")[-1])
    assert first.kinds() == second.kinds() == {"second_daemon"}
    outranked = [bench.daemon.rivals.outranked for bench in (first, second)]
    assert outranked == (yields or [outranked[0], not outranked[0]])


@pytest.mark.parametrize("name", ["arrivals", "stays", "problems", "awards_seen"])
@pytest.mark.parametrize("damage", [b"PK\x03\x04", b"\x00" * 40, b"[1]"])
def test_damaged_learning_is_done_without(name, damage):
    store = memory_store()
    store.write(Records(state={name: damage}))
    assert Bench(store).kinds() == {"state_damaged"}


@pytest.mark.parametrize("released", [False, True])
def test_a_store_of_another_market_is_a_problem(released):
    store, other = memory_store(), Market(name="other", block_minutes=30, settlement_minutes=30)
    bench = Bench(store, warm_up_s=0)
    bench.plug_in("a", "1")
    bench.bid()
    bench.flush()
    if released:
        store._database.execute("DELETE FROM state WHERE name = 'market'")
    assert (Bench(store).kinds(), Bench(store, rules=other).kinds()) == (set(), {"market_changed"})


@pytest.mark.parametrize("harm", ["none", "emptied", "deleted"])
def test_a_store_that_was_emptied_or_deleted_is_no_first_start(tmp_path, harm):
    with SqliteStore.open(tmp_path) as store:
        assert Bench(store).kinds() == set()
    if harm == "emptied":
        (tmp_path / FILE_NAME).write_bytes(b"")
    elif harm == "deleted":
        (tmp_path / FILE_NAME).unlink()
    with SqliteStore.open(tmp_path) as store:
        assert Bench(store).kinds() == (set() if harm == "none" else {"store_reset"})


@pytest.mark.parametrize("replaced", [False, True])
def test_health_fails_when_the_store_goes_from_under_the_daemon(tmp_path, replaced):
    with SqliteStore.open(tmp_path / "state") as store:
        bench = Bench(store)
        shutil.rmtree(tmp_path / "state")
        if replaced:
            (tmp_path / "state").mkdir()
            sqlite3.connect(tmp_path / "state" / FILE_NAME).execute("VACUUM").connection.close()
        bench.award(10)
        bench.flush()
        assert FILE_NAME in bench.faults()[0]
        assert bench.daemon.write_queue.unwritten == "1 awards"
