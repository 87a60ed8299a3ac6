"""Reloading while a station charges, on a virtual clock."""

import asyncio
import time
from operator import methodcaller

import pytest
from structlog.testing import capture_logs

from regfleet.gateways.ocpp.access.refusals import KEEP_S, MOST_LINES, Refusals
from regfleet.gateways.running.reloader import Reloader
from tests.gateways.ocpp.yard import POWER, sample

each_version = pytest.mark.parametrize("version", ["1.6", "2.0.1"])
OTHER = '[[devices]]\nid = "other"\nmax_amps = 32\nno_password = true\n'


@pytest.fixture
def reload(tmp_path, monkeypatch):
    """Edits the file and reloads it. Gives the fault, if any."""

    async def inline(function):  # a thread would let the virtual clock run away
        return function()

    monkeypatch.setattr(asyncio, "to_thread", inline)

    def run(it, edit):
        config = tmp_path / "g.toml"
        config.write_text(edit(config.read_text()))
        reloader = Reloader(it.driver, lambda *_: ({}, lambda: None), config)
        it.finish(reloader.reload(it.runner))
        it.wait(1)
        return reloader.faults(time.time()).get("settings")

    return run


def listing(it):
    return it.bus.retained["regfleet/gw/g/devices"]


@each_version
def test_a_new_charger_costs_the_others_not_a_message(charging, reload, version):
    it, point = charging(version)
    it.order(2.3)
    before, calls = listing(it), len(point.calls)
    it.setpoint_kw = None  # so that only the one in force can hold it
    assert reload(it, lambda text: text + OTHER) is None
    assert [e.settings.id for e in it.driver.endpoints] == ["cp", "other"]
    assert (listing(it), point.limit) == (before, "10 A")
    assert {action for action, _ in point.calls[calls:]} <= {"TriggerMessage"}


@each_version
def test_a_changed_charger_keeps_its_connection_and_its_stay(charging, reload, version):
    it, point = charging(version)
    point.meter()
    it.order(6.9)
    before = it.entry
    reload(it, lambda text: text.replace("max_amps = 32", "max_amps = 16"))
    point.meter()
    it.wait(7)
    assert (it.entry["arrival"], it.entry["max_charge_kw"]) == (before["arrival"], 3.68)
    assert (point.limit, it.reported("delivered_kwh")) == ("16 A", 2)


def test_a_removed_charger_is_handed_back_and_has_not_departed(charging, reload):
    it, point = charging(more=OTHER)
    it.order(0)
    started = listing(it)["started"]
    reload(it, lambda _: f'name = "g"\n{OTHER}')
    assert (point.profiles, it.entry) == ([], None)
    assert listing(it)["started"] != started
    unheard = point.post("Heartbeat")
    it.wait(1)
    assert unheard not in point.answers


def site(import_kw):
    return f'sites = [{{ id = "s", import_kw = {import_kw} }}]\n'


@each_version
@pytest.mark.parametrize(
    ("before_kw", "rest", "limit", "fault"),
    [
        (2, f'{site(20)}{OTHER}site = "s"', None, False),
        (8, f'{site(8)}{OTHER}site = "s"', "17 A", False),
        (1, f'{site(1)}{OTHER}site = "s"', "0 A", True),
        (8, OTHER, None, False),
        (1, OTHER, "0 A", True),
    ],
)
def test_a_removed_charger_is_freed_if_its_site_can_bear_it(
    charging, reload, version, before_kw, rest, limit, fault
):
    it, point = charging(version, top=site(before_kw), site="s", more=f'{OTHER}site = "s"')
    it.order(0)
    reload(it, lambda _: f'name = "g"\n{rest}')
    assert (point.limit, "removed" in it.driver.faults(time.time())) == (limit, fault)


@pytest.mark.parametrize("away", [True, False])
def test_profiles_that_cannot_be_cleared_are_a_fault_until_the_next_reload(charging, reload, away):
    it, point = charging(more=OTHER)
    it.order(0)
    point.rules["ClearChargingProfile"] = None
    if away:
        it.finish(point.close())
        it.wait(1)
    reload(it, lambda _: f'name = "g"\n{OTHER}')
    assert it.driver.faults(time.time())["removed"].endswith("'cp'")
    reload(it, str)
    assert it.driver.faults(time.time()) == {}


