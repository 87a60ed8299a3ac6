"""Meters, tariffs and peaks, as gateways tell the daemon of them."""

import pytest

from regfleet.controllers.settings import Bidding
from regfleet.daemon.accounting.statement import statement
from regfleet.models.fleet.tariffs import WHOLESALE, Tariff, Tariffs
from tests.support.bench import NOON, Bench, battery
from tests.support.depot import Depot, car
from tests.support.tariffs import DEPOT, NIGHT, tariff

HOUSE = {"id": "house", "import_kw": 14.4, "export_kw": 14.4, "metered": True}


class House(Depot):
    def __init__(self, bench, devices, other_kw=1.0, **site):
        self.other_kw, self.metering, self.amps = other_kw, True, None
        devices = [device | {"site": "house"} for device in devices]
        super().__init__(bench, devices, sites=[HOUSE | site])
        self.tells = self.with_meter

    def with_meter(self, told):
        meter = {"meters": {"house": self.total_kw + self.other_kw}} if self.metering else {}
        return told | meter | ({"meter_amps": {"house": self.amps()}} if self.amps else {})


def hurried(**fields):
    return car("car", NOON, need_kwh=60, departure=NOON + 3 * 3600, **fields)


def why(bench, label="g/car"):
    slot, _ = bench.daemon.device_table.stay_of(label)
    return bench.daemon.aggregator.explain(slot, bench.now).why


def test_a_car_makes_room_for_an_oven_which_is_not_the_fleets_power(store):
    house = House(bench := Bench(store), [hurried()])
    assert house.run(30)[-1] == 11
    house.other_kw = 10
    assert house.run(30)[1:] == pytest.approx([4.4] * 14)
    assert bench.sent("response")[-1]["measured_kw"] == pytest.approx(4.4)
    assert why(bench) == "site_limit"
    house.other_kw = 1
    assert house.run(30)[-1] == 11
    assert "site_over_limit" not in bench.kinds()


def test_a_meter_that_lags_its_car_does_not_set_it_swinging(store):
    house, shown = House(Bench(store), [hurried()], other_kw=8), [0.0] * 3

    def late(told):
        shown.append(house.total_kw)
        return told | {"meters": {"house": shown.pop(0) + house.other_kw}}

    house.tells = late
    assert house.run(300)[-60:] == pytest.approx([6.4] * 60, abs=0.3)


@pytest.mark.parametrize("reading", ["none", None, "n/a", 1e9])
def test_a_silent_meter_is_taken_to_hide_its_highest_load_and_is_a_problem(store, reading):
    house = House(bench := Bench(store), [hurried()], other_kw=9)
    house.run(10)
    house.other_kw = 1
    assert house.run(40)[-1] == 11
    house.tells = lambda told: told if reading == "none" else told | {"meters": {"house": reading}}
    assert house.run(40)[-1] == pytest.approx(5.4, abs=0.01)
    assert all(name in bench.problems("meter_silent")[0] for name in ("g/house", "g/car"))
    house.tells = house.with_meter
    assert house.run(40)[-1] == 11
    assert "meter_silent" not in bench.kinds()


def test_a_meter_that_was_never_heard_leaves_half_of_the_limit(store):
    house = House(Bench(store), [hurried()])
    house.metering = False
    assert house.run(10)[-1] == pytest.approx(7.2)


@pytest.mark.parametrize(("phases", "allowed_kw"), [(3, 3 * 0.23 * 7), (1, 0.23 * 7)])
def test_the_fullest_phase_holds_though_the_total_has_room(store, phases, allowed_kw):
    house = House(Bench(store), [hurried(phases=phases)], 3, fuse_a=20)
    house.amps = lambda: [13 + house.total_kw / phases / 0.23, 0.5, 0.5]
    assert house.run(60)[-10:] == pytest.approx([allowed_kw] * 10, abs=0.05)


def test_other_load_over_the_limit_is_a_problem_unless_a_battery_can_meet_it(store):
    house = House(bench := Bench(store), [hurried()], other_kw=16.7)
    assert house.run(60)[-1] == 0
    assert "imports 16.7 kW, over its limit of 14.4" in bench.problems("site_over_limit")[0]
    house = House(bench := Bench(store, NOON + 600), [battery("b")], other_kw=16.7)
    assert house.run(60)[-1] == pytest.approx(-2.3)
    assert "site_over_limit" not in bench.kinds()


def test_a_benched_car_is_still_held_to_the_meter(store):
    house = House(bench := Bench(store), [hurried()])
    house.draws = lambda _, kw: min(kw, 1 + bench.now % 8 / 2)  # too erratic to be a weak car
    house.run(120)
    assert why(bench) == "benched"
    house.other_kw, house.draws = 12, lambda _, kw: kw
    assert house.run(10)[-1] == pytest.approx(2.4)


def test_a_battery_takes_the_surplus_that_would_earn_nothing(store):
    house = House(Bench(store, tariffs=Tariffs(Tariff.flat(0.3))), [battery("b")], other_kw=-3)
    assert house.run(20)[-1] == pytest.approx(3)
    house.other_kw = -1
    assert house.run(20)[-1] == pytest.approx(1)


