"""A charger's websocket, shared between our own connection and the proxy."""

import asyncio
import contextlib
import uuid
from collections.abc import Awaitable, Callable

from regfleet.gateways.ocpp.proxy.configuration import Configuration
from regfleet.gateways.ocpp.wire.fields import Payload, whole
from regfleet.gateways.ocpp.wire.frames import Answer, Call, parse
from regfleet.gateways.ocpp.wire.line import Line, Socket
from regfleet.gateways.ocpp.wire.rpc import ANSWER_S

BILLING_CALL_S = 20.0  # for which one may hold the line, leaving time to renew a limit
OWN_ANSWER_S = 5.0
_BACKLOG = 64
_BILLINGS = "b-"  # marks the ids of calls that our own connection did not make
# Until it has these answers, a charger would refuse a call, or not know the transaction in it.
_ANSWERED_FIRST = ("BootNotification", "StartTransaction")
_POWER = ("NotifyEVChargingNeeds", "NotifyEVChargingSchedule", "PullDynamicScheduleUpdate")


class Tap:
    """Our own connection uses it as it would the websocket, and sees every call of the charger's.

    `relay` turns its answer to a call into the one that the charger gets.
    """

    def __init__(
        self,
        socket: Socket,
        protocol: str,
        configuration: Configuration,
        relay: Callable[["Tap", Call, Answer], Awaitable[Answer]],
    ) -> None:
        self.protocol, self.line = protocol, Line(socket)
        self._socket, self._configuration, self._relay = socket, configuration, relay
        self._inbox: asyncio.Queue[str | bytes | Exception] = asyncio.Queue(_BACKLOG)
        self._calls: asyncio.Queue[tuple[Call, asyncio.Future[Answer]]] = asyncio.Queue(_BACKLOG)
        self._unanswered: list[tuple[Call, asyncio.Future[Answer]]] = []
        self._callable = asyncio.Event()
        self._callable.set()
        self._own_requests: set[int | None] = set()  # whose reports billing did not ask for

    async def recv(self) -> str | bytes:
        frame = await self._inbox.get()
        if isinstance(frame, Exception):
            self._inbox.put_nowait(frame)
            raise frame
        return frame

    async def send(self, message: str, /) -> None:
        """A call returns once it has the line, so that waiting for that costs it no patience."""
        frame = parse(message)
        if isinstance(frame, Call) and not self.line.closed:
            await self._callable.wait()
            await self.line.start(lambda: self._own_call(frame))
            return
        for call, own in self._unanswered:
            if isinstance(frame, Answer) and call.id == frame.id and not own.done():
                own.set_result(frame)
                return
        await self._socket.send(message)

    async def close(self) -> None:
        await self._socket.close()

    async def ask(self, action: str, payload: Payload) -> Answer:
        """A call on billing's behalf, for whoever has the line's turn."""
        await self._callable.wait()
        self._own_requests.discard(whole(payload.get("requestId")))
        call = Call(_BILLINGS + uuid.uuid4().hex, action, payload)
        answer = await self.line.exchange(call, BILLING_CALL_S)
        return answer or Answer({}, "InternalError", "the charger did not answer")

    async def read(self) -> None:
        try:
            while True:
                text = await self._socket.recv()
                frame = parse(text)
                if isinstance(frame, Answer):
                    self.line.hear(frame)
                    if str(frame.id).startswith(_BILLINGS):
                        continue
                elif frame and not self._concerns_only_us(frame):
                    entry = frame, asyncio.get_running_loop().create_future()
                    self._unanswered.append(entry)
                    self._review()
                    await self._calls.put(entry)
                await self._inbox.put(text)
        except Exception as error:
            await self._inbox.put(error)
        finally:
            self.line.close()
            self._callable.set()

    async def answer(self) -> None:
        """One call after another, which keeps their order."""
        while True:
            call, own = await self._calls.get()
            answer = Answer({}, "InternalError")
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(OWN_ANSWER_S):
                    answer = await own
            await self.line.reply(call, await self._relay(self, call, answer))
            self._unanswered.pop(0)
            self._review()

    async def _own_call(self, call: Call) -> None:
        if (request := whole(call.payload.get("requestId"))) is not None:
            self._own_requests.add(request)
        call = self._configuration.serving_both(call)
        await self.line.exchange(call, ANSWER_S, self._configuration.learn)

    def _concerns_only_us(self, call: Call) -> bool:
        return call.action in _POWER or whole(call.payload.get("requestId")) in self._own_requests

    def _review(self) -> None:
        held = any(call.action in _ANSWERED_FIRST for call, _ in self._unanswered)
        if held and not self.line.closed:
            self._callable.clear()
        else:
            self._callable.set()
