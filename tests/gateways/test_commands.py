"""A command is done when the device shows it, and goes no further than the device may."""

import json
import math

import pytest

from regfleet.gateways.adapter import Memory, Reading
from regfleet.gateways.settings import SiteSettings
from tests.gateways.virtual import EVENING, battery, car
from tests.support.bench import Bench, memory_store


def hold(it, seconds, **power_kw):
    for _ in range(seconds):
        it.order(**power_kw)
        it.wait(1)


def test_a_refused_command_backs_off_with_the_device_at_its_safe_power(gateway):
    it = gateway(pack := battery())
    pack.refuses = lambda kw: kw > 0
    hold(it, 1, battery=-4)
    hold(it, 4, battery=2)
    assert pack.told == [-4, 2, 2, 0]
    hold(it, 56, battery=2)
    assert pack.told.count(2) == 6  # at 0, 2, 6, 14, 30 and 60 s
    assert it.faults == {"battery": "a command failed: no"}
    it.order(battery=-1)
    assert pack.told[-1] == -1, "the other way had to wait"
    hold(it, 70, battery=-1)
    assert it.faults == {}


def test_a_device_that_refuses_its_safe_power_too_is_handed_back(gateway):
    it = gateway(pack := battery())
    pack.refuses = True
    hold(it, 5, battery=1)
    assert pack.told == [1, 1, 0, "release"]


def test_a_command_that_is_never_shown_fails_however_often_it_changes(gateway):
    it = gateway(pack := battery())
    pack.reading = Reading(0.0, command_shown=False)
    for step in range(20):
        hold(it, 1, battery=1 + step / 10)
    assert it.faults == {"battery": "a command failed: it has not shown the command in 10 s"}


def test_a_setting_that_is_undone_is_written_again_and_one_that_stands_never(gateway):
    charger = car()
    charger.lapse_s, charger.reading = math.inf, Reading(0.0, plugged=True, command_shown=True)
    it = gateway(charger)
    hold(it, 100, car=0)
    assert charger.told == [0]
    charger.reading = charger.reading._replace(command_shown=False)
    hold(it, 3, car=0)
    assert charger.told == [0, 0]


def test_a_gateways_faults_reach_the_daemons_register(gateway):
    empty, pack = car(), battery()
    empty.reading, pack.reading = Reading(fault="not connected"), Reading(0.0, trouble="hot")
    it, bench = gateway(empty, pack), Bench(memory_store())
    for seconds, cause in [(10, "g/battery: hot"), (40, "g/car: not connected, g/battery: hot")]:
        it.wait(seconds)
        bench.send("gw/g/devices", json.dumps(it.bus.retained["regfleet/gw/g/devices"]).encode())
        assert bench.problems("device_fault") == [f"trouble at {cause}"]
    it.stop()
    bench.send("gw/g/devices", it.bus.retained["regfleet/gw/g/devices"])
    assert bench.problems("device_fault") == []


def test_a_gateways_own_fault_is_a_problem_apart_from_its_devices():
    bench = Bench(memory_store())
    faults = [{"id": "gateway:callers", "cause": "who?"}, {"id": "car", "cause": "away"}]
    bench.send("gw/g/devices", {"devices": [], "faults": faults})
    causes = ["trouble at g/car: away", "trouble at g/gateway:callers: who?"]
    assert sorted(bench.problems("device_fault")) == causes


def test_an_outside_limit_bounds_the_list_and_every_command_also_in_silence(gateway):
    it = gateway(charger := car())
    for charger.reading in (Reading(0.0, plugged=True, charge_limit_kw=4.1), Reading(fault="gone")):
        hold(it, 6, car=8)
        assert (it.listed[0]["max_charge_kw"], charger.told[-1]) == (4.1, 4)
    charger.reading = Reading(0.0, plugged=True)
    hold(it, 6, car=8)
    assert (it.listed[0]["max_charge_kw"], charger.told[-1]) == (8, 8)


@pytest.mark.parametrize(("share", "told_kw"), [(0.21, -3), (0.2, 0), (math.nan, -3)])
def test_a_battery_at_its_floor_is_never_told_to_discharge(gateway, share, told_kw):
    pack = battery(capacity_kwh=10, min_energy_kwh=2)
    pack.reading = Reading(0.0, charge_share=share)
    gateway(pack).order(battery=-3)
    assert pack.told == [told_kw]


@pytest.mark.parametrize(
    ("share", "told_kw", "capacity_kwh"),
    [(0.79, [3, -3], 8), (0.8, [0, -3], 8), (0.93, [0, -3], 9.5), (math.nan, [0, -3], 8)],
)
def test_a_battery_is_not_charged_past_its_owners_limit(gateway, share, told_kw, capacity_kwh):
    pack = battery(capacity_kwh=10)
    pack.reading = Reading(0.0, charge_share=share, full_share=0.8)
    it = gateway(pack)
    it.order(battery=3)
    it.order(battery=-3)
    assert (pack.told, it.listed[0]["capacity_kwh"]) == (told_kw, pytest.approx(capacity_kwh))


