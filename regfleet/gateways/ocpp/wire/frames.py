"""OCPP-J frames. Payloads stay as they came, since many are passed on rather than understood."""

import json
from typing import Any, NamedTuple, cast

import msgspec

from regfleet.gateways.ocpp.wire.fields import Payload, record

V16 = "ocpp1.6"
CALL, _RESULT, _ERROR = 2, 3, 4
_PASSING_ERRORS = ("InternalError", "GenericError", "SecurityError")

encode = json.JSONEncoder(separators=(",", ":")).encode


class Call(NamedTuple):
    id: str
    action: str
    payload: Payload

    @property
    def text(self) -> str:
        return encode([CALL, *self])


class Answer(NamedTuple):
    """A result, or with `error` a refusal, whose payload is then its details."""

    payload: Payload
    error: str | None = None
    description: str = ""
    id: str = ""

    @property
    def may_pass(self) -> bool:
        """The error is the other side's state and not the message's fault."""
        return self.error in _PASSING_ERRORS

    def to(self, call: Call) -> str:
        if self.error is None:
            return encode([_RESULT, call.id, self.payload])
        return encode([_ERROR, call.id, self.error, self.description, self.payload])


def parse(text: str | bytes) -> Call | Answer | None:
    try:
        frame = _decode(text)
    except (ValueError, RecursionError):
        return None
    match frame:
        case [2, str() | int() as id_, str(action), *rest]:
            return Call(cast(str, id_), action, record(rest))  # a number is sent back as it came
        case [3, str(id_), *rest]:
            return Answer(record(rest and rest[0]), id=id_)
        case [4, str(id_), *rest]:
            error, description, *_ = (*(str(part) for part in rest[:2]), "", "")
            return Answer(record(rest[2:]), error or "GenericError", description, id_)
        case [5 | 6, *_]:  # the frames of 2.1 that take no answer, and are none
            return Answer({})
    return None


def _decode(text: str | bytes) -> Any:
    try:
        return msgspec.json.decode(text)
    except ValueError:  # some send NaN, or a bare newline in a string
        return json.loads(text, strict=False)


def dig(value: Any, *keys: str) -> Any:
    """None where anything on the way is missing."""
    for key in keys:
        value = value.get(key) if isinstance(value, dict) else None
    return value
