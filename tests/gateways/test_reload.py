"""SIGHUP to each kind of gateway, as a real process on a real broker."""

import contextlib
import json
import signal
import time

import pytest

from regfleet.demo.broker import free_port
from tests.gateways.ocpp.proxy.test_gateway import invoices
from tests.support.brokers import mosquitto_broker
from tests.support.mapped_battery import modbus_server
from tests.support.mqtt_devices import GoE, OpenEvse, stand_in
from tests.support.ocpp_billing import ocpp_billing
from tests.support.ocpp_charger import ocpp_charger
from tests.support.peer import eventually, peer
from tests.support.processes import regfleet
from tests.support.sunspec_battery import Battery

BATTERY = 'host = "127.0.0.1", max_charge_kw = 5, max_discharge_kw = 5'


class Running:
    def __init__(self, client, config, log):
        self.client, self._config, self._log = client, config, log
        self.process, self._seq = None, 0

    def write(self, top, *devices):
        entries = ", ".join(f"{{ {device} }}" for device in devices)
        self._config.write_text(f'name = "g"\ndevices = [{entries}]\n{top}')

    def reload(self, *settings):
        count = len(self.logged("settings_reloaded", "reload_refused"))
        self.write(*settings)
        self.process.send_signal(signal.SIGHUP)
        return eventually(lambda: self.logged("settings_reloaded", "reload_refused")[count:])[0]

    def logged(self, *events):
        lines = map(json.loads, self._log.read_text().split("\n")[:-1])
        return [line for line in lines if line["event"] in events]

    def last(self, topic):
        return json.loads((self.client.payloads(f"regfleet/gw/g/{topic}") or ["{}"])[-1])

    def order(self, **power_kw):
        """Once, so that only a setpoint that is kept can last."""
        eventually(lambda: self.measured.keys() >= power_kw.keys())
        self._seq += 1
        order = {"epoch": 1, "seq": self._seq, "ts": time.time(), "expires": time.time() + 600}
        order |= {"ids": list(power_kw), "power_kw": list(power_kw.values())}
        self.client.send("regfleet/gw/g/setpoints", order)

    @property
    def measured(self):
        report = self.last("telemetry")
        pairs = zip(report.get("ids", ()), report.get("power_kw", ()), strict=True)
        return {id_: kw for id_, kw in pairs if kw is not None}

    @property
    def faults(self):
        return {fault["id"]: fault["cause"] for fault in self.last("devices").get("faults", ())}


@pytest.fixture
def broker():
    with mosquitto_broker() as broker:
        yield broker


@pytest.fixture
def start(broker, tmp_path):
    with contextlib.ExitStack() as stack:

        def run(kind, *settings):
            config, log = tmp_path / "g.toml", tmp_path / "log"
            it = Running(stack.enter_context(peer(broker, "regfleet/#")), config, log)
            it.write(*settings)
            options = ("--config", config, "--broker", broker)
            it.process = stack.enter_context(regfleet("gateway", kind, *options, log=log))
            eventually(lambda: it.logged("broker_connected") and it.last("devices"))
            return it

        yield run


def test_mqtt_with_a_meter(start, broker):
    first = 'id = "a", mapping = "openevse", params = { base = "openevse-55ad" }, volts = 240'
    second = 'id = "b", mapping = "go-e", params = { serial = "012345" }, site = "home", phases = 3'
    top = "defaults = { max_amps = 16, min_interval_s = 0.5 }\n"
    home = 'sites = [{ id = "home", meter = { kind = "mqtt", power_kw = { topic = "home/kw" } } }]'
    with stand_in(OpenEvse, broker) as old, stand_in(GoE, broker) as new:
        it = start("mqtt", top, first)
        it.order(a=2.4)
        eventually(lambda: old.claim.get("charge_current") == 10)
        commands = list(old.commands)
        assert it.reload(top + home, first, second)["added"] == 1
        it.order(b=5.52)
        eventually(lambda: new.keys["amp"] == 8)

        def metered():
            it.client.send("home/kw", 3)
            return it.last("telemetry").get("meters") == {"home": 3}

        eventually(metered)
        assert set(old.commands[len(commands) :]) <= {commands[-1]}
        assert it.reload(top + home, second)["removed"] == 1
        eventually(lambda: old.claim == {} and list(it.measured) == ["b"])
        assert new.keys["amp"] == 8
    assert len(it.logged("broker_connected")) == 3  # the runner's, the devices' and the meters'


