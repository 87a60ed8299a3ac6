"""How drivers have fared over the last day and week."""

import heapq
from collections import OrderedDict, defaultdict
from typing import NamedTuple

import msgspec
import numpy as np

from regfleet.models.arrays import DAY_S, Floats
from regfleet.models.fleet.devices import Labels
from regfleet.models.fleet.drivers.stays import SHORT_KWH, FinishedStays

WEEK_S = 7 * DAY_S
SLOT_S = 600.0  # stays are added up by slot, so a period can reach this much further back
MAX_LISTED = 50
MAX_REMEMBERED = 100_000  # single stays, of the last day


class Served(msgspec.Struct, frozen=True):
    """The stays that ended in a period. What a vehicle lacked is not measured, only estimated."""

    stays: int
    left_short: int
    estimated_undelivered_kwh: float
    estimated_undelivered_share: float | None  # None while nothing was needed


class ShortStay(msgspec.Struct, frozen=True):
    gateway: str
    id: str
    departure: float
    estimated_undelivered_kwh: float


class DriversStatus(msgspec.Struct, frozen=True):
    risk: float
    day: Served
    week: Served
    left_short: tuple[ShortStay, ...]  # in the last day, the newest first, up to MAX_LISTED

    @property
    def over_risk(self) -> bool:
        return (self.week.estimated_undelivered_share or 0.0) > self.risk


class _Ended(NamedTuple):
    departure: float
    need_kwh: float
    lack_kwh: float


class StayTally:
    """A stay is known by its device's label and its arrival, and counts once."""

    def __init__(self) -> None:
        # Stays, those left short, their need and their lack.
        self._slots: dict[float, Floats] = defaultdict(lambda: np.zeros(4))
        self._ended: OrderedDict[tuple[str, float], _Ended] = OrderedDict()
        self._short: dict[tuple[str, float], _Ended] = {}

    def add(self, now: float, labels: Labels, stays: FinishedStays) -> None:
        """They must be in order of departure."""
        slots, slot = np.unique(stays.departure // SLOT_S, return_inverse=True)
        parts = (None, stays.lack_kwh > SHORT_KWH, stays.need_kwh, stays.lack_kwh)
        sums = np.array([np.bincount(slot, part) for part in parts]).T
        for number, totals in zip(slots.tolist(), sums, strict=True):
            self._slots[number] += totals
        rows = np.flatnonzero(stays.departure > now - DAY_S)[-MAX_REMEMBERED:]
        columns = (labels, stays.arrival, stays.departure, stays.need_kwh, stays.lack_kwh)
        for label, arrival, *figures in zip(*(c[rows].tolist() for c in columns), strict=True):
            self.withdraw(label, arrival)
            self._ended[label, arrival] = ended = _Ended(*figures)
            if ended.lack_kwh > SHORT_KWH:
                self._short[label, arrival] = ended
        self._forget(now)

    def withdraw(self, label: str, arrival: float) -> bool:
        """Take back a recent stay. True if there was one."""
        self._short.pop((label, arrival), None)
        if ended := self._ended.pop((label, arrival), None):
            departure, need_kwh, lack_kwh = ended
            self._slots[departure // SLOT_S] -= (1, lack_kwh > SHORT_KWH, need_kwh, lack_kwh)
        return ended is not None

    def status(self, now: float, risk: float) -> DriversStatus:
        self._forget(now)
        newest = heapq.nlargest(MAX_LISTED, self._short.items(), key=lambda item: item[1])
        listed = []
        for (label, _), ended in newest:
            gateway, _, id_ = label.partition("/")
            listed.append(ShortStay(gateway, id_, ended.departure, ended.lack_kwh))
        return DriversStatus(
            risk, self._since(now - DAY_S), self._since(now - WEEK_S), tuple(listed)
        )

    def _since(self, since: float) -> Served:
        slots = [totals for slot, totals in self._slots.items() if slot >= since // SLOT_S]
        # Rounded, since a stay that was taken back can leave a trace in the last digits.
        stays, short, need_kwh, lack_kwh = (
            np.abs(np.reshape(slots, (-1, 4)).sum(axis=0)).round(6).tolist()
        )
        return Served(int(stays), int(short), lack_kwh, lack_kwh / need_kwh if need_kwh else None)

    def _forget(self, now: float) -> None:
        for slot in [slot for slot in self._slots if slot < (now - WEEK_S) // SLOT_S]:
            del self._slots[slot]
        while self._ended:
            id_, oldest = next(iter(self._ended.items()))
            if oldest.departure > now - DAY_S and len(self._ended) <= MAX_REMEMBERED:
                break
            del self._ended[id_]
            self._short.pop(id_, None)
