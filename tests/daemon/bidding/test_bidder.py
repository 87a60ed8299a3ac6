import asyncio
import re
import sys
from pathlib import Path

import numpy as np
import pytest
from structlog.testing import capture_logs

from regfleet.daemon.bidding import solver as solving
from regfleet.daemon.bidding.solver import ProcessSolver
from tests.support import core
from tests.support.bench import NOON, Bench, FullDisk, QuickSolver


def warmed(store, now=NOON, **options):
    bench = Bench(store, now, **options)
    bench.now += 5
    bench.plug_in("a", "1", "2")
    return bench


def test_a_first_start_at_noon_bids_for_today_tomorrow_and_the_next_hour(store):
    bench = warmed(store)
    bench.bid()
    bench.bid()
    assert [(gate.stage, gate.provisional) for gate in bench.solver.gates] == [
        ("day-ahead", True),
        ("day-ahead", False),
        ("hour-ahead", False),
    ]
    assert len(bench.bus.retained["regfleet/offer/day-ahead"]["intervals"]) == 24
    (interval,) = bench.bus.retained["regfleet/offer/hour-ahead"]["intervals"]
    assert set(interval) == {"start", "end", "baseline_kw", "up_kw", "down_kw", "bids"}
    assert (interval["start"], interval["end"]) == (NOON + 3600, NOON + 7200)


def test_no_bid_is_made_before_the_gateways_can_have_been_heard(store):
    bench = warmed(store)
    bench.bus.connected = False
    bench.now += 60
    bench.daemon.beat()
    bench.bid()
    bench.bus.connected = True
    bench.bid()
    assert not bench.solver.gates
    bench.now += 5
    bench.report("a", {"1": 0, "2": 0})
    bench.bid()
    assert bench.solver.gates


def test_a_restart_sends_the_same_offers_and_solves_nothing(store):
    first = warmed(store)
    first.bid()
    again = warmed(store, NOON + 60)
    again.bid()
    assert not again.solver.gates
    assert again.bus.retained == first.bus.retained


def test_a_gate_that_closed_during_a_stop_raises_an_alert(store):
    first = warmed(store)
    first.bid()
    first.flush()
    again = warmed(store, NOON + 3600 + 900)
    with capture_logs() as lines:
        again.bid()
        again.bid()
    assert [line["gate"] for line in lines if line["event"] == "gate_missed"] == [
        f"hour-ahead-{NOON + 7200:.0f}"
    ]
    assert again.metric("missed_gates_total", stage="hour-ahead") == 1


def test_an_answer_that_comes_after_the_gate_is_not_sent(store):
    class Frozen(QuickSolver):
        async def solve(self, request, limit_s):
            bench.now += 700
            return await super().solve(request, limit_s)

    bench = warmed(store, solver=Frozen())
    bench.bid()
    assert not bench.bus.retained


def test_an_offer_that_the_broker_cannot_take_in_time_counts_as_missed(store):
    class Cut(QuickSolver):
        async def solve(self, request, limit_s):
            for offer in bench.sent("offer/day-ahead"):
                bench.send("offer/day-ahead", offer)
            bench.bus.connected = request.gate.stage != "hour-ahead"
            return await super().solve(request, limit_s)

    bench = warmed(store, solver=Cut())
    bench.bid()
    for _ in range(3):
        bench.now += 400
        bench.bid()
    missed = [bench.metric("missed_gates_total", stage=s) for s in ("day-ahead", "hour-ahead")]
    assert missed == [0, 1]


@pytest.mark.parametrize(("frozen_s", "bids", "alerts"), [(400, 1, 0), (1000, 0, 1)])
def test_a_freeze_across_the_gate_bids_once_or_alerts(store, frozen_s, bids, alerts):
    bench = warmed(store, NOON - 60)
    bench.bid()
    bench.now += frozen_s
    for _ in range(3):
        bench.daemon.beat()
        bench.report("a", {"1": 0, "2": 0})
        bench.bid()
    real = [g for g in bench.solver.gates if g.stage == "day-ahead" and not g.provisional]
    assert (len(real), bench.metric("missed_gates_total", stage="day-ahead")) == (bids, alerts)
    assert len(bench.sent("response")) == 1


