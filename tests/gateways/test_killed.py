"""A real gateway process, killed and started again on a real broker."""

import contextlib
import json

import pytest

from regfleet.demo.broker import free_port
from tests.support.brokers import mosquitto_broker
from tests.support.mqtt_devices import OpenEvse, stand_in
from tests.support.ocpp_charger import VERSIONS, ocpp_charger
from tests.support.peer import eventually, peer
from tests.support.processes import regfleet

LISTS, TELEMETRY = "regfleet/gw/depot/devices", "regfleet/gw/depot/telemetry"
DEVICE = 'id = "bay", max_amps = 32, departure = 07:00:00, need_kwh = 10'


@pytest.mark.parametrize("make", ["openevse", *VERSIONS])
def test_a_stay_outlasts_a_kill(tmp_path, make):
    config, file = tmp_path / "g.toml", tmp_path / "gateway-state" / "depot.stays.json"
    with contextlib.ExitStack() as stack:
        broker = stack.enter_context(mosquitto_broker())
        client = stack.enter_context(peer(broker, LISTS, TELEMETRY))
        if make == "openevse":
            kind, top, more = "mqtt", "", 'mapping = "openevse", params.base = "openevse-55ad"'
            device = stack.enter_context(stand_in(OpenEvse, broker))
        else:
            port = free_port()
            kind, top = "ocpp", f'listen = {{ host = "127.0.0.1", port = {port} }}'
            more = "no_password = true, meter_interval_s = 1"
            stack.enter_context(ocpp_charger(make, port, "bay", None)).do("plug")
        config.write_text(f'name = "depot"\n{top}\ndevices = [{{ {DEVICE}, {more} }}]')

        def gateway():
            options = ("--config", config, "--broker", broker)
            return regfleet("gateway", kind, *options, log=tmp_path / "log")

        def delivered_kwh():
            return client.last(TELEMETRY)["delivered_kwh"][0]

        with gateway():  # which is killed at the end of the block
            eventually(lambda: file.exists() and "start_kwh" in file.read_text(), "the file")
            if make == "openevse":
                device.session_wh += 250
            eventually(lambda: delivered_kwh() == pytest.approx(0.25), "some energy")
            before, lists = client.last(LISTS), len(client.payloads(LISTS))
        with gateway():
            eventually(lambda: client.last(LISTS)["started"] != before["started"], "a new list")
            client.heard[TELEMETRY].clear()
            eventually(lambda: delivered_kwh() is not None, "a reading")
            assert delivered_kwh() == pytest.approx(0.25)
        for payload in client.payloads(LISTS)[lists:]:
            assert json.loads(payload)["devices"] == before["devices"]
