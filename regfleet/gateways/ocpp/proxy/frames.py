"""OCPP-J frames. Payloads stay as they came, since they are passed on rather than understood."""

import json
from typing import Any, NamedTuple

from regfleet.gateways.ocpp.wire.fields import Payload, record

V16 = "ocpp1.6"
_CALL, _RESULT, _ERROR = 2, 3, 4
_PASSING_ERRORS = ("InternalError", "GenericError", "SecurityError")


class Call(NamedTuple):
    id: str
    action: str
    payload: Payload

    @property
    def text(self) -> str:
        return encode([_CALL, *self])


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


def encode(value: object) -> str:
    return json.dumps(value, separators=(",", ":"))


def parse(text: str | bytes) -> Call | Answer | None:
    try:
        frame = json.loads(text, strict=False)  # whatever our own connection would answer
    except (ValueError, RecursionError):
        return None
    match frame:
        case [2, id_, str(action), *rest]:
            return Call(id_, action, record(rest))
        case [3, id_, *rest]:
            return Answer(record(rest), id=id_)
        case [4, id_, str(error), *rest]:
            return Answer(record(rest[1:]), error, str(rest[0]) if rest else "", id_)
    return None


def dig(value: Any, *keys: str) -> Any:
    """None where anything on the way is missing."""
    for key in keys:
        value = value.get(key) if isinstance(value, dict) else None
    return value
