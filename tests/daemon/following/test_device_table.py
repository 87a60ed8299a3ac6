"""The fleet's table is patched where lists change, and all gateways are answered from one pass."""

import random

import numpy as np
import pytest

from regfleet.controllers.settings import Control
from regfleet.daemon.following import control_loop
from tests.support.bench import Bench, battery, no_logs


@pytest.mark.parametrize("seed", range(3))
def test_however_lists_change_each_gateway_holds_the_setpoints_of_its_own(store, monkeypatch, seed):
    monkeypatch.setattr(control_loop, "PREPARE_FROM_DEVICES", 2)
    # Each meter stands still, to tell the devices apart, which feedback would take for a fault.
    bench, rng = Bench(store, control=Control(feedback=False)), random.Random(seed)
    table, fleet = bench.daemon.device_table, bench.daemon.aggregator.fleet
    listed, held_kw, echo = {}, {}, {}
    bench.award(20)

    def rating_kw(name, id_):
        return 5 + "abcdef".index(name) + id_ / 8

    def relist():
        name = rng.choice("abcdef")
        listed[name] = rng.sample(range(5), rng.choice([0, 1, 1, 3]))
        devices = [battery(id_, max_charge_kw=rating_kw(name, id_)) for id_ in listed[name]]
        bench.send(f"gw/{name}/devices", {"devices": devices})

    def period(early, late):
        for _ in range(early):
            relist()
        for name, ids in listed.items():
            bench.report(name, {id_: rating_kw(name, id_) / 4 for id_ in ids}, seq=echo.get(name))
        bench.now += 1.7
        bench.daemon.beat()
        for _ in range(late):
            relist()
        bench.now -= 1.7
        bench.signal(rng.choice([-1, -1, 0.5]))
        for name in listed:
            if (sent := bench.sent(f"gw/{name}/setpoints")) and sent[-1]["ts"] == bench.now:
                held_kw.update({f"{name}/{id_}": kw for id_, kw in bench.setpoints(name).items()})
                echo[name] = sent[-1]["seq"]

    with no_logs():
        for _ in range(30):
            period(rng.randrange(3), rng.randrange(3))
            period(0, 0)
            wanted_kw = {f"{n}/{id_}": rating_kw(n, id_) for n in listed for id_ in listed[n]}
            assert dict(zip(table.labels, fleet.devices.max_charge_kw, strict=True)) == wanted_kw
            np.testing.assert_equal(fleet.state.power_kw, fleet.devices.max_charge_kw / 4)
            holds_kw = np.array([held_kw[label] for label in table.labels], float)
            np.testing.assert_allclose(holds_kw, fleet.state.setpoint_kw, atol=1e-3)


@pytest.mark.parametrize("listed_before", [True, False])
def test_a_tick_between_a_reading_and_the_list_that_it_overtook_costs_nothing(store, listed_before):
    bench = Bench(store)
    if listed_before:
        bench.plug_in("a", "old")
    bench.signal(0)
    bench.now += 1.99
    bench.report("a", {"old": 1, "new": 2})
    bench.now -= 1.99
    bench.signal(0)
    assert bench.sent("response")[-1]["measured_kw"] == listed_before
    bench.send("gw/a/devices", {"devices": [battery("old"), battery("new")]})
    bench.signal(0)
    assert bench.sent("response")[-1]["measured_kw"] == 3
    assert bench.rejected("unknown_device") == 0


def test_a_device_that_stays_unlisted_is_refused_however_fresh_its_readings(store):
    bench = Bench(store)
    bench.plug_in("a", "old")
    for kw in (1, 2, 3):
        bench.now += 1.99
        bench.report("a", {"old": kw, "stranger": 5})
        bench.now -= 1.99
        bench.signal(0)
        assert bench.sent("response")[-1]["measured_kw"] == kw
    assert bench.rejected("unknown_device") == 2


def test_the_last_reading_of_a_device_that_has_left_is_no_fault(store):
    bench = Bench(store)
    bench.plug_in("a", "stays", "leaves", power_kw=1)
    bench.now += 0.1
    bench.send("gw/a/devices", {"devices": [battery("stays")]})
    bench.signal(0)
    assert bench.sent("response")[-1]["measured_kw"] == 1
    assert bench.rejected("unknown_device") == 0


def test_a_column_that_no_list_fills_takes_no_memory_until_one_does(store):
    bench = Bench(store)
    fleet = bench.daemon.aggregator.fleet
    for name in "ab":
        bench.send(f"gw/{name}/devices", {"devices": [battery(1), battery(2)]})
    bench.signal(0)
    assert fleet.devices.step_kw.strides == (0,)
    bench.send("gw/b/devices", {"devices": [battery(1, step_kw=0.5), battery(2)]})
    bench.signal(0)
    bench.signal(0)
    assert fleet.devices.step_kw == pytest.approx([np.nan, np.nan, 0.5, np.nan], nan_ok=True)
