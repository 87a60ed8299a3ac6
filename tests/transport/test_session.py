import asyncio

from regfleet.transport import Broker, Message, MqttBus
from tests.support.peer import peer
from tests.transport.support import send_all, until


async def messages_on_return(broker, sender, payloads):
    heard = []
    async with MqttBus(broker, session="regfleet-a").open({"t/in": 1}) as bus:
        await bus.wait_connected()
    send_all(sender, [("t/in", payload) for payload in payloads])
    async with MqttBus(broker, session="regfleet-a").open({"t/in": 1}, heard.append):
        await until(lambda: any(message.retained for message in heard))
    return heard


def test_what_was_sent_meanwhile_arrives_in_order_and_before_what_is_retained(broker):
    payloads = [b"%d" % n for n in range(500)]
    with peer(broker) as other:
        heard = asyncio.run(messages_on_return(broker, other, payloads))
    assert heard == [*(Message("t/in", p) for p in payloads), Message("t/in", b"499", True)]


def test_a_cluster_keeps_no_session(broker):
    cluster = Broker.parse([str(broker)] * 2)

    async def scenario():
        async with MqttBus(cluster, may_send=lambda: False, session="regfleet-a").open() as bus:
            await until(lambda: bus.connected)
        with peer(broker) as other:
            return await messages_on_return(cluster, other, [b"1", b"2"])

    assert asyncio.run(scenario()) == [Message("t/in", b"2", True)]


def test_a_deposed_bus_leaves_the_session_to_its_successor(broker):
    leading, asked = [True], []

    def may_send():
        asked.append(True)
        return bool(leading)

    async def scenario():
        async with MqttBus(broker, may_send=may_send, session="regfleet-a").open() as old:
            await old.wait_connected()
            leading.clear()
            async with MqttBus(broker, session="regfleet-a").open() as new:
                await until(lambda: new.connected and not old.connected)
                asked.clear()
                await until(lambda: len(asked) > 5)
                assert (old.connected, new.connected, new.failure) == (False, True, None)
            leading.append(True)
            await until(lambda: old.connected)

    asyncio.run(scenario())
