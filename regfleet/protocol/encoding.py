"""What all messages share: their limits, their kinds of value, and JSON."""

import json
from typing import Annotated, Any, Literal, TypeVar

import msgspec
from msgspec import Meta

MAX_MESSAGE_BYTES = 1_048_576

Id = Annotated[str, Meta(min_length=1, max_length=128)] | int
Instant = Annotated[float, Meta(ge=0, le=1e10)]  # which refuses milliseconds
Amount = Annotated[float, Meta(ge=0, le=1e6)]
Total = Annotated[float, Meta(ge=0, le=1e9)]
Reason = Literal[
    "malformed", "oversize", "limit", "retained", "late", "future", "out_of_order",
    "bad_device", "unknown_device", "bad_reading", "rate",
]  # fmt: skip
T = TypeVar("T")

encode = msgspec.json.Encoder().encode
UNREADABLE = (ValueError, RecursionError, msgspec.DecodeError)


class MessageError(ValueError):
    """A message, or a part of one, cannot be used."""

    def __init__(self, reason: Reason, detail: str) -> None:
        super().__init__(detail)
        self.reason = reason


def decode(payload: bytes, kind: type[T]) -> T:
    check_size(payload)
    try:
        return msgspec.json.decode(payload, type=kind)
    except UNREADABLE as error:
        raise MessageError("malformed", str(error)) from None


def check_size(payload: bytes) -> None:
    if len(payload) > MAX_MESSAGE_BYTES:
        raise MessageError("oversize", f"it is over the limit of {MAX_MESSAGE_BYTES} bytes")


def parse(payload: bytes) -> Any:
    """Parse leniently: many encoders write NaN, which must not void the rest of a message."""
    check_size(payload)
    try:
        return json.loads(payload)
    except (ValueError, RecursionError) as error:
        raise MessageError("malformed", f"not JSON: {error}") from None


def convert(data: Any, kind: type[T]) -> T:
    try:
        return msgspec.convert(data, kind)
    except (ValueError, OverflowError, msgspec.ValidationError) as error:
        raise MessageError("malformed", str(error)) from None
