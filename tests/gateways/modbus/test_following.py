"""Batteries on Modbus follow a signal both ways, through a real broker, daemon and gateway."""

from pathlib import Path

import pytest

from tests.gateways.test_end_to_end import fleet  # noqa: F401
from tests.support.mapped_battery import modbus_server
from tests.support.sunspec_battery import Gen24

MAP = Path(__file__).parents[3] / "examples/register-map.toml"
DEVICE = """
    [[devices]]
    id = "{id}"
    host = "127.0.0.1"
    port = {port}
    max_charge_kw = 5
    max_discharge_kw = 5
"""


def test_model_124(fleet, tmp_path):  # noqa: F811
    with Gen24().serving() as battery:
        with fleet.gateway("sunspec", tmp_path, DEVICE.format(id="gen24", port=battery.port)):
            fleet.follows(lambda: battery.power_kw, baseline_kw=0, band_kw=4)
            assert fleet.reported("energy_kwh") == pytest.approx(0.62 * 11.05, abs=0.01)
            assert battery["InOutWRte_RvrtTms"] == 30
        assert (battery["StorCtl_Mod"], battery["ChaGriSet"]) == (0, 0)


def test_a_register_map_on_another_code_base(fleet, tmp_path):  # noqa: F811
    with modbus_server(battery=True) as server:
        server.put(71, "holding", {514: 55, 1030: 0, 1034: 0, 1035: 0})
        server.put(71, "input", {582: 0})
        settings = DEVICE.format(id="mapped", port=server.port)
        settings += f"mapping = '{MAP}'\ncapacity_kwh = 20"
        with fleet.gateway("modbus", tmp_path, settings):
            fleet.follows(lambda: server.state()["power_kw"], baseline_kw=0, band_kw=4)
            assert fleet.reported("energy_kwh") == pytest.approx(11)
        assert server.take_writes()[-2:] == [(71, 16, 1034, 0, 0), (71, 6, 1030, 0)]
