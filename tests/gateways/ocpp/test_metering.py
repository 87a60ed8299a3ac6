"""Power, energy and state of charge from meters as they are."""

import pytest

from tests.gateways.ocpp.yard import ENERGY, POWER, sample

AMPS = "Current.Import"


@pytest.mark.parametrize(
    ("samples", "phases", "power_kw"),
    [
        ([sample(POWER, " 3000.0")], 1, 3),
        ([sample(POWER, "3", unit="kW"), sample(AMPS, 15, phase="N")], 1, 3),
        ([sample(POWER, 30, unitOfMeasure={"multiplier": 2})], 1, 3),
        ([sample(POWER, 1500, phase=phase) for phase in ("L1-N", "L2-N", "N")], 3, 3),
        ([sample(POWER, 3000), sample(POWER, 1000, phase="L1")], 3, 3),
        ([sample(POWER, 0), sample(POWER, 3000, phase="L1")], 3, 3),
        ([sample(POWER, 3000, location="Outlet"), sample(POWER, 3100, location="Inlet")], 1, 3),
        ([sample(POWER, 3000), sample(POWER, "12", format="SignedData")], 1, 3),
        ([sample(AMPS, 16, phase="N")], 1, 3.68),
        ([sample(AMPS, 1, phase="N")], 3, None),
        ([sample(AMPS, 16, phase="L1")], 3, 11.04),
        ([sample(AMPS, 48)], 3, 11.04),
        ([sample(AMPS, 16, phase="L1"), sample(AMPS, 0, phase="L2")], 3, 3.68),
        ([sample(AMPS, 10), sample("Voltage", 245)], 1, 2.45),
        ([sample(POWER, "NaN")], 1, None),
    ],
)
def test_power_in_every_form(charging, samples, phases, power_kw):
    it, point = charging(phases=phases)
    point.meter(*samples)
    assert it.reported("power_kw") == pytest.approx(power_kw)


@pytest.mark.parametrize("version", ["1.6", "2.0.1"])
def test_a_clock_aligned_mean_does_not_displace_the_present_power(charging, version):
    it, point = charging(version)
    point.meter(sample(POWER, 1400))
    point.meter(*(sample(*s, context="Sample.Clock") for s in ((POWER, 6200), (ENERGY, 53_000))))
    assert (it.reported("power_kw"), it.reported("delivered_kwh")) == (1.4, 3)


def test_a_station_that_sends_only_clock_aligned_values_is_believed(charging):
    it, point = charging()
    point.meter(sample(POWER, 6200, context="Sample.Clock"))
    assert it.reported("power_kw") == 6.2


@pytest.mark.parametrize("step_wh", [1, 100])
def test_power_comes_from_the_energy_of_a_fine_or_coarse_register(charging, step_wh):
    it, point = charging()
    for seconds in range(0, 300, 5):
        energy_wh = 50_000 + 2 * min(seconds, 150) // step_wh * step_wh
        point.meter(sample(ENERGY, energy_wh))
        power_kw = it.reported("power_kw")
        if 100 <= seconds <= 150:
            assert power_kw == pytest.approx(7.2, rel=0.1)
        it.wait(2.5)
    assert power_kw == 0


@pytest.mark.parametrize(
    ("samples", "delivered_kwh"),
    [
        ([sample(ENERGY, 56_000), sample(ENERGY, 50_000, context="Transaction.Begin")], 6),
        ([sample(ENERGY, "52000.400", phase="L1")], 2.0004),
        ([sample(ENERGY, 400)], 0.4),
        ([sample(ENERGY, 0)], 0),
    ],
)
def test_energy_in_every_form(charging, samples, delivered_kwh):
    it, point = charging()
    point.meter(*samples)
    assert it.reported("delivered_kwh") == pytest.approx(delivered_kwh, abs=1e-3)


@pytest.mark.parametrize(("connectors", "power_kw"), [("1", 7), ("2", None)])
def test_the_stations_meter_serves_only_a_lone_connector(charging, connectors, power_kw):
    it, point = charging(config={"NumberOfConnectors": connectors})
    point.meter(connectorId=0)
    assert it.reported("power_kw") == power_kw


def test_the_stations_meter_does_not_override_a_connectors_own(charging):
    it, point = charging()
    point.meter(sample(ENERGY, 50_100, context="Sample.Clock"), connectorId=0)
    assert it.reported("delivered_kwh") == 0
    point.meter()
    point.meter(sample(POWER, 100), connectorId=0)
    assert it.reported("power_kw") == 7


def test_a_dead_meter_is_unknown_and_a_suspended_one_is_zero(charging):
    it, point = charging()
    point.meter()
    it.wait(16)
    assert it.reported("power_kw") is None
    point.meter()
    point.status("SuspendedEVSE")
    assert it.reported("power_kw") == 0


def test_a_queued_value_is_not_the_present_power(charging):
    it, point = charging()
    point.meter(age_s=600)
    assert it.reported("power_kw") is None


def test_a_quiet_meter_is_polled_and_a_lively_one_is_not(charging):
    it, point = charging()
    it.metering(4)
    point.calls.clear()
    it.metering(20)
    assert point.asked("TriggerMessage") == []

    def answer(*_):
        point.post("MeterValues", **point.values(sample(POWER, 3000)))
        return "Accepted"

    point.rules["TriggerMessage.*MeterValues"] = answer
    it.wait(5)
    assert {it.reported("power_kw") for _ in range(20)} == {3}


def test_the_shortest_interval_is_found_and_values_last_accordingly(charging):
    it, point = charging(rules={"Interval,value:(5|10|15)}": "Rejected", "Trigger": "Rejected"})
    assert point.config["MeterValueSampleInterval"] == "30"
    point.meter()
    it.wait(80)
    assert it.reported("power_kw") == 7
    it.wait(10)
    assert it.reported("power_kw") is None


@pytest.mark.parametrize(
    ("refused", "sampled"),
    [
        ("nothing", f"Voltage,{POWER},{ENERGY},SoC"),
        ("SoC", f"Voltage,{POWER},{ENERGY}"),
        ("Power", f"Voltage,{ENERGY},SoC,{AMPS}"),
        ("Voltage", f"{ENERGY},{POWER}"),
    ],
)
def test_as_many_measurands_are_added_as_the_station_takes(charging, refused, sampled):
    rules = {f"ChangeConfiguration.*{refused}": "Rejected"}
    _, point = charging(rules=rules, config={"MeterValuesSampledData": "Voltage"}, capacity_kwh=60)
    assert point.config["MeterValuesSampledData"] == sampled


def test_a_state_of_charge_holds_until_energy_has_flowed(charging):
    it, point = charging(capacity_kwh=60)
    point.meter(sample("SoC", 50), sample(ENERGY, 50_000))
    it.metering(30, sample(ENERGY, 50_100))
    assert it.reported("energy_kwh") == 30
    point.meter(sample(ENERGY, 51_000))
    assert it.reported("energy_kwh") is None
