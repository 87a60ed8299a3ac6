"""Real processes around a real broker."""

import json
import shutil
import socket
import subprocess
import time

import pytest

from regfleet.demo.broker import free_port, nats_broker
from tests.support.brokers import mosquitto_broker
from tests.support.peer import eventually, peer
from tests.support.processes import COMMAND, get, regfleet

METRICS = [
    "regfleet_performance_score",
    "regfleet_target_kw",
    "regfleet_measured_kw",
    'regfleet_offer_kw{direction="up",stage="hour-ahead"}',
    "regfleet_devices{state=",
    "regfleet_tick_seconds_count",
    'regfleet_solve_seconds_count{stage="day-ahead"}',
    "regfleet_fallbacks_total",
    "regfleet_rejected_messages_total",
]


class ForeignGateway:
    """Written from the table of topics alone: two batteries, and a car that only charges."""

    def __init__(self, client):
        self.client, self.seq = client, None
        self.power_kw = {"left": 0, "right": 0, "car": 0}
        pack = {"max_charge_kw": 50, "max_discharge_kw": 50, "capacity_kwh": 200, "colour": "red"}
        car = {"max_charge_kw": 7, "max_discharge_kw": 0, "departure": time.time() + 36_000}
        devices = [{"id": "left", **pack}, {"id": "right", **pack}, {"id": "car", **car}]
        client.on_message = self.obey
        client.send("regfleet/gw/depot/devices", {"devices": devices}, qos=1, retain=True)

    def obey(self, message):
        if message.topic == "regfleet/gw/depot/setpoints":
            order = json.loads(message.payload)
            self.seq = order["seq"]
            for id_, power_kw in zip(order["ids"], order["power_kw"], strict=True):
                self.power_kw[id_] = power_kw or 0
            self.report()

    def report(self):
        readings = {"power_kw": list(self.power_kw.values()), "energy_kwh": [100, 100, None]}
        body = {"ts": time.time(), "ids": list(self.power_kw), "seq": self.seq, **readings}
        self.client.send("regfleet/gw/depot/telemetry", body)

    def reaches(self, value, target_kw):
        """Repeat a signal until the devices' total is the target."""

        def reached():
            self.report()
            time.sleep(0.05)
            self.client.send("regfleet/signal", {"ts": time.time(), "value": value})
            time.sleep(0.05)
            return sum(self.power_kw.values()) == pytest.approx(target_kw, abs=0.01)

        return eventually(reached, f"{target_kw} kW")


def status_becomes(client, word):
    eventually(lambda: client.payloads("regfleet/status")[-1:] == [word], word)


def test_a_foreign_gateway_is_driven_through_a_kill_and_a_clean_stop(broker, tmp_path):
    port, log = free_port(), tmp_path / "log"
    run = ("run", "--broker", broker, "--state-dir", tmp_path / "state", "--http-port", port)
    quick = {"REGFLEET_WARM_UP_S": "1", "REGFLEET_BIDDING_SCENARIOS": "3"}
    with peer(broker, "regfleet/#") as client:
        gateway, now = ForeignGateway(client), time.time()
        with regfleet(*run, log=log, **quick):
            status_becomes(client, b"online")
            award = {"start": now - 60, "end": now + 3600, "baseline_kw": 10}
            client.send("regfleet/award", award | {"up_kw": 60, "down_kw": 40}, qos=1)
            for value, target_kw in [(0.5, -20), (-1, 50), (0, 10), (1, -50)]:
                gateway.reaches(value, target_kw)
                assert 0 <= gateway.power_kw["car"] <= 7
            assert client.last("regfleet/response")["baseline_kw"] == 10
            assert client.last("regfleet/offer/day-ahead")["intervals"]
            gateway.reaches(0.5, -20)  # the solve may have outlasted the last signal
            first = client.last("regfleet/gw/depot/setpoints")

            assert get(port, "/healthz") == get(port, "/readyz") == (200, "ok\n")
            assert json.loads(get(port, "/api/status")[1])["tick"]["up_kw"] == 60
            metrics = get(port, "/metrics")[1]
            assert [name for name in METRICS if f"\n{name}" not in metrics] == []
            assert "depot" not in metrics
            if shutil.which("promtool"):
                subprocess.run(["promtool", "check", "metrics"], input=metrics.encode(), check=True)
        status_becomes(client, b"offline")

        with regfleet(*run, log=log, **quick) as daemon:
            status_becomes(client, b"online")
            gateway.reaches(-0.5, 30)  # the award was not retained: it came from the store
            assert client.last("regfleet/gw/depot/setpoints")["epoch"] > first["epoch"]
            daemon.terminate()
            assert daemon.wait(60) == 0
        status_becomes(client, b"offline")

    offers = {json.loads(text)["id"]: text for text in client.payloads("regfleet/offer/day-ahead")}
    assert set(offers.values()) == set(client.payloads("regfleet/offer/day-ahead"))
    events = [json.loads(line)["event"] for line in log.read_text().splitlines()]
    assert "using built-in signal statistics" in events
    assert events[-1] == "stopped"


