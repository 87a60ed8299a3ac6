"""Signal, real daemon, real broker, gateway process and a stand-in for the device."""

import contextlib
import json
import time
from datetime import UTC, datetime, timedelta

import pytest

from regfleet.demo.broker import free_port
from tests.support.brokers import mosquitto_broker
from tests.support.mqtt_devices import GoE, OpenEvse, Victron, stand_in
from tests.support.ocpp_charger import CARD, VERSIONS, ocpp_charger
from tests.support.peer import eventually, peer
from tests.support.processes import regfleet
from tests.support.sunspec_battery import Battery

PASSWORD = "correct-horse-battery"


class Fleet:
    def __init__(self, broker, client):
        self.broker, self.client = broker, client

    @contextlib.contextmanager
    def gateway(self, kind, folder, settings, **environment):
        """It runs throughout the block, and must then stop cleanly."""
        departure = datetime.now(UTC) + timedelta(hours=12)
        defaults = f"defaults = {{ departure = {departure:%H:%M:%S}, need_kwh = 20 }}"
        path = folder / "gateway.toml"
        path.write_text(f'name = "depot"\ntimezone = "UTC"\n{defaults}\n{settings}')
        options = ("--config", path, "--broker", self.broker)
        with regfleet("gateway", kind, *options, log=folder / "log", **environment) as process:
            eventually(lambda: self.listed() or process.poll() is not None, "a device")
            yield self.listed()[0]
            process.terminate()
            assert process.wait(60) == 0
        eventually(lambda: not self.listed(), "an empty list")

    def listed(self):
        lists = self.client.payloads("regfleet/gw/depot/devices")
        return json.loads(lists[-1])["devices"] if lists else []

    def reported(self, column):
        return self.client.last("regfleet/gw/depot/telemetry")[column][0]

    def follows(self, drawn_kw, baseline_kw, band_kw, values=(0.5, -0.5)):
        """For each signal, the device draws the target and the daemon measures it."""
        span = {"start": time.time() - 60, "end": time.time() + 3600, "baseline_kw": baseline_kw}
        self.client.send("regfleet/award", span | {"up_kw": band_kw, "down_kw": band_kw}, qos=1)
        for value in values:
            target_kw = pytest.approx(baseline_kw - value * band_kw, abs=0.11)

            def reached(value=value, target_kw=target_kw):
                self.client.send("regfleet/signal", {"ts": time.time(), "value": value})
                time.sleep(0.1)
                response = self.client.last("regfleet/response")
                return [drawn_kw(), response["target_kw"], response["measured_kw"]] == [
                    target_kw
                ] * 3

            eventually(reached, f"{target_kw} kW")

    def retained(self, topic_filter):
        """What a newcomer would be sent."""
        with peer(self.broker, topic_filter, "marker") as newcomer:
            newcomer.send("marker", "last", qos=1)
            eventually(lambda: newcomer.payloads("marker"))
            return {m.topic for heard in list(newcomer.heard.values()) for m in heard if m.retain}


@pytest.fixture(scope="module")
def fleet(tmp_path_factory):
    folder = tmp_path_factory.mktemp("daemon")
    quick = {
        "REGFLEET_WARM_UP_S": "0",
        "REGFLEET_BIDDING_SCENARIOS": "1",
        "REGFLEET_CONTROL_MIN_RUN_S": "0",
        "REGFLEET_CONTROL_MIN_PAUSE_S": "0",
        "REGFLEET_CONTROL_MIN_REVERSAL_S": "0",
    }
    with mosquitto_broker() as broker, peer(broker, "regfleet/#") as client:
        run = ("run", "--broker", broker, "--state-dir", folder, "--http-port", 0)
        with regfleet(*run, log=folder / "log", **quick):
            eventually(lambda: client.payloads("regfleet/status")[-1:] == [b"online"])
            yield Fleet(broker, client)


def test_victron_on_a_broker_of_its_own(fleet, tmp_path):
    with mosquitto_broker() as own, stand_in(Victron, own) as device:
        settings = f"""
            [[devices]]
            id = "garage"
            mapping = "victron"
            params = {{ portal = "c0ffee", instance = 276 }}
            broker = {{ url = "{own}" }}
            phases = 3
            max_charge_kw = 9
            max_discharge_kw = 9
            capacity_kwh = 20
        """
        with fleet.gateway("mqtt", tmp_path, settings) as listed:
            assert not listed.keys() & {"departure", "vehicle"}
            fleet.follows(lambda: device.power_kw, baseline_kw=0, band_kw=6)
            assert fleet.reported("energy_kwh") == pytest.approx(11)
        eventually(lambda: device.watts == {"L1": 0, "L2": 0, "L3": 0})
        assert not [topic for topic, _ in device.commands if "/settings/" in topic]
        assert Fleet(own, None).retained("#") == set()


