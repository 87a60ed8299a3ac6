"""Limits reach stations that are particular about profiles, and are written no more than needed."""

import math
import time
from types import SimpleNamespace

import pytest

from tests.gateways.ocpp.yard import POWER, sample

SET = "SetChargingProfile"
SITE = {"top": 'sites = [{ id = "s", import_kw = 3.68 }]', "site": "s"}


@pytest.mark.parametrize("version", ["1.6", "2.0.1"])
@pytest.mark.parametrize(
    ("refused", "limit", "lapsed"),
    [
        ("nothing", "10 A", "16 A"),
        ("Absolute", "10 A", "16 A"),
        ("Relative|:TxProfile", "10 A", "16 A"),
        ("Absolute|:TxProfile", "10 A", "16 A"),
        ("stackLevel:[1-9]", "10 A", "16 A"),
        ("Unit:A", "2300 W", "3680 W"),
        (":TxProfile|startPeriod:[1-9]", "10 A", "10 A"),
    ],
)
def test_a_limit_falls_back_through_the_forms_and_keeps_its_watchdog(
    charging, version, refused, limit, lapsed
):
    config = {"ChargeProfileMaxStackLevel": "3", "ProfileStackLevel": "3"}
    it, point = charging(version, rules={f"{SET}.*({refused})": "Rejected"}, config=config, **SITE)
    it.order(2.3)
    for _ in range(10):
        it.wait(10)
        assert point.limit == limit
    it.kill()
    it.wait(61)
    assert point.limit == lapsed


def test_a_form_that_gets_no_answer_is_passed_over(charging):
    it, point = charging(rules={f"{SET}.*Absolute": None})
    it.order(2.3, wait_s=60)
    assert point.limit == "10 A"


def test_the_station_is_believed_on_unit_and_level_and_the_settings_on_kind(charging):
    config = {"ChargingScheduleAllowedChargingRateUnit": "power", "ChargeProfileMaxStackLevel": 4}
    it, point = charging(config=config, profile_kind="relative")
    it.order(2.3)
    assert point.limit == "2300 W"
    sent = [call["csChargingProfiles"] for call in point.asked(SET)]
    assert {(p["stackLevel"], p["chargingProfileKind"]) for p in sent} == {(4, "Relative")}


@pytest.mark.parametrize(("min_amps", "limit"), [(6, "0 W"), (None, "500 W")])
def test_a_charger_in_watts_keeps_a_minimum_that_was_set(charging, min_amps, limit):
    it, point = charging(max_amps=None, max_charge_kw=7.36, min_amps=min_amps)
    it.order(0.5)
    assert point.limit == limit


def test_a_limit_that_is_accepted_and_ignored_is_sent_in_another_kind(charging):
    it, point = charging(rules={f"{SET}.*Absolute": "Accepted"})
    it.setpoint_kw = 4.6
    it.metering(40, sample(POWER, 7360))
    assert point.limit == "20 A"
    it.metering(100, sample(POWER, 1380))  # drawing less is the vehicle's right
    assert (point.limit, it.fault) == ("20 A", "")


@pytest.mark.parametrize("ignored", ["Relative", "Absolute"])
@pytest.mark.parametrize("power_kw", [0, 5.75])
def test_the_default_is_of_the_kind_that_holds(charging, ignored, power_kw):
    it, point = charging(rules={f"{SET}.*{ignored}": "Accepted"}, safe_kw=2.3)
    it.setpoint_kw = power_kw
    for _ in range(25):
        it.metering(2, sample(POWER, 230 * float((point.limit or "32 A").split()[0])))
    it.kill()
    it.wait(61)
    assert point.limit == "10 A"


def test_a_power_that_the_default_explains_does_not_change_its_kind(charging):
    it, point = charging(safe_kw=2.3)
    it.metering(100, sample(POWER, 2300))
    assert [p["chargingProfileKind"] for p in point.profiles] == ["Absolute", "Relative"]


def test_a_station_that_keeps_to_no_kind_is_reported(charging):
    it, _ = charging()
    it.setpoint_kw = 4.6
    it.metering(160, sample(POWER, 7360))
    assert "not shown" in it.fault


def test_a_station_that_refuses_everything_is_reported_with_its_answer(charging):
    it, _ = charging(rules={SET: "NotSupported"})
    it.setpoint_kw = 2.3
    it.metering(4)
    assert "'NotSupported' to TxProfile (Absolute, in A" in it.fault


def test_after_a_refused_round_few_forms_are_tried_but_each_in_its_turn(charging):
    it, point = charging(rules={SET: "Rejected"}, config={"ChargeProfileMaxStackLevel": "8"})
    it.order(2.3, wait_s=66)
    assert len(point.asked(SET)) < 70
    point.rules = {f"{SET}.*(:TxProfile|Absolute|Unit:A)": "Rejected"}
    it.wait(400)
    assert point.limit == "2300 W"


def test_a_refused_default_stops_no_limit_and_is_reported(charging):
    rules = {f"{SET}.*TxDefault.*limit:0": "Rejected"}
    it, point = charging(rules=rules, safe_kw=0)
    it.order(2.3)
    point.meter(sample(POWER, 2300))
    assert point.limit == "10 A"
    assert "no safe default of 0 kW" in it.fault
    point.stop()
    assert point.limit == "6 A"


