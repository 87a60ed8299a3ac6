import pytest

from tests.support.bench import NOON, Bench
from tests.support.nordic import SWEDEN

pytestmark = pytest.mark.usefixtures("quiet")
HOURS = {"start": NOON, "end": NOON + 7200}
IDS = [f"b{n}" for n in range(10)]


def selling(store, **kw):
    bench = Bench(store, rules=SWEDEN)
    bench.plug_in("g", *IDS)
    awards = [
        HOURS | {"product": p.replace("_", "-"), "kw": own, "price": 20} for p, own in kw.items()
    ]
    bench.send("award", awards)
    return bench


def read(bench, hz, after_s=0.1):
    """Gives the target, if the reading brought a tick."""
    before, bench.now = len(bench.sent("response")), bench.now + after_s
    bench.report("g", dict.fromkeys(IDS, 0))
    bench.send("signal", {"ts": bench.now, "hz": hz})
    return bench.sent("response")[-1]["target_kw"] if len(bench.sent("response")) > before else None


def test_a_disturbance_brings_a_tick_at_once_and_a_calm_meter_only_one_a_period(store):
    bench = selling(store, fcr_d_up=80)
    calm = [read(bench, 49.93 + 0.02 * (n % 2)) for n in range(62)]
    assert 3 <= calm.count(0) == len(calm) - calm.count(None) <= 5
    assert [read(bench, hz) for hz in (49.91, 49.88, 49.85)] == [
        None,
        pytest.approx(-4),
        pytest.approx(-10),
    ]
    assert sum(bench.setpoints("g").values()) == pytest.approx(-10, abs=0.01)
    assert bench.metric("reserve_kw", product="fcr-d-up", state="activated") == pytest.approx(10)
    assert bench.rejected("rate") == 0


def test_a_meter_that_reads_zero_is_a_problem_and_moves_nothing(store):
    bench = selling(store, fcr_n=50)
    read(bench, 50, 2)
    for _ in range(18):
        read(bench, 0, 2)
        bench.daemon.beat()
    assert {tick["target_kw"] for tick in bench.sent("response")} == {0}
    assert {"signal_stale", "reserves_unavailable"} <= bench.kinds()
    assert bench.rejected("bad_reading")


def test_each_market_refuses_the_signal_and_the_award_of_the_other(store):
    bench = selling(store, fcr_n=50)
    bench.signal(0.5)
    bench.send("award", HOURS | {"up_kw": 10, "down_kw": 10})
    assert bench.rejected("malformed") == 2
    assert "`product`" in bench.problems("award_refused")[0]


def test_reserves_that_are_not_there_are_a_problem_and_a_restart_keeps_the_awards(store):
    bench = selling(store, fcr_n=60, fcr_d_up=130)
    bench.flush()
    bench = Bench(store, rules=SWEDEN)
    bench.plug_in("g", *IDS)
    for _ in range(8):
        read(bench, 50, 2)
        bench.daemon.review()
    assert "of 130 kW of fcr-d-up" in bench.problems("reserves_unavailable")[0]


def test_a_static_response_outlasts_a_restart_and_a_long_one_is_reported(store):
    bench = selling(store, fcr_d_up=80)
    assert [read(bench, hz, 2) for hz in (49.6, 49.6, 49.6, 49.95)] == pytest.approx([-60] * 4)
    bench.flush()
    bench = Bench(store, bench.now + 15, rules=SWEDEN)
    bench.plug_in("g", *IDS)
    assert read(bench, 49.95, 2) == pytest.approx(-60)
    assert "with no daemon at work" in bench.problems("reserves_unavailable")[0]


def test_a_pause_costs_twice_the_pay_of_each_hour_that_it_touches(store):
    bench = selling(store, fcr_n=50)
    read(bench, 50, 2)
    assert "about €2.00" in bench.command("pause", reason="test", minutes=1)["detail"]
    read(bench, 50, 2)
    held = bench.daemon.status().reserves.products[0]
    assert (held.sold_kw, held.maintained_kw) == (50, 0)


def test_an_award_that_leaves_no_room_to_restore_energy_is_beyond_the_fleet(store):
    bench = selling(store, fcr_n=100)  # which needs 134 kW each way, of 100
    for _ in range(10):
        read(bench, 50, 2)
        bench.daemon.review()
    assert "beyond_fleet" in bench.kinds()


def test_a_market_with_a_signal_passes_over_a_frequency_beside_it(store):
    bench = Bench(store)
    bench.plug_in("g", *IDS)
    bench.award(10)
    bench.send("signal", {"value": 0.5, "hz": 59.98})
    bench.send("signal", {"hz": 59.98})
    assert ([t["target_kw"] for t in bench.sent("response")], bench.rejected("malformed")) == (
        [-5],
        1,
    )
