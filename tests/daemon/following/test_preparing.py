"""A large fleet is ranked ahead of the signal, and what comes in between waits for one tick."""

import pytest

from regfleet.controllers.dispatch import dispatcher as core
from regfleet.daemon.following import control_loop
from tests.support.bench import Bench, battery


def advance(bench, seconds):
    bench.now += seconds
    bench.daemon.beat()


def tick(bench, after_s):
    bench.now += after_s
    bench.send("signal", {"ts": bench.now, "value": -1})
    return bench.setpoints("a")


@pytest.fixture
def bench(store, monkeypatch):
    monkeypatch.setattr(control_loop, "PREPARE_FROM_DEVICES", 2)
    bench = Bench(store)
    bench.plug_in("a", "1", "2")
    bench.award(6)
    assert tick(bench, 2) == {"1": 3, "2": 3}
    return bench


def test_the_tick_itself_does_not_rank_however_the_lists_change(bench, monkeypatch):
    bench.plug_in("a", "1", "2", "3")
    advance(bench, 1.7)
    monkeypatch.setattr(core, "_Ranking", None)
    bench.plug_in("a", "1", "3")
    bench.plug_in("b", "4")
    bench.daemon.device_table.sync(bench.now)  # as a bid would
    assert tick(bench, 0.3) == {"1": 2, "2": 2, "3": 2}
    assert not bench.sent("gw/b/setpoints")


def test_a_late_list_and_its_readings_count_from_the_next_tick(bench):
    advance(bench, 1.7)
    bench.plug_in("a", "1", "4")
    bench.plug_in("a", "1", "3", "5")
    assert tick(bench, 0.3) == {"1": 3, "2": 3}
    assert tick(bench, 2) == {"1": 2, "3": 2, "5": 2}
    assert bench.rejected("unknown_device") == 1  # the reading of 4, which never counted


def test_only_a_first_reading_waits(bench):
    bench.send("gw/a/devices", {"devices": [battery(id_) for id_ in "123"]})
    advance(bench, 1.7)
    bench.report("a", {"1": 1, "2": 1, "3": None})
    bench.report("a", {"3": 5})
    assert "3" not in tick(bench, 0.3)
    assert "3" in tick(bench, 2)
    assert [response["measured_kw"] for response in bench.sent("response")[-2:]] == [2, 7]


def test_nothing_waits_for_a_signal_that_is_overdue(bench):
    advance(bench, 1.7)
    bench.plug_in("a", "1", "2", "3")
    assert tick(bench, 0.8) == {"1": 2, "2": 2, "3": 2}


def test_nothing_waits_in_a_small_fleet(bench, monkeypatch):
    monkeypatch.undo()
    advance(bench, 1.7)
    bench.plug_in("a", "1", "2", "3")
    assert tick(bench, 0.3) == {"1": 2, "2": 2, "3": 2}
