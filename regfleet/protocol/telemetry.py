"""What passes between a gateway and the daemon every tick: readings and setpoints."""

import contextlib
import json
from collections.abc import Sequence
from typing import Any

import msgspec
import numpy as np
from msgspec import Raw

from regfleet.models.arrays import Ints
from regfleet.protocol.encoding import (
    UNREADABLE,
    Id,
    MessageError,
    check_size,
    convert,
    decode,
    encode,
    parse,
)

Column = list[float | None]


class Telemetry(msgspec.Struct, omit_defaults=True):
    ids: Raw  # left as bytes, for `IdIndex`
    power_kw: Column
    energy_kwh: Column | None = None
    delivered_kwh: Column | None = None
    ts: float | None = None
    seq: int | None = None
    meters: dict[str, float | None] | None = None  # kW by site, our devices included
    meter_amps: dict[str, list[float]] | None = None  # on each phase, negative to export


_TELEMETRY = msgspec.json.Decoder(Telemetry)


class Setpoints(msgspec.Struct, omit_defaults=True):
    epoch: int
    seq: int
    ts: float
    expires: float
    ids: Raw
    power_kw: Column
    revision: int | None = None  # of the list that they were made for


class IdIndex:
    """Turns the `ids` of a message into rows. A list seen before is not even parsed."""

    __slots__ = ("_row", "_seen", "_seen_bytes", "encoded")

    def __init__(self, ids: Sequence[Id]) -> None:
        self.encoded = Raw(encode(ids))
        self._row = {id_: row for row, id_ in enumerate(ids)}
        self._seen: dict[bytes, tuple[Ints, int]] = {}
        self._seen_bytes = 0

    def rows(self, ids: Raw) -> Ints:
        """A row for each id, and -1 for one that is not listed."""
        return self.find(ids)[0]

    def find(self, ids: Raw) -> tuple[Ints, int]:
        """The `rows`, and how many of the ids are not listed."""
        text = bytes(ids)
        if not (found := self._seen.get(text)):
            if self._seen_bytes > 8 * len(self.encoded):
                self._seen, self._seen_bytes = {}, 0
            rows = [self._row.get(id_, -1) for id_ in decode(text, list[str | int])]
            found = self._seen[text] = np.array(rows, dtype=np.int64), rows.count(-1)
            self._seen_bytes += len(text)
        return found


def decode_telemetry(payload: bytes) -> Telemetry:
    """Readings. One that is not a number becomes infinite, so that it costs only its device."""
    check_size(payload)
    try:
        return _TELEMETRY.decode(payload)
    except UNREADABLE:
        data = convert(parse(payload), dict[str, Any])

    def column(name: str) -> Column:
        cells = convert(data.get(name), list[Any])
        return [
            cell if cell is None or (type(cell) in (int, float) and abs(cell) < 1e12) else np.inf
            for cell in cells
        ]

    def sound(name: str, kind: Any) -> Any:
        """A bad meter costs only its own site."""
        found: dict[str, Any] = {}
        for item in data[name].items() if isinstance(data.get(name), dict) else ():
            with contextlib.suppress(MessageError):
                found |= convert(dict([item]), kind)
        return found

    return Telemetry(
        ids=Raw(json.dumps(convert(data.get("ids"), list[str | int]))),
        power_kw=column("power_kw"),
        energy_kwh=column("energy_kwh") if data.get("energy_kwh") else None,
        delivered_kwh=column("delivered_kwh") if data.get("delivered_kwh") else None,
        ts=data["ts"] if type(data.get("ts")) in (int, float) and abs(data["ts"]) < 1e15 else None,
        seq=data["seq"] if type(data.get("seq")) is int else None,
        meters=sound("meters", dict[str, float | None]),
        meter_amps=sound("meter_amps", dict[str, list[float]]),
    )
