"""Signal, real daemon, real broker, gateway process, and a 2.1 charger on ocpp-rpc."""

import pytest

from regfleet.demo.broker import free_port
from tests.gateways.test_end_to_end import fleet  # noqa: F401
from tests.support.ocpp_charger import ocpp_charger
from tests.support.peer import eventually


def test_a_vehicle_follows_a_signal_in_both_directions(fleet, tmp_path):  # noqa: F811
    port = free_port()
    settings = f"""
        listen = {{ host = "127.0.0.1", port = {port} }}
        [[devices]]
        id = "v2g"
        no_password = true
        max_charge_kw = 11
        max_discharge_kw = 11
        capacity_kwh = 60
        min_interval_s = 0.5
        meter_interval_s = 1
    """
    with ocpp_charger("ocpp2.1", port, "v2g", None) as charger:
        charger.do("plug")  # its car names no departure, so the settings' firm one holds
        with fleet.gateway("ocpp", tmp_path, settings):
            fleet.follows(lambda: 0.69 * (charger.amps or 0), 0, 6, values=(-0.5, 1, 0.5))
            assert fleet.listed()[0]["max_discharge_kw"] == 9
            assert fleet.reported("energy_kwh") == pytest.approx(36)
        eventually(lambda: charger.amps == pytest.approx(11 / 0.69), "the safe default")
    assert charger.events("UpdateDynamicSchedule")