def test_the_simulator_and_replay_talk_only_mqtt(broker, tmp_path):
    recording, log = tmp_path / "signal.csv", tmp_path / "log"
    rows = (f"2020-01-01 00:00:{2 * n:02},{0.25 if n % 2 else -0.5}" for n in range(30))
    recording.write_text("\n".join(["time,signal", *rows]))
    where, now = ("--broker", broker, "--prefix", "site/a"), time.time()
    with (
        peer(broker, "site/a/#") as client,
        regfleet("run", *where, "--state-dir", tmp_path, "--http-port", 0, log=log),
        regfleet("gateway", "sim", *where, "--devices", 0, "--batteries", 20, log=log) as sim,
        regfleet("replay", recording, *where, "--speed", 10, "--loop", log=log),
    ):
        award = {"start": now - 60, "end": now + 3600, "baseline_kw": 0, "up_kw": 20, "down_kw": 20}
        client.send("site/a/award", award, qos=1, retain=True)
        for power_kw in (10, -5):
            near = pytest.approx(power_kw, abs=0.01)
            eventually(lambda near=near: client.last("site/a/response")["measured_kw"] == near)
        assert client.last("site/a/signal")["ts"] > now
        sim.terminate()
        assert sim.wait(60) == 0
        eventually(lambda: client.last("site/a/gw/sim-1/devices") == {"devices": []})


def test_a_shadow_says_nothing_on_the_real_topics_even_in_its_will(tmp_path):
    with mosquitto_broker() as broker, peer(broker, "regfleet/#") as client:
        run = ("run", "--shadow", "--broker", broker, "--state-dir", tmp_path, "--http-port", 0)
        gateway = ForeignGateway(client)
        with regfleet(*run, log=tmp_path / "log", REGFLEET_WARM_UP_S="0"):
            eventually(
                lambda: gateway.report() or client.heard["regfleet/shadow/gw/depot/proposed"]
            )
        eventually(lambda: client.payloads("regfleet/shadow/status")[-1] == b"offline")
    real = {topic for topic in client.heard if not topic.startswith("regfleet/shadow/")}
    assert real == {"regfleet/gw/depot/devices", "regfleet/gw/depot/telemetry"}


def test_the_daemon_waits_for_its_broker(tmp_path):
    http_port, mqtt_port = free_port(), free_port()
    where = ("--broker", f"mqtt://127.0.0.1:{mqtt_port}", "--http-port", http_port)
    with regfleet("run", *where, "--state-dir", tmp_path, log=tmp_path / "log"):
        eventually(lambda: get(http_port, "/healthz")[0] == 200)
        eventually(lambda: "Connection refused" in get(http_port, "/readyz")[1])
        assert get(http_port, "/readyz")[0] == 503
        with nats_broker(mqtt_port):
            eventually(lambda: get(http_port, "/readyz")[0] == 200)


def test_a_port_in_use_is_bad_input(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = str(taken.getsockname()[1])
        where = ["--broker", f"mqtt://127.0.0.1:{port}", "--http-port", port]
        result = subprocess.run(
            [*COMMAND, "run", *where, "--state-dir", tmp_path], capture_output=True, text=True
        )
    assert result.returncode == 2
    assert f"127.0.0.1:{port}: Address already in use" in result.stderr
