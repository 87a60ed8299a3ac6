"""Mapped devices on a virtual clock."""

import asyncio
import json
import math

import pytest

from regfleet.gateways.adapter import DeviceError
from regfleet.gateways.mqtt.device import MappedDevice
from regfleet.gateways.mqtt.mapping import read_mapping
from regfleet.gateways.settings import DeviceSettings
from regfleet.transport import Message

PARAMS = {"serial": "1", "prefix": "go", "base": "evse", "portal": "p", "instance": "2"}
NRG = "[230,230,230,0,6,6,6,1380,1380,1380,0,4140,99,99,99,0]"
EXTERNAL = ("N/p/settings/0/Settings/CGwacs/Hub4Mode", '{"value": 3}')


class Rig:
    connected = True

    def __init__(self, mapping, folder=None, **settings):
        self.now, self.sent = 0.0, []
        settings = DeviceSettings(id="it", **settings or {"max_amps": 16, "phases": 3})
        mapping = read_mapping(mapping, folder)
        self.device = MappedDevice(settings, mapping, PARAMS, self, lambda: self.now)

    def publish(self, topic, payload):
        self.sent.append((topic, payload.decode()))

    def hear(self, topic, text, retained=False):
        self.device.receive(Message(topic, text.encode(), retained))
        return self.device.read()

    def command(self, power_kw):
        self.sent = []
        asyncio.run(self.device.command(power_kw))
        return self.sent


def test_a_retained_power_is_never_believed_and_a_retained_state_only_from_a_live_device():
    rig = Rig("go-e")
    rig.hear("go/1/nrg", NRG, retained=True)
    rig.hear("go/1/rbt", "1", retained=True)
    assert rig.hear("go/1/car", "2", retained=True).plugged is None
    reading = rig.hear("go/1/rbt", "2")
    assert reading.plugged
    assert math.isnan(reading.power_kw)
    assert rig.hear("go/1/nrg", NRG).power_kw == pytest.approx(4.14)


def test_a_power_stands_while_the_device_is_heard_and_not_across_a_silence():
    rig = Rig("go-e")
    rig.hear("go/1/nrg", NRG)
    for rig.now in (8, 16, 24):
        assert rig.hear("go/1/rbt", "1").power_kw == pytest.approx(4.14)
    rig.now = 35
    assert rig.device.read().fault == "no live message in 10 s"
    assert rig.hear("go/1/rbt", "1").fault == "no fresh number on go/1/nrg"


def test_a_last_will_ends_the_readings_at_once():
    rig = Rig("go-e")
    rig.hear("go/1/nrg", NRG)
    assert math.isnan(rig.hear("go/1/mcc", "false").power_kw)


def test_a_charger_in_error_is_neither_plugged_nor_empty():
    rig = Rig("go-e")
    assert [rig.hear("go/1/car", text).plugged for text in ("1", "4", "5", "null")] == [
        False, True, None, None,
    ]  # fmt: skip


@pytest.mark.parametrize(
    "text", ["", "[]", "[" * 5000, *(f'{{"value": {v}}}' for v in ("null", "NaN", "true", "[1]"))]
)
def test_a_payload_without_a_number_is_unknown_and_not_zero(text):
    rig = Rig("victron", max_charge_kw=5)
    rig.hear(*EXTERNAL)
    assert rig.hear("N/p/vebus/2/Ac/ActiveIn/P", '{"value": -900}').power_kw == -0.9
    assert math.isnan(rig.hear("N/p/vebus/2/Ac/ActiveIn/P", text).power_kw)


def test_a_stored_setting_is_written_only_when_it_differs():
    rig = Rig("go-e")
    rig.hear("go/1/amp", "16", retained=True)
    rig.hear("go/1/frc", "2", retained=True)
    assert rig.command(11.04) == []
    assert rig.command(6.9) == [("go/1/amp/set", "10")]
    assert rig.command(11.04) == [("go/1/amp/set", "16")]  # the echo of 10 may be on its way
    assert rig.command(11.04) == []
    rig.hear("go/1/amp", "6")  # somebody pressed its button
    assert rig.command(11.04) == [("go/1/amp/set", "16")]


@pytest.mark.parametrize("known", ["another mode", "no mode", "before a silence"])
def test_victron_is_not_commanded_outside_external_control(known):
    rig = Rig("victron", max_charge_kw=5)
    if known != "no mode":
        rig.hear(EXTERNAL[0], '{"value": 1}' if known == "another mode" else EXTERNAL[1])
    rig.now = 60 * (known == "before a silence")
    rig.hear("N/p/vebus/2/Ac/ActiveIn/P", '{"value": 0}')
    with pytest.raises(DeviceError, match="Hub4Mode"):
        rig.command(1)
    assert rig.sent == []


