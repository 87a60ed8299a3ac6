"""The inverter's registers, against a Modbus server."""

import math
import time
from types import SimpleNamespace

import pytest
from structlog.testing import capture_logs

from regfleet.gateways.adapter import DeviceError
from regfleet.gateways.sunspec.inverter import Inverter
from regfleet.gateways.sunspec.model import Model
from regfleet.gateways.sunspec.settings import InverterSettings
from tests.support.polled import stepping
from tests.support.sunspec_battery import GEN24, USUAL, Battery, Gen24

RATINGS = {"id": "b", "max_charge_kw": 9, "max_discharge_kw": 9}
WITH_714 = USUAL | {714: {"DCW": 0, "DCW_SF": 0}}


@pytest.fixture
def connect():
    with stepping() as step:
        yield lambda battery, **more: step(
            Inverter(InverterSettings(host="127.0.0.1", port=battery.port, **RATINGS | more))
        )


@pytest.fixture
def later(monkeypatch):
    """Moves the gateway's clock on."""

    def later(seconds):
        clock = SimpleNamespace(monotonic=lambda: time.monotonic() + seconds)
        monkeypatch.setattr("regfleet.gateways.modbus.battery.time", clock)

    return later


@pytest.mark.parametrize(
    ("factor", "raw", "read_kw"), [(2, -25, 2.5), (0, -2570, 2.57), (-1, -25700, 2.57)]
)
def test_scale_factors_and_signs_apply_both_ways_even_as_they_move(connect, factor, raw, read_kw):
    with Battery().serving() as battery:
        inverter = connect(battery)
        inverter.poll()
        battery["WSet_SF"], battery["W_SF"] = factor, -1
        inverter.command(2.57)
        assert battery["WSet"] == raw
        assert inverter.poll()[:3] == pytest.approx((read_kw, 0.505, 40))


def test_settings_are_written_once_and_the_timer_before_the_setpoint_is_enabled(connect):
    with Battery().serving() as battery:
        connect(battery).poll()
        assert battery.writes == []
        connect(battery).command(1)
        inverter = connect(battery)
        inverter.command(2)
        assert inverter.poll().command_shown
    settings = ["WSetMod", "WSetRvrtTms", "WSetRvrt", "WSetEnaRvrt"]
    assert battery.writes == settings + ["WSet", "WSetEna"] * 2


@pytest.mark.parametrize(
    ("kind", "name", "value"),
    [
        *((Battery, name, 0) for name in ("WSetMod", "WSetEna", "WSet", "WSetRvrtTms")),
        *((Gen24, name, 0) for name in ("StorCtl_Mod", "ChaGriSet", "InOutWRte_RvrtTms")),
        (Gen24, "InWRte", 10000),
    ],
)
def test_a_reverted_setting_shows_and_the_next_command_mends_it(connect, kind, name, value):
    with kind().serving() as battery:
        inverter = connect(battery)
        inverter.command(3)
        assert inverter.poll().command_shown
        battery[name] = value
        reading = inverter.poll()
        assert reading.command_shown is False
        assert reading.trouble.endswith(f"written to {name}")
        inverter.command(3)
        reading = inverter.poll()
        assert (reading.command_shown, reading.trouble) == (True, None)
        assert reading.power_kw == pytest.approx(3)


def test_a_mode_that_is_mended_before_any_poll_is_still_logged(connect):
    with Battery().serving() as battery, capture_logs() as logs:
        inverter = connect(battery)
        inverter.command(3)
        battery["WSetMod"] = 0
        inverter.command(3)
    assert [(log["event"], log["setting"]) for log in logs] == [("setting_rewritten", "WSetMod")]


def test_a_rounded_setpoint_still_shows_but_not_for_the_command_after_it(connect):
    with Battery().serving() as battery:
        battery["WSet_SF"] = 0
        inverter = connect(battery)
        inverter.command(-3.04)
        battery["WSet"] = 3000
        assert inverter.poll().command_shown
        inverter.command(-3.04)
        assert inverter.endpoint.read().command_shown
        inverter.command(1)
        assert inverter.endpoint.read().command_shown is False


def test_a_new_power_has_a_moment_to_show(connect, later):
    with Battery().serving() as battery:
        inverter = connect(battery)
        inverter.command(3)
        battery["WSet"] = 0
        reading = inverter.poll()
        assert (reading.command_shown, reading.trouble) == (False, None)
        later(4)
        assert inverter.poll().trouble.endswith("WSet")


def test_a_command_that_lapses_when_it_should_is_no_trouble(connect, later):
    with Battery().serving() as battery:
        inverter = connect(battery)
        inverter.command(-3)
        later(31)
        battery["WSetEna"] = 0
        reading = inverter.poll()
        assert (reading.command_shown, reading.trouble) == (False, None)


