"""Gateways that lie, judged by the truth that a `Depot` keeps."""

import math

import numpy as np
import pytest

from regfleet.gateways.sim.behaviour import read_behaviour
from regfleet.gateways.sim.fleet import SimFleet
from regfleet.gateways.sim.gateway import SimGateway
from regfleet.gateways.sim.sessions import pattern_days
from regfleet.models.fleet.devices import DeviceDefaults
from regfleet.models.fleet.sessions import Pattern
from regfleet.models.market.rules import Market
from regfleet.protocol import Topics, encode
from regfleet.transport import Message
from tests.faults.site import Wire
from tests.support.bench import NOON, Bench, battery, memory_store
from tests.support.depot import Depot, car, doubts, lying

pytestmark = pytest.mark.usefixtures("quiet")


@pytest.fixture
def bench():
    bench = Bench(memory_store())
    bench.award(40)
    return bench


def batteries(count=8):
    return [battery(f"b{n}") for n in range(count)]


def wave(now):
    return 0.8 * math.sin(now / 20)


@pytest.mark.parametrize("offset_s", [0, -3600, 500])
def test_honest_devices_stay_green_whatever_their_clock(bench, offset_s):
    devices = [*batteries(), car("car", NOON + offset_s, need_kwh=10)]
    depot = Depot(bench, [])
    depot.tells = lambda told: told | {"ts": told["ts"] + offset_s}
    depot.energy_kwh = {d["id"]: 50.0 * ("capacity_kwh" in d) for d in devices}
    depot.list(devices)
    depot.report()
    for _ in range(30):
        depot.run(10, wave)
        assert bench.problems() == []


@pytest.mark.parametrize(("step_kwh", "every_s"), [(1, 2), (0.001, 300)])
def test_a_coarse_or_slow_state_of_charge_is_no_lie(bench, step_kwh, every_s):
    depot, shown = Depot(bench, batteries(4)), [50] * 4

    def tells(told):
        if (bench.now - NOON) % every_s == 0:
            shown[:] = [round(kwh / step_kwh) * step_kwh for kwh in told["energy_kwh"]]
        return told | {"energy_kwh": shown}

    depot.tells = tells
    depot.run(1500, 1)
    depot.run(1500, -1)
    assert (bench.problems(), bench.daemon.register.cleared) == ([], ())


@pytest.mark.parametrize("behaviour", ["realistic", "examples/home-chargers.toml"])
def test_late_weak_deaf_and_noisy_devices_are_not_taken_for_liars(behaviour):
    start = NOON + 9 * 3600
    bench, wire = Bench(memory_store(), start), Wire()
    days = pattern_days(Pattern(vehicles=150), start, Market().zone, 0)
    fleet = SimFleet(days, DeviceDefaults(), start, behaviour=read_behaviour(behaviour))
    gateway = SimGateway(fleet, wire, Topics(), "sim", lambda: bench.now)
    terms = {"baseline_kw": 200, "up_kw": 150, "down_kw": 150}
    bench.send("award", {"start": start, "end": start + 7200} | terms)
    for _ in range(600):
        gateway.advance()
        gateway.report()
        for message in wire.drain():
            bench.daemon.receive(message)
        bench.signal(wave(bench.now / 3))
        for order in bench.sent("gw/sim-1/setpoints")[-1:]:
            gateway.receive(Message("regfleet/gw/sim-1/setpoints", encode(order)))
        assert not bench.daemon.aggregator.fleet.slots.doubt.any()
    assert bench.daemon.aggregator.fleet.slots.benchings.any(), "none was deaf"


@pytest.mark.parametrize("told_kwh", [125, -20, 50_000])
def test_energy_outside_the_battery_releases_it_until_that_ends(bench, told_kwh):
    depot = Depot(bench, batteries(5))
    depot.run(4, 1)
    depot.tells = lying("energy_kwh", lambda _: told_kwh)
    depot.run(6, 1)
    assert (depot.held_kw["b4"], doubts(bench)) == (None, {"b4": "impossible_reading"})
    assert depot.total_kw == pytest.approx(-40)
    assert "g/b4" in bench.problems("devices_doubted")[0]
    depot.tells = lambda told: told
    depot.run(40, 1)
    assert (bench.problems(), depot.held_kw["b4"] is None) == ([], False)