def test_sunspec(start):
    with Battery().serving() as old, Battery().serving() as new:
        first, second = (f'id = "{b.port}", port = {b.port}, {BATTERY}' for b in (old, new))
        it = start("sunspec", "", first)
        it.order(**{str(old.port): 3})
        eventually(lambda: old.power_kw == 3)
        assert it.reload("", first, second)["replaced"] == 0
        it.order(**{str(new.port): -2})
        eventually(lambda: (old.power_kw, new.power_kw) == (3, -2))
        assert it.reload("", second.replace("= 5", "= 1"))["replaced"] == 1
        eventually(lambda: (old["WSetEna"], new.power_kw) == (0, -1))


def test_modbus_on_one_connection(start, tmp_path):
    (tmp_path / "map.toml").write_text("""
        watchdog_s = 0
        read = { power_kw = { address = 1 } }
        [command]
        set = [{ address = 10, type = "int16", value = "power_w", read_back = true }]
        release = [{ address = 10, value = 7 }]
    """)
    with modbus_server() as server:

        def written():
            return [(unit, word) for unit, _, _, word in server.state()["writes"]]

        for unit in (1, 2):
            server.put(unit, "holding", {1: 0, 10: 0})
        top = f'defaults = {{ mapping = "map.toml", port = {server.port}, {BATTERY} }}'
        first, second = 'id = "a", unit = 1', 'id = "b", unit = 2'
        it = start("modbus", top, first)
        it.order(a=3)
        eventually(written)
        it.reload(top, first, second)
        it.order(b=2)
        eventually(lambda: (2, 2000) in written())
        it.reload(top, first)
        eventually(lambda: list(it.measured) == ["a"])
        assert written()[-1] == (2, 7)
        assert [write for write in written() if write[0] == 1] == [(1, 3000)]

        it.reload(top, first, 'id = "b", unit = 1')
        eventually(lambda: "same host, port and unit" in it.faults.get("gateway:settings", ""))
        it.reload(top, first)
        eventually(lambda: not it.faults)


@pytest.mark.parametrize("changed", [True, False])
def test_a_removed_battery_gets_back_the_mode_that_a_killed_gateway_found(start, tmp_path, changed):
    with modbus_server() as server:

        def modes():
            return [write[3] for write in server.state()["writes"] if write[:3] == [1, 6, 43000]]

        for unit in (1, 2):
            server.put(unit, "holding", {32202: 0, 32203: 0, 32104: 64, 43000: 0})
        preset = 'mapping = "marstek-venus", watchdog_s = 0'
        top = f'state_dir = "s"\ndefaults = {{ {preset}, port = {server.port}, {BATTERY} }}'
        first, second = 'id = "a", unit = 1', 'id = "b", unit = 2'
        it = start("modbus", top, second)
        it.reload(top, first, second)
        it.order(a=2)
        eventually(lambda: any("own_mode" in f.read_text() for f in tmp_path.glob("s/*.json")))
        it.process.kill()
        it.process.wait()
        (tmp_path / "log").unlink()  # or the next one would seem to have started
        server.put(1, "holding", {43000: 1})  # as our control leaves it
        it = start("modbus", top, first, second)
        if changed:
            assert it.reload(top, f"{first}, capacity_kwh = 5", second)["replaced"] == 1
        it.reload(top, second)
        assert modes() == [0]


def test_ocpp_shows_a_stranger_until_it_is_enrolled_with_billing(start, tmp_path):
    port, billing_port = free_port(), free_port()
    (tmp_path / "password").write_text("sesame")
    top = (
        f'listen = {{ port = {port} }}\ndefaults = {{ max_amps = 32, password_file = "password" }}'
    )
    first = 'id = "old", min_interval_s = 0.5, meter_interval_s = 1'
    second = f'id = "bay", upstream = "ws://127.0.0.1:{billing_port}/ocpp/bay"'
    it = start("ocpp", top, first)
    with ocpp_charger("ocpp1.6", port, "old", "sesame") as old:
        old.do("plug")
        it.order(old=2.3)
        eventually(lambda: old.amps == 10)
        with ocpp_charger("ocpp1.6", port, "bay", "sesame"):
            eventually(lambda: "'bay'" in it.faults.get("gateway:callers", ""))
        it.reload(top, first, second)
        eventually(lambda: "gateway:callers" not in it.faults)
        with (
            ocpp_billing("ocpp1.6", billing_port, "sesame", 1) as billing,
            ocpp_charger("ocpp1.6", port, "bay", "sesame") as new,
        ):
            new.do("plug")
            eventually(lambda: invoices(billing) and new.amps)  # so it has had the answer too
            # A new version needs a new connection, and billing's record must outlast that.
            assert it.reload(top, first, f'{second}, protocol = "1.6"')["replaced"] == 1
            eventually(lambda: len(it.logged("station_connected")) == 3)
            new.do("unplug")
            eventually(lambda: [len(invoice) for invoice in invoices(billing)] == [3])
        assert [line["station"] for line in it.logged("station_connected")] == ["old", "bay", "bay"]
        assert old.amps == 10