def test_an_old_reading_is_unknown(connect, later):
    with Battery().serving() as battery:
        inverter = connect(battery)
        assert inverter.poll().power_kw == 0
        later(6)
        assert math.isnan(inverter.endpoint.read().power_kw)


@pytest.mark.parametrize(
    ("kind", "point"), [(Battery, "WSet"), (Gen24, "OutWRte"), (Gen24, "ChaGriSet")]
)
def test_a_battery_that_refuses_to_charge_is_still_read_and_can_be_stopped(connect, kind, point):
    with kind().serving() as battery:
        battery.refuses = lambda name, value: name == point and (value < 0 or name == "ChaGriSet")
        inverter = connect(battery)
        inverter.command(-4)
        with pytest.raises(DeviceError, match=f"{point} with Modbus exception 3"):
            inverter.command(2)
        assert inverter.poll().power_kw < 0
        inverter.command(0)
        assert inverter.poll().power_kw == 0


def test_a_release_goes_on_past_a_refusal(connect):
    with Battery().serving() as battery:
        inverter = connect(battery)
        inverter.command(-4)
        battery.refuses = lambda name, _: name == "WSetEna"
        with pytest.raises(DeviceError, match="WSetEna"):
            inverter.release()
        assert battery.power_kw == 0


def test_a_setpoint_that_does_not_fit_is_not_written(connect):
    with Battery().serving() as battery:
        battery["WSet_SF"] = -6
        with pytest.raises(DeviceError, match="does not fit WSet"):
            connect(battery).command(9)
        assert "WSet" not in battery.writes
        assert battery["WSetEna"] == 0


def test_model_124_follows_each_way_and_gets_its_settings_back(connect):
    with Gen24().serving() as battery:
        inverter = connect(battery)
        reading = inverter.poll()
        assert reading[:3] == pytest.approx((-1, 0.62, 11.05))
        assert (reading.charge_limit_kw, reading.discharge_limit_kw) == (5, 5)
        for power_kw in (2, 4.5, -3, -0.5, 0, 1.25):
            inverter.command(power_kw)
            assert inverter.poll().power_kw == pytest.approx(power_kw)
        assert (battery["OutWRte"], battery["InWRte"]) == (-2500, 2500)
        assert [battery.writes.count(name) for name in ("ChaGriSet", "InOutWRte_RvrtTms")] == [1, 1]
        inverter.command(-9)
        assert battery["OutWRte"] == 10000
        inverter.release()
        assert {name: battery[name] for name in GEN24[124]} == GEN24[124]


def test_model_124_keeps_its_timer_if_it_cannot_be_freed(connect):
    with Gen24().serving() as battery:
        inverter = connect(battery)
        inverter.command(-3)
        battery.refuses = lambda name, _: name != "InOutWRte_RvrtTms"
        with pytest.raises(DeviceError):
            inverter.release()
        assert battery["InOutWRte_RvrtTms"] == 30


def test_the_modules_of_model_160_are_where_the_standard_puts_them():
    model = Model(None, 160, 0, 88)
    assert [model.register(f"{module}.DCW").address for module in (1, 3, 4)] == [21, 61, 81]


@pytest.mark.parametrize(
    ("labels", "read_kw"),
    [
        (["MPPT 1", "MPPT 2", "MPPT 3", "StCha", "StDisCha"], -0.9),
        (["MPPT 1", "StDisCha 2", "StCha 3"], 0.5),
        (["", "", "", ""], -0.7),
        (["", "", "", "", ""], None),
        (["MPPT 1", "MPPT 2", "MPPT 3", "MPPT 4"], None),
        (["StCha", "StDisCha", "StCha", "StDisCha"], None),
    ],
)
def test_the_modules_are_found_by_their_labels_or_not_at_all(connect, labels, read_kw):
    modules = {"N": len(labels), "DCW_SF": 2}
    for module, label in enumerate(labels, 1):
        modules |= {f"{module}.IDStr": label, f"{module}.DCW": module**2}
    battery = Battery(models=GEN24 | {160: modules})
    battery.measure = lambda: None
    with battery.serving():
        reading = connect(battery).poll()
    if read_kw is None:
        assert "set charge_module and discharge_module" in reading.fault
    else:
        assert reading.power_kw == pytest.approx(read_kw)


def test_the_modules_are_a_setting(connect):
    with Gen24().serving() as battery:
        assert connect(battery, charge_module=1, discharge_module=2).poll().power_kw == 2.2
        assert "does not implement 5.DCW" in connect(battery, discharge_module=5).poll().fault


