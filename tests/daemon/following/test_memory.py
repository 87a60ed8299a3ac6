"""What a stay keeps through a restart of the daemon or of its gateway."""

import pytest

from tests.support.bench import NOON, Bench, battery
from tests.support.depot import Depot, car, doubts, lying

pytestmark = pytest.mark.usefixtures("quiet")


def restart_gateway(depot):
    devices, started = depot.devices, depot.listing.pop("started")
    depot.list([])
    depot.run(6)
    depot.listing["started"] = started + 1
    depot.list(devices)


@pytest.fixture(params=["stop", "kill", "gateway", "both"])
def restart(request, store):
    def run(depot):
        if request.param in ("gateway", "both"):
            restart_gateway(depot)
        if request.param != "gateway":
            depot.restart_daemon(store, cleanly=request.param != "kill")

    return run


def test_counted_energy_is_not_given_again(store, restart):
    hurried = car("car", NOON, need_kwh=2, departure=NOON + 1200)
    depot = Depot(Bench(store), [hurried], started=1)
    depot.tells = lambda told: told | {"delivered_kwh": None}
    depot.run(400)
    restart(depot)
    depot.run(800)
    assert depot.energy_kwh["car"] == pytest.approx(2, abs=0.1)
    depot.list([])
    depot.run(2)
    depot.bench.flush()
    (stay,) = store.stays(0, 9).rows()
    assert (stay.arrival, stay.delivered_kwh) == (NOON, pytest.approx(2, abs=0.1))


def test_a_device_that_was_set_aside_stays_so(store, restart):
    depot = Depot(Bench(store), [battery("deaf"), battery("ok"), battery("liar")], started=1)
    depot.bench.award(30)
    depot.draws = lambda id_, kw: 0 if id_ == "deaf" else kw
    depot.tells = lambda told: told | {"power_kw": [*told["power_kw"][:2], 9][: len(told["ids"])]}
    depot.run(100, 1)
    restart(depot)
    depot.run(20, 1)
    assert depot.held_kw == {"deaf": None, "ok": -10, "liar": None}
    assert (list(doubts(depot.bench)), depot.bench.metric("measured_kw")) == (["liar"], -10)


def test_a_false_counter_stays_false_after_a_restart(store):
    depot = Depot(Bench(store), [car("car", NOON, need_kwh=5, departure=NOON + 3600)])
    depot.tells = lying("delivered_kwh", lambda kwh: kwh + 6)
    depot.run(2400)  # by when its rating could have delivered that much
    depot.restart_daemon(store)
    depot.run(1200)
    assert depot.energy_kwh["car"] == pytest.approx(5, abs=0.1)


def test_another_car_at_the_same_charger_inherits_nothing(store):
    depot = Depot(Bench(store), [car("bay", NOON, need_kwh=1, departure=NOON + 600)])
    depot.tells = lambda told: told | {"delivered_kwh": None}
    depot.run(600)
    depot.devices = [car("bay", NOON + 610, need_kwh=1, departure=NOON + 1300)]
    depot.restart_daemon(store, down_s=20)
    depot.run(680)
    assert depot.energy_kwh["bay"] == pytest.approx(2, abs=0.1)


def test_cars_that_are_listed_again_are_learned_once(store):
    bench, cars = Bench(store), [car(n, NOON + 1) for n in range(4)]
    bench.now += 2
    depot = Depot(bench, cars)
    for _ in range(3):
        depot.run(6)
        depot.list([])
        depot.run(6)
        depot.list(cars)
    depot.run(6)
    assert len(depot.bench.daemon.aggregator.arrivals.log()) == 4