def test_on_a_full_disk_dispatch_goes_on_and_offers_and_records_wait(store):
    disk = FullDisk(store)
    bench = warmed(disk)
    bench.award(10)
    disk.full = True
    for _ in range(5):
        bench.follow("a", 1)
        bench.bid()
        bench.flush()
    assert len(bench.sent("gw/a/setpoints")) == 5
    assert (len(bench.solver.gates), bench.bus.retained) == (1, {})
    assert bench.faults() == ("the store is failing: database or disk is full",)

    disk.full = False
    bench.bid()
    bench.flush()
    assert bench.faults() == ()
    assert len(store.offers(0)) == len(bench.solver.gates) == 3
    assert (len(store.resume(0).samples), len(store.resume(0).awards)) == (4, 1)


@pytest.mark.parametrize(
    ("program", "left_s", "cause"),
    [("hang", 5.1, "no answer"), ("die", 50, "was lost"), ("fail", 50, "no such cone")],
)
def test_a_solver_that_fails_gives_the_safe_offer_in_time(store, program, left_s, cause):
    solver = ProcessSolver(f"tests.support.solves:{program}")
    bench = Bench(store, NOON + 595 - left_s, solver)
    bench.now += 5
    with capture_logs() as lines:
        bench.bid()
    (offer,) = bench.sent("offer/day-ahead")
    assert {interval["up_kw"] for interval in offer["intervals"]} == {0}
    assert bench.metric("fallbacks_total") == 1
    assert "is a fallback offer" in bench.problems("bid_fallback")[0]
    assert (lines[0]["event"], cause in lines[0]["cause"]) == ("fallback_offer", True)


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_a_full_size_fleet_solves_in_little_memory_and_old_workers_retire(monkeypatch):
    monkeypatch.setattr(solving, "SOLVES_PER_WORKER", 2)
    rng, now, count = np.random.default_rng(0), core.NOON, 100_000
    departure = now + rng.uniform(2, 20, count) * core.HOUR
    agg = core.connect(core.aggregator(), now, rng.uniform(10, 35, count), departure=departure)
    request, solver = agg.request(agg.market.gates(now, now)[0], now), ProcessSolver()

    async def scenario():
        (worker,) = solver.start().workers
        offer = await solver.solve(request, 200)
        status = await asyncio.to_thread(Path(f"/proc/{worker.pid}/status").read_text)
        await solver.solve(request, 200)
        return offer, int(re.search(r"VmHWM:\s*(\d+)", status)[1]) / 1000, worker.exitcode

    offer, peak_mb, returncode = asyncio.run(scenario())
    assert (offer.gate.stage, offer.fallback) == ("day-ahead", None)
    assert peak_mb < 400
    assert returncode is not None


def test_the_solver_process_is_replaced_after_a_kill_and_no_tick_waits_for_it(store):
    solver = ProcessSolver()
    bench = warmed(store, solver=solver)

    async def scenario():
        (worker,) = solver.start().workers
        bidding = asyncio.create_task(bench.daemon.bid())
        await asyncio.sleep(0)
        bench.signal(0)
        assert (bench.daemon.status().solving, len(bench.sent("response"))) == ("day-ahead", 1)
        worker.kill()
        await bidding
        bench.now += 4
        await bench.daemon.bid()
        await solver.stop()

    asyncio.run(scenario())
    assert [bool(stored.offer.fallback) for stored in store.offers(0)] == [False, False, False]
    assert max(i["up_kw"] for i in bench.sent("offer/day-ahead")[-1]["intervals"]) > 0
