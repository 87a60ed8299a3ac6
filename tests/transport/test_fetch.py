import asyncio

import pytest
from paho.mqtt.client import Client

from regfleet.transport import Broker, Message, MqttBus
from regfleet.transport.connection import Connection
from regfleet.transport.fetcher import Fetcher
from tests.support.peer import peer
from tests.transport.support import mosquitto_with, send_all, until


def test_what_a_small_queue_dropped_can_be_fetched():
    topics, heard = [f"t/{n}/list" for n in range(2000)], set()

    async def scenario(broker):
        async with MqttBus(broker).open({"t/+/list": 1}, heard.add) as bus:
            await until(lambda: len(heard) >= 100)
            for topic in topics:
                bus.fetch(topic)
            await until(lambda: len(heard) == len(topics))

    with (
        mosquitto_with("allow_anonymous true", "max_queued_messages 100") as broker,
        peer(broker) as other,
    ):
        send_all(other, [(topic, "kept") for topic in topics])
        asyncio.run(scenario(broker))
    assert heard == {Message(topic, b"kept", True) for topic in topics}


def test_no_packet_names_more_than_one_filter(broker, monkeypatch):
    topics, heard, sizes = [f"t/{n}" for n in range(20)], [], set()

    def counted(send):
        def counting(client, dup, filters, *more):
            sizes.add(len(filters))
            return send(client, dup, filters, *more)

        return counting

    async def scenario():
        async with MqttBus(broker).open({"t/+": 0, "u": 0}, heard.append) as bus:
            await until(lambda: len(heard) == 20)
            for topic in topics:
                bus.fetch(topic)
            await until(lambda: len(heard) == 40)

    with peer(broker) as other:
        send_all(other, [(topic, "kept") for topic in topics])
        for name in ("_send_subscribe", "_send_unsubscribe"):
            monkeypatch.setattr(Client, name, counted(getattr(Client, name)))
        asyncio.run(scenario())
    assert sizes == {1}


@pytest.mark.parametrize("nodes", [1, 2])
def test_a_topic_is_fetched_once_and_its_subscription_is_as_before(broker, nodes, monkeypatch):
    heard = []

    async def scenario(other):
        bus = MqttBus(Broker.parse([str(broker)] * nodes), session="regfleet-a")
        async with bus.open({"t/+": 1}, heard.append):
            await until(lambda: len(heard) == 2)
            heard.clear()
            for topic in ("t/#", "", "t/a", "t/a", "t/none", "uncovered", "t/one-too-many"):
                bus.fetch(topic)
            await until(lambda: heard)
            send_all(other, [("t/a", "live"), ("t/a", "last")])
            await until(lambda: heard[-1].payload == b"last")

    monkeypatch.setattr("regfleet.transport.fetcher.MAX_WAITING_TOPICS", 3)
    with peer(broker) as other:
        send_all(other, [(topic, "kept") for topic in ("t/a", "uncovered", "t/one-too-many")])
        asyncio.run(scenario(other))
    assert heard == [
        Message("t/a", b"kept", True),
        Message("t/a", b"live"),
        Message("t/a", b"last"),
    ]


def test_a_fetch_outlives_its_connection_and_never_follows_a_newer_message(broker, monkeypatch):
    heard, tries, subscribe = [], [], Connection.subscribe

    async def scenario(other):
        async def troubled(connection, filters):
            tries.append(True)
            if len(tries) == 1:
                connection._client._client.socket().shutdown(2)
            else:
                other.send("t/a", "newer")
                await until(lambda: heard)
            return await subscribe(connection, filters)

        async with MqttBus(broker).open({"t/+": 0}, heard.append) as bus:
            await until(lambda: len(heard) == 2 and bus.connected)
            heard.clear()
            monkeypatch.setattr(Connection, "subscribe", troubled)
            bus.fetch("t/a")
            bus.fetch("t/b")
            await until(lambda: len(heard) >= 2)

    monkeypatch.setattr("regfleet.transport.fetcher.RETRY_S", 0.01)
    with peer(broker) as other:
        send_all(other, [("t/a", "kept"), ("t/b", "kept")])
        asyncio.run(scenario(other))
    assert heard == [Message("t/a", b"newer"), Message("t/b", b"kept", True)]


def test_what_came_while_it_waited_is_not_fetched(broker):
    heard = []

    async def scenario():
        fetcher = Fetcher(heard.append)
        fetcher.ask("t/a")
        fetcher.ask("t/b")
        fetcher.overtaken("t/a")
        fetching = asyncio.create_task(fetcher.keep_fetching(broker, ["t/+"]))
        await until(lambda: Message("t/b", b"kept", True) in heard)
        fetching.cancel()

    with peer(broker) as other:
        send_all(other, [("t/a", "kept"), ("t/b", "kept")])
        asyncio.run(scenario())
    assert len(heard) == 1
