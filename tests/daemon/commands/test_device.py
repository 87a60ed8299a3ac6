"""Overrides of one stay, and why a device is at its power."""

import pytest

from tests.support.bench import NOON, Bench, battery, memory_store
from tests.support.depot import Depot, car


def idle(*devices, store=None, **listing):
    """A fleet that is awarded 0 kW, so that only a need makes a vehicle charge."""
    depot = Depot(Bench(store or memory_store()), list(devices), **listing)
    depot.bench.award(0)
    assert depot.run(4)[-1] == 0
    return depot


def tell(depot, id_="x", **fields):
    return depot.bench.command("device", "control/device", device=f"g/{id_}", **fields)


def why(depot, id_):
    daemon = depot.bench.daemon
    row = daemon.device_table.labels.tolist().index(f"g/{id_}")
    return daemon.aggregator.explain(row, depot.bench.now)


def test_charge_now_holds_from_the_next_tick_until_the_need_is_met():
    depot = idle(car("x", NOON, need_kwh=0.5), car("y", NOON, need_kwh=5))
    assert tell(depot, charge_now=True)["detail"] == "g/x charges now."
    depot.run(2)
    assert depot.power_kw == {"x": 11, "y": 0}
    assert (why(depot, "x").why, why(depot, "y").why) == ("charge_now", "not_needed")
    depot.run(300)
    assert depot.energy_kwh == pytest.approx({"x": 0.5, "y": 0}, abs=0.01)
    assert why(depot, "x").why == "enough"


def test_charge_now_goes_first_at_its_site_but_never_over_the_limit():
    site = {"sites": [{"id": "s", "import_kw": 8}]}
    depot = idle(*(car(id_, NOON, need_kwh=5, site="s") for id_ in "wxy"), **site)
    span = {"start": NOON, "end": NOON + 3600}
    depot.bench.send("award", span | {"baseline_kw": 8, "up_kw": 0, "down_kw": 0})
    tell(depot, charge_now=True)
    depot.run(6)
    assert depot.power_kw == pytest.approx({"w": 0, "x": 8, "y": 0})
    assert why(depot, "x").why == "site_limit"


def test_a_vehicle_that_charges_now_is_not_bid():
    depot = idle(car("x", NOON, need_kwh=20), car("y", NOON, need_kwh=20))
    tell(depot, charge_now=True)
    depot.run(4)
    aggregator = depot.bench.daemon.aggregator
    fleet = aggregator.request(aggregator.due(NOON)[0], depot.bench.now).connected
    assert (fleet.flexible.charge_kw.tolist(), fleet.fixed.charge_kw.tolist()) == ([11], [11])


@pytest.mark.parametrize("listed", [{}, {"stated": True}])
def test_an_earlier_departure_and_a_larger_need_are_both_met(listed):
    depot = idle(car("x", NOON, need_kwh=1))
    depot.list([car("x", NOON, need_kwh=1, **listed)])
    tell(depot, need_kwh=2)
    assert tell(depot, departure=NOON + 2400)["detail"] == (
        "g/x leaves Tue 12:40 (America/New_York time), needs 2 kWh in this stay."
    )
    depot.run(60)
    assert why(depot, "x")[3:5] == (NOON + 2400, False)
    depot.run(1200)
    assert depot.energy_kwh["x"] == pytest.approx(2, abs=0.02)


def test_a_departure_is_firm_though_the_need_is_only_stated():
    depot = idle(car("x", NOON, need_kwh=1))
    depot.list([car("x", NOON, need_kwh=30, stated=True)])
    assert tell(depot, departure=depot.bench.now + 3600)["detail"].endswith("19.0 kWh short.")
    depot.run(10)
    found = why(depot, "x")
    assert (found.why, found.departure_estimated, found.wanted_estimated) == (
        "departure",
        False,
        True,
    )
    assert depot.power_kw == {"x": 11}
    assert "departure_at_risk" in depot.bench.kinds()
    tell(depot, clear=True)
    assert why(depot, "x").departure_estimated
    assert "departure_at_risk" not in depot.bench.kinds()


