"""What is known of each stay, kept through a restart of the daemon or of its gateway."""

import struct
import zlib
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import msgspec
import numpy as np

from regfleet.models.arrays import DAY_S, Floats, Ints
from regfleet.models.fleet.devices import Devices, Labels

LEFT_S = 900.0  # for which a device that was seen to go is remembered, in case it comes back
# A vehicle with neither arrival nor departure may be another one by then, and would be starved.
NAMELESS_S = 120.0
_PURGE_EVERY_S = 60.0
_NO_BYTES, _BYTES = msgspec.msgpack.encode(b""), struct.Struct(">cI")  # the head of any others

_StayId = tuple[str, float]  # the label, and the arrival or else the departure or else 0


class Remembered(NamedTuple):
    """A gateway."""

    away_since: float
    rated_kw: float
    clock_offset_s: float | None


class _Kept(NamedTuple):
    until: float
    values: bytes


class _Packed(msgspec.Struct):
    names: list[str]
    labels: list[str]
    gateways: dict[str, Remembered]
    table: bytes  # a row for each label: its time, until when it is kept, and the named columns


class StayMemory:
    """Holds the stays that are not listed at present. `columns` gives the fleet's own."""

    def __init__(self, columns: Callable[[], Mapping[str, np.ndarray]], most: int) -> None:
        self._columns, self._most = columns, most
        self._names = list(columns())
        self._kept: dict[_StayId, _Kept] = {}
        self._purged_at = 0.0

    def keep(self, now: float, devices: Devices, labels: Labels, rows: Ints, left: bool) -> None:
        """For devices that go from the table: those that `left`, or those lost from sight."""
        table = self._table(now, devices, rows)
        if left:
            table[:, 1] = np.minimum(table[:, 1], now + LEFT_S)
        self._add(labels[rows].tolist(), table)
        if abs(now - self._purged_at) >= _PURGE_EVERY_S or len(self._kept) > 2 * self._most:
            newest = [item for item in self._kept.items() if item[1].until > now][-self._most :]
            self._kept, self._purged_at = dict(newest), now

    def resume(self, now: float, devices: Devices, labels: Labels, rows: Ints) -> bool:
        """For devices that join the table. True if any was known."""
        if not self._kept:
            return False
        stays = zip(labels[rows].tolist(), _times(devices)[rows].tolist(), strict=True)
        found = zip(rows.tolist(), (self._kept.pop(stay, None) for stay in stays), strict=True)
        known = {row: kept.values for row, kept in found if kept and kept.until > now}
        table = np.frombuffer(b"".join(known.values())).reshape(len(known), len(self._names))
        for column, values in zip(self._columns().values(), table.T, strict=True):
            column[list(known)] = values
        return bool(known)

    def snapshot(
        self, now: float, devices: Devices, labels: Labels, gateways: dict[str, Remembered]
    ) -> Callable[[], bytes]:
        """A copy of every stay, which another thread can pack."""
        present, absent = self._table(now, devices, slice(None)), dict(self._kept)

        def pieces() -> Iterator[bytes | memoryview]:
            """A `_Packed` in MessagePack. Encoding the table with it would copy that twice more."""
            every = [*labels.tolist(), *(label for label, _ in absent)]
            head = msgspec.msgpack.encode(_Packed(self._names, every, gateways, b""))
            yield head.removesuffix(_NO_BYTES)
            yield _BYTES.pack(b"\xc6", len(every) * present.shape[1] * present.itemsize)
            yield present.data
            for (_, ts), kept in absent.items():
                yield np.array([ts, kept.until]).tobytes() + kept.values

        def pack() -> bytes:
            deflater = zlib.compressobj(1)
            return b"".join([*map(deflater.compress, pieces()), deflater.flush()])

        return pack

    def load(self, dumped: bytes) -> dict[str, Remembered]:
        packed = msgspec.msgpack.decode(zlib.decompress(dumped), type=_Packed)
        table = np.frombuffer(packed.table).reshape(len(packed.labels), 2 + len(packed.names))
        self._add(
            packed.labels, table[:, [0, 1, *(2 + packed.names.index(n) for n in self._names)]]
        )
        return packed.gateways

    def _table(self, now: float, devices: Devices, rows: Ints | slice) -> Floats:
        times = _times(devices)[rows]
        until = now + np.where((times == 0) & devices.is_vehicle[rows], NAMELESS_S, DAY_S)
        return np.column_stack([times, until, *(c[rows] for c in self._columns().values())])

    def _add(self, labels: list[str], table: Floats) -> None:
        values = np.ascontiguousarray(table[:, 2:])
        for label, (ts, until), row in zip(labels, table[:, :2].tolist(), values, strict=True):
            self._kept[label, ts] = _Kept(until, row.tobytes())


def _times(devices: Devices) -> Floats:
    return np.nan_to_num(np.where(np.isnan(devices.arrival), devices.departure, devices.arrival))
