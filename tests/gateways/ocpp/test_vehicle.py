"""What a vehicle says of itself, and discharge."""

import time

import pytest

from regfleet.gateways.ocpp.wire.fields import stamp
from tests.gateways.ocpp.yard import ENERGY, POWER, sample

TWO_WAY = {"max_amps": None, "max_charge_kw": 11, "max_discharge_kw": 11, "capacity_kwh": 60}


def says(point, mode, **needs):
    needs |= {"requestedEnergyTransfer": mode}
    assert (
        point.call("NotifyEVChargingNeeds", evseId=1, chargingNeeds=needs)["status"] == "Accepted"
    )


def test_the_vehicles_own_departure_need_and_limit_are_listed_for_its_stay(charging):
    it, point = charging("2.0.1", need_kwh=10)
    point.meter()
    departure, ac = int(time.time()) + 7200, {"energyAmount": 31_000, "evMaxCurrent": 16}
    says(point, "AC_single_phase", departureTime=stamp(departure), acChargingParameters=ac)
    entry = it.entry
    assert (entry["departure"], entry["need_kwh"], entry["max_charge_kw"]) == (departure, 33, 3.68)
    point.stop()
    point.start()
    assert (it.entry["need_kwh"], it.entry.get("departure")) == (10, None)


def test_the_vehicles_departure_is_listed_as_stated_and_outlasts_a_kill(charging):
    it, point = charging("2.0.1", top='timezone = "UTC"', more="departure = 07:00:00")
    assert "stated" not in it.entry
    departure = int(time.time()) + 7200
    says(point, "AC_single_phase", departureTime=stamp(departure))
    it.wait(3)
    it.restart()
    point.meter()
    assert (it.entry["departure"], it.entry["stated"]) == (departure, True)


def on_phases(*amps, measurand="Current.Import"):
    scale = 230 if measurand == POWER else 1
    lines = (sample(measurand, scale * each, phase=f"L{n}") for n, each in enumerate(amps, 1))
    return sample(POWER, 230 * sum(amps)), *lines


@pytest.mark.parametrize("version", ["1.6", "2.0.1"])
@pytest.mark.parametrize(
    ("samples", "most_kw", "limit"),
    [
        (on_phases(32, 0, 0), 7.36, "18 A"),
        (on_phases(0, 32, 0, measurand=POWER), 7.36, "18 A"),
        (on_phases(32, 32, 0), 14.72, "9 A"),
        (on_phases(32), 22.08, "6 A"),  # which may be a meter on one phase
    ],
)
def test_a_vehicle_on_fewer_phases_gets_more_amps(charging, version, samples, most_kw, limit):
    it, point = charging(version, phases=3)
    it.metering(20, *samples)
    assert it.entry["max_charge_kw"] == pytest.approx(most_kw)
    assert "Current.Import" in str(point.config)
    it.order(4.14)
    assert point.limit == limit
    it.order(50)
    assert point.limit == "32 A"


def test_a_one_phase_vehicle_is_held_to_its_own_amps_and_watched_by_them(charging):
    it, point = charging("2.0.1", phases=3)
    says(point, "AC_single_phase", acChargingParameters={"evMaxCurrent": 16})
    it.metering(20, *on_phases(16, 0, 0))
    assert it.entry["max_charge_kw"] == pytest.approx(3.68)
    it.setpoint_kw = 1.38
    it.metering(160, *on_phases(16, 0, 0))
    assert "not shown" in it.fault


def test_a_direct_current_vehicle_gives_its_capacity_and_charge(charging):
    it, point = charging("2.0.1", max_amps=None, max_charge_kw=50, need_kwh=10)
    dc = {"evEnergyCapacity": 80_000, "stateOfCharge": 25, "energyAmount": 0}
    says(point, "DC", dcChargingParameters=dc)
    assert (it.reported("energy_kwh"), it.entry["need_kwh"]) == (20, 10)


def test_a_two_way_vehicle_follows_setpoints_within_its_own_limit(charging):
    it, point = charging("2.1", **TWO_WAY)
    says(point, "DC_BPT", v2xChargingParameters={"maxDischargePower": 7000})
    for power_kw, limit in ((4, "4000 W"), (-5, "-5000 W"), (-9, "-7000 W")):
        it.order(power_kw, wait_s=6)
        assert point.limit == limit
    assert len(point.asked("UpdateDynamicSchedule")) == 2
    assert point.profiles[0]["maxOfflineDuration"] == 60
    it.release()
    assert point.limit == "11000 W"


def test_power_and_energy_are_net_of_the_discharge(charging):
    it, _ = charging("2.1", **TWO_WAY)
    delivered_kwh = []
    for out_wh in (9000, 9050):
        out = sample("Power.Active.Export", 6000), sample("Energy.Active.Export.Register", out_wh)
        it.metering(30, sample(POWER, 0), sample(ENERGY, 52_000), *out)
        delivered_kwh.append(it.reported("delivered_kwh"))
    assert it.reported("power_kw") == -6
    assert delivered_kwh == pytest.approx([2, 1.95])


@pytest.mark.parametrize(
    ("version", "mode", "refused"),
    [
        ("2.1", "DC", "nothing"),
        ("2.1", None, "NotifyAllowedEnergyTransfer"),
        ("2.1", "DC_BPT", "CentralSetpoint"),
        ("2.0.1", "DC_BPT", "nothing"),
    ],
)
def test_no_discharge_is_listed_or_commanded_unless_all_agree(charging, version, mode, refused):
    it, point = charging(version, rules={refused: "Rejected"}, **TWO_WAY)
    if mode:
        says(point, mode)
    it.order(-5)
    assert (it.entry["max_discharge_kw"], point.limit) == (0, "0 W")
    point.meter(sample(POWER, 0))
    assert ("discharge" in it.fault) is (mode != "DC")


@pytest.mark.parametrize(("declared", "tries"), [("false", 0), (None, 1)])
def test_without_dynamic_profiles_an_ordinary_one_carries_the_setpoint(charging, declared, tries):
    config, rules = {"SupportsFeature": declared}, {"Dynamic,": "Rejected"}
    it, point = charging("2.1", config=config, rules=rules, **TWO_WAY)
    says(point, "DC_BPT")
    for power_kw in (-5, 4, -3):
        point.meter(sample(POWER, 0))
        it.order(power_kw)
        assert point.limit == f"{1000 * power_kw} W"
    assert str(point.asked("SetChargingProfile")).count("Dynamic") == tries
    it.kill()
    it.wait(61)
    assert point.limit == "11000 W"


def test_a_discharge_that_is_accepted_and_not_given_is_reported(charging):
    it, point = charging("2.1", **TWO_WAY)
    says(point, "DC_BPT")
    it.setpoint_kw = -5
    it.metering(40, sample(POWER, 0))
    assert "gives no power" in it.fault
    it.metering(4, sample("Power.Active.Export", 5000))
    assert it.fault == ""