@pytest.mark.parametrize("jitter_kwh", [0, 0.002])
def test_a_stuck_state_of_charge_never_takes_a_battery_through_its_floor(bench, jitter_kwh):
    small = battery("b", max_charge_kw=50, max_discharge_kw=50, capacity_kwh=10, min_energy_kwh=2)
    depot, rng = Depot(bench, [small], energy_kwh=5), np.random.default_rng(0)
    depot.tells = lying("energy_kwh", lambda _: 5 + jitter_kwh * rng.random())
    depot.run(100, 1)
    assert doubts(bench) == {"b": "energy_disagrees"}
    depot.run(2000, 1)  # through two more tries
    assert depot.energy_kwh["b"] > 1.9


def test_a_battery_is_whole_again_once_its_state_of_charge_is(bench):
    small = battery("b", max_charge_kw=50, max_discharge_kw=50, capacity_kwh=10)
    depot = Depot(bench, [small], energy_kwh=5)
    depot.tells = lying("energy_kwh", lambda _: 5)
    depot.run(100, 1)
    depot.tells = lambda told: told
    depot.run(700, 0)
    assert doubts(bench) == {}
    assert bench.daemon.aggregator.fleet.slots.energy_kwh[0] == depot.energy_kwh["b"]


@pytest.mark.parametrize(
    "counter",
    [
        lambda kwh, age_s: kwh + 25,
        lambda kwh, age_s: 25,
        lambda kwh, age_s: kwh + 2,
        lambda kwh, age_s: 25 if age_s < 900 else kwh,
        lambda kwh, age_s: kwh + 25 * (age_s > 300),
    ],
    ids=["goes on", "stands", "small", "resets", "jumps"],
)
def test_a_counter_left_from_the_last_car_starves_nobody(counter):
    bench = Bench(memory_store())
    depot = Depot(bench, [])
    depot.tells = lying("delivered_kwh", lambda kwh: counter(kwh, bench.now - NOON))
    depot.energy_kwh["car"] = 0
    depot.list([car("car", NOON, need_kwh=3, departure=NOON + 1500)])
    depot.report()
    depot.run(320)
    assert doubts(bench) == {"car": "energy_disagrees"}
    depot.run(1180)
    assert depot.energy_kwh["car"] > 2.9


def test_a_counter_that_the_rating_could_have_delivered_is_believed(bench):
    depot = Depot(bench, [])
    depot.energy_kwh["car"] = 10
    depot.list([car("car", NOON - 3600, need_kwh=10)])
    depot.report()
    depot.run(10)
    assert (depot.held_kw["car"], doubts(bench)) == (0, {})


@pytest.mark.parametrize("shows_energy", [True, False])
def test_inverted_meters_are_released_before_the_feedback_runs_away(bench, shows_energy):
    depot = Depot(bench, batteries(20))
    still = {} if shows_energy else {"energy_kwh": [50] * 20}
    depot.tells = lambda told: told | still | {"power_kw": [-kw for kw in told["power_kw"]]}
    totals_kw = depot.run(40, 0.5)
    assert min(totals_kw) >= -20 - 0.3 * 200
    assert set(doubts(bench).values()) == {"meter_inverted"}


@pytest.mark.parametrize(
    ("meter", "why"),
    [
        (lambda kw: 50, "meter_stuck"),
        (lambda kw: 0, "meter_wrong"),
        (lambda kw: kw / 3, "meter_wrong"),
    ],
    ids=["at 50", "at 0", "one phase"],
)
def test_a_meter_that_lies_stops_counting(bench, meter, why):
    big = battery("big", max_charge_kw=50, max_discharge_kw=50)
    depot = Depot(bench, [*batteries(4), big])
    bench.award(70)
    depot.tells = lying("power_kw", meter)
    depot.run(50, 1)
    assert doubts(bench) == {"big": why}
    depot.run(20, 0.5)
    assert depot.total_kw == pytest.approx(-35, abs=1)
    assert bench.metric("measured_kw") == pytest.approx(-35, abs=1)


