"""What is known of each stay, kept through a restart of the daemon or of its gateway."""

import struct
import zlib
from collections.abc import Callable, Iterator
from typing import NamedTuple

import msgspec
import numpy as np

from regfleet.controllers.dispatch.fleet import Fleet
from regfleet.controllers.dispatch.slot import LASTING, Slot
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
    """Holds the stays that are not listed at present."""

    def __init__(self, fleet: Fleet, most: int) -> None:
        self._fleet, self._most = fleet, most
        self._kept: dict[_StayId, _Kept] = {}
        self._purged_at = 0.0

    def keep(self, now: float, slots: Ints, labels: Labels, *, left: bool) -> None:
        """For devices that are about to go: those that `left`, or those lost from sight."""
        table = self._table(now, slots)
        if left:
            table[:, 1] = np.minimum(table[:, 1], now + LEFT_S)
        self._add(labels.tolist(), table)
        if now - self._purged_at >= _PURGE_EVERY_S or len(self._kept) > 2 * self._most:
            newest = [item for item in self._kept.items() if item[1].until > now][-self._most :]
            self._kept, self._purged_at = dict(newest), now

    def resume(self, now: float, slots: Ints, labels: Labels) -> None:
        """For devices that have joined."""
        if not self._kept:
            return
        stays = zip(labels.tolist(), _times(self._fleet.listed, slots).tolist(), strict=True)
        found = zip(slots.tolist(), (self._kept.pop(stay, None) for stay in stays), strict=True)
        if known := {slot: kept.values for slot, kept in found if kept and kept.until > now}:
            slots, table = np.array(list(known)), np.frombuffer(b"".join(known.values()))
            for name, values in zip(LASTING, table.reshape(len(known), -1).T, strict=True):
                self._fleet.slots.rows[name][slots] = values
            self._fleet.rate(slots)

    def snapshot(
        self, now: float, labels: Labels, gateways: dict[str, Remembered]
    ) -> Callable[[], bytes]:
        """A copy of every stay, which another thread can pack."""
        slots = np.flatnonzero(self._fleet.slots.used)
        present, labels, absent = self._table(now, slots), labels[slots], dict(self._kept)

        def pieces() -> Iterator[bytes | memoryview]:
            """A `_Packed` in MessagePack. Encoding the table with it would copy that twice more."""
            every = [*labels.tolist(), *(label for label, _ in absent)]
            head = msgspec.msgpack.encode(_Packed(list(LASTING), every, gateways, b""))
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
        kept = dict(zip(packed.names, table.T[2:], strict=True))
        columns = (kept.get(n, np.full(len(table), getattr(Slot, n))) for n in LASTING)
        self._add(packed.labels, np.column_stack([table[:, :2], *columns]))
        return packed.gateways

    def _table(self, now: float, slots: Ints) -> Floats:
        """Filled column by column, since a large fleet's rows would take much memory to copy."""
        listed, table = self._fleet.listed, np.empty((len(slots), 2 + len(LASTING)))
        table[:, 0] = times = _times(listed, slots)
        nameless = (times == 0) & (listed.vehicle[slots] == 1)
        table[:, 1] = now + np.where(nameless, NAMELESS_S, DAY_S)
        for place, name in enumerate(LASTING, 2):
            table[:, place] = self._fleet.slots.rows[name][slots]
        return table

    def _add(self, labels: list[str], table: Floats) -> None:
        values = np.ascontiguousarray(table[:, 2:])
        for label, (ts, until), row in zip(labels, table[:, :2].tolist(), values, strict=True):
            self._kept[label, ts] = _Kept(until, row.tobytes())


def _times(devices: Devices, slots: Ints) -> Floats:
    arrival = devices.arrival[slots]
    return np.nan_to_num(np.where(np.isnan(arrival), devices.departure[slots], arrival))
