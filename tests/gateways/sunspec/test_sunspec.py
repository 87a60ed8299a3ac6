"""The inverter's registers, against a Modbus server."""

import pytest

from regfleet.gateways.driver import DeviceError
from regfleet.gateways.sunspec.inverter import Inverter, InverterSettings
from tests.support.peer import eventually
from tests.support.sunspec_battery import Battery


@pytest.fixture
def connect():
    inverters = []

    def connect(battery, **more):
        where = {"host": "127.0.0.1", "port": battery.port}
        settings = InverterSettings(id="b", max_charge_kw=9, max_discharge_kw=9, **where, **more)
        inverters.append(Inverter(settings))
        return inverters[-1]

    yield connect
    for inverter in inverters:
        inverter.close()


@pytest.mark.parametrize(
    ("factor", "raw", "read_kw"), [(2, -25, 2.5), (0, -2570, 2.57), (-1, -25700, 2.57)]
)
def test_scale_factors_and_signs_apply_both_ways(connect, factor, raw, read_kw):
    with Battery().serving() as battery:
        battery["WSet_SF"] = factor
        inverter = connect(battery)
        inverter.command(2.57)
        assert battery["WSet"] == raw
        assert inverter.read()[:3] == pytest.approx((read_kw, 0.505, 40))


def test_settings_are_written_once_and_the_timer_before_the_setpoint_is_enabled(connect):
    with Battery().serving() as battery:
        inverter = connect(battery)
        inverter.read()
        assert battery.writes == []
        inverter.command(1)
        inverter.close()
        inverter.command(2)
    settings = ["WSetMod", "WSetRvrtTms", "WSetRvrt", "WSetEnaRvrt"]
    assert battery.writes == settings + ["WSet", "WSetEna"] * 2


def test_an_unrefreshed_setpoint_reverts_and_the_next_command_takes_hold(connect):
    with Battery().serving() as battery:
        inverter = connect(battery, watchdog_s=2)
        inverter.command(-3)
        eventually(lambda: battery.power_kw == 0)
        assert (battery["WSetEna"], battery["WSet"]) == (0, 0)
        inverter.command(-3)
        assert (battery["WSetEna"], battery["WSet"]) == (1, 30)


@pytest.mark.parametrize(
    ("missing", "cause"),
    [(713, "no SunSpec model 713"), ("WSet_SF", "WSet_SF"), ("WSetRvrtTms", "watchdog_s = 0")],
)
def test_a_battery_that_lacks_a_part_is_not_commanded(connect, missing, cause):
    with Battery(without=[missing]).serving() as battery, pytest.raises(DeviceError, match=cause):
        connect(battery).command(1)
    assert battery.writes == []


def test_the_timer_can_be_waived_and_a_sign_inverted(connect):
    with Battery(without=["WSetRvrtTms"], gain=-1).serving() as battery:
        connect(battery, watchdog_s=0, invert_command=True).command(4)
        assert battery.power_kw == 4


def test_a_lost_connection_mends_itself(connect):
    inverter = connect(battery := Battery())
    with battery.serving():
        inverter.read()
    with pytest.raises(DeviceError):
        inverter.read()
    with battery.serving():
        assert inverter.read().power_kw == 0
