"""Who is plugged in, through stray messages, reconnections and restarts."""

import time

import pytest

from regfleet.gateways.ocpp.wire.fields import stamp
from tests.gateways.ocpp.yard import CARD, ENERGY, POWER, sample

each_version = pytest.mark.parametrize("version", ["1.6", "2.0.1"])
SECOND = '[[devices]]\nid = "b"\nstation = "cp"\nconnector = 2\nmax_amps = 32\nno_password = true'
STARTS = ("RemoteStartTransaction", "RequestStartTransaction")


@pytest.mark.parametrize("named", [None, 0, -1, 41])
def test_meter_values_with_no_id_or_a_wrong_one_belong_to_the_transaction(charging, named):
    it, point = charging()
    before = it.entry
    it.reconnect()
    point.meter(transactionId=named)
    it.order(2.3)
    assert (it.entry, it.reported("delivered_kwh"), point.limit) == (before, 2, "10 A")


@each_version
@pytest.mark.parametrize("away", ["reconnect", "restart"])
def test_a_paused_vehicle_that_sends_only_a_status_is_resumed(charging, version, away):
    it, point = charging(version)
    it.order(0)
    before = it.entry
    getattr(it, away)()
    point.status("SuspendedEVSE" if version == "1.6" else "Occupied")
    it.order(3.68)
    assert (it.entry, point.limit) == (before, "16 A")


def test_a_charge_that_is_never_named_is_listed_and_limited(yard):
    it = yard()
    it.point.status("Charging")
    it.metering(8)
    before = it.entry
    it.order(2.3)
    assert it.point.limit == "10 A"
    it.point.transaction = 7
    it.point.meter()
    assert it.entry == before


def test_a_status_that_overtakes_the_start_makes_one_stay(yard):
    it = yard()
    it.point.status("Charging")
    it.wait(2)
    assert it.entry is None
    it.point.start()
    it.point.meter()
    assert it.reported("delivered_kwh") == 2


def test_an_empty_charger_that_repeats_an_old_id_is_not_listed(yard):
    it = yard()
    it.point.status("Available")
    it.metering(10, sample(POWER, 0), sample(ENERGY, 800), transactionId=41)
    assert it.entry is None
    it.point.status("Charging")
    assert it.entry is None


@pytest.mark.parametrize("stop", [{}, {"transactionId": -1}])
def test_a_late_meter_value_does_not_revive_a_transaction(charging, stop):
    it, point = charging()
    point.stop(**stop)
    point.meter()
    assert it.entry is None


@pytest.mark.parametrize("creep_wh", [None, 0, 0.01])
@pytest.mark.parametrize("stop_first", [True, False])
def test_a_power_that_sticks_after_the_unplug_is_no_vehicle(charging, creep_wh, stop_first):
    it, point = charging()
    point.meter()
    steps = [lambda: point.stop(reason="EVDisconnected"), lambda: point.status("Available")]
    for step in steps if stop_first else reversed(steps):
        step()
    for count in range(2500 if creep_wh else 30):
        energy = [] if creep_wh is None else [sample(ENERGY, int(52_100 + creep_wh * count))]
        it.metering(2, sample(POWER, 7000), *energy, transactionId=None)
    assert it.entry is None


def test_a_register_that_rises_outweighs_an_empty_status(yard):
    it = yard()
    it.point.status("Available")
    for count in range(12):
        it.metering(2, sample(POWER, 7200), sample(ENERGY, 52_000 + 4 * count))
    assert it.reported("power_kw") == 7.2


@each_version
def test_a_vehicle_whose_cable_is_pulled_has_left_though_its_transaction_runs(charging, version):
    it, point = charging(version)
    before = it.entry
    if version == "1.6":
        point.status("SuspendedEV", info="EV side disconnected")
    else:
        point.event(triggerReason="EVCommunicationLost")
    it.metering(20)
    assert it.entry is None
    it.reconnect()
    point.status("SuspendedEV" if version == "1.6" else "Occupied")
    it.metering(20)
    assert it.entry is None
    if version == "1.6":
        point.status("SuspendedEVSE")
    else:
        point.event(triggerReason="CablePluggedIn")
    assert it.entry == before


def test_a_stray_status_is_questioned(charging):
    it, point = charging()
    before = it.entry
    point.calls.clear()
    point.status("Available")
    assert it.entry is None
    assert point.asked("TriggerMessage")[0]["requestedMessage"] == "StatusNotification"
    point.status("SuspendedEV")
    assert it.entry == before


def test_a_start_that_is_sent_again_gets_the_same_id(yard):
    point = yard().point
    start = {"connectorId": 1, "idTag": CARD, "meterStart": 1, "timestamp": stamp(point.now)}
    assert point.call("StartTransaction", **start) == point.call("StartTransaction", **start)


def test_a_transaction_that_a_reboot_lost_is_not_listed(charging):
    it, point = charging()
    point.boot()
    point.status("Preparing")
    assert it.entry is None


def test_a_fault_of_the_charger_is_passed_on(yard):
    it = yard()
    it.point.status("Available")
    it.point.status("Faulted", errorCode="GroundFailure")
    assert it.fault == "it is faulted: 'GroundFailure'"


