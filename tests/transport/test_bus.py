import asyncio

import pytest

from regfleet.demo.broker import free_port
from regfleet.errors import InputError
from regfleet.transport import Broker, MqttBus
from regfleet.transport.connection import Connection
from tests.support.brokers import BROKERS
from tests.support.peer import peer
from tests.transport.support import until


@pytest.mark.parametrize("kind", BROKERS)
def test_after_an_outage_state_and_subscriptions_return_but_old_messages_do_not(kind):
    port, heard = free_port(), []
    bus = MqttBus(Broker("127.0.0.1", port), "t/status")

    async def scenario():
        async with bus.open({"t/in": 0}, heard.append):
            with BROKERS[kind](port):
                await bus.wait_connected()
                bus.publish("t/state", b"kept", retain=True)
            await until(lambda: not bus.connected)
            bus.publish("t/out", b"stale")
            with BROKERS[kind](port) as broker, peer(broker, "t/#") as other:
                await bus.wait_connected()
                bus.publish("t/out", b"fresh")
                other.send("t/in", "hello")
                await until(lambda: heard and other.heard["t/out"] and other.heard["t/state"])
                assert other.payloads("t/out") == [b"fresh"]
                assert other.payloads("t/state")[-1] == b"kept"
                assert [message.payload for message in heard] == [b"hello"]

    asyncio.run(scenario())


def test_the_newest_of_a_burst_wins(broker):
    async def scenario():
        with peer(broker, "t/out") as other:
            async with MqttBus(broker).open() as bus:
                await bus.wait_connected()
                for count in range(10_000):
                    bus.publish("t/out", b"%d" % count)
            assert await until(lambda: other.payloads("t/out")) == [b"9999"]

    asyncio.run(scenario())


def test_presence_outlives_a_late_will_and_ends_offline(broker):
    async def scenario():
        with peer(broker, "t/status") as other:
            async with MqttBus(broker, "t/status").open():
                await until(lambda: other.heard["t/status"])
                other.send("t/status", "offline", qos=1, retain=True)
                await until(lambda: len(other.heard["t/status"]) == 3)
            await until(lambda: len(other.heard["t/status"]) == 4)
            assert other.payloads("t/status") == [b"online", b"offline", b"online", b"offline"]

    asyncio.run(scenario())


def test_a_failing_handler_costs_one_message(broker):
    heard = []

    async def scenario():
        with peer(broker) as other:
            bus = MqttBus(broker)
            async with bus.open({"t/in": 0}, lambda message: heard.append(int(message.payload))):
                await bus.wait_connected()
                other.send("t/in", "not a number")
                other.send("t/in", "7")
                assert await until(lambda: heard) == [7]

    asyncio.run(scenario())


def test_a_muted_bus_drops_what_is_fleeting_and_keeps_what_is_state(broker):
    asked, allowed = [], []

    def may_send():
        asked.append(True)
        return bool(allowed)

    async def scenario():
        with peer(broker, "t/#") as other:
            async with MqttBus(broker, "t/status", may_send).open() as bus:
                await bus.wait_connected()
                bus.publish("t/out", b"stale")
                await until(lambda: len(asked) > 3)
                allowed.append(True)
                await until(lambda: other.heard["t/status"])
                bus.publish("t/next", b"fresh")
                await until(lambda: other.heard["t/next"])
                allowed.clear()
            other.send("t/status", "marker", qos=1)
            await until(lambda: other.payloads("t/status")[-1] == b"marker")
            assert other.payloads("t/status") == [b"online", b"marker"]  # no goodbye, and no will
            assert other.payloads("t/out") == []

    asyncio.run(scenario())


def test_a_cluster_is_asked_again_for_retained_messages_which_count_once(broker, monkeypatch):
    heard, asked, subscribe = [], [], Connection.subscribe

    async def forgetful(connection, filters):
        if asked:
            await subscribe(connection, filters)
        asked.append(True)
        return True

    async def scenario():
        with peer(broker) as other:
            other.send("t/state", "kept", qos=1, retain=True).wait_for_publish()
            async with MqttBus(Broker.parse([str(broker)] * 2)).open({"t/#": 1}, heard.append):
                await until(lambda: len(asked) == 4)
                other.send("t/state", "newer", qos=1, retain=True)
                await until(lambda: heard and heard[-1].payload == b"newer")
        assert [message.payload for message in heard] == [b"kept", b"newer"]

    monkeypatch.setattr("regfleet.transport.bus.RECAP_S", (0, 0, 0, 600))
    monkeypatch.setattr(Connection, "subscribe", forgetful)
    asyncio.run(scenario())


def test_what_is_forgotten_is_sent_neither_now_nor_on_the_next_connection():
    port = free_port()
    bus = MqttBus(Broker("127.0.0.1", port))

    async def topics_kept_by_a_new_broker(last):
        await until(lambda: not bus.connected)
        with BROKERS["mosquitto"](port) as broker, peer(broker, "t/#") as other:
            await bus.wait_connected()
            bus.publish(last, b"x", retain=True)
            await until(lambda: other.heard[last])
            return set(other.heard)

    async def scenario():
        async with bus.open():
            for topic in ("t/unsent", "t/sent"):
                bus.publish(topic, b"x", retain=True)
            bus.forget("t/unsent")
            bus.forget("t/unknown")
            assert await topics_kept_by_a_new_broker("t/1") == {"t/sent", "t/1"}
            bus.forget("t/sent")
            assert await topics_kept_by_a_new_broker("t/2") == {"t/1", "t/2"}

    asyncio.run(scenario())


def test_a_list_of_brokers():
    both = Broker.parse("mqtt://a, mqtt://[::1]:1884")
    assert both.nodes == [Broker("a", 1883), Broker("::1", 1884)]
    assert Broker.parse(["mqtt://a", "mqtt://[::1]:1884"]) == Broker.parse(str(both)) == both
    for urls, cause in [([], "HOST:PORT"), ("mqtt://a,", "HOST"), ("mqtts://a,mqtt://b", "mixes")]:
        with pytest.raises(InputError, match=cause):
            Broker.parse(urls)


def test_broker_urls():
    assert Broker.parse("mqtt://localhost") == Broker("localhost", 1883)
    assert Broker.parse("mqtts://localhost") == Broker("localhost", 8883, tls=True)
    assert str(Broker.parse("mqtt://[::1]:1884")) == "mqtt://[::1]:1884"
    for url in ["localhost:1883", "http://localhost", "mqtt://localhost:port", "mqtt://"]:
        with pytest.raises(InputError, match="mqtt://HOST:PORT"):
            Broker.parse(url)
    with pytest.raises(InputError) as refusal:
        Broker.parse("mqtt://me:hunter2@localhost")
    assert "hunter2" not in str(refusal.value)
