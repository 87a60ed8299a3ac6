"""Lists that are wrong or missing, and senders that are too fast."""

import pytest

from tests.support.bench import NOON, Bench, battery, memory_store
from tests.support.depot import Depot, doubts

pytestmark = pytest.mark.usefixtures("quiet")
CAR = battery("car", arrival=NOON, departure=NOON + 8 * 3600, target_kwh=60)


@pytest.fixture
def depot():
    bench = Bench(memory_store())
    bench.award(20)
    depot = Depot(bench, [CAR, battery("b")], sites=[{"id": "1", "import_kw": 30}])
    depot.run(4, 1)
    assert depot.held_kw == {"car": -10, "b": -10}
    return depot


@pytest.mark.parametrize(
    "wrong",
    [{"departure": (NOON + 7200) * 1000}, {"site": 1}, {"site": "yrad"}, {"max_discharge_kw": -3}],
    ids=str,
)
def test_a_refused_entry_is_released_and_named_until_it_is_mended(depot, wrong):
    bench = depot.bench
    depot.list([CAR | wrong, battery("b")])
    depot.run(2, 1)
    assert depot.held_kw == {"car": None, "b": -10}
    depot.run(700, 1)
    assert depot.held_kw["car"] is None
    assert next(iter(wrong)) in bench.problems("list_refused")[0]
    depot.list([CAR, battery("b")])
    depot.run(60, 1)
    assert depot.held_kw["car"] == -10
    assert "list_refused" not in bench.kinds()
    assert bench.daemon.status().drivers.day.stays == 0, "it was taken to have left"


def test_a_refused_entry_still_counts_against_its_site(depot):
    depot.listing = {"sites": [{"id": "1", "import_kw": 12}]}
    depot.list([CAR | {"site": "1", "target_kwh": "lots"}, battery("b", site="1")])
    depot.run(8, -1)
    assert (depot.power_kw, doubts(depot.bench)) == ({"car": 10, "b": 2}, {"car": "entry_refused"})


def test_a_list_that_is_refused_whole_is_a_problem_until_the_next(depot):
    depot.bench.send("gw/g/devices", b'{"devices": 7}')
    depot.run(120, 1)
    assert depot.bench.kinds() == {"list_refused"}
    depot.list(depot.devices)
    assert depot.bench.kinds() == set()


def test_a_list_that_the_broker_dropped_is_asked_for_and_is_a_problem_meanwhile(depot):
    bench = depot.bench
    for _ in range(10):
        bench.report("lost", {"x": 1})
        depot.run(2)
    assert set(bench.bus.fetched) == {"regfleet/gw/lost/devices", "regfleet/award"}
    assert "from lost" in bench.problems("gateway_unlisted")[0]
    bench.plug_in("lost", "x")
    assert bench.problems() == []


def test_a_flood_of_signals_is_thinned_and_its_newest_is_followed(depot):
    bench, before = depot.bench, len(depot.bench.sent("response"))
    for step in range(3001):
        bench.now += 1 / 300
        bench.send("signal", {"ts": bench.now, "value": step / 3000})
    bench.now += 0.5
    bench.daemon.beat()
    ticks = bench.sent("response")[before:]
    assert len(ticks) == pytest.approx(20 + 10.5 * 2, abs=2)
    assert (ticks[-1]["target_kw"], bench.rejected("rate")) == (-20, 3001 - len(ticks))
    assert "(rate)" in bench.problems("messages_refused")[0]


def test_a_gateway_over_its_rates_costs_no_other_and_its_newest_list_holds(depot):
    bench = depot.bench
    for number in range(200):
        bench.plug_in("loud", str(number))
    assert bench.rejected("rate") == pytest.approx(100, abs=6)
    assert bench.sent("response")[-1]["target_kw"] == depot.run(4, 1)[-1]
    assert bench.daemon.device_table.labels.tolist() == ["g/car", "g/b", "loud/199"]