@pytest.mark.parametrize(("shadow", "limit"), [(False, "16 A"), (True, "32 A")])
def test_an_earlier_systems_profile_is_cleared_but_not_in_shadow_mode(yard, shadow, limit):
    it = yard(shadow=shadow, **SITE)
    periods = [{"startPeriod": 0, "limit": 32}]
    it.point.profiles = [
        {
            "chargingProfileId": 77,
            "stackLevel": 3,
            "chargingProfilePurpose": "TxDefaultProfile",
            "chargingProfileKind": "Relative",
            "chargingSchedule": {"chargingRateUnit": "A", "chargingSchedulePeriod": periods},
        }
    ]
    it.point.status("Available")
    it.wait(35)
    assert it.point.limit == limit


def test_the_default_follows_a_first_limit_whose_transaction_ends_at_once(charging):
    def stop(*call):
        point.post("StopTransaction", transactionId=point.transaction)
        return "Accepted"

    it, point = charging(rules={f"{SET}.*:TxProfile": stop}, **SITE)
    it.order(2.3, wait_s=2)
    assert point.limit == "16 A"


@pytest.mark.parametrize("leave", ["stop", "release"])
def test_a_limit_in_place_of_the_default_does_not_outlast_its_use(charging, leave):
    it, point = charging(rules={f"{SET}.*(:TxProfile|startPeriod:[1-9])": "Rejected"}, **SITE)
    it.order(0)
    assert point.limit == "0 A"
    getattr(point if leave == "stop" else it, leave)()
    it.wait(6)
    assert point.limit == "16 A"


@pytest.mark.parametrize("answered", [True, False])
def test_a_clean_stop_leaves_no_relative_pause_for_the_next_vehicle(charging, answered):
    it, point = charging(rules={f"{SET}.*(:TxProfile|Absolute)": "Rejected"}, **SITE)
    it.order(3.68)
    if not answered:
        point.rules[f"{SET}.*limit:0"] = lambda *call: point._obey(*call) and None
    it.order(0)
    assert point.limit == "0 A"
    it.release()
    point.stop()
    point.start()
    assert point.limit == "16 A"


def bill(it, bound_kw, *later):
    """Billing bounds the running transaction, and then by pairs of seconds from now and kW."""
    steps = [(time.time() + after_s, kw) for after_s, kw in later]
    it.driver.endpoints[0]._station.proxy = SimpleNamespace(
        limit_kw=lambda *_, lasting: math.nan if lasting else bound_kw,
        later_limits=lambda *_: steps,
        refused=lambda _: False,
        limit_changes=0,
        trouble=None,
    )


@pytest.mark.parametrize("version", ["1.6", "2.0.1"])
@pytest.mark.parametrize("clean", [True, False])
@pytest.mark.parametrize("refused", ["nothing", "Absolute"])
@pytest.mark.parametrize(("bound_kw", "limit"), [(0, "0 A"), (2.3, "10 A"), (7, "16 A")])
def test_billings_bound_outlasts_the_gateway_but_not_its_transaction(
    charging, version, clean, refused, bound_kw, limit
):
    it, point = charging(version, rules={f"{SET}.*{refused}": "Rejected"}, **SITE)
    bill(it, bound_kw)
    it.order(0)
    if clean:
        it.release()
    it.kill()
    it.wait(3600)
    assert point.limit == limit
    it.restart()
    point.stop()
    assert point.limit == "16 A"


@pytest.mark.parametrize("power_kw", [0, 2.3])
def test_billings_later_periods_hold_without_the_gateway(charging, power_kw):
    it, point = charging(**SITE)
    bill(it, 2.3, (1000, 0), (2000, math.nan))
    it.order(power_kw)
    it.kill()
    limits = []
    for _ in range(3):
        it.wait(900)
        limits.append(point.limit)
    assert limits == ["10 A", "0 A", "16 A"]


def test_a_station_that_takes_one_period_keeps_billings_bound_and_is_reported(charging):
    it, point = charging(rules={f"{SET}.*startPeriod:.?[1-9]": "Rejected"}, **SITE)
    bill(it, 2.3)
    it.order(0)
    point.meter(sample(POWER, 0))
    assert "would outlast the gateway" in it.fault
    it.kill()
    it.wait(3600)
    assert point.limit == "0 A"
    it.restart()
    point.stop()
    assert point.limit == "16 A"


def test_a_limit_of_one_period_over_the_safe_power_still_lapses(charging):
    it, point = charging(rules={f"{SET}.*startPeriod:.?[1-9]": "Rejected"}, **SITE)
    bill(it, 7, (1000, 2.3))
    it.order(4.6)
    assert point.limit == "20 A"
    it.kill()
    it.wait(61)
    assert point.limit == "16 A"


def test_the_safe_power_is_written_once_and_again_after_a_reboot(charging):
    it, point = charging()
    it.metering(200)
    assert len(point.asked(SET)) == 2
    point.profiles.clear()
    point.boot()
    it.metering(8)
    assert (len(point.asked(SET)), point.limit) == (4, "32 A")
