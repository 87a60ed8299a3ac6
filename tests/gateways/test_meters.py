"""Each kind of site meter, on a real broker or Modbus server."""

import argparse
import json
import math
import struct

import pytest

from regfleet.cli.gateway import add_device_options, module_of
from regfleet.cli.gateway_meters import SiteMeters
from regfleet.demo.broker import free_port
from regfleet.errors import InputError
from regfleet.gateways.meter import MeterReading
from regfleet.gateways.mqtt.meter import TopicMeter, TopicSettings
from regfleet.gateways.probing.meter_check import MeterCheck
from regfleet.gateways.probing.verdict import Finding
from regfleet.readers.toml import convert
from regfleet.transport import Message
from tests.gateways.test_settings import EXAMPLES
from tests.support.brokers import mosquitto_broker
from tests.support.mapped_battery import modbus_server
from tests.support.peer import eventually, peer
from tests.support.polled import stepping
from tests.support.processes import command, regfleet
from tests.support.sunspec_battery import USUAL, Battery

CHARGER = "max_amps = 16, no_password = true"
WHOLE = {"W": 345, "W_SF": 1, "AphA": 100, "AphB": -20, "AphC": 30, "A_SF": -1}
FLOATING = {"W": 3450.0, "AphA": 10.0, "AphB": -2.0, "AphC": 3.0}


def write(folder, meter, device=CHARGER, more=""):
    path = folder / "g.toml"
    path.write_text(
        f'name = "g"\n{more}\ndevices = [{{ id = "it", site = "home", {device} }}]\n'
        f'[[sites]]\nid = "home"\n{meter}'
    )
    return path


def load(path, kind="ocpp"):
    """Nothing is opened."""
    parser = argparse.ArgumentParser()
    add_device_options(parser)
    args = parser.parse_args(["--config", str(path), "--broker", "mqtt://127.0.0.1:1"])
    adapter = module_of(kind).load(args)
    return adapter, SiteMeters(adapter, args).by_site


def at(server):
    return f'host = "127.0.0.1", port = {server.port}'


def inverter(server):
    return f"{at(server)}, max_charge_kw = 5, max_discharge_kw = 5"


@pytest.fixture
def polled(tmp_path):
    with stepping() as step:
        yield lambda meter: step(load(write(tmp_path, f"meter = {{ {meter} }}"))[1]["home"])


@pytest.mark.parametrize(
    ("site", "complaint"),
    [
        ("fuse_a = 25", "fuse_a needs a meter"),
        ("meter = {}", "site 'home': meter: kind must be one of mqtt, modbus, sunspec"),
        ('meter = { kind = "mqtt" }', "missing required field `power_kw`"),
        ('meter = { kind = "mqtt", power_kw = [] }', "length >= 1"),
        ('meter = { kind = "mqtt", power_kw = { topic = "a/#" } }', r"without \+ or #"),
        ('meter = { kind = "sunspec", host = "a:502" }', "without a port"),
        ('meter = { kind = "sunspec", host = "a", inverted = true }', "unknown field"),
    ],
)
def test_bad_settings_are_named(tmp_path, site, complaint):
    with pytest.raises(InputError, match=complaint):
        load(write(tmp_path, site))


def test_the_example_loads(monkeypatch):
    monkeypatch.setenv("STATION_PASSWORD", "secret")
    assert len(load(EXAMPLES / "gateway-meters.toml")[1]) == 4


def test_published_figures_are_added_up_and_each_must_be_fresh():
    terms = [{"topic": "p1", "field": "in"}, {"topic": "p1", "field": "out", "scale": -1}]
    table = {"kind": "mqtt", "power_kw": terms, "amps": [{"topic": "a"}]}
    now = 0
    meter = TopicMeter(convert(table, TopicSettings, "meter"), lambda: now)
    meter.receive(Message("p1", b'{"in": 0.5}'))
    assert meter.read().fault == "no live number yet at out on p1"
    meter.receive(Message("a", b"6.5"))
    now = 10
    meter.receive(Message("p1", b'{"out": 2}'))
    assert meter.read() == MeterReading(-1.5, (6.5,))
    now = 16
    assert meter.read().fault == "no fresh number at in on p1"
    meter.receive(Message("p1", b'{"in": 3}'))
    assert meter.read() == MeterReading(1)
    for nonsense in (b"NaN", b'"unavailable"', b"4294967295"):
        meter.receive(Message("p1", b'{"in": %s}' % nonsense))
        assert (math.isnan(meter.read().power_kw), bool(meter.read().fault)) == (True, True)


