"""Register maps, against a Modbus server from another code base."""

import itertools
import math
import socket
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

from regfleet.cli import main
from regfleet.errors import InputError
from regfleet.gateways.adapter import DeviceError
from regfleet.gateways.modbus.adapter import ModbusAdapter
from regfleet.gateways.running.memory_file import MemoryFile
from tests.support.mapped_battery import modbus_server
from tests.support.polled import stepping

EXAMPLE = Path(__file__).parents[3] / "examples/gateway-modbus.toml"
OWN = {
    "top": "watchdog_s = 0",
    "power": "address = 1",
    "read": "",
    "command": 'set = [{ address = 10, type = "int16", value = "power_w", read_back = true }]',
    "release": "{ address = 10, value = 0 }",
}
MAP = "{top}\n[read]\npower_kw = {{ {power} }}\n{read}\n[command]\n{command}\nrelease = [{release}]"


def load(folder, *devices, port=1, **parts):
    (folder / "own.toml").write_text(MAP.format(**OWN | parts))
    lines = ['name = "g"', "[defaults]", 'host = "127.0.0.1"', f"port = {port}"]
    lines += ['mapping = "own.toml"', "max_charge_kw = 2.5", "max_discharge_kw = 2.5"]
    for number, device in enumerate(devices or [""]):
        lines += ["[[devices]]", f'id = "b{number}"', device]
    (folder / "g.toml").write_text("\n".join(lines))
    return ModbusAdapter(folder / "g.toml").endpoints


def setpoint(keys):
    return f'set = [{{ address = 10, value = "power_w", {keys} }}]'


@pytest.fixture
def server():
    with modbus_server() as server:
        server.put(1, "holding", {1: 0})
        yield server


@pytest.fixture
def connect(server, tmp_path):
    with stepping() as step:
        yield lambda *devices, **parts: [
            step(endpoint) for endpoint in load(tmp_path, *devices, port=server.port, **parts)
        ]


@pytest.mark.parametrize(
    ("preset", "unit", "shown", "charge", "discharge", "release"),
    [
        (
            '"fox-ess-h3"',
            247,
            {39237: 0xFFFF, 39238: 0xFA24, 37612: 64, 39118: 0, 39119: 0, 46610: 100},
            [(6, 46002, 30), (6, 46001, 1), (16, 46003, 0xFFFF, 0xFA24)],
            [(16, 46003, 0, 2000)],
            [(16, 46003, 0, 0), (6, 46001, 0)],
        ),
        (
            '"marstek-venus"\nwatchdog_s = 0',
            1,
            {32202: 0xFFFF, 32203: 0xFA24, 32104: 64, 43000: 0},
            [(6, 42000, 0x55AA), (6, 42020, 1500), (6, 42010, 1)],
            [(6, 42021, 2000), (6, 42010, 2)],
            [(6, 42010, 0), (6, 43000, 0), (6, 42000, 0x55BB)],
        ),
        (
            '"sma-sunny-island"\nwatchdog_s = 0',
            3,
            {30775: 0xFFFF, 30776: 0xFA24, 30845: 0, 30846: 64},
            [(16, 40149, 0xFFFF, 0xFA24), (16, 40151, 0, 802)],
            [(16, 40149, 0, 2000), (16, 40151, 0, 802)],
            [(16, 40149, 0, 0), (16, 40151, 0, 803)],
        ),
    ],
    ids=["fox", "marstek", "sma"],
)
def test_a_preset_sends_the_published_frames(
    server, connect, preset, unit, shown, charge, discharge, release
):
    server.put(unit, "holding", shown)
    [battery] = connect(f"mapping = {preset}")
    assert battery.poll()[:2] == pytest.approx((1.5, 0.64))
    battery.command(1.5)
    battery.command(-2)
    battery.release()
    assert server.take_writes() == [(unit, *write) for write in charge + discharge + release]


FOX = {39237: 0, 39238: 0, 37612: 64, 39118: 0, 39119: 3000, 46610: 80}


def test_a_setpoint_that_includes_the_sun_follows_it(server, connect):
    server.put(247, "holding", FOX)
    [battery] = connect('mapping = "fox-ess-h3"')
    battery.command(-2)
    assert server.take_writes()[-1] == (247, 16, 46003, 0, 5000)
    assert (battery.poll().full_share, battery.endpoint.refresh_s) == (0.8, 10)
    server.put(247, "holding", {39119: 500})
    battery.poll()
    assert battery.endpoint.refresh_s == 0
    battery.command(-2)
    assert (server.take_writes(), battery.endpoint.refresh_s) == ([(247, 16, 46003, 0, 2500)], 10)


def test_an_impossible_highest_charge_is_a_fault(server, connect):
    server.put(247, "holding", FOX | {46610: 0})
    reading = connect('mapping = "fox-ess-h3"')[0].poll()
    assert (reading.full_share, "highest" in reading.trouble) == (1, True)


