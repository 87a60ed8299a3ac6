"""The frequency bridge, against npm's Modbus server."""

import asyncio
import json
import struct
import time
from types import SimpleNamespace

import pytest

from regfleet.bridges.frequency import FrequencyMeter, MeterSettings
from regfleet.cli import main
from regfleet.gateways.modbus.mapping import Source
from regfleet.protocol import Topics
from tests.support.bus import RecordingBus
from tests.support.mapped_battery import modbus_server
from tests.support.peer import eventually, peer
from tests.support.processes import regfleet
from tests.support.shipped_broker import shipped_broker

FAULTS = "regfleet/bridge/frequency/faults"


def show(server, hz):
    server.put(1, "input", dict(enumerate(struct.unpack(">2H", struct.pack(">f", hz)), 70)))


def test_only_a_live_and_possible_reading_is_passed_on():
    bus, clock = RecordingBus(), SimpleNamespace(now=0.0)

    async def poll(hz=None, after_s=2.0):
        """What it passes on, and its fault."""
        if hz is not None:
            show(server, hz)
        clock.now += after_s
        await meter.poll()
        causes = [fault["cause"] for fault in bus.retained[FAULTS]["faults"]]
        return [signal["hz"] for signal in bus.sent.pop("regfleet/signal", [])], "".join(causes)

    async def scenario():
        refusal = "it refused a read of input register 70 with Modbus exception 4 (device failure)"
        assert await poll() == ([], refusal)
        assert await poll(50.01) == await poll(50.01) == ([], "")  # it may be frozen already
        assert await poll(49.985) == await poll() == ([49.985], "")
        assert await poll(0, after_s=0.1) == ([], "")
        assert await poll(0) == await poll(float("nan")) == ([], "it measures no frequency")
        for wrong in (499.85, -50, 60, 47.4):
            signals, cause = await poll(wrong)
            assert not signals
            assert "no frequency near 50 Hz" in cause
        assert await poll(49.985, after_s=50) == ([], "it is frozen at 49.985 Hz")
        assert await poll(48.9) == ([48.9], "")

        server.state(late_ms=50)
        asyncio.get_running_loop().call_later(0.01, lambda: setattr(clock, "now", clock.now + 2))
        assert await poll(49.2) == ([], "it takes over 1 s to answer")
        server._process.kill()
        server._process.wait()
        for _ in range(2):
            signals, cause = await poll()
            assert not signals
            assert cause.endswith(f"127.0.0.1:{server.port}")

    with modbus_server() as server:
        register = Source(address=70, table="input", type="float32")
        settings = MeterSettings(host="127.0.0.1", port=server.port, hz=register)
        meter = FrequencyMeter(settings, bus, Topics(), lambda: clock.now)
        asyncio.run(scenario())


def test_the_daemons_login_hears_it_under_the_shipped_acl(tmp_path):
    with modbus_server() as server, shipped_broker(tmp_path) as site:
        server.put(1, "holding", {9: 49_990})
        (file := tmp_path / "meter.toml").write_text(
            f'host = "127.0.0.1"\nport = {server.port}\nhz = {{ address = 9, scale = 0.001 }}'
        )
        login = (
            *("--broker", site.broker("market"), "--mqtt-username", "market"),
            *("--mqtt-password-file", tmp_path / "market.password"),
            *("--mqtt-ca-file", tmp_path / "ca.crt"),
        )
        with (
            peer(site.broker("daemon"), "regfleet/signal", "regfleet/bridge/#") as daemon,
            regfleet("bridge", "frequency", "--config", file, *login, log=tmp_path / "log") as it,
        ):
            assert daemon.last(FAULTS) == {"faults": []}
            server.put(1, "holding", {9: 50_015})
            signal = daemon.last("regfleet/signal")
            assert signal == {"ts": pytest.approx(time.time(), abs=60), "hz": 50.015}
            server.put(1, "holding", {9: 0})
            eventually(lambda: daemon.last(FAULTS)["faults"], "a fault")
            it.terminate()
            status = "regfleet/bridge/frequency/status"
            eventually(lambda: daemon.payloads(status) == [b"online", b"offline"], "its leaving")
        assert {json.loads(text)["hz"] for text in daemon.payloads("regfleet/signal")} == {50.015}


def test_a_period_that_is_too_short_is_refused(tmp_path, capsys):
    (file := tmp_path / "meter.toml").write_text(
        'host = "127.0.0.1"\nperiod_s = 0.01\nhz = {address = 1}'
    )
    # A broker's address that is no address, so that nothing can be dialled.
    assert main(["bridge", "frequency", "--config", str(file), "--broker", "none://"]) == 2
    assert "period_s" in capsys.readouterr().err
