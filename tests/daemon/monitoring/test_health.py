"""Health, the figures that alerts need, and shadow mode."""

import asyncio
import math
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from msgspec.structs import replace

from regfleet.daemon.host.config import Config
from regfleet.daemon.startup.inputs import as_run
from regfleet.daemon.startup.resuming import market_of
from regfleet.daemon.store import write_queue
from regfleet.daemon.store.backends import open_store
from regfleet.models.market.rules import Market, ScoreRule
from tests.support.bench import NOON, Bench, FullDisk, battery


@pytest.fixture
def bench(store):
    bench = Bench(store)
    bench.plug_in("a", "1", "2")
    bench.award(10)
    return bench


def obey(bench, echoes, gateway="a"):
    order = bench.sent(f"gw/{gateway}/setpoints")[-1]
    power_kw = dict(zip(order["ids"], order["power_kw"], strict=True))
    bench.report(gateway, power_kw, seq=order["seq"] if echoes else None)
    return order["seq"] if echoes else None


def test_health_fails_when_the_loop_stalls(bench):
    bench.signal(0)
    assert bench.faults() == ()
    bench.now += 20
    assert "has not ticked for 20 s" in bench.faults()[0]


@pytest.mark.parametrize("echoes", [True, False])
def test_health_fails_within_eight_ticks_when_setpoints_stop_arriving(bench, echoes):
    for step in range(20):
        bench.signal(0.5 + step / 100)
        seq = obey(bench, echoes)
        assert bench.faults() == ()
    for _ in range(8):
        bench.signal(-1)
        bench.report("a", {"1": -3.4, "2": -3.4}, seq=seq)  # its readings still get through
    assert "no setpoint is known to have reached a device" in bench.faults()[0]
    assert bench.metric("healthy") == 0
    obey(bench, echoes)
    bench.signal(-1)
    assert bench.faults() == ()


def test_health_fails_while_the_broker_is_away(bench):
    bench.follow("a", 0)
    bench.bus.connected = False
    for _ in range(16):
        bench.now += 1
        bench.daemon.beat()
    assert "no setpoint" in bench.faults()[0]


def test_one_lost_gateway_is_reported_without_failing_health(bench):
    bench.plug_in("b", *map(str, range(60)))
    for step in range(20):
        bench.signal(step / 100)
        obey(bench, echoes=True)
    status = bench.daemon.status()
    assert (status.faults, bench.metric("devices_troubled", reason="silent")) == ((), 60)
    assert {(d.gateway, d.reasons) for d in status.attention.devices} == {("b", ("silent",))}
    assert len(status.attention.devices) == 50


def test_a_store_that_hangs_fails_health_and_delays_no_tick(store):
    answer = threading.Event()
    with ThreadPoolExecutor(1) as pool:
        bench = Bench(store, pool=pool)
        pool.submit(answer.wait)

        async def scenario():
            bench.award(10)
            flushing = asyncio.create_task(bench.daemon.write_queue.flush())
            await asyncio.sleep(0)
            for _ in range(16):
                bench.signal(1)
            faults = bench.faults()
            answer.set()
            await flushing
            return faults

        assert asyncio.run(scenario()) == ("the store is failing: it has not answered for 32 s",)
    assert (len(bench.sent("response")), bench.faults()) == (16, ())


def test_what_waits_for_a_full_disk_is_bounded_and_the_loss_is_counted(store, monkeypatch):
    monkeypatch.setattr(write_queue, "MAX_WAITING_SAMPLES", 5)
    disk = FullDisk(store)
    bench = Bench(disk)
    disk.full = True
    for _ in range(9):
        bench.signal(0)
        bench.flush()
    disk.full = False
    bench.flush()
    assert [sample.ts - NOON for sample in store.resume(0).samples] == [8, 10, 12, 14, 16]
    assert bench.metric("dropped_records_total") == 3


