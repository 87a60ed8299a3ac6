"""Our own calls and answers. The tests hold ours to the schemas; a station's need not fit."""

import asyncio
import time
import uuid
from collections.abc import Callable, Mapping

import structlog

from regfleet.gateways.adapter import DeviceError
from regfleet.gateways.ocpp.wire.fields import FieldError, Payload
from regfleet.gateways.ocpp.wire.frames import Answer, Call, parse
from regfleet.gateways.ocpp.wire.line import Line, Socket
from regfleet.readers.tables.text import quoted

ANSWER_S = 8.0
_SEND_S = 60.0  # behind a proxy, a call may first have to wait for billing's
_MAX_COMPLAINTS = 50  # on one connection

Handler = Callable[[Payload], Payload]

log = structlog.get_logger()


class RefusedError(DeviceError):
    """The call will not do as it is, though another form of it may."""


class Rpc:
    def __init__(self, socket: Socket, identity: str, on_frame: Callable[[], None]) -> None:
        self._socket, self._identity = socket, identity
        self.heard, self._on_frame = time.time(), on_frame
        self.called = asyncio.Event()  # the station has made a call, and has our answer
        self._line = Line(socket)
        self._complaints: set[tuple[str, ...]] = set()

    async def serve(self, handlers: Mapping[str, Handler]) -> None:
        """Answer the station until the socket raises."""
        try:
            while True:
                frame = parse(await self._socket.recv())
                self.heard = time.time()
                self._on_frame()
                if isinstance(frame, Call):
                    await self._line.reply(frame, self._answer(frame, handlers))
                    self.called.set()
                elif frame is None:
                    self.complain("message_refused", cause="it is not an OCPP frame")
                else:
                    self._line.hear(frame)
        finally:
            self._line.close()

    async def call(self, action: str, payload: Payload) -> Payload:
        async with self._line.turn:
            call = Call(str(uuid.uuid4()), action, payload)
            answer = await self._line.exchange(call, ANSWER_S, send_s=_SEND_S)
        if answer is None:
            lapse = "left before it answered" if self._line.closed else "did not answer"
            raise DeviceError(f"the station {lapse} {action}")
        if answer.error:
            raise RefusedError(f"the station answered {quoted(answer.error)} to {action}")
        return answer.payload

    def complain(self, event: str, **details: str) -> None:
        """Log a thing once, since a station repeats itself."""
        complaint = (event, *details.values())
        if complaint not in self._complaints and len(self._complaints) < _MAX_COMPLAINTS:
            self._complaints.add(complaint)
            log.warning(event, station=self._identity, **details)

    def _answer(self, call: Call, handlers: Mapping[str, Handler]) -> Answer:
        if call.action not in handlers:
            self.complain("message_refused", action=quoted(call.action), cause="not implemented")
            return Answer({}, "NotImplemented")
        try:
            return Answer(handlers[call.action](call.payload))
        except FieldError as error:
            cause = "missing or unreadable"
            self.complain("message_refused", action=call.action, field=str(error), cause=cause)
            return Answer({}, "PropertyConstraintViolation", f"{error} is {cause}")
