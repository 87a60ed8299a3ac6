"""The live row's baseline: aiomqtt alone, answering each signal with payloads that are ready-made.

Like the daemon, it takes the signal on a connection of its own, and all lists and telemetry on the
one that it publishes on. It decodes, decides and encodes nothing.
"""

import asyncio
import itertools
import pickle
import socket
import sys
from pathlib import Path

import aiomqtt

NO_DELAY = [(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)]


async def discard(client: aiomqtt.Client) -> None:
    async for _ in client.messages:
        pass


async def answer(port: int, ticks: list[dict[str, bytes]]) -> None:
    async with (
        aiomqtt.Client("127.0.0.1", port, socket_options=NO_DELAY) as signals,
        aiomqtt.Client("127.0.0.1", port, socket_options=NO_DELAY) as gateways,
        asyncio.TaskGroup() as group,
    ):
        await gateways.subscribe([("regfleet/gw/+/devices", 1), ("regfleet/gw/+/telemetry", 0)])
        await signals.subscribe("regfleet/signal")
        group.create_task(discard(gateways))
        for tick in itertools.cycle(ticks):
            await anext(signals.messages)
            for topic, payload in tick.items():
                await gateways.publish(topic, payload)


if __name__ == "__main__":
    asyncio.run(answer(int(sys.argv[1]), pickle.loads(Path(sys.argv[2]).read_bytes())))
