"""Real processes and a real Mosquitto, killed and frozen."""

import asyncio
import contextlib
import signal
import socket
import threading
import tracemalloc

import pytest
from structlog.testing import capture_logs

from regfleet.demo.broker import free_port
from regfleet.transport import Broker, MqttBus
from tests.faults.kills import Depot, kill_often, paced
from tests.support.brokers import mosquitto_broker
from tests.support.peer import eventually, peer
from tests.support.processes import get, regfleet


def test_kills_lose_no_award_offer_or_record(tmp_path):
    figures = kill_often(tmp_path, kills=2, seed=0)
    assert figures["ticks_recorded"] > 5
    assert figures["offers"] > 0


def test_a_broker_outage_fails_health_and_mends_itself(tmp_path):
    mqtt_port, port = free_port(), free_port()
    run = ("run", "--broker", f"mqtt://127.0.0.1:{mqtt_port}", "--state-dir", tmp_path)
    quick = paced() | {"REGFLEET_CONTROL_SETTLE_S": "1", "REGFLEET_CONTROL_SILENT_AFTER_S": "2"}
    with regfleet(*run, "--http-port", port, log=tmp_path / "log", **quick):
        for _ in range(2):
            with (
                mosquitto_broker(mqtt_port) as broker,
                peer(broker, "regfleet/#") as client,
                Depot(client).running() as depot,
            ):
                eventually(lambda d=depot: [] in [o["ids"] for o in d.heard("setpoints")])
                eventually(lambda: get(port, "/readyz")[0] == 200)
                assert len(depot.heard("setpoints")[0]["ids"]) == 1
            eventually(lambda: "no setpoint is known" in get(port, "/healthz")[1])
            eventually(lambda: 'devices{state="silent"} 2' in get(port, "/metrics")[1])


def test_the_watchdog_is_fed_by_ticks_and_by_nothing_else(tmp_path):
    address, log = str(tmp_path / "notify"), tmp_path / "log"
    with mosquitto_broker() as broker, socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(address)
        systemd.settimeout(90)
        run = ("run", "--broker", broker, "--state-dir", tmp_path, "--http-port", 0)
        # With an hour's patience for the signal, the loop ticks only when one comes.
        with (
            peer(broker, "regfleet/status", "regfleet/response") as client,
            regfleet(*run, log=log, NOTIFY_SOCKET=address, REGFLEET_WARM_UP_S="3600") as daemon,
        ):
            assert systemd.recv(64) == b"READY=1"
            eventually(lambda: client.payloads("regfleet/status") == [b"online"])
            systemd.setblocking(False)
            with pytest.raises(BlockingIOError):
                systemd.recv(64)
            systemd.settimeout(90)
            eventually(
                lambda: client.send("regfleet/signal", "0") and client.heard["regfleet/response"]
            )
            assert systemd.recv(64) == b"WATCHDOG=1"
            daemon.send_signal(signal.SIGTERM)
            assert set(iter(lambda: systemd.recv(64), b"STOPPING=1")) <= {b"WATCHDOG=1"}


@contextlib.contextmanager
def valve(broker, flowing):
    """A way to the broker that stops reading from its one client while `flowing` is clear."""

    def pump(source, sink, gate):
        with contextlib.suppress(OSError):
            while gate.wait() and (data := source.recv(65_536)):
                sink.sendall(data)
        for end in (source, sink):
            with contextlib.suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)

    def serve():
        always = threading.Event()
        always.set()
        with contextlib.suppress(OSError):
            while True:
                near = stack.enter_context(server.accept()[0])
                far = stack.enter_context(socket.create_connection((broker.host, broker.port)))
                for ends in [(near, far, flowing), (far, near, always)]:
                    threading.Thread(target=pump, args=ends, daemon=True).start()

    with contextlib.ExitStack() as stack, socket.create_server(("127.0.0.1", 0)) as server:
        threading.Thread(target=serve, daemon=True).start()
        yield Broker(*server.getsockname())


def test_behind_a_stalled_broker_memory_stays_flat_and_the_newest_setpoints_win():
    """10,000 devices for 2,000 ticks would be 400 MB."""
    flowing, topics = threading.Event(), [f"t/{gateway}" for gateway in range(5)]
    flowing.set()

    async def scenario(slow, gateways):
        async with MqttBus(slow).open() as bus:
            await bus.wait_connected()
            flowing.clear()
            tracemalloc.start()
            for tick in range(2000):
                for topic in topics:
                    bus.publish(topic, b"%-40000d" % tick)
                await asyncio.sleep(0)
            _, peak_bytes = tracemalloc.get_traced_memory()
            tracemalloc.stop()
            flowing.set()
            while not all(gateways.payloads(topic)[-1:] == [b"now"] for topic in topics):
                for topic in topics:
                    bus.publish(topic, b"now")
                await asyncio.sleep(0.05)
            return peak_bytes

    with (
        mosquitto_broker() as broker,
        valve(broker, flowing) as slow,
        peer(broker, "t/+") as gateways,
        capture_logs() as lines,
    ):
        assert asyncio.run(scenario(slow, gateways)) < 5e6
    delivered_bytes = sum(len(payload) for topic in topics for payload in gateways.payloads(topic))
    assert delivered_bytes < 1e6  # what the system's buffers had taken
    assert len(lines) < 10