def test_a_device_that_really_disobeys_still_counts_and_is_named_within_a_minute(bench):
    depot = Depot(bench, batteries())
    depot.draws = lambda id_, kw: 6 if id_ == "b0" else kw
    depot.run(44, 0.5)
    assert bench.problems() == ["1 of 8 devices do not obey: g/b0"]
    depot.run(120, 0.5)
    assert (doubts(bench), depot.total_kw) == ({}, pytest.approx(-20, abs=0.1))


@pytest.mark.parametrize(
    "stale",
    [lambda told: {"ts": NOON + 20}, lambda told: {"ts": told["ts"] - 600, "seq": 1}],
    ids=["frozen", "ten minutes late"],
)
def test_readings_stamped_long_ago_are_not_used(bench, stale):
    depot = Depot(bench, batteries())
    depot.run(20, 0.5)
    depot.tells = lambda told: told | stale(told)
    depot.run(50, 0.5)
    assert {"readings_stale", "devices_silent"} <= bench.kinds()
    assert bench.metric("measured_kw") == 0


def test_a_gateway_whose_clock_steps_is_followed_on_and_named(bench):
    depot = Depot(bench, batteries())
    depot.run(20, 0.5)
    depot.tells = lambda told: told | {"ts": told["ts"] - 600}
    assert depot.run(60, 0.5) == pytest.approx([-20] * 30)
    assert bench.problems() == ["readings from g are stamped -600 s from now"]


def test_silent_cars_are_assumed_not_measured_and_no_battery_discharges_for_them(bench):
    depot = Depot(bench, batteries())
    cars = Depot(bench, [car(n, NOON, need_kwh=60) for n in range(5)], name="cars")
    depot.run(10, 0, cars)
    cars.reporting = False
    depot.run(14, 0, cars)
    assert min(depot.run(60, 0, cars)) == 0
    response = bench.sent("response")[-1]
    assert (response["measured_kw"], response["assumed_kw"]) == (0, 55)
    assert "5 of 13 devices do not report: cars/0, cars/1, cars/2 and 2 more" in bench.problems()


@pytest.mark.parametrize("sign", [1, -1])
def test_a_site_is_held_to_its_limit_by_what_is_measured(bench, sign):
    sites = [{"id": "yard", "import_kw": 30, "export_kw": 30}]
    depot = Depot(bench, [battery(n, site="yard") for n in range(6)], sites=sites)
    depot.draws = lambda _, kw: 1.25 * kw  # too little to be benched for
    loads_kw = sign * np.array(depot.run(600, -sign))
    assert loads_kw[:5].max() == pytest.approx(37.5)
    assert 27 < loads_kw[10:].min() <= loads_kw[10:].max() < 30.9


@pytest.mark.parametrize(("burst_s", "within_s"), [(18, 30), (8, 60)])
def test_a_site_that_cannot_be_held_is_a_problem(bench, burst_s, within_s):
    depot = Depot(bench, [battery("b", site=1)], sites=[{"id": 1, "import_kw": 5}])
    depot.draws = lambda *_: 9 * ((bench.now - NOON) % 18 < burst_s)
    depot.run(within_s + 4)
    cause = "the site of g/b imports 9.0 kW, over its limit of 5.0 kW"
    assert bench.problems("site_over_limit") == [cause]


def test_a_car_that_tapers_or_is_overdue_stays_at_risk():
    bench = Bench(memory_store())
    nearly_full = battery("car", departure=NOON + 2700, target_kwh=96)
    depot = Depot(bench, [nearly_full], energy_kwh=90)
    depot.draws = lambda _, kw: min(kw, 2.5)
    for seconds in (40, 2700):
        depot.run(seconds)
        assert "short by 4." in bench.problems("departure_at_risk")[0]


def test_a_battery_that_fills_up_is_believed_to_be_full(bench):
    depot = Depot(bench, [battery("b", capacity_kwh=10, charge_efficiency=1)], energy_kwh=9)
    depot.run(500, -1)
    believed_kwh = bench.daemon.aggregator.fleet.slots.energy_kwh[0]
    assert [believed_kwh, depot.energy_kwh["b"]] == pytest.approx([10, 10], abs=0.01)
