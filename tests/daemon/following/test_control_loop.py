import math

import pytest
from structlog.testing import capture_logs

from regfleet.controllers.settings import Control
from regfleet.daemon.following import control_loop
from regfleet.daemon.host.config import Limits
from tests.support.bench import NOON, Bench, battery


@pytest.fixture
def bench(store):
    bench = Bench(store, control=Control(feedback=False))
    bench.plug_in("a", "1", "2")
    bench.award(10)
    return bench


def targets(bench):
    return [response["target_kw"] for response in bench.sent("response")]


def test_each_gateway_gets_one_message_and_together_they_meet_the_target(bench):
    bench.plug_in("b", "1")
    bench.award(25)
    bench.signal(1)
    (first,), (second,) = bench.sent("gw/a/setpoints"), bench.sent("gw/b/setpoints")
    assert (first["ids"], second["ids"]) == (["1", "2"], ["1"])
    assert sum(first["power_kw"] + second["power_kw"]) == pytest.approx(-25)
    assert first["expires"] - first["ts"] == 30
    assert not bench.bus.retained


def test_every_form_of_signal_is_followed(bench):
    for payload in [b"0.5", {"value": -1.2}, {"mw": 0.002}, {"mw": -7}]:
        bench.now += 2
        bench.send("signal", payload)
    assert targets(bench) == pytest.approx([-5, 10, -2, 10])


def test_signals_of_the_wrong_time_are_not_followed(bench):
    bench.signal(0.5)
    for offset_s, value in [(0, 0.5), (-1, 1), (-60, 1), (60, 1)]:
        bench.send("signal", {"ts": bench.now + offset_s, "value": value})
    bench.send("signal", b"1", retained=True)
    assert targets(bench) == [-5]
    assert [bench.rejected(r) for r in ("out_of_order", "late", "future", "retained")] == [
        2,
        1,
        1,
        1,
    ]


def test_unstamped_signals_that_queued_during_a_freeze_are_not_replayed(bench):
    bench.signal(0.5)
    bench.now += 60
    for _ in range(30):
        bench.send("signal", b"1")
        bench.daemon.beat()
    bench.now += 2
    bench.send("signal", b"-1")
    assert (targets(bench), bench.rejected("late")) == ([-5, 0, 10], 30)


def test_a_silent_signal_is_held_and_then_dropped(bench):
    bench.signal(1)
    with capture_logs() as lines:
        for _ in range(40):
            bench.now += 0.5
            bench.daemon.beat()
    assert targets(bench) == [-10] * 5 + [0] * 5  # at 0, 3, 5, 7 and 9 s, then every 2 s
    assert [line["event"] for line in lines].count("signal_silent") == 1


def test_the_score_comes_from_what_was_measured(bench):
    for _ in range(30):
        bench.follow("a", 1, share=0.75)
    assert bench.metric("performance_score") == pytest.approx(0.75)
    assert bench.metric("measured_kw") == pytest.approx(-7.5)


def test_readings_may_overtake_their_list_and_come_in_parts(bench):
    bench.report("b", {"x": 1})
    bench.report("b", {"y": 2})
    bench.send("gw/b/devices", {"devices": [battery("y"), battery("x")]})
    bench.signal(0)
    assert bench.sent("response")[-1]["measured_kw"] == 3
    assert bench.rejected("unknown_device") == 0


def test_a_device_keeps_its_state_as_lists_change(bench):
    bench.plug_in("b", "x", power_kw=4)
    bench.signal(0)
    bench.send("gw/a/devices", b"")
    bench.send("gw/b/devices", {"devices": [battery("new"), battery("x")]})
    bench.signal(0)
    assert bench.sent("response")[-1]["measured_kw"] == 4
    assert list(bench.setpoints("b")) == ["x"]
    assert (len(bench.sent("gw/a/setpoints")), bench.metric("gateways")) == (1, 1)


@pytest.mark.parametrize("reading", [math.nan, math.inf, "7", 7400])
def test_a_bad_reading_costs_only_its_device(bench, reading):
    bench.report("a", {"1": reading, "stranger": 5, "2": 3})
    bench.signal(0)
    assert bench.sent("response")[-1]["measured_kw"] == 3
    assert (bench.rejected("bad_reading"), bench.rejected("unknown_device")) == (1, 1)