def test_a_card_without_a_vehicle_is_not_listed(yard):
    it = yard("2.0.1")
    it.point.start(state="Idle")
    it.point.meter(sample(POWER, 0))
    assert it.entry is None
    it.point.event("Updated", "Charging")
    assert it.entry


def test_the_other_plug_of_an_evse_ends_no_stay(charging):
    it, point = charging("2.0.1")
    point.status("Available", connectorId=2)
    assert it.entry


def test_an_event_that_names_no_evse_belongs_to_the_one_that_was_asked(yard):
    it = yard("2.0.1", more=SECOND)

    def answer(*_):
        info = {"transactionId": "old", "chargingState": "Charging"}
        it.point.post("TransactionEvent", triggerReason="Trigger", transactionInfo=info)
        return "Accepted"

    it.point.rules["TransactionEvent,evse:{id:2"] = answer
    it.wait(8)
    assert it.entry["id"] == "b"


def neighbours_event(point):
    ours, point.transaction = point.transaction, "next door"
    point.event("Updated", "Charging", sample(POWER, 3100), sample(ENERGY, 804_000))
    point.transaction = ours


@pytest.mark.parametrize("triggers", ["Accepted", "NotImplemented"])
def test_an_unmanaged_neighbour_does_not_replace_the_stay(charging, triggers):
    it, point = charging("2.0.1", rules={"TriggerMessage": triggers})
    before = it.entry
    it.restart()
    for _ in range(5):
        point.meter()
        neighbours_event(point)
        it.wait(2)
    assert (it.entry, it.reported("power_kw"), it.reported("delivered_kwh")) == (before, 7, 2)


def test_an_unmanaged_neighbour_is_not_listed_at_an_empty_evse(yard):
    it = yard("2.0.1")

    def answer(_, request):
        number = request["evse"]["id"]
        status = {"connectorStatus": "Occupied" if number == 2 else "Available"}
        it.point.post("StatusNotification", evseId=number, connectorId=1, **status)
        return "Accepted"

    it.point.rules["requestedMessage:.?StatusNotification"] = answer
    for _ in range(5):
        neighbours_event(it.point)
        assert it.entry is None


def test_a_status_may_come_as_an_event(yard):
    it = yard("2.1", safe_kw=2.3)

    def tell(component, value):
        component = {"name": component, "evse": {"id": 1, "connectorId": 1}}
        event = {"component": component, "variable": {"name": "AvailabilityState"}}
        it.point.call("NotifyEvent", eventData=[event | {"actualValue": value}])

    tell("Connector", "Available")
    tell("TokenReader", "Faulted")
    it.wait(35)
    assert (it.point.limit, it.fault) == ("10 A", "")
    tell("Connector", "Faulted")
    assert it.fault == "it is faulted"


@each_version
def test_the_energy_goes_on_through_a_restart(charging, version):
    it, point = charging(version, more=SECOND)
    before = it.entry
    it.restart(after_s=3600)
    point.meter(sample(ENERGY, 54_000))
    assert (it.reported("delivered_kwh"), it.entry) == (4, before)


@each_version
def test_what_a_station_queued_gives_the_true_arrival_and_no_departure(charging, version):
    it, point = charging(version, more=SECOND)
    it.restart(after_s=3600)
    point.meter(sample(ENERGY, 51_000), age_s=3000)
    it.wait(1)
    started = it.bus.retained["regfleet/gw/g/devices"]["started"]
    point.stop()
    assert it.entry is None
    assert it.bus.retained["regfleet/gw/g/devices"]["started"] != started
    arrival = time.time() - 1800
    point.start(51_000, age_s=1800)
    point.meter(sample(ENERGY, 53_000))
    assert it.reported("delivered_kwh") == 2
    assert it.entry["arrival"] == pytest.approx(arrival, abs=1)


@each_version
def test_a_start_stamped_by_a_clock_that_was_never_set_counts_from_now(yard, version):
    it = yard(version)
    it.point.start(age_s=time.time())
    assert it.entry["arrival"] == pytest.approx(time.time(), abs=2)


def test_the_first_real_token_of_a_transaction_names_its_driver(yard, tmp_path):
    (tmp_path / "key").write_text("sixteen or more characters")
    it = yard("2.0.1", top='driver_key_file = "key"')
    it.point.transaction, drivers = "t", []
    for tag, kind in (("free", "NoAuthorization"), ("a", "ISO14443"), ("b", "ISO14443")):
        it.point.event("Updated", "Charging", idToken={"idToken": tag, "type": kind})
        drivers.append(it.entry.get("driver"))
    assert drivers[0] is None
    assert drivers[1] == drivers[2] is not None


@each_version
@pytest.mark.parametrize(
    ("remote_start", "shadow", "starts"), [(True, False, 1), (False, False, 0), (True, True, 0)]
)
def test_a_waiting_vehicle_is_started_only_where_that_is_allowed(
    yard, tmp_path, version, remote_start, shadow, starts
):
    (tmp_path / "cards").write_text(CARD)
    it = yard(version, top='id_tags_file = "cards"', remote_start=remote_start, shadow=shadow)
    it.point.status("Preparing" if version == "1.6" else "Occupied")
    it.wait(40)
    assert len(it.point.asked(*STARTS)) == starts
    answer = it.point.call("Authorize", idTag="regfleet", idToken={"idToken": "regfleet"})
    assert ("Accepted" in str(answer)) is remote_start


