"""What the daemon holds for one gateway."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from itertools import compress
from math import inf
from typing import Any, NamedTuple

import numpy as np

from regfleet.daemon.following.deltas import Echoes
from regfleet.daemon.following.memory import Remembered
from regfleet.daemon.following.rates import Allowance
from regfleet.daemon.following.readings.stamps import Stamps
from regfleet.models.arrays import Floats
from regfleet.models.fleet.devices import Devices, Labels
from regfleet.models.fleet.drivers.stays import driver_number
from regfleet.protocol import MAX_GATEWAY_DEVICES, DeviceList, Id, IdIndex, Refusal, Telemetry

MAX_HELD_READINGS = 4 * MAX_GATEWAY_DEVICES
NO_DEVICES = Devices.of([])


class Report(NamedTuple):
    received: float
    telemetry: Telemetry


class Listing(NamedTuple):
    """A list, with each refused entry that can still be counted put back into it."""

    devices: DeviceList
    refused: set[Id]
    cause: str | None

    @classmethod
    def of(cls, devices: DeviceList, refusals: list[Refusal]) -> "Listing":
        if not refusals:
            return cls(devices, set(), None)
        entries = {device.id: device for device in devices.devices}
        for refusal in refusals:
            if refusal.readable:
                entries.setdefault(refusal.readable.id, refusal.readable)
        devices.devices = list(entries.values())
        cause = f"{len(refusals)} of its entries are refused; {refusals[0].cause}"
        return cls(devices, {r.id for r in refusals if r.id is not None}, cause)


def compact(table: Devices) -> Devices:
    """Most columns of most lists are empty. They share one array, which cannot be written to."""
    columns = vars(table)
    empty = np.isnan(np.array(list(columns.values()))).all(axis=1) & (len(table) > 0)
    blanks: dict[str, Any] = dict.fromkeys(compress(columns, empty), _blank(len(table)))
    return replace(table, **blanks)


def joined(tables: Sequence[Devices]) -> Devices:
    """A column that is empty in every `compact` table stays so."""
    count, filled = sum(map(len, tables)), [vars(table) for table in tables if len(table)]

    def column(name: str) -> Any:
        parts = [columns[name] for columns in filled]
        return np.concatenate(parts) if any(part.strides[0] for part in parts) else _blank(count)

    return Devices(*map(column, vars(NO_DEVICES))) if count else NO_DEVICES


@lru_cache(maxsize=MAX_GATEWAY_DEVICES)
def _blank(count: int) -> Floats:
    return np.broadcast_to(np.nan, count)


@dataclass(eq=False, slots=True)
class Gateway:
    name: str
    first_site: int
    ids: list[Id] = field(default_factory=list)
    released: tuple[Id, ...] = ()  # refused, and with no row; if never named, they would hold on
    index: IdIndex = field(default_factory=lambda: IdIndex([]))
    keys: dict[tuple[Id, float | None], int] = field(default_factory=dict)  # by id and arrival
    refused_keys: tuple[int, ...] = ()
    table: Devices = NO_DEVICES
    rated_kw: float = 0.0
    labels: Labels = field(default_factory=lambda: np.empty(0, dtype=object))
    started: float | None = None  # as its list says
    echoes: Echoes = field(default_factory=Echoes)
    first_row: int = 0  # in the aggregator's table
    joined: bool = False  # that table holds its newest list
    listed: float = 0.0  # when it first had devices
    relisted: float = -inf  # when its newest list came
    waiting: Listing | None = None  # a newer list, which came while the table was frozen
    unlisted_since: float = inf  # when it first reported a device that its list lacks
    reported: bool = False
    held: dict[bytes, Report] = field(default_factory=dict)  # the newest for each list of ids
    held_count: int = 0
    stamps: Stamps = field(default_factory=Stamps)
    departure: Floats = field(default_factory=lambda: np.empty(0))  # as listed
    ahead_s: float = 0.0  # by which the departures in `table` have been brought forward
    stale: tuple[float, float] = (-inf, 0.0)  # when a reading was last too old, and its age
    lists: Allowance = field(default_factory=Allowance)
    readings: Allowance = field(default_factory=Allowance)

    def remembered(self, away_since: float = inf) -> Remembered:
        return Remembered(away_since, self.rated_kw, self.stamps.known_s)

    def allow_for_clock(self) -> None:
        """Departures may be by a clock that is ahead, and too early is the safe side.

        One that comes before its arrival cannot be by the same clock as that.
        """
        self.ahead_s = self.stamps.ahead_s
        shift_s = self.ahead_s * ~(self.departure <= self.table.arrival)
        self.table = replace(self.table, departure=self.departure - shift_s)

    def driver_numbers(self, listing: DeviceList) -> Floats:
        """A charger stands for a driver who is not named."""
        labelled = zip(listing.devices, self.labels.tolist(), strict=True)
        names = [label if device.driver is None else device.driver for device, label in labelled]
        return np.array([driver_number(str(name)) for name in names], dtype=float)

    def hold(self, report: Report) -> None:
        def drop(ids: bytes) -> None:
            self.held_count -= len(self.held.pop(ids).telemetry.power_kw)

        ids = bytes(report.telemetry.ids)
        if ids in self.held:
            drop(ids)
        self.held[ids] = report
        self.held_count += len(report.telemetry.power_kw)
        while self.held_count > MAX_HELD_READINGS:
            drop(next(iter(self.held)))
