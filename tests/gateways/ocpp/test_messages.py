"""Tolerant reading, and what is logged of the rest."""

import math

import pytest
from structlog.testing import capture_logs

from regfleet.gateways.ocpp.stations.clock import Clock
from tests.gateways.ocpp.yard import CARD, POWER, sample

ACTIONS = ("Authorize", "StatusNotification", "StartTransaction", "TransactionEvent")
ACTIONS += ("MeterValues", "NotifyEVChargingNeeds", "StopTransaction")


@pytest.mark.parametrize(
    ("version", "action"),
    [
        ("1.6", "SecurityEventNotification"),
        ("1.6", "FirmwareStatusNotification"),
        ("1.6", "DiagnosticsStatusNotification"),
        ("2.0.1", "NotifyReport"),
        ("2.0.1", "NotifyChargingLimit"),
        ("2.1", "NotifyDERAlarm"),
    ],
)
def test_routine_notifications_are_answered(yard, version, action):
    assert yard(version).point.call(action) == {}


def test_fields_of_the_wrong_type_or_length_are_read_for_their_meaning(charging):
    it, point = charging(config={"MeterValueSampleInterval": 60})
    assert point.config["MeterValueSampleInterval"] == "5"
    values = {"sampledValue": sample(POWER.lower(), 7000, colour="red")}
    assert point.call("MeterValues", connectorId="1", meterValue=values) == {}
    assert it.reported("power_kw") == 7
    point.stop(idTag="T" * 22, transactionId=str(point.transaction))
    assert it.entry is None


def test_what_is_refused_is_logged_once_with_its_field_and_no_value(charging):
    it, point = charging()
    with capture_logs() as logs:
        for frame in ("{", "[]", "[2]", b"\xff", "[" * 5000, '[3,"nobody"]'):
            point.put(frame)
        for _ in range(2):
            assert point.call("StartTransaction", idTag=CARD) == "PropertyConstraintViolation"
        assert point.call("Odd\nAction") == "NotImplemented"
        point.meter(sample(POWER, CARD))
    assert [(entry.get("action"), entry.get("field")) for entry in logs] == [
        (None, None),
        ("StartTransaction", "connectorId"),
        ("'Odd\\nAction'", None),
        (None, f"sampledValue.value of {POWER}"),
    ]
    assert CARD not in str(logs)
    assert it.entry


@pytest.mark.parametrize("version", ["1.6", "2.0.1", "2.1"])
@pytest.mark.parametrize("junk", [None, "x", -1, 1e400, 10**400, [], [[]], {}, {"id": []}, True])
def test_junk_in_any_field_costs_no_connection(charging, version, junk):
    _, point = charging(version)
    info = {"transactionId": "t", "chargingState": junk, "stoppedReason": junk}
    samples = [sample(junk, 1), sample(POWER, junk), sample(POWER, 1, unitOfMeasure=junk)]
    values = [{"timestamp": junk, "sampledValue": samples}, junk]
    names = ("status", "connectorStatus", "idTag", "idToken", "timestamp", "meterStart", "evse")
    payload = dict.fromkeys((*names, "chargingNeeds", "transactionId", "reason"), junk)
    payload |= {"connectorId": 1, "evseId": 1, "transactionInfo": info, "meterValue": values}
    for action in (*ACTIONS, "BootNotification"):
        point.call(action, **payload)
    assert "currentTime" in point.call("Heartbeat")


def test_a_call_that_would_break_the_schema_is_not_sent(yard):
    it = yard("2.0.1")
    it.point.transaction = "t" * 37
    it.point.event("Started", "Charging", evse={"id": 1})
    it.order(2.3)
    assert it.point.limit == "10 A"
    assert "t" * 37 not in str(it.point.calls)


@pytest.mark.parametrize("answers", [True, False])
def test_a_quiet_station_is_dropped_only_if_it_answers_nothing(yard, answers):
    it = yard(shadow=True)
    it.point.status("Available")
    it.wait(5)
    it.point.rules = {} if answers else {"": None}
    it.wait(200)
    assert it.point.closed is not answers


@pytest.mark.parametrize("ahead_s", [90, -90, 7200, -7200, -1.7e9])
def test_a_wrong_clock_spoils_neither_readings_nor_the_watchdog(yard, ahead_s):
    it = yard()
    it.point.ahead_s = ahead_s
    it.point.start()
    it.setpoint_kw = 2.3
    it.metering(12, sample(POWER, 2300))
    assert (it.reported("power_kw"), it.point.limit) == (2.3, "10 A")
    it.kill()
    it.wait(61)
    assert it.point.limit == "32 A"


def test_a_queue_is_not_taken_for_a_slow_clock():
    clock = Clock()
    ages_s = [now - clock.observe(now, 5 * now - 600) for now in range(20)]
    assert ages_s == [600 - 4 * now for now in range(20)]
    assert clock.observe(30, math.nan) == 30
