"""A baseline: an MQTT client alone, answering each signal with payloads that are ready-made.

Like the daemon, it takes the signal on a connection of its own, and all lists and telemetry on the
one that it publishes on. It decodes, decides and encodes nothing.
"""

import asyncio
import itertools
import pickle
import socket
import sys
from pathlib import Path

HOST = "127.0.0.1"
NO_DELAY = [(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)]
SIGNAL = "regfleet/signal"
GATEWAYS = {"regfleet/gw/+/devices": 1, "regfleet/gw/+/telemetry": 0}


class Ticks:
    """A client that has stopped hearing the gateways answers nothing, so that it shows."""

    def __init__(self, ticks: list[dict[str, bytes]]) -> None:
        self._ticks, self._heard = itertools.cycle(ticks), False

    def hear(self, *_: object) -> None:
        self._heard = True

    def __next__(self) -> dict[str, bytes]:
        heard, self._heard = self._heard, False
        return next(self._ticks) if heard else {}


async def with_aiomqtt(port: int, ticks: Ticks) -> None:
    import aiomqtt

    async def discard(client: aiomqtt.Client) -> None:
        async for _ in client.messages:
            ticks.hear()

    async with (
        aiomqtt.Client(HOST, port, socket_options=NO_DELAY) as signals,
        aiomqtt.Client(HOST, port, socket_options=NO_DELAY) as gateways,
        asyncio.TaskGroup() as group,
    ):
        await gateways.subscribe(list(GATEWAYS.items()))
        await signals.subscribe(SIGNAL)
        group.create_task(discard(gateways))
        async for _ in signals.messages:
            for topic, payload in next(ticks).items():
                await gateways.publish(topic, payload)


async def with_gmqtt(port: int, ticks: Ticks) -> None:
    import gmqtt

    def answer(*_: object) -> None:
        for topic, payload in next(ticks).items():
            gateways.publish(topic, payload)

    signals, gateways = gmqtt.Client("signals"), gmqtt.Client("gateways")
    signals.on_message, gateways.on_message = answer, ticks.hear
    signals.on_connect = lambda *_: signals.subscribe(SIGNAL)
    gateways.on_connect = lambda *_: [gateways.subscribe(*pair) for pair in GATEWAYS.items()]
    for client in (gateways, signals):
        await client.connect(HOST, port, version=gmqtt.constants.MQTTv311)
    await asyncio.Future()


async def with_mqttium(port: int, ticks: Ticks) -> None:
    from mqttium.api import AsyncClient, PublishMessage

    signals, gateways = AsyncClient("signals"), AsyncClient("gateways", message_delivery="callback")
    gateways.on_message = ticks.hear
    for client, filters in ((gateways, GATEWAYS), (signals, {SIGNAL: 0})):
        await client.connect(HOST, port)
        for topic, qos in filters.items():
            await client.subscribe(topic, qos=qos)
    async for _ in signals.messages():
        if gateways.is_connected:
            await gateways.publish_many(PublishMessage(*pair) for pair in next(ticks).items())


async def with_ours(port: int, ticks: Ticks) -> None:
    from regfleet.cli.process import configure_logging
    from regfleet.transport import Broker, MqttBus

    configure_logging("error")

    def answer(_: object) -> None:
        for topic, payload in next(ticks).items():
            gateways.publish(topic, payload)

    signals, gateways = (MqttBus(Broker.parse(f"mqtt://{HOST}:{port}")) for _ in range(2))
    async with gateways.open(GATEWAYS, ticks.hear), signals.open({SIGNAL: 0}, answer):
        await asyncio.Future()


CLIENTS = {"aiomqtt": with_aiomqtt, "gmqtt": with_gmqtt, "mqttium": with_mqttium, "ours": with_ours}

if __name__ == "__main__":
    client, port, file = sys.argv[1:]
    asyncio.run(CLIENTS[client](int(port), Ticks(pickle.loads(Path(file).read_bytes()))))