def test_a_flood_of_bad_messages_is_counted_and_hardly_logged(bench):
    with capture_logs() as lines:
        for _ in range(500):
            bench.send("gw/a/telemetry", {"ids": ["1", "2"], "power_kw": [1]})
    bench.signal(1)
    assert bench.rejected("malformed") + bench.rejected("rate") == 500
    assert [line["reason"] for line in lines] == ["malformed", "rate"]
    assert sum(bench.setpoints("a").values()) == pytest.approx(-10)


def test_limits_refuse_the_newcomer_and_keep_the_rest(store):
    bench = Bench(store, limits=Limits(gateways=2, devices=3))
    bench.plug_in("a", "1", "2")
    bench.plug_in("b", "1")
    bench.send("gw/b/devices", {"devices": [battery("1"), battery("2")]})
    bench.send("gw/c/devices", {"devices": []})
    bench.signal(0)
    assert bench.rejected("limit") == 2
    assert sum(bench.daemon.status().devices.values()) == 3


def test_a_gateway_with_an_unusable_name_is_refused(bench):
    for name in ("", "x" * 129, "a\x1b[2J"):
        bench.send(f"gw/{name}/devices", {"devices": [battery("1")]})
    assert (bench.rejected("malformed"), bench.metric("gateways")) == (3, 1)


def test_a_retained_award_that_comes_again_does_not_undo_a_later_one(bench):
    bench.award(4)
    bench.award(10, retained=True)
    bench.signal(1)
    assert targets(bench) == [-4]


def test_a_restart_resumes_award_and_score_without_a_spike(bench, store):
    bench.plug_in("b", "1", "2")
    for _ in range(20):
        bench.follow("a", 1, share=0.5)
        bench.report("b", bench.setpoints("b"))
    bench.flush()
    score = bench.metric("performance_score")

    again = Bench(store, bench.now + 3)
    assert again.metric("performance_score") == score < 1
    again.send("gw/b/devices", {"devices": [battery("1"), battery("2")]}, retained=True)
    again.plug_in("a", "1", "2")
    again.signal(1)
    assert not again.sent("gw/a/setpoints")  # b has not been heard yet
    again.report("b", bench.setpoints("b"))
    again.signal(1)
    assert targets(again) == [-10]
    assert again.sent("gw/a/setpoints")[0]["epoch"] > bench.sent("gw/a/setpoints")[0]["epoch"]


def test_a_signal_that_beats_the_lists_after_a_restart_spoils_nothing(bench, store):
    for _ in range(5):
        bench.follow("a", 1)
    bench.flush()
    again = Bench(store, bench.now + 3)
    again.signal(1)
    again.send("gw/a/devices", {"devices": [battery("1"), battery("2")]}, retained=True)
    again.report("a", {"1": -5})
    again.signal(1)
    assert list(again.setpoints("a")) == ["1"]  # the other keeps what it has, until it is heard
    # Its 8 s of records are faultless, and the 7 s until it ticked again are lost.
    assert again.metric("performance_score") == pytest.approx(8 / 15)
    for _ in range(5):
        again.signal(1)
    assert again.setpoints("a")["2"] is None


def test_a_block_cut_short_by_a_stop_is_settled_once(bench, store):
    for _ in range(20):
        bench.follow("a", -1)
    bench.flush()
    for hours in (5, 6):
        again = Bench(store, NOON + 3600 * hours)
        again.signal(0)
        again.signal(0)
        again.flush()
    cut, lost = (account.block for account in store.resume(0).accounts.values())
    share = pytest.approx(38 / 3598)  # the ticks that were answered, of the time from the first
    assert (cut.start, cut.score, cut.up_kw) == (NOON, share, pytest.approx(10))
    assert (lost.start, lost.score, lost.lost_s) == (NOON + 3600, 0, 3600)
    assert again.metric("rolling_score") * 2 == share


def test_other_work_stands_back_around_a_large_fleets_signal_but_not_a_silent_one(
    bench, monkeypatch
):
    bench.signal(0)
    loop, times = bench.daemon.control_loop, [0.04, 1, 1.95, 2.05, 2.5, 3.95]
    heard = loop.signal_received
    assert {loop.pressed_s(heard + since_s) for since_s in times} == {0}
    monkeypatch.setattr(control_loop, "DEVICE_S", 0.05)
    waits_s = [loop.pressed_s(heard + since_s) for since_s in times]
    assert waits_s == pytest.approx([0.06, 0, 0.15, 0.05, 0, 0])