@each_version
def test_each_charger_can_be_started_with_a_tag_of_its_own(yard, tmp_path, version):
    (tmp_path / "key").write_text("sixteen or more characters")
    (tmp_path / "cards").write_text(CARD)
    top = 'id_tags_file = "cards"\ndriver_key_file = "key"'
    it = yard(version, top=top, remote_start=True, remote_start_tag="rf-{id}")
    it.point.status("Preparing" if version == "1.6" else "Occupied")
    it.wait(35)
    assert "'rf-cp'" in str(it.point.asked(*STARTS))
    assert "Accepted" in str(
        it.point.call("Authorize", idTag="RF-CP", idToken={"idToken": "RF-CP"})
    )
    it.point.start(card="rf-cp")
    it.metering(30)
    assert (it.entry.get("driver"), it.fault) == (None, "")


@each_version
@pytest.mark.parametrize("outcome", ["nothing", "DeAuthorized", "Local"])
def test_a_remote_start_that_gives_no_charge_is_reported_until_the_vehicle_leaves(
    yard, version, outcome
):
    it = yard(version, remote_start=True)
    it.point.status("Preparing" if version == "1.6" else "Occupied")
    it.wait(35)
    if outcome != "nothing":
        it.point.start(card="regfleet")
        it.point.stop(reason=outcome)
    it.wait(20)
    assert ("remote_start_tag" in it.fault) is (outcome != "Local")
    it.point.status("Available")
    assert it.fault == ""


@each_version
def test_a_charger_that_goes_on_with_an_unlisted_card_is_held_to_nothing(yard, tmp_path, version):
    (tmp_path / "cards").write_text(CARD)
    it = yard(version, top='id_tags_file = "cards"')
    for card, limit in (("stranger", "0 A"), (CARD, "16 A")):
        it.point.start(card=card)
        it.point.meter()
        it.order(3.68)
        assert it.point.limit == limit
        it.point.stop(reason="EVDisconnected")


@pytest.mark.parametrize(
    ("after_s", "stop"), [(7, {"reason": "Local", "idTag": CARD}), (60, {"reason": "Remote"})]
)
def test_a_charge_that_its_driver_stopped_is_not_started_again(charging, after_s, stop):
    it, point = charging(remote_start=True)
    it.order(0, after_s)
    point.stop(**stop)
    point.status("Preparing")
    it.order(3.68, wait_s=40)
    assert (it.entry, point.asked(*STARTS)) == (None, [])


@each_version
def test_a_pause_that_ends_the_transaction_does_not_end_the_stay(charging, version):
    it, point = charging(version, remote_start=True, safe_kw=0)
    point.meter()
    it.order(0)
    before = it.entry
    point.stop(reason="Other")
    point.status("Finishing" if version == "1.6" else "Occupied")
    it.wait(40)
    assert (it.entry, it.reported("power_kw"), point.asked(*STARTS)) == (before, 0, [])
    it.order(3.68)
    assert CARD in str(point.asked(*STARTS))
    point.start(52_000)
    assert point.limit == "16 A"  # or the default of 0 would end this one too
    it.wait(6)
    assert (it.entry, it.reported("delivered_kwh"), point.limit) == (before, 2, "16 A")


def test_such_a_pause_is_ended_after_a_restart_too(charging):
    it, point = charging(remote_start=True)
    it.order(0)
    before = it.entry
    point.stop(reason="Other")
    it.restart()
    point.status("Finishing")
    it.order(3.68)
    assert (it.entry, len(point.asked(*STARTS))) == (before, 1)


def test_without_remote_start_such_a_pause_is_reported(charging):
    it, point = charging()
    it.order(0)
    point.stop(reason="Other")
    assert "set remote_start" in it.fault


@each_version
@pytest.mark.parametrize(("age_s", "interval_s"), [(0, 5), (0, 60), (1800, 5)])
def test_a_slow_clock_moves_neither_the_arrival_nor_a_relative_watchdog(
    yard, version, age_s, interval_s
):
    it = yard(version, profile_kind="relative")
    point, arrival = it.point, time.time() - age_s
    point.ahead_s = -3600
    point.start(age_s=age_s)
    point.started -= age_s
    for _ in range(2):
        it.order(2.3, wait_s=interval_s)
        point.meter(sample(POWER, 2300))
    it.wait(7)
    assert (it.entry["arrival"], point.limit) == (pytest.approx(arrival, abs=2), "10 A")
    it.kill()
    it.wait(62)
    assert point.limit == "32 A"


def test_a_queued_start_that_nothing_follows_keeps_its_time(yard):
    it = yard()
    arrival = time.time() - 1800
    it.point.start(age_s=1800)
    it.wait(76)
    assert it.entry["arrival"] == pytest.approx(arrival, abs=1)