def test_victron_is_woken_until_it_answers_and_then_kept_alive():
    rig = Rig("victron", max_charge_kw=5)
    for rig.now in range(40):
        if rig.now > 5:
            rig.hear(*EXTERNAL)
            rig.hear("N/p/vebus/2/Ac/ActiveIn/P", '{"value": 0}')
        rig.device.keep_alive()
    quiet = '{"keepalive-options": ["suppress-republish"]}'
    assert rig.sent == [("R/p/keepalive", text) for text in ("", "", quiet)]


def test_a_mapping_of_ones_own_sets_fields_units_and_signs(tmp_path):
    (tmp_path / "own.toml").write_text("""
        [read]
        power_kw = { topic = "$base/state", field = "ac.0.watts", scale = -0.001 }
        charge_share = { topic = "$base/soc", scale = 0.01 }
        [command]
        unit = "kW"
        scale = -1
        set = [{ topic = "$base/set", payload = "P=$value" }]
        release = [{ topic = "$base/set", payload = "auto" }]
    """)
    rig = Rig("own.toml", tmp_path, max_charge_kw=5, max_discharge_kw=5)
    assert rig.hear("evse/state", '{"ac": [{"watts": "1500"}]}').power_kw == -1.5
    assert [rig.command(kw)[0][1] for kw in (-1.25, 0)] == ["P=1.25", "P=0"]
    rig.now = 8
    rig.hear("evse/soc", "40")
    rig.now = 12
    reading = rig.device.read()
    assert (reading.charge_share, reading.fault) == (0.4, "no fresh number on evse/state")


def test_victron_at_its_floor_is_left_to_lapse_so_that_the_grid_feeds_its_loads():
    rig = Rig("victron", max_charge_kw=5, max_discharge_kw=5, capacity_kwh=10, min_energy_kwh=2)
    rig.hear(*EXTERNAL)
    told = []
    for percent, power_kw in [(21, 0), (21, -1), (20, -1), (20, 0), (20, 0), (20, 2)]:
        rig.hear("N/p/system/0/Dc/Battery/Soc", f'{{"value": {percent}}}')
        told += [json.loads(text)["value"] for _, text in rig.command(power_kw)]
    assert told == [0, -1000, 0, 2000]


def test_a_power_that_came_every_second_and_stops_is_unknown_unless_the_charger_is_idle():
    rig = Rig("go-e")
    for rig.now in range(20):
        reading = rig.hear(*(("go/1/nrg", NRG) if rig.now < 6 else ("go/1/rbt", "1")))
        assert math.isnan(reading.power_kw) == (rig.now > 15)
    assert rig.hear("go/1/car", "4").power_kw == 0


def test_a_read_only_charger_is_still_read_and_says_why_it_is_not_written():
    rig = Rig("go-e")
    rig.hear("go/1/mcr", "true")
    assert rig.hear("go/1/nrg", NRG).fault is None
    with pytest.raises(DeviceError, match="go/1/mcr"):
        rig.command(6.9)


def test_a_claim_is_shown_once_the_charger_holds_its_fields():
    rig = Rig("openevse", max_amps=32, volts=250)
    rig.command(4)
    assert rig.hear("evse/power", "0").command_shown is None  # this firmware may not say
    assert rig.hear("evse/claim", '{"state": "null"}').command_shown is False
    claim = '{"state": "active", "charge_current": 16, "auto_release": true}'
    assert rig.hear("evse/claim", claim).command_shown is True


def test_currents_are_live_readings():
    rig = Rig("go-e")
    rig.hear("go/1/nrg", "[230,230,230,0,6,0,0,1380,0,0,0,1380]", retained=True)
    assert all(map(math.isnan, rig.hear("go/1/rbt", "1").amps))
    assert rig.hear("go/1/nrg", NRG).amps == (6, 6, 6)


def test_a_power_that_sticks_after_the_unplug_is_neither_drawn_nor_inherited():
    rig = Rig("go-e")
    rig.hear("go/1/nrg", NRG)
    rig.hear("go/1/car", "1")
    reading = rig.hear("go/1/nrg", NRG)
    assert (reading.plugged, reading.power_kw) == (False, 0)
    reading = rig.hear("go/1/car", "2")
    assert (reading.plugged, reading.power_kw, reading.amps) == (True, 0, (0, 0, 0))


@pytest.mark.parametrize(("resting_kw", "ends"), [(8, True), (4, False)])
def test_a_pause_ends_with_its_vehicle_if_the_site_can_bear_that(resting_kw, ends):
    rig = Rig("openevse", max_amps=32, volts=250)
    rig.device.bequeath(resting_kw, None)
    assert json.loads(rig.command(0)[0][1]) == {"state": "disabled", "auto_release": ends}