def test_a_removed_charger_stays_within_billings_limit(charging, reload, monkeypatch):
    it, point = charging(more=OTHER)
    monkeypatch.setattr(it.driver.endpoints[0], "_allowed_kw", lambda lasting=False: 2.3)
    it.order(0)
    reload(it, lambda _: f'name = "g"\n{OTHER}')
    assert point.limit == "10 A"


def test_a_shadow_clears_nothing(charging, reload):
    it, point = charging(more=OTHER, shadow=True)
    reload(it, lambda _: f'name = "g"\n{OTHER}')
    assert (point.asked("ClearChargingProfile"), len(it.driver.endpoints)) == ([], 1)


def test_a_charger_that_has_yet_to_connect_has_failed_no_command(charging, reload):
    it, _ = charging()
    it.metering(40)
    with capture_logs() as logs:
        reload(it, lambda text: text + OTHER)
        it.metering(60)
    assert [line["event"] for line in logs if line.get("device") == "other"] == ["device_unknown"]


def test_a_changed_charger_keeps_its_count_of_writes(charging, reload):
    it, point = charging(max_writes_per_day=6, safe_kw=3.68)
    for amps in range(32, 24, -1):
        point.meter(sample(POWER, 0))
        it.order(0)
        reload(it, methodcaller("replace", f"max_amps = {amps}", f"max_amps = {amps - 1}"))
    point.meter(sample(POWER, 0))
    assert "used up" in it.fault
    assert (len(point.asked("SetChargingProfile")), point.limit) == (6, "16 A")


@pytest.mark.parametrize("writes", [None, 25])
def test_an_empty_charger_gives_a_new_neighbour_its_share(yard, reload, writes):
    it = yard(top=site(7.36), site="s", max_writes_per_day=writes)
    it.point.boot()
    it.point.status("Available")
    it.wait(40)
    assert it.point.limit == "32 A"
    reload(it, lambda text: f'{text}{OTHER}site = "s"')
    it.wait(7)
    assert it.point.limit == "16 A"


def test_a_second_connector_is_taken_up_on_the_same_connection(charging, reload):
    it, point = charging()
    it.order(2.3)
    reload(it, lambda text: f'{text}{OTHER}station = "cp"\nconnector = 2')
    it.wait(2)
    assert {"requestedMessage": "StatusNotification", "connectorId": 2} in point.asked(
        "TriggerMessage"
    )
    point.call("StartTransaction", connectorId=2, idTag="other", meterStart=0)
    point.status("Charging", connectorId=2)
    assert (it.driver.endpoints[1].read().plugged, point.limit) == (True, "10 A")


def test_a_fault_in_any_device_changes_nothing(charging, reload):
    it, point = charging()
    it.order(2.3)
    endpoints = it.driver.endpoints
    bad = OTHER.replace("no_password = true", 'password_env = "NOT_SET"')
    fault = reload(it, lambda text: text.replace("32", "8") + bad)
    assert fault.startswith("not reloaded: g.toml: device 'other': the environment variable")
    it.order(4.6)
    assert (it.driver.endpoints, point.limit) == (endpoints, "20 A")


def test_other_keys_wait_for_a_restart(charging, reload):
    it, _ = charging()
    fault = reload(it, lambda text: f"listen = {{ port = 9001 }}\n{text}{OTHER}")
    assert (fault, len(it.driver.endpoints)) == ("a change to listen needs a restart", 2)


def test_the_list_of_cards_is_read_again(charging, reload, tmp_path):
    (tmp_path / "cards").write_text("old")
    it, point = charging(top='id_tags_file = "cards"')
    (tmp_path / "cards").write_text("new")
    reload(it, str)
    verdicts = [point.call("Authorize", idTag=tag)["idTagInfo"]["status"] for tag in ("old", "new")]
    assert verdicts == ["Invalid", "Accepted"]


def test_what_strangers_cause_is_bounded_and_expires():
    refusals = Refusals()
    with capture_logs() as lines:
        for number in range(1000):
            refusals.note_stranger(0, f"\x1b{number // 2}" + "x" * 5000)
            refusals.warn(0, "station_refused", station=str(number // 2))
        assert len({line["station"] for line in lines}) == len(lines) == MOST_LINES
        refusals.warn(KEEP_S, "station_refused", station="0")
        assert len(lines) == MOST_LINES + 1
    fault = refusals.fault(KEEP_S - 1)
    assert fault.isprintable()
    assert fault.endswith("and 95 more")
    assert len(fault) < 400
    assert refusals.fault(KEEP_S) is None
