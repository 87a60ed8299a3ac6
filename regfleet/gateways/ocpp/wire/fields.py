"""Tolerant reading of a message's fields: the meaning is taken, whatever the JSON type."""

import math
from datetime import UTC, datetime
from typing import Any

Payload = dict[str, Any]
_SCALARS = (int, float, str)  # a union would be built again for each field


class FieldError(Exception):
    """A message is of no use without this field. It carries the name, never the value."""


def number(value: object) -> float:
    """NaN for anything but a finite number, or the text of one."""
    if isinstance(value, bool) or not isinstance(value, _SCALARS):
        return math.nan
    try:
        result = float(value)
    except (ValueError, OverflowError):
        return math.nan
    return result if abs(result) < 1e15 else math.nan


def whole(value: object) -> int | None:
    result = number(value)
    return int(result) if result.is_integer() else None


def required_whole(payload: Payload, field: str) -> int:
    if (result := whole(payload.get(field))) is None:
        raise FieldError(field)
    return result


def text(value: object) -> str:
    return str(value).strip() if isinstance(value, _SCALARS) else ""


def records(value: object) -> list[Payload]:
    """A lone object counts as a list of one."""
    items = value if isinstance(value, list) else [value]
    return [item for item in items if isinstance(item, dict)]


def record(value: object) -> Payload:
    if isinstance(value, list):
        return next(iter(records(value)), {})
    return value if isinstance(value, dict) else {}


def instant(value: object) -> float:
    """A time without a zone is in UTC."""
    try:
        moment = datetime.fromisoformat(text(value).upper())
        return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
    except (ValueError, OverflowError):
        return math.nan


def stamp(at: float) -> str:
    latest = datetime(9999, 1, 1, tzinfo=UTC).timestamp()
    return datetime.fromtimestamp(min(max(at, 0), latest), UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
