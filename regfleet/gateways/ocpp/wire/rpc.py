"""Calls and answers over a socket. Ours must fit the published schemas; a station's need not."""

import asyncio
import json
import time
import uuid
from collections.abc import Callable, Mapping
from decimal import Decimal
from typing import Any, Protocol

import msgspec
import structlog
from ocpp.messages import get_validator
from websockets.exceptions import ConnectionClosed

from regfleet.gateways.adapter import DeviceError
from regfleet.gateways.ocpp.wire.fields import FieldError, Payload, record, text
from regfleet.readers.tables.text import quoted

CALL, RESULT, ERROR = 2, 3, 4
ANSWER_S = 8.0
_SEND_S = 60.0  # behind a proxy, a call may first have to wait for billing's
_ONE_WAY = (5, 6)  # the frames of 2.1 that take no answer
_MAX_COMPLAINTS = 50  # on one connection

_encode = json.JSONEncoder(separators=(",", ":")).encode

Handler = Callable[[Payload], Payload]

log = structlog.get_logger()


class Socket(Protocol):
    async def recv(self) -> str | bytes: ...

    async def send(self, message: str, /) -> None: ...

    async def close(self) -> None: ...


class RefusedError(DeviceError):
    """The call will not do as it is, though another form of it may."""


class Rpc:
    def __init__(
        self, socket: Socket, identity: str, version: str, on_frame: Callable[[], None]
    ) -> None:
        self._socket, self._identity, self._version = socket, identity, version
        self.heard, self._on_frame = time.time(), on_frame
        self.called = asyncio.Event()  # the station has made a call, and has our answer
        self._turn = asyncio.Lock()  # OCPP allows one open call
        self._open: dict[str, asyncio.Future[list[Any]]] = {}
        self._complaints: set[tuple[str, ...]] = set()
        self._closed = False

    async def serve(self, handlers: Mapping[str, Handler]) -> None:
        """Answer the station until the socket raises."""
        try:
            while True:
                frame = await self._socket.recv()
                self.heard = time.time()
                self._on_frame()
                if answer := self._receive(frame, handlers):
                    await self._socket.send(_encode(answer))
                    self.called.set()
        finally:
            self._closed = True
            for waiting in self._open.values():
                if not waiting.done():
                    waiting.set_result([])

    async def call(self, action: str, payload: Payload) -> Payload:
        # As floats, multiples of 0.1 would fail the check.
        schema = get_validator(CALL, action, self._version, Decimal)
        if fault := next(schema.iter_errors(payload), None):
            raise RefusedError(f"{action} would break the schema at {fault.json_path}")
        async with self._turn:
            answer = [] if self._closed else await self._exchange(action, payload)
        if not answer:
            raise DeviceError(f"the station left before it answered {action}")
        if answer[0] == ERROR:
            raise RefusedError(f"the station answered {quoted(text(answer[2]))} to {action}")
        return record(answer[2])

    def complain(self, event: str, **details: str) -> None:
        """Log a thing once, since a station repeats itself."""
        complaint = (event, *details.values())
        if complaint not in self._complaints and len(self._complaints) < _MAX_COMPLAINTS:
            self._complaints.add(complaint)
            log.warning(event, station=self._identity, **details)

    async def _exchange(self, action: str, payload: Payload) -> list[Any]:
        id_ = str(uuid.uuid4())
        waiting: asyncio.Future[list[Any]] = asyncio.get_running_loop().create_future()
        self._open[id_] = waiting
        try:
            async with asyncio.timeout(_SEND_S):
                await self._socket.send(_encode([CALL, id_, action, payload]))
            async with asyncio.timeout(ANSWER_S):
                return await waiting
        except TimeoutError:
            raise DeviceError(f"the station did not answer {action}") from None
        except ConnectionClosed:
            return []
        finally:
            del self._open[id_]

    def _receive(self, frame: str | bytes, handlers: Mapping[str, Handler]) -> list[Any] | None:
        try:
            message = _decode(frame)
        except (ValueError, RecursionError):
            message = None
        match message:
            case [2, str() | int() as id_, str(action), *rest]:
                return self._answer(id_, action, record(rest), handlers)
            case [3 | 4 as kind, str(id_), *rest]:
                if (waiting := self._open.get(id_)) and not waiting.done():
                    waiting.set_result([kind, id_, rest[0] if rest else None])
            case [kind, *_] if kind in _ONE_WAY:
                pass
            case _:
                self.complain("message_refused", cause="it is not an OCPP frame")
        return None

    def _answer(
        self, id_: str | int, action: str, payload: Payload, handlers: Mapping[str, Handler]
    ) -> list[Any]:
        if action not in handlers:
            self.complain("message_refused", action=quoted(action), cause="not implemented")
            return [ERROR, id_, "NotImplemented", "", {}]
        try:
            return [RESULT, id_, handlers[action](payload)]
        except FieldError as error:
            cause = "missing or unreadable"
            self.complain("message_refused", action=action, field=str(error), cause=cause)
            return [ERROR, id_, "PropertyConstraintViolation", f"{error} is {cause}", {}]


def _decode(frame: str | bytes) -> Any:
    try:
        return msgspec.json.decode(frame)
    except ValueError:  # some send NaN, or a bare newline in a string
        return json.loads(frame, strict=False)