@pytest.mark.parametrize(("interval_s", "waits"), [(600, True), (5, False)])
def test_the_wait_between_commands_outlasts_a_kill(gateway, state, interval_s, waits):
    for power_kw, start in [(1, EVENING), (2, EVENING + 4)]:
        pack = battery()
        pack.memory, pack.min_interval_s = Memory(), interval_s
        hold(it := gateway(pack, state=state, now=start), 3, battery=power_kw)
    assert (pack.told, state.path("memory").exists()) == ([] if waits else [2], waits)
    hold(it, 600, battery=2)
    assert set(pack.told) == {2}


def test_what_the_vehicle_says_is_listed_as_stated_and_outlasts_a_restart(gateway, state):
    charger = car(need_kwh=10)
    charger.reading = Reading(0.0, plugged=True, departure=EVENING + 7200, need_kwh=31)
    gateway(charger, state=state).stop()
    charger.reading = Reading(0.0, plugged=True)
    [entry] = gateway(charger, state=state).listed
    assert (entry["departure"], entry["need_kwh"], entry["stated"]) == (EVENING + 7200, 31, True)


def test_a_vehicle_on_more_phases_than_configured_is_brought_within_its_site(gateway):
    charger = car(site="s")
    it = gateway(charger, sites=(SiteSettings("s", import_kw=6),))
    for phases, true_kw, rating_kw in [(3, 6, 24), (1, 6, 8)]:
        for _ in range(60):
            charger.reading = Reading(phases * (charger.told or [8])[-1], plugged=True)
            it.wait(1)
        assert (charger.reading.power_kw, it.listed[0]["max_charge_kw"]) == (true_kw, rating_kw)


def test_a_charger_that_ignores_a_limit_is_not_taken_for_one_on_more_phases(gateway):
    charger = car()
    charger.reading = Reading(7.5, plugged=True)
    it = gateway(charger)
    it.order(car=2.5)
    it.wait(20)
    assert (set(charger.told), it.listed[0]["max_charge_kw"]) == ({2.5}, 8)


@pytest.mark.parametrize("odd_kwh", [2.5, 0, 30, 9e5])
@pytest.mark.parametrize("returns", [True, False])
def test_a_counter_that_dips_or_jumps_starts_no_stay_and_adds_no_energy(gateway, odd_kwh, returns):
    charger = car()
    charger.reading = Reading(0.0, delivered_kwh=9, plugged=True)
    it = gateway(charger)
    stay = it.listed
    it.wait(7200, step_s=60)  # paused, so that time alone excuses nothing
    base_kwh = 9.2 if returns else odd_kwh
    for count_kwh in (9.2, odd_kwh, base_kwh, base_kwh + 0.1):
        charger.reading = Reading(7.0, delivered_kwh=count_kwh, plugged=True)
        it.wait(30, step_s=30)
    assert (it.listed, it.delivered_kwh) == (stay, pytest.approx(0.3))


@pytest.mark.parametrize(("import_kw", "handed_back"), [(8, True), (4, False)])
def test_a_charger_that_refuses_is_handed_back_only_if_its_site_can_bear_it(
    gateway, import_kw, handed_back
):
    it = gateway(charger := car(site="s"), sites=(SiteSettings("s", import_kw=import_kw),))
    charger.refuses = True
    hold(it, 120, car=0)
    assert (import_kw in charger.told, "release" in charger.told) == (True, handed_back)


@pytest.mark.parametrize("resets", [False, True])
def test_a_small_count_that_dips_or_resets_is_counted_once(gateway, resets):
    charger = car()
    charger.reading = Reading(7.2, delivered_kwh=0, plugged=True)
    it, zero_kwh = gateway(charger), 0
    for second in range(1, 121):
        dips = second % 15 in (5, 6)
        zero_kwh = second / 500 if dips and resets else zero_kwh
        count_kwh = 0 if dips else second / 500 - zero_kwh
        charger.reading = Reading(7.2, delivered_kwh=count_kwh, plugged=True)
        it.wait(1)
    assert it.delivered_kwh == pytest.approx(0.24 - 0.032 * resets)  # what a reset hid is lost


def test_an_outside_limit_does_not_wait_for_the_daemon_after_a_start(gateway):
    charger = car()
    charger.reading = Reading(8.0, plugged=True, charge_limit_kw=0)
    gateway(charger)
    assert charger.told == [0]