def test_an_ocpp_gateway_reports_a_published_meter_but_never_a_retained_reading(tmp_path):
    meter = """meter.kind = "mqtt"
        meter.stale_s = 1
        meter.power_kw = { topic = "em", field = "watts", scale = 0.001 }
        meter.amps = [{ topic = "em", field = "amps" }]"""
    path = write(tmp_path, meter, more=f'listen = {{ host = "127.0.0.1", port = {free_port()} }}')
    telemetry = "regfleet/gw/g/telemetry"
    with mosquitto_broker() as broker, peer(broker, "regfleet/#") as client:
        client.send("em", {"watts": 9000}, qos=1, retain=True).wait_for_publish()

        def heard():
            client.send("em", {"watts": -2300, "amps": 10})
            return "meters" in (last := client.last(telemetry)) and last

        options = ("--config", path, "--broker", broker)
        with regfleet("gateway", "ocpp", *options, log=tmp_path / "log") as process:
            assert client.last("regfleet/gw/g/devices")["sites"][0]["metered"]
            client.last(telemetry)
            report = eventually(heard, "a reading")
            assert (report["ids"], report["meter_amps"]) == ([], {"home": [-10]})
            eventually(lambda: "meters" not in client.last(telemetry), "a stale meter")
            process.terminate()
            assert process.wait(60) == 0
    reports = map(json.loads, client.payloads(telemetry))
    assert {r["meters"]["home"] for r in reports if "meters" in r} == {-2.3}


def test_registers_are_read_as_the_settings_say(polled):
    with modbus_server() as server:
        meter = polled(
            f'kind = "modbus", {at(server)}, unit = 2, word_order = "low-first", invert = true,'
            ' power_kw = { address = 52, table = "input", type = "float32", scale = 0.001 },'
            " amps = [{ address = 6, scale = 0.1, not_implemented = [0xFFFF] }]"
        )

        def show(watts):
            high, low = struct.unpack(">2H", struct.pack(">f", watts))
            server.put(2, "input", {52: low, 53: high})
            return meter.poll()

        assert "refused a read of input register 52" in meter.poll().fault
        assert show(-2300) == MeterReading(2.3)
        server.put(2, "holding", {6: 100})
        assert meter.poll() == MeterReading(2.3, (10,))
        server.put(2, "holding", {6: 0xFFFF})
        assert meter.poll() == MeterReading(2.3)
        assert show(math.nan).fault == "it reports no power"
        assert show(0) == MeterReading(0)
    assert math.isnan(meter.poll().power_kw)


@pytest.mark.parametrize("model", [201, 202, 203, 204, 211, 212, 213, 214])
def test_each_sunspec_meter_is_read(polled, model):
    server = Battery(models={1: {}, model: WHOLE if model < 210 else FLOATING})
    server.measure = lambda: None
    with server.serving():
        meter = polled(f'kind = "sunspec", {at(server)}')
        assert meter.poll() == MeterReading(3.45, (10, 2, 3)[: model % 10])
        server["AphA"] = None
        assert meter.poll() == MeterReading(3.45)
        server["W"] = None
        assert meter.poll().fault == "it reports no power"


def test_an_inverter_without_a_meter_says_what_it_has(polled):
    with Battery().serving() as server:
        assert polled(f'kind = "sunspec", {at(server)}').poll().fault.endswith("701, 704, 713")


class Chained(Battery):
    """An inverter with a meter among its models, which counts export as positive."""

    def __init__(self):
        super().__init__(models=USUAL | {213: {}})
        start, _ = self._places["ID 213"]
        self._places["meter"] = start + 28, {"type": "float32", "size": 2}

    def measure(self):
        super().measure()
        self["meter"] = -1000 * (self.power_kw + 2)


def test_a_meter_in_an_inverters_chain_shares_its_connection(tmp_path):
    with Chained().serving() as server, stepping() as step:
        site = f'meter = {{ kind = "sunspec", {at(server)}, invert = true }}'
        adapter, meters = load(write(tmp_path, site, inverter(server)), "sunspec")
        assert meters["home"].unit.connection is adapter.endpoints[0].unit.connection
        step(adapter.endpoints[0]).command(3)
        assert step(meters["home"]).poll().power_kw == 5


def test_check_device_finds_a_meter_that_is_the_wrong_way_round(tmp_path):
    with Chained().serving() as server:
        site = f'meter = {{ kind = "sunspec", {at(server)} }}'
        path = write(tmp_path, site, f"{inverter(server)}, watchdog_s = 0")
        result = command("check-device", "sunspec", "--config", path, "--hold", 2.5)
    assert "meter      home exports" in result.stdout
    assert (result.returncode, "change the meter's invert" in result.stdout) == (1, True)


@pytest.mark.parametrize(("gain", "problem"), [(1, None), (1000, "1e+03 times"), (0, "0 times")])
def test_check_device_judges_a_meters_scale(gain, problem):
    meter = argparse.Namespace(read=lambda: MeterReading(2.0))
    check, finding = MeterCheck("home", meter, None), Finding("it")
    check._pairs_kw = [(kw, 2 + gain * kw) for kw in (0, 0, 1, 1, -1, -1)]
    check.judge(finding)
    assert [problem in text for text in finding.problems] == ([True] if problem else [])
