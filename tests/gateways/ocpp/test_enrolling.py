"""Reloading while a station charges, on a virtual clock."""

import asyncio
import time

import pytest
from structlog.testing import capture_logs

from regfleet.gateways.ocpp.access.refusals import KEEP_S, MOST_LINES, Refusals
from regfleet.gateways.running.reloader import Reloader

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
    assert (point.limit, it.entry) == ("32 A", None)
    assert listing(it)["started"] != started
    unheard = point.post("Heartbeat")
    it.wait(1)
    assert unheard not in point.answers


def test_an_empty_charger_gives_a_new_neighbour_its_share(yard, reload):
    it = yard(top='sites = [{ id = "s", import_kw = 7.36 }]', site="s")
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
