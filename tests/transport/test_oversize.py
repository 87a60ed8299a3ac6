"""These fail if paho or aiomqtt drops a private name that the transport relies on."""

import asyncio
import time
import tracemalloc

import pytest
from structlog.testing import capture_logs

from regfleet import protocol
from regfleet.transport import MAX_MESSAGE_BYTES, Broker, MqttBus
from tests.support.peer import peer
from tests.transport.support import ONE_IN_FLIGHT, mosquitto_with, send_all, until


def test_the_limit_is_that_of_the_protocol():
    assert MAX_MESSAGE_BYTES == protocol.MAX_MESSAGE_BYTES


@pytest.mark.parametrize("qos", [0, 1])
def test_a_huge_retained_message_is_cut_as_it_is_read(lenient, qos):
    heard, huge = [], bytes(range(250)) * 120_000

    async def scenario():
        # One filter: Mosquitto holds back what a second brings at QoS 0 while it is writing.
        async with MqttBus(lenient).open({"t/+": qos}, heard.append) as bus:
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


def test_a_huge_message_is_cut_in_a_sessions_backlog_and_in_a_fetch(lenient):
    heard, huge = [], bytes(30_000_000)

    async def scenario(sent):
        async with MqttBus(lenient, session="s").open({"t/+": 1}, heard.append) as bus:
            await bus.wait_connected()
            if sent:
                await until(lambda: len(heard) == 2)  # the backlog, and what is retained
                bus.fetch("t/huge")
                await until(lambda: len(heard) == 3 or bus.failure)

    asyncio.run(scenario(sent=False))
    with peer(lenient) as other:
        other.send("t/huge", huge, qos=2, retain=True).wait_for_publish()
    tracemalloc.start()
    try:
        asyncio.run(scenario(sent=True))
        peak_bytes = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert [len(message.payload) for message in heard] == [MAX_MESSAGE_BYTES + 1] * 3
    assert peak_bytes < len(huge) / 2


@pytest.mark.parametrize("qos", [0, 1])
def test_sizes_around_the_limit(lenient, qos):
    heard, topic = [], "t/" + "x" * 60_000
    sizes = [MAX_MESSAGE_BYTES + extra for extra in (0, 1, 2, 5532, 5533, 5534, 5535, 5536, 5537)]

    async def scenario(other):
        async with MqttBus(lenient).open({"t/+": qos}, heard.append) as bus:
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
    with mosquitto_with(*ONE_IN_FLIGHT) as broker, peer(broker) as other, capture_logs() as lines:
        send_all(other, [("t/huge", bytes(11_000_000)), ("t/next", "small")])
        asyncio.run(scenario(broker))
    assert [line["event"] for line in lines] == ["broker_connected"]


def test_a_backlog_that_takes_longer_than_the_timeout_is_read_once(monkeypatch):
    """To connect anew would bring every retained message again, and so on for ever."""
    heard, lists = [], [(f"t/{n}/list", bytes(20_000)) for n in range(400)]

    def slowly(message):
        heard.append(message.topic)
        time.sleep(0.01)

    async def scenario(broker):
        async with MqttBus(broker).open({"t/+/list": 0, "t/asked-last": 0}, slowly) as bus:
            await until(lambda: bus.connected or bus.failure)
            assert not bus.failure

    monkeypatch.setattr("regfleet.transport.connection.TIMEOUT_S", 2)
    with mosquitto_with("allow_anonymous true") as broker, peer(broker) as other:
        send_all(other, lists)
        asyncio.run(scenario(broker))
    assert len(heard) == len(lists)