@pytest.mark.parametrize(("watts", "astray"), [(1000, True), (0, False), (-2000, False)])
def test_a_power_against_the_command_becomes_a_fault(server, connect, monkeypatch, watts, astray):
    clock = SimpleNamespace(monotonic=lambda: 0)
    monkeypatch.setattr("regfleet.gateways.modbus.battery.time", clock)
    server.put(1, "holding", {1: watts % 2**16})
    [battery] = connect(power='address = 1, type = "int16", scale = 0.001')
    battery.command(-2)
    assert battery.poll().trouble is None
    clock.monotonic = lambda: 30
    assert ("contradicts" in (battery.poll().trouble or "")) == astray


@pytest.mark.parametrize(
    ("found", "setting", "restored"), [(0, "", [0]), (1, "", []), (1, "own_mode = 2", [2])]
)
def test_the_owners_mode_is_restored_also_after_a_kill(
    server, connect, state, found, setting, restored
):
    for mode in (found, 1):  # the second gateway finds what the first one's control left
        server.put(1, "holding", {43000: mode})
        [battery] = connect(f'mapping = "marstek-venus"\nwatchdog_s = 0\n{setting}')
        (file := MemoryFile(state)).attach([battery.endpoint])
        battery.command(1)
        file.keep(0)
    battery.release()
    assert [write[3] for write in server.take_writes() if write[2] == 43000] == restored
    assert battery.endpoint.memory.found == {}


@pytest.mark.parametrize(
    ("order", "data_type", "power_kw", "words"),
    [
        ("high-first", "int16", -1.5, [0xFA24]),
        ("high-first", "int32", -70, [0xFFFE, 0xEE90]),
        ("low-first", "int32", -70, [0xEE90, 0xFFFE]),
        ("low-first", "uint32", 70, [0x1170, 0x0001]),
        ("high-first", "float32", -1.5, [0xC4BB, 0x8000]),
        ("low-first", "float32", -1.5, [0x8000, 0xC4BB]),
    ],
)
def test_types_and_word_order_apply_both_ways(server, connect, order, data_type, power_kw, words):
    server.put(1, "input", dict(enumerate(words, 1)))
    [battery] = connect(
        "max_discharge_kw = 0",
        top=f'watchdog_s = 0\nword_order = "{order}"',
        power=f'address = 1, table = "input", type = "{data_type}", scale = 0.001',
        command=setpoint(f'type = "{data_type}", function = 16, read_back = true'),
    )
    battery.command(power_kw)
    assert server.take_writes() == [(1, 16, 10, *words)]
    reading = battery.poll()
    assert (reading.power_kw, reading.command_shown) == (power_kw, True)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ('type = "int16", not_implemented = [0x8000]', [0x8000]),
        ('type = "int16", not_implemented = [-32768]', [0x8000]),
        ('type = "uint32", not_implemented = [0xFFFFFFFF]', [0xFFFF, 0xFFFF]),
        ('type = "float32"', [0x7F80, 0]),
    ],
)
def test_a_value_that_is_not_implemented_is_unknown(server, connect, keys, words):
    server.put(1, "holding", dict(enumerate(words, 1)))
    reading = connect(power=f"address = 1, {keys}")[0].poll()
    assert math.isnan(reading.power_kw)
    assert reading.fault == "it reports no power"


def test_an_impossible_state_of_charge_is_unknown(server, connect):
    server.put(1, "holding", {2: 630})
    reading = connect(read="charge_share = { address = 2, scale = 0.01 }")[0].poll()
    assert math.isnan(reading.charge_share)
    assert "state of charge" in reading.trouble


def test_a_coarse_step_rounds_toward_zero_and_an_overflow_writes_nothing(server, connect):
    arm = "arm = [{ address = 9, value = 1 }]\n"
    [battery] = connect(command=arm + setpoint('type = "int16", scale = 0.01'))
    with pytest.raises(DeviceError, match="40000 does not fit register 10"):
        battery.command(4000)
    battery.command(-1.99)
    assert server.take_writes() == [(1, 6, 9, 1), (1, 6, 10, 0x10000 - 19)]


def test_it_is_armed_again_after_a_lost_setting_or_a_release(server, connect):
    arm = "arm = [{ address = 9, value = 1, read_back = true }]\n"
    [battery] = connect(command=arm + OWN["command"])

    def armed():
        battery.command(1)
        return (1, 6, 9, 1) in server.take_writes()

    assert armed()
    assert battery.poll().command_shown
    assert not armed()
    server.put(1, "holding", {9: 0})
    assert battery.poll().trouble.endswith("register 9")
    assert armed()
    assert battery.poll().command_shown
    battery.release()
    assert battery.poll().command_shown is None
    assert armed()


def test_an_ignored_write_and_a_refused_one_are_told_apart(server, connect):
    server.put(1, "holding", {10: 0})
    [battery] = connect()
    server.state(ignored=[10])
    battery.command(1)
    assert battery.poll().command_shown is False
    server.state(refused=[10])
    with pytest.raises(DeviceError, match=r"register 10 with Modbus exception 3 \(illegal value"):
        battery.command(1)


def test_a_register_that_cannot_be_read_back_does_not_hide_the_power(server, connect):
    [battery] = connect()
    server.state(ignored=[10])
    battery.command(1)
    reading = battery.poll()
    assert (reading.power_kw, reading.command_shown) == (0, None)
    assert "cannot be read back" in reading.trouble


