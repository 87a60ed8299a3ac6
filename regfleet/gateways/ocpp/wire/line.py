"""Calls over one websocket, of which OCPP allows one to be open at a time."""

import asyncio
import contextlib
from collections.abc import Callable, Coroutine
from typing import Protocol, TypeVar

from websockets.exceptions import ConnectionClosed

from regfleet.gateways.ocpp.wire.frames import Answer, Call

T = TypeVar("T")
Hearer = Callable[[Answer], None]


class Socket(Protocol):
    async def recv(self) -> str | bytes: ...

    async def send(self, message: str, /) -> None: ...

    async def close(self) -> None: ...


class Line:
    def __init__(self, socket: Socket) -> None:
        self._socket = socket
        self.turn = asyncio.Lock()  # fair, so that neither caller can starve the other
        self.closed = False
        self._open: tuple[Call, asyncio.Future[Answer | None], Hearer | None] | None = None
        self._started: asyncio.Task[object] | None = None  # the loop alone would not keep it

    async def exchange(
        self, call: Call, patience_s: float, hearer: Hearer | None = None, *, send_s: float = 0
    ) -> Answer | None:
        """For whoever has the turn. `hearer` gets the answer before any later frame is read.

        With `send_s`, sending may take that long, and the patience begins after it.
        """
        if self.closed:
            return None
        answer: asyncio.Future[Answer | None] = asyncio.get_running_loop().create_future()
        self._open = call, answer, hearer
        try:
            async with asyncio.timeout(send_s or patience_s) as deadline:
                await self._socket.send(call.text)
                if send_s:
                    deadline.reschedule(asyncio.get_running_loop().time() + patience_s)
                return await answer
        except ConnectionClosed:
            self.closed = True
            return None
        except TimeoutError:
            return None
        finally:
            self._open = None

    async def start(self, work: Callable[[], Coroutine[None, None, T]]) -> asyncio.Task[T]:
        """Wait for the turn, which `work` then keeps even if the caller stops waiting."""
        await self.turn.acquire()
        self._started = task = asyncio.create_task(work())
        task.add_done_callback(lambda _: self.turn.release())
        return task

    async def reply(self, call: Call, answer: Answer) -> None:
        with contextlib.suppress(ConnectionClosed):
            await self._socket.send(answer.to(call))

    def hear(self, answer: Answer) -> None:
        if self._open and self._open[0].id == answer.id and not self._open[1].done():
            _, future, hearer = self._open
            if hearer:
                hearer(answer)
            future.set_result(answer)

    def close(self) -> None:
        self.closed = True
        if self._open and not self._open[1].done():
            self._open[1].set_result(None)