@pytest.mark.parametrize(("more", "read_kw"), [({}, 4.4), ({"power_model": 714}, 2)])
def test_the_power_comes_from_the_model_that_is_set(connect, more, read_kw):
    with Battery(models=WITH_714).serving() as battery:
        battery.house_kw = 2.4
        inverter = connect(battery, **more)
        inverter.command(2)
        assert inverter.poll().power_kw == pytest.approx(read_kw)


@pytest.mark.parametrize(("more", "first"), [({}, "WSetMod"), ({"control_model": 124}, "InOut")])
def test_model_704_is_preferred_unless_124_is_set(connect, more, first):
    with Battery(models=GEN24 | USUAL).serving() as battery:
        connect(battery, **more).command(0)
        assert battery.writes[0].startswith(first)


@pytest.mark.parametrize(
    "layout",
    [
        {"tail": ()},
        {"tail": [7]},
        {"tail": [0] * 500},
        {"tail": [714, 43, 0, 0]},
        {"tail": [714, 0xFFFF]},
        {"models": {705: [705, 13] + [0xFFFF] * 13} | USUAL},
        {"models": {64870: [64870, 2, 0, 0]} | USUAL},
        {"models": {1: [1, 66] + [0] * 65} | USUAL, "tail": ()},
        {"models": {1: [1, 60] + [0xFFFF] * 66} | USUAL},
        {"base": 0},
        {"base": 50_000},
    ],
    ids=range(11),
)
def test_a_fault_in_an_unneeded_model_does_not_stop_the_scan(connect, layout):
    with Battery(**layout).serving() as battery:
        inverter = connect(battery)
        inverter.command(2)
        assert inverter.poll()[:2] == pytest.approx((2, 0.505))


def test_a_hidden_model_is_not_taken_if_it_could_be_in_two_places(connect):
    with Battery(models={1: [1, 0, 0, 0, 704, 65]} | USUAL).serving() as battery:
        assert "no SunSpec model 704" in connect(battery).poll().fault


@pytest.mark.parametrize(
    ("battery", "more", "cause"),
    [
        ({"without": [713]}, {}, "no SunSpec model 713"),
        ({"without": [704], "tail": [7]}, {}, "model 704 or 124 to take a power; it has 701, 713"),
        ({"without": [701], "models": WITH_714}, {}, "model 701 .* power_model can be 714"),
        ({}, {"power_model": 160}, "no SunSpec model 160"),
        ({}, {"unit": 2}, "check unit"),
        ({"without": ["WSet_SF"]}, {}, "WSet_SF"),
        ({"without": ["WSetRvrtTms"]}, {}, "watchdog_s = 0"),
        ({"models": GEN24, "without": ["InOutWRte_RvrtTms"]}, {}, "watchdog_s = 0"),
        ({"models": GEN24 | {124: GEN24[124] | {"WChaMax": 0}}}, {}, "no battery"),
    ],
)
def test_a_battery_that_lacks_a_part_is_not_commanded(connect, battery, more, cause):
    battery = Battery(**battery)
    battery.measure = lambda: None
    with battery.serving(), pytest.raises(DeviceError, match=cause):
        connect(battery, **more).command(1)
    assert battery.writes == []


def test_nothing_is_written_where_a_model_no_longer_is(connect):
    with Battery().serving() as battery:
        inverter = connect(battery)
        inverter.poll()
        battery["ID 704"] = 705
        with pytest.raises(DeviceError, match="no longer"):
            inverter.command(1)
        assert "no SunSpec model 704" in inverter.poll().fault
        assert battery.writes == []


def test_the_timer_and_the_read_back_can_be_waived_and_the_signs_inverted(connect):
    with Battery(without=["WSetRvrtTms"], gain=-1).serving() as battery:
        waived = {"watchdog_s": 0, "read_back": False}
        inverter = connect(battery, invert_command=True, invert_reading=True, **waived)
        inverter.command(4)
        reading = inverter.poll()
        assert (battery.power_kw, reading.power_kw, reading.command_shown) == (4, -4, None)


@pytest.mark.parametrize(
    ("more", "refresh_s", "lapse_s"),
    [
        ({}, 10, 30),
        ({"watchdog_s": 0}, math.inf, math.inf),
        ({"watchdog_s": 0, "read_back": False}, 30, math.inf),
    ],
)
def test_a_command_is_repeated_only_if_it_could_be_lost_unseen(more, refresh_s, lapse_s):
    inverter = Inverter(InverterSettings(host="127.0.0.1", port=1, **RATINGS | more))
    assert (inverter.refresh_s, inverter.lapse_s) == (refresh_s, lapse_s)


def test_a_lost_connection_mends_itself(connect):
    inverter = connect(battery := Battery())
    assert "cannot connect" in inverter.poll().fault
    with battery.serving():
        assert inverter.poll().power_kw == 0
    assert math.isnan(inverter.poll().power_kw)
    with battery.serving():
        assert inverter.poll().power_kw == 0
