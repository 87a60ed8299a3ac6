"""The OCPP row's baseline: `websockets` alone, with the gateway's settings and ready-made frames.

It answers each meter value, and sends the calls that the gateway sent, in the same bursts. It
decodes, checks and decides nothing.
"""

import asyncio
import contextlib
import itertools
import pickle
import sys
import time
from pathlib import Path

from websockets.asyncio.server import ServerConnection, serve
from websockets.exceptions import ConnectionClosed


async def move(port: int, count: int, burst_s: float, bursts: list[list[tuple[str, str]]]) -> None:
    sockets: dict[str, ServerConnection] = {}
    everyone = asyncio.Event()

    async def answer(socket: ServerConnection) -> None:
        sockets[socket.request.path[1:]] = socket
        if len(sockets) == count:
            everyone.set()
        with contextlib.suppress(ConnectionClosed):
            while True:
                frame = await socket.recv()
                if frame[1] == "2":
                    await socket.send(f"[3{frame[2 : frame.index(',', 3)]},{{}}]")

    async with serve(answer, "127.0.0.1", port, subprotocols=["ocpp1.6"], ping_timeout=None):
        await everyone.wait()
        began = time.monotonic()
        for number, burst in enumerate(itertools.cycle(bursts)):
            await asyncio.sleep(began + number * burst_s - time.monotonic())
            for identity, frame in burst:
                with contextlib.suppress(ConnectionClosed):
                    await sockets[identity].send(frame)


if __name__ == "__main__":
    asyncio.run(move(*pickle.loads(Path(sys.argv[1]).read_bytes())))