def test_openevse(fleet, tmp_path):
    settings = """
        [[devices]]
        id = "bay-1"
        mapping = "openevse"
        params = { base = "openevse-55ad" }
        max_amps = 32
        volts = 240
        min_interval_s = 0.5
    """
    with stand_in(OpenEvse, fleet.broker) as device:
        with fleet.gateway("mqtt", tmp_path, settings) as listed:
            assert listed["departure"] - listed["arrival"] == pytest.approx(12 * 3600, abs=600)
            assert (listed["min_charge_kw"], listed["step_kw"]) == pytest.approx((1.44, 0.24))
            fleet.follows(lambda: device.power_kw, 3.84, 3.84, values=(0.5, 1, -0.5))
            device.session_wh += 10
            eventually(lambda: fleet.reported("delivered_kwh") == pytest.approx(0.01))
            device.plugged = False
            eventually(lambda: not fleet.listed())
        eventually(lambda: device.claim == {})
    assert fleet.retained("openevse-55ad/#") == set()


def test_go_e(fleet, tmp_path):
    settings = """
        [[devices]]
        id = "bay-2"
        mapping = "go-e"
        params = { serial = "012345" }
        max_amps = 16
        phases = 3
        min_interval_s = 0.5
    """
    with stand_in(GoE, fleet.broker) as device:
        with fleet.gateway("mqtt", tmp_path, settings):
            fleet.follows(lambda: device.power_kw, 5.52, 5.52, values=(0, 1, -0.5))
        eventually(lambda: device.keys == {"amp": 16, "frc": 0})
    assert fleet.retained("go-eCharger/+/+/set") == set()


def test_a_limit_holds_at_a_published_meter(fleet, tmp_path):
    settings = """
        [[sites]]
        id = "house"
        import_kw = 14.4
        meter = { kind = "mqtt", power_kw = { topic = "house/kw" } }
        [[devices]]
        id = "drive"
        site = "house"
        mapping = "go-e"
        params = { serial = "012345" }
        max_amps = 16
        phases = 3
        min_interval_s = 0.5
    """
    with stand_in(GoE, fleet.broker) as device, fleet.gateway("mqtt", tmp_path, settings):

        def drawn_kw(other_kw):
            fleet.client.send("house/kw", device.power_kw + other_kw)
            return device.power_kw

        def made_room():
            """Seven amps fit beside the oven, which is not the fleet's power."""
            fleet.client.send("regfleet/signal", {"ts": time.time(), "value": -1})
            time.sleep(0.1)
            ordered_kw = fleet.client.last("regfleet/gw/depot/setpoints")["power_kw"]
            measured_kw = fleet.client.last("regfleet/response")["measured_kw"]
            return [drawn_kw(9), *ordered_kw, measured_kw] == pytest.approx([4.83] * 3, abs=0.01)

        fleet.follows(lambda: drawn_kw(1), 5.52, 5.52, values=[-1])
        eventually(made_room, "room for the oven")


def test_sunspec(fleet, tmp_path):
    with Battery().serving() as battery:
        settings = f"""
            [[devices]]
            id = "rack"
            host = "127.0.0.1"
            port = {battery.port}
            max_charge_kw = 20
            max_discharge_kw = 20
        """
        with fleet.gateway("sunspec", tmp_path, settings):
            fleet.follows(lambda: battery.power_kw, baseline_kw=2, band_kw=10)
            assert fleet.listed()[0]["capacity_kwh"] == 40
            assert fleet.reported("energy_kwh") == pytest.approx(20.2)
            assert battery["WSetRvrtTms"] == 30
        assert (battery["WSetEna"], battery["WSet"]) == (0, 0)


@pytest.mark.parametrize("version", VERSIONS)
def test_ocpp(fleet, tmp_path, version):
    port = free_port()
    settings = f"""
        listen = {{ port = {port} }}
        sites = [{{ id = "yard", import_kw = 14 }}]
        [[devices]]
        id = "CP 1"
        password_env = "CP_PASSWORD"
        site = "yard"
        max_amps = 32
        phases = 3
        min_interval_s = 0.5
        meter_interval_s = 1
    """
    with ocpp_charger(version, port, "CP 1", PASSWORD) as charger:
        charger.do("plug")
        with fleet.gateway("ocpp", tmp_path, settings, CP_PASSWORD=PASSWORD) as listed:
            assert listed["need_kwh"] == 20
            fleet.follows(lambda: 0.69 * (charger.amps or 0), 5.52, 5.52, values=(0, 1, -0.5))
            assert fleet.reported("delivered_kwh") == pytest.approx(0.25)
        # Only the default profile is left, which is the site's 14 kW in whole amps.
        eventually(lambda: charger.events("ClearChargingProfile") and charger.amps == 20)
    log = (tmp_path / "log").read_text()
    assert "station_connected" in log
    assert PASSWORD not in log
    assert CARD not in log
