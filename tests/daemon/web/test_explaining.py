"""The banner, the reasons for a poor block, the search, and the figures behind the dashboard."""

import asyncio

import numpy as np
import pytest

from regfleet.daemon.web.search import Search
from tests.support.bench import NOON, Bench, memory_store
from tests.support.cars import overview
from tests.support.page import nordic, with_sites

pytestmark = pytest.mark.usefixtures("quiet")
ONE = NOON + 3600


def award(bench, start, end, kw=10):
    bench.send("award", {"start": start, "end": end, "baseline_kw": 0, "up_kw": kw, "down_kw": kw})


def run(bench, seconds, *, signal=True, share=1.0, noise_kw=0.0):
    for step in range(seconds // 2):
        if signal:
            bench.signal(np.sin(step / 20))
            kw = share * (bench.setpoints("a")["1"] or 0)
            bench.report("a", {"1": kw + noise_kw * np.sin(step / 3)})
        else:
            bench.now += 2
            bench.daemon.beat()
            bench.report("a", {"1": bench.setpoints("a")["1"] or 0})


def one_battery(now):
    bench = Bench(memory_store(), now)
    bench.plug_in("a", "1")
    return bench


def test_with_no_device_it_is_not_green():
    view = overview(Bench(memory_store()))
    assert (view.level, view.headline) == ("warning", "No device is connected")


def test_a_signal_that_dies_before_a_sold_block_is_a_problem_until_it_is_back():
    bench = one_battery(ONE - 300)
    run(bench, 10)
    run(bench, 20, signal=False)
    assert overview(bench).level == "ok"
    award(bench, ONE, ONE + 3600)
    assert "sold from Tue 13:00" in bench.problems("signal_silent")[0]
    run(bench, 2)
    assert overview(bench).level == "ok"


def test_a_signal_may_stop_with_its_award():
    bench = one_battery(ONE - 320)
    award(bench, NOON, ONE - 300)
    award(bench, ONE, ONE + 3600)
    run(bench, 20)
    run(bench, 302, signal=False)
    assert not {p.kind for p in bench.daemon.review()} & {"signal_silent", "signal_stale"}


@pytest.mark.parametrize(
    ("fault", "why"),
    [
        ("none", ""),
        ("noisy", "strayed from the target"),
        ("benched", "short of devices that obeyed"),
        ("silence", "For 3 min no signal came"),
        ("pause", "An operator had paused"),
        ("oversold", "The fleet could not go low enough"),
    ],
)
def test_a_poor_block_says_why(fault, why):
    bench = one_battery(ONE - 240)
    award(bench, NOON, ONE, {"oversold": 100, "noisy": 2}.get(fault, 10))
    if fault == "pause":
        bench.command("pause", minutes=4)
    share = 0.6 if fault == "benched" else 1
    run(bench, 40, share=share)
    run(bench, 200, signal=fault != "silence", share=share, noise_kw=0.4 * (fault == "noisy"))
    run(bench, 620)
    block = overview(bench).blocks[12]
    assert block.score is not None
    assert why in block.why
    assert bool(why) == bool(block.why)


def test_a_cancelled_block_says_so():
    bench = one_battery(NOON)
    award(bench, ONE, ONE + 7200)
    award(bench, ONE, ONE + 5400, 0)
    assert [block.why for block in overview(bench).blocks[13:15]] == [
        "The market awarded nothing, or cancelled its award.",
        "An award covers only part of the block.",
    ]


@pytest.mark.parametrize(
    ("q", "rows"),
    [
        ("depot 14", [0, 1]),
        ("14 DEPOT", [0, 1]),
        ("depot14", [0]),
        ("Muller", [2]),
        ("mu\u0308ller", [2]),
        ("soren", [3]),
        ("depot 15", []),
    ],
)
def test_a_name_is_found_as_people_type_it(q, rows):
    labels = ["g/Depot-14", "depot/14", "homes/Müller", "homes/Søren"]
    assert asyncio.run(Search(q).among(labels.__getitem__, np.arange(4))).tolist() == rows


def test_sites_tariffs_and_products_have_metrics():
    bench = with_sites()
    states = "over_limit", "meter_silent", "metered", "unmetered"
    assert [bench.metric("sites", state=state) for state in states] == [1, 0, 0, 1]
    assert bench.metric("tariff_devices", tariff="default") == 1
    assert bench.metric("tariff_usd_per_kwh", tariff="night", direction="import") == 0.11
    bench = nordic()
    up = [bench.metric("position_kw", product="fcr-d-up", state=s) for s in ("bid", "awarded")]
    assert up == [5, 0]
    assert bench.metric("award_eur_per_mw_hour", product="fcr-n") == 20
    assert (bench.metric("frequency_hz"), bench.metric("available_ratio")) == (50, 0)