def test_a_battery_in_the_wrong_mode_is_not_commanded(server, connect):
    server.put(1, "holding", {5: 1})
    [battery] = connect(read="ready = { address = 5, true_for = [2] }")
    with pytest.raises(DeviceError, match="register 5 is 1"):
        battery.command(1)
    assert "not ready" in battery.poll().fault
    assert server.take_writes() == []
    server.put(1, "holding", {5: 2})
    battery.command(1)
    assert server.take_writes() == [(1, 6, 10, 1000)]


def test_units_share_one_connection_and_its_gap(server, connect):
    server.put(2, "holding", {1: 7})
    one, two, absent = connect(
        *(f"unit = {n}" for n in (1, 2, 3)), top="watchdog_s = 0\nframe_gap_s = 0.05"
    )
    assert "exception 2" in absent.poll().fault
    assert (one.poll().power_kw, two.poll().power_kw) == (0, 7)
    two.command(1)
    state = server.state()
    assert (state["connections"], state["writes"]) == (1, [[2, 6, 10, 1000]])
    assert min(b - a for a, b in itertools.pairwise(state["frames_s"])) > 0.049


def test_a_silent_device_is_unknown(tmp_path, monkeypatch):
    monkeypatch.setattr("regfleet.gateways.modbus.connection.TIMEOUT_S", 0.05)
    with socket.create_server(("127.0.0.1", 0)) as silent, stepping() as step:
        port = silent.getsockname()[1]
        assert step(*load(tmp_path, port=port)).poll().fault.endswith(f"127.0.0.1:{port}")


@pytest.mark.parametrize(
    ("device", "parts", "refresh_s", "lapse_s"),
    [
        ("", {}, math.inf, math.inf),
        ("read_back = false", {}, 30, math.inf),
        ("", {"command": setpoint('type = "int16"')}, 30, math.inf),
        ("", {"top": "watchdog_s = 180"}, 60, 180),
        ("", {"top": "watchdog_s = 60\nrefresh_s = 5"}, 5, 60),
        ("watchdog_s = 6", {"top": "watchdog_s = 60\nrefresh_s = 5"}, 2, 6),
    ],
)
def test_the_refresh_follows_the_watchdog(tmp_path, device, parts, refresh_s, lapse_s):
    [battery] = load(tmp_path, device, **parts)
    assert (battery.refresh_s, battery.lapse_s) == (refresh_s, lapse_s)


@pytest.mark.parametrize(
    ("devices", "parts", "cause"),
    [
        ([], {"command": setpoint('memory = "flash"')}, "register 10 is stored in flash"),
        ([], {"release": '{ address = 3, value = 0, memory = "flash" }'}, "stored in flash"),
        ([], {"command": setpoint('type = "uint16"')}, "at -2.5 kW, -2500 does not fit"),
        (["max_charge_kw = 40"], {}, "at 40 kW, 40000 does not fit register 10"),
        ([], {"release": "{ address = 3, value = 0.5 }"}, "0.5 does not fit register 3"),
        ([], {"release": '{ address = 3, value = "power_w" }'}, "release cannot write"),
        ([], {"release": '{ address = 3, value = "watts" }'}, "watts"),
        ([], {"command": setpoint('type = "int32", function = 6')}, "function 6 writes one word"),
        ([], {"command": setpoint('table = "input"')}, "unknown field"),
        ([], {"command": "set = [{ address = 1, value = 1 }]"}, "set needs a write"),
        ([], {"command": ""}, "give set, or all of"),
        ([], {"power": 'address = 65535, type = "int32"'}, "past the last register"),
        ([], {"power": "address = 1, scale = 0"}, "scale cannot be 0"),
        (['mapping = "marstek-venus"'], {}, "has no watchdog"),
        (['mapping = "fox-ess-h3"\nwatchdog_s = 0'], {}, "give one above 0"),
        (["watchdog_s = 4\nmin_interval_s = 3"], {}, "twice min_interval_s"),
        (['mapping = "sma"'], {}, "one of fox-ess-h3, marstek-venus, sma-sunny-island"),
        (['mapping = "none.toml"'], {}, "none.toml"),
        (['host = "127.0.0.1:502"'], {}, "without a port"),
        (["", ""], {}, "same host, port and unit as 'b0'"),
    ],
)
def test_bad_settings_name_the_file_and_the_cause(tmp_path, devices, parts, cause):
    with pytest.raises(InputError, match=r"g\.toml") as error:
        load(tmp_path, *devices, **parts)
    assert cause in str(error.value)


def test_the_example_loads():
    assert [battery.lapse_s for battery in ModbusAdapter(EXAMPLE).endpoints] == [30, math.inf, 60]


def test_the_missing_extra_says_how_to_install_it(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "pymodbus", None)
    monkeypatch.setattr("regfleet.cli.gateway.configure_logging", lambda: None)
    assert main(["gateway", "modbus", "--config", "unread.toml"]) == 2
    assert "pip install 'regfleet[modbus]'" in capsys.readouterr().err
