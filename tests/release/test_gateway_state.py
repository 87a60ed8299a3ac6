"""A gateway's state folder, as the release c71130f left it. Never write the fixture again.

Billing had accepted the card GOOD, blocked BAD, asked for a sample every 300 s, and refused the
stop of its transaction 500. It then held transaction 501 to 10 A, and went away with one meter
value still to come. A live gateway and a shadow both saw that stay.
"""

import contextlib
import shutil
import stat
import time
from pathlib import Path

import pytest
from structlog.testing import capture_logs
from websockets.asyncio.client import connect

from regfleet.demo.broker import free_port
from regfleet.gateways.adapter import in_background
from regfleet.gateways.ocpp.adapter import OcppAdapter
from regfleet.gateways.running.runner import Runner
from regfleet.gateways.running.state import State
from regfleet.protocol import Topics
from tests.gateways.ocpp.proxy.rig import V16, Rig, scenario, until
from tests.support.bus import RecordingBus

FIXTURE = Path(__file__).parent / "fixtures/gateway-state"
ARRIVAL, TRANSACTION = 1780336801.341867, 706594977  # the charger's id for billing's 501


@contextlib.asynccontextmanager
async def gateway(rig, folder, shadow):
    (config := folder.with_name("depot.toml")).write_text(f"""
        name = "depot"
        state_dir = "{folder.name}"
        listen.port = {(port := free_port())}
        [[devices]]
        id = "cp"
        max_amps = 32
        phases = 3
        no_password = true
        upstream = "ws://127.0.0.1:{rig.port}/cp"
    """)
    adapter, bus = OcppAdapter(config, shadow=shadow), RecordingBus()
    state = State(folder, "depot", shadow=shadow)
    runner = Runner(adapter, bus, Topics(), time.time, shadow=True, state=state)
    async with (
        adapter.open(),
        connect(f"ws://127.0.0.1:{port}/cp", subprotocols=[V16], proxy=None) as socket,
        in_background([rig.charger.serve(socket)]),
    ):
        yield runner, bus
        await state.flush()


@pytest.mark.parametrize("shadow", [False, True])
@scenario
async def test_it_opens_whole(tmp_path, monkeypatch, shadow):
    monkeypatch.setattr(time, "time", lambda: ARRIVAL + 300)
    monkeypatch.setattr("regfleet.gateways.ocpp.proxy.billing.REDIAL_S", (0.02, 0.02))
    rig, folder = Rig(tmp_path), shutil.copytree(FIXTURE, tmp_path / "state")
    folder.chmod(0o755)
    interval = {"key": "MeterValueSampleInterval", "value": "5"}
    rig.charger.answers["GetConfiguration"] = {"configurationKey": [interval]}

    with capture_logs() as lines:
        async with gateway(rig, folder, shadow) as (runner, bus):
            cards = [await rig.card(tag) for tag in ("GOOD", "BAD", "NEW")]
            assert cards == ["Accepted", "Blocked", "Invalid"]

            await rig.meter(TRANSACTION, 1500)
            runner.step()
            (stay,) = bus.retained["regfleet/gw/depot/devices"]["devices"]
            assert (stay["arrival"], stay["driver"]) == (ARRIVAL, "623b03cf895464550bfb5e44")
            assert stay["max_charge_kw"] == pytest.approx(6.9)
            assert bus.sent["regfleet/gw/depot/telemetry"][-1]["delivered_kwh"] == [0.5]

            await rig.stop(TRANSACTION, 2000)
            async with rig.billing_up():
                await until(lambda: rig.billing.got("StatusNotification"))
                shown = await rig.billing.call("GetConfiguration", key=[interval["key"]])

    assert shown["configurationKey"][0]["value"] == "300"
    assert rig.billing.got("BootNotification")[0]["chargePointVendor"] == "Maker"
    assert rig.billing.got("StatusNotification")[0]["status"] == "Charging"
    stops = [(s["transactionId"], s["meterStop"]) for s in rig.billing.got("StopTransaction")]
    assert (stops, rig.metered) == ([(500, 1000), (501, 2000)], [1200, 1500])
    assert not [line for line in lines if "unreadable" in line["event"] or "damaged" in str(line)]
    assert stat.S_IMODE(folder.stat().st_mode) == 0o700
    assert {stat.S_IMODE(file.stat().st_mode) for file in folder.iterdir()} == {0o600}
