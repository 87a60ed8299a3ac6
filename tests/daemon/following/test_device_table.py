"""The fleet's table is patched where lists change, and all gateways are answered from one pass."""

import random

import numpy as np
import pytest

from regfleet.controllers.settings import Control
from tests.support.bench import Bench, battery, no_logs


@pytest.mark.parametrize("seed", range(3))
def test_however_lists_change_each_gateway_holds_the_setpoints_of_its_own(store, seed):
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
            labels, slots = table.labels[table.order], fleet.slots.take(table.order)
            assert dict(zip(labels, slots.charge_kw, strict=True)) == wanted_kw
            assert np.count_nonzero(fleet.slots.used) == len(fleet) == len(wanted_kw)
            np.testing.assert_equal(slots.power_kw, slots.charge_kw / 4)
            holds_kw = np.array([held_kw[label] for label in labels], float)
            np.testing.assert_allclose(holds_kw, slots.setpoint_kw, atol=1e-3)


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