def test_a_signal_that_never_comes_ages_from_the_start(bench):
    bench.now += 11
    assert bench.metric("signal_age_seconds") == 11
    assert tuple(bench.problems()) == ("there is an award, but no signal for 11 s",)
    bench.signal(0)
    assert (bench.metric("signal_age_seconds"), tuple(bench.problems())) == (0, ())
    assert math.isnan(bench.metric("price_age_seconds", series="capability"))


def test_a_car_that_does_not_wake_is_named_and_its_departure_is_at_risk(store):
    bench = Bench(store)
    cars = [battery(id_, departure=NOON + 4 * 3600, target_kwh=80) for id_ in ("<b>/1", "fine")]
    bench.send("gw/a/devices", {"devices": cars})
    bench.report("a", {"<b>/1": 0, "fine": 0})
    bench.award(20)
    for _ in range(45):
        bench.signal(-1)
        bench.report("a", {"<b>/1": 0, "fine": bench.setpoints("a")["fine"]})
    (car,) = bench.daemon.status().attention.devices
    assert (car.gateway, car.id, car.short_kwh) == ("a", "<b>/1", pytest.approx(30 / 0.92))
    assert car.reasons == ("asleep", "departure_at_risk", "benched")
    assert bench.metric("devices_troubled", reason="asleep") == 1
    assert bench.metric("departure_short_kwh") == car.short_kwh


def test_violations_are_counted_by_constraint(bench):
    bench.award(30)
    for value in (1, 1, 0, -1, 0):
        bench.follow("a", value)
    counts = [bench.metric("violations_total", constraint=f"{c}charge_power") for c in ("dis", "")]
    assert (counts, bench.metric("awarded_ticks_total")) == ([2, 1], 4)


def test_disqualification_and_the_thresholds_are_exported(store):
    rules = Market(score=ScoreRule(disqualify_below=0.4, forfeit_below=0.25, rolling_blocks=1))
    bench = Bench(store, NOON + 3570, rules=rules)
    bench.plug_in("a", "1")
    bench.award(10)
    assert bench.metric("problems", kind="disqualified", severity="critical") == 0
    for _ in range(16):
        bench.follow("a", 1, share=0.1)
    assert bench.metric("problems", kind="disqualified", severity="critical") == 1
    assert "disqualifies" in bench.problems("disqualified")[0]
    kinds = ("floor", "qualify", "disqualify", "forfeit")
    assert [bench.metric("score_threshold", kind=kind) for kind in kinds] == [0.95, 0.75, 0.4, 0.25]


def test_a_shadow_computes_and_records_but_keeps_off_the_real_topics(store):
    bench = Bench(store, shadow=True)
    bench.now += 5
    bench.plug_in("a", "1", "2")
    bench.award(10)
    bench.bid()
    for _ in range(60):
        bench.signal(1)
        bench.report("a", {"1": 7, "2": 7})
    bench.flush()
    levels = ("offer/day-ahead", "offer/hour-ahead", "gw/a/proposed", "response")
    assert set(bench.bus.sent) == {f"regfleet/shadow/{level}" for level in levels}
    assert sum(bench.sent("shadow/gw/a/proposed")[-1]["power_kw"]) == pytest.approx(-10)
    assert (len(store.offers(0)), len(store.resume(0).samples)) == (3, 59)
    assert (bench.metric("devices", state="benched"), bench.metric("shadow")) == (0, 1)
    assert bench.faults() == ()


def test_a_shadow_has_its_own_store_and_is_never_disqualified(tmp_path):
    live = Config(state_dir=str(tmp_path), market="pjm")
    shadow = replace(live, shadow=True)
    with open_store(live) as real, open_store(shadow) as own:
        bench = Bench(own, shadow=True)
        bench.now += 5
        bench.plug_in("a", "1")
        bench.bid()
        assert (bool(own.offers(0)), real.offers(0)) == (True, [])
    limits = [as_run(c, market_of(c)).score.disqualify_below for c in (live, shadow)]
    assert limits == [0.4, 0]