def test_each_car_keeps_to_the_tariff_of_its_own_site(store):
    tariffs = Tariffs(tariff(NIGHT), {"day": tariff(NIGHT.replace("00:00-06", "12:00-16"))})
    bench = Bench(store, tariffs=tariffs, bidding=Bidding(strategy="no-regulation"))
    overnight = {"need_kwh": 20, "departure": NOON + 20 * 3600}
    cars = [car("car", NOON, **overnight), car("other", NOON, site="office", **overnight)]
    depot = Depot(bench, cars, sites=[{"id": "office", "tariff": "day"}])
    depot.run(120)
    assert depot.power_kw == {"car": 0, "other": 11}
    assert why(bench) == "cheaper_later"


def test_a_site_that_names_an_unknown_tariff_charges_at_once_and_says_so(store):
    bench = Bench(store, tariffs=Tariffs(tariff(NIGHT)))
    devices = [car("car", NOON, need_kwh=20, departure=NOON + 20 * 3600), battery("b")]
    house = House(bench, devices, tariff="nigth")
    house.run(20)
    assert house.power_kw == {"car": 11, "b": 0}
    assert "[tariffs] has no 'nigth'" in bench.problems("no_tariff")[0]


def test_without_any_tariff_nothing_is_offered_or_priced_but_an_award_is_followed(store):
    bench = Bench(store, tariffs=Tariffs(None))
    depot = Depot(bench, [battery(0), battery(1), car("car", NOON, need_kwh=20)])
    depot.run(30)
    bench.bid()
    assert (depot.power_kw, bench.solver.gates) == ({0: 0, 1: 0, "car": 11}, [])
    assert bench.kinds() == {"no_tariff"}
    bench.award(20)
    assert depot.run(6, 0.5)[-1] == pytest.approx(-10)
    (block,) = bench.daemon.aggregator.finish(bench.now)
    assert (block.energy_money, block.basis) == (0, "unpriced")


def van(id_, need_kwh, now=NOON):
    return car(id_, now, need_kwh=need_kwh, departure=now + 10 * 3600, site="yard")


@pytest.mark.parametrize(("later_s", "allowed_kw"), [(60, 20), (31 * 86400, 2 * 10 / 9.6)])
def test_the_months_peak_outlasts_a_restart_and_is_free_until_the_month_ends(
    store, later_s, allowed_kw
):
    options = {"tariffs": Tariffs(tariff(DEPOT)), "bidding": Bidding(strategy="no-regulation")}
    now = NOON + 1500  # five minutes at 120 kW are a half-hour at 20
    yard = {"sites": [{"id": "yard", "metered": True}]}
    depot = Depot(Bench(store, now, **options), [], **yard)
    depot.tells = lambda told: told | {"meters": {"yard": 120 * (depot.bench.now <= now + 302)}}
    depot.run(330)
    bench = depot.restart_daemon(store, later_s, **options)
    bench.daemon.aggregator.fleet.sites.usual[:] = 0  # and so only the peak speaks for more
    depot = Depot(bench, [van(n, 10, bench.now) for n in range(2)], sites=[{"id": "yard"}])
    assert depot.run(200)[-1] == pytest.approx(allowed_kw, rel=0.12)
    assert "site_peak" in {why(bench, "g/0"), why(bench, "g/1")}


def test_a_restart_late_in_a_window_takes_none_of_it_for_spare(store):
    options = {"tariffs": Tariffs(tariff(DEPOT)), "bidding": Bidding(strategy="no-regulation")}
    now, yard = NOON + 1500, {"sites": [{"id": "yard", "metered": True}]}
    depot = Depot(Bench(store, now, **options), [], **yard)
    depot.tells = lambda told: told | {"meters": {"yard": 120 * (depot.bench.now <= now + 302)}}
    depot.run(330)
    bench = depot.restart_daemon(store, 1200, **options)
    bench.daemon.aggregator.fleet.sites.usual[:] = 0
    depot = Depot(bench, [van(n, 10, bench.now) for n in range(4)], sites=[{"id": "yard"}])
    assert max(depot.run(200)[30:]) < 23  # the peak is 20 kW


def test_a_statement_has_each_devices_energy_at_its_tariff_and_outlasts_a_restart(store):
    options = {"tariffs": Tariffs(WHOLESALE, {"flat": Tariff.flat(0.3)})}
    house = House(Bench(store, NOON + 3300, **options), [hurried()], 2, tariff="flat")
    house.run(150)
    house.restart_daemon(store, 0, **options)
    house.run(180)
    house.bench.flush()
    found = statement(store, NOON, NOON + 3600, shadow=False)
    (line,) = found.devices
    assert line.energy_money == pytest.approx(0.3 * line.energy_kwh, abs=1e-4)
    assert line.energy_kwh == pytest.approx(11 / 12, rel=0.05)
    assert found.unassigned.energy_money == pytest.approx(0.3 * 2 / 12, rel=0.1)