def test_a_need_is_firm_though_the_departure_is_only_stated():
    depot = idle(car("x", NOON, need_kwh=1))
    depot.list([car("x", NOON, need_kwh=30, stated=True)])
    tell(depot, need_kwh=0.2, charge_now=True)
    depot.run(120)
    assert depot.energy_kwh["x"] == pytest.approx(0.2, abs=0.02)
    assert why(depot, "x").departure_estimated


def test_an_override_outlasts_new_lists_and_both_kinds_of_restart_but_not_its_stay():
    depot = idle(car("x", NOON, need_kwh=20), store=(store := memory_store()), started=NOON)
    tell(depot, charge_now=True)
    depot.listing = {"started": NOON + 9}
    depot.list([])
    depot.run(4)
    depot.list([car("y", NOON, need_kwh=5) | {"id": "x", "need_kwh": 21}])
    assert depot.run(4)[-1] == 11
    depot.restart_daemon(store, cleanly=False)
    assert depot.run(8)[-1] == 11
    depot.energy_kwh["x"] = 0
    depot.list([car("x", depot.bench.now, need_kwh=20)])
    assert depot.run(4)[-1] == 0
    assert depot.bench.daemon.device_table.override_of("g/x") is None


def test_the_next_vehicle_does_not_inherit_it_where_no_arrival_is_listed():
    nameless = {k: v for k, v in car("x", NOON, need_kwh=20).items() if k != "arrival"}
    depot = idle(nameless, car("y", NOON, need_kwh=5), store=(store := memory_store()))
    tell(depot, charge_now=True)
    depot.list(depot.devices[1:])
    depot.run(8)
    depot.restart_daemon(store, cleanly=False)
    depot.list([nameless | {"departure": NOON + 9 * 3600}, *depot.devices])
    assert depot.run(8)[-1] == 0


def test_clear_goes_back_to_the_list():
    depot = idle(car(7, NOON, need_kwh=20))
    tell(depot, 7, charge_now=True)
    assert depot.run(2) == [11]
    assert tell(depot, 7, clear=True)["ok"]
    assert depot.run(2) == [0]


@pytest.mark.parametrize(
    ("id_", "fields", "ok", "said"),
    [
        ("z", {"charge_now": True}, False, "Its gateway lists no such id"),
        ("a", {"charge_now": True}, False, "not listed as a vehicle"),
        ("x", {"departure": NOON}, False, "is past"),
        ("x", {"departure": NOON + 31 * 86400}, False, "over 30 days away"),
        ("x", {"need_kwh": 20_000}, False, "more than its 100 kWh hold"),
        ("x", {"departure": NOON + 3604, "need_kwh": 14}, True, "leaves 3.0 kWh short"),
        ("x", {"need_kwh": 0, "charge_now": True}, True, "already has what it needs"),
    ],
)
def test_the_answer_says_what_cannot_be_done(id_, fields, ok, said):
    depot = idle(car("x", NOON, need_kwh=5, capacity_kwh=100), battery("a"))
    answer = tell(depot, id_, **fields)
    assert (answer["ok"], said in answer["detail"]) == (ok, True), answer
    assert (depot.bench.daemon.device_table.override_of(f"g/{id_}") is not None) == ok


def test_each_device_says_why_it_is_at_its_power():
    unknown = {"id": "u", "vehicle": True, "max_charge_kw": 7, "max_discharge_kw": 0}
    late = car("late", NOON, departure=NOON + 1800, need_kwh=9)
    slow = car("slow", NOON, need_kwh=20, min_interval_s=600)
    depot = Depot(Bench(memory_store()), [late, unknown, slow, battery("a")])
    depot.bench.award(10)
    depot.run(6, 0.1)
    reasons = {id_: why(depot, id_).why for id_ in depot.power_kw}
    assert reasons == {
        "late": "departure", "u": "departure", "slow": "write_interval", "a": "regulating"
    }  # fmt: skip
    assert (why(depot, "u").departure_estimated, why(depot, "u").wanted_estimated) == (True, True)
    assert why(depot, "late").wanted_kwh == pytest.approx(9, abs=0.03)
    depot.reporting = False
    depot.run(14)
    assert why(depot, "a").why == "silent"
