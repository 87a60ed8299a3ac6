"""What a station stores, how often it takes a profile, and what others have limited it to."""

import math
import time

import pytest

from regfleet.gateways.ocpp.wire.fields import stamp
from tests.gateways.ocpp.yard import POWER, sample

SET = "SetChargingProfile"


def wander(it, seconds):
    for step in range(seconds // 6):
        it.point.meter(sample(POWER, 1380))
        it.order(2.3 + 0.23 * (step % 17), wait_s=6)


@pytest.mark.parametrize("stated", [True, False])
def test_flash_is_spared_however_often_the_setpoint_moves(yard, stated):
    it = yard(max_writes_per_day=25 if stated else None)
    it.point.boot("Test" if stated else "Easee AS")
    it.point.start()
    for minute in range(10):
        it.point.meter(sample(POWER, 2300))
        it.order(2.3 + 0.23 * minute, wait_s=30)
        it.reconnect()
    it.point.meter(sample(POWER, 2300))
    assert (len(it.point.asked(SET)), it.point.limit) == (2, "10 A")  # with the default
    assert it.entry["min_interval_s"] == 3456
    assert ("cannot regulate" in it.fault) is not stated


@pytest.mark.parametrize(
    ("version", "config"),
    [
        ("2.1", {"ChargingProfilePersistence": "true"}),
        ("2.0.1", {"ChargingProfilePersistence": "true"}),
        ("1.6", {"Cst_FreeVendActive": "false"}),
        ("1.6", {"MaxCompositeScheduleDuration": "31536000"}),
    ],
)
def test_a_station_that_stores_its_profiles_gets_one_a_minute(charging, version, config):
    it, point = charging(version, config=config)
    wander(it, 600)
    assert len(point.asked(SET)) <= 11  # with the default
    assert it.entry["min_interval_s"] == 60
    assert "set max_writes_per_day" in it.fault
    it.kill()
    it.wait(181)
    assert point.limit == "32 A"


def test_the_budget_outlasts_restarts_and_ends_at_the_safe_power(charging):
    it, point = charging(max_writes_per_day=4, safe_kw=3.68)
    for _ in range(8):
        point.meter(sample(POWER, 0))
        it.order(0)
        it.restart()
    point.meter(sample(POWER, 0))
    assert "used up" in it.fault
    assert (len(point.asked(SET)), point.limit) == (4, "16 A")
    it.restart(after_s=86_400)
    point.meter(sample(POWER, 0))
    it.wait(7)
    assert point.limit == "0 A"


def test_a_makers_advice_outlasts_a_restart_without_a_boot(yard):
    it = yard()
    it.point.boot("Easee AS")
    it.point.start()
    it.order(2.3)
    it.restart()
    it.point.meter()
    assert it.entry["min_interval_s"] == 3456


@pytest.mark.parametrize("version", ["1.6", "2.0.1"])
@pytest.mark.parametrize("writes", [3, 25])
@pytest.mark.parametrize(("power_kw", "limit"), [(0, "0 A"), (1.38, "6 A"), (7.36, "32 A")])
def test_a_dead_gateway_leaves_the_next_vehicle_its_safe_power(
    charging, version, writes, power_kw, limit
):
    it, point = charging(version, max_writes_per_day=writes, safe_kw=3.68)
    it.order(power_kw)
    assert point.limit == limit
    it.kill()
    # A station drops these when their transaction ends.
    point.profiles = [p for p in point.profiles if p["chargingProfilePurpose"] != "TxProfile"]
    assert point.limit == "16 A"


@pytest.mark.parametrize(("writes", "limit"), [(25, "16 A"), (720, "0 A")])
def test_a_default_that_would_linger_is_never_under_the_safe_power(charging, writes, limit):
    rules = {f"{SET}.*:TxProfile": "Rejected"}
    it, point = charging(rules=rules, max_writes_per_day=writes, safe_kw=3.68)
    it.setpoint_kw = 0
    it.metering(60, sample(POWER, 230 * int(limit.split()[0])))
    assert point.limit == limit
    assert ("not held under its safe power" in it.fault) is (writes == 25)
    assert "draws more" not in it.fault


def test_a_pause_ends_when_no_write_is_left_to_end_it(charging):
    it, point = charging(max_writes_per_day=3, safe_kw=3.68)
    it.order(0)
    it.restart()
    point.meter(sample(POWER, 0))
    it.order(2.3)
    assert point.limit == "16 A"


def test_a_command_that_found_it_away_has_not_used_its_turn(yard):
    it = yard(max_writes_per_day=25, safe_kw=3.68)
    it.driver._serving[it.driver._roster.stations["cp"]].cancel()
    it.wait(60)
    it.reconnect()
    it.point.start()
    it.metering(40, sample(POWER, 3680))
    assert it.point.limit == "16 A"


@pytest.mark.parametrize("ends", ["vehicle", "gateway"])
def test_a_pause_in_flash_outlives_neither_its_vehicle_nor_its_gateway(charging, ends):
    it, point = charging(max_writes_per_day=25)
    it.order(0)
    assert point.limit == "0 A"
    if ends == "vehicle":
        point.stop(reason="EVDisconnected")
        it.wait(7)
    else:
        it.kill()
        it.wait(3 * 3456)
    assert point.limit == "32 A"


@pytest.mark.parametrize(("declared", "most"), [("15", 0), (None, 2)])
def test_a_rate_limit_is_waited_out(charging, declared, most):
    last, refusals = {}, []

    def limited(action, request):
        purpose = request["chargingProfile"]["chargingProfilePurpose"]
        before, last[purpose] = last.get(purpose, -math.inf), time.time()
        if time.time() - before >= 15:
            return point._obey(action, request)
        refusals.append(purpose)
        return {"status": "Rejected", "statusInfo": {"reasonCode": "RateLimitExceeded"}}

    it, point = charging("2.1", rules={SET: limited}, config={"UpdateRateLimit": declared})
    wander(it, 120)
    it.setpoint_kw = 1.84
    it.metering(40, sample(POWER, 1380))
    assert (point.limit, len(refusals)) == ("8 A", most)
    assert len(point.profiles) == 2
    assert it.entry["min_interval_s"] > 15


@pytest.mark.parametrize(("declared", "reserved"), [(None, 999), ("2000000000", 2_000_000_000)])
def test_profile_ids_are_above_those_that_the_station_reserves(charging, declared, reserved):
    it, point = charging("2.1", config={"MaxExternalConstraintsId": declared})
    it.order(2.3)
    assert point.limit == "10 A"
    assert min(profile["id"] for profile in point.profiles) > reserved


def limit_from(point, source, *periods, unit="W", **more):
    periods = [{"startPeriod": start_s, "limit": limit} for start_s, limit in periods]
    schedule = {"chargingRateUnit": unit, "chargingSchedulePeriod": periods}
    schedules = [schedule | {"startSchedule": stamp(point.now)}] if periods else []
    limit = {"chargingLimitSource": source}
    point.call("NotifyChargingLimit", chargingLimit=limit, chargingSchedule=schedules, **more)


def test_outside_limits_are_listed_by_their_periods_until_each_is_cleared(charging):
    it, point = charging("2.0.1")
    limit_from(point, "EMS", (0, 2300), (60, 6900), evseId=1)
    limit_from(point, "SO", (0, 20), unit="A")
    limit_from(point, "SO", (0, 0), evseId=2)
    listed_kw = [it.entry["max_charge_kw"]]
    it.metering(64)
    for source in ("SO", "EMS"):
        listed_kw.append(it.entry["max_charge_kw"])
        point.call("ClearedChargingLimit", chargingLimitSource=source)
    assert [*listed_kw, it.entry["max_charge_kw"]] == pytest.approx([2.3, 4.6, 6.9, 7.36])


def test_an_outside_limit_of_no_stated_size_is_reported(charging):
    it, point = charging("2.0.1")
    limit_from(point, "EMS")
    assert "another controller limits it" in it.fault
