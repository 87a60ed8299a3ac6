"""These fail if paho or aiomqtt drops a private name that the transport relies on."""

import asyncio
import subprocess
import tracemalloc

import pytest
from structlog.testing import capture_logs

from regfleet import protocol
from regfleet.credentials import Credentials
from regfleet.transport import MAX_MESSAGE_BYTES, Broker, MqttBus
from tests.support.peer import peer
from tests.transport.support import mosquitto_with, send_all, until

CERTIFICATE = (
    "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test"
    " -addext subjectAltName=IP:127.0.0.1 -keyout key -out crt"
)
# With one message in flight, the next comes only if that one was acknowledged.
SETTINGS = ("allow_anonymous true", "max_inflight_messages 1")


@pytest.fixture(params=["plain", "tls"])
def lenient(request, tmp_path):
    if request.param == "plain":
        with mosquitto_with(*SETTINGS) as broker:
            yield broker
        return
    subprocess.run(CERTIFICATE.split(), cwd=tmp_path, check=True, capture_output=True)
    with mosquitto_with(*SETTINGS, f"certfile {tmp_path}/crt", f"keyfile {tmp_path}/key") as broker:
        yield broker._replace(tls=True).using(Credentials(ca_file=f"{tmp_path}/crt"))


def test_the_limit_is_that_of_the_protocol():
    assert MAX_MESSAGE_BYTES == protocol.MAX_MESSAGE_BYTES


def test_a_huge_retained_message_is_cut_as_it_is_read(lenient):
    heard, huge = [], bytes(range(250)) * 120_000

    async def scenario():
        async with MqttBus(lenient).open({"t/huge": 1, "t/next": 1}, heard.append) as bus:
            await until(lambda: len(heard) == 2 or bus.failure)

    with peer(lenient) as other:
        send_all(other, [("t/huge", huge), ("t/next", "small")])
    tracemalloc.start()
    try:
        asyncio.run(scenario())
        peak_bytes = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert [message.payload for message in heard] == [huge[: MAX_MESSAGE_BYTES + 1], b"small"]
    assert peak_bytes < len(huge) / 3


def test_sizes_around_the_limit(lenient):
    heard, topic = [], "t/" + "x" * 60_000
    sizes = [MAX_MESSAGE_BYTES + extra for extra in (0, 1, 2, 5532, 5533, 5534, 5535, 5536, 5537)]

    async def scenario(other):
        async with MqttBus(lenient).open({"t/+": 1}, heard.append) as bus:
            await bus.wait_connected()
            for size in sizes:
                other.send(topic, b"x" * size, qos=1)
            await until(lambda: len(heard) == len(sizes) or bus.failure)

    with peer(lenient) as other:
        asyncio.run(scenario(other))
    assert [len(m.payload) for m in heard] == [min(size, MAX_MESSAGE_BYTES + 1) for size in sizes]


def test_a_message_that_takes_longer_than_every_timeout_does_not_end_the_connection(monkeypatch):
    heard = []

    async def scenario(broker):
        async def copy(reader, writer):
            while chunk := await reader.read(65_536):
                writer.write(chunk)
                await asyncio.sleep(len(chunk) / 2e6)
            writer.close()

        async def slow_link(reader, writer):
            far_reader, far_writer = await asyncio.open_connection(broker.host, broker.port)
            await asyncio.gather(copy(reader, far_writer), copy(far_reader, writer))

        async with await asyncio.start_server(slow_link, "127.0.0.1", 0) as relay:
            bus = MqttBus(Broker(*relay.sockets[0].getsockname()))
            async with bus.open({"t/huge": 1, "t/next": 1}, heard.append):
                await until(lambda: len(heard) == 2 or bus.failure)

    monkeypatch.setattr("regfleet.transport.connection.TIMEOUT_S", 2)
    monkeypatch.setattr("regfleet.transport.connection.KEEPALIVE_S", 2)
    with mosquitto_with(*SETTINGS) as broker, peer(broker) as other, capture_logs() as lines:
        send_all(other, [("t/huge", bytes(11_000_000)), ("t/next", "small")])
        asyncio.run(scenario(broker))
    assert [line["event"] for line in lines] == ["broker_connected"]
