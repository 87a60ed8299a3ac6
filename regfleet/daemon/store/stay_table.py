"""Finished stays as the store holds them."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from regfleet.models.fleet.devices import Labels
from regfleet.models.fleet.drivers.stays import FinishedStays

StayId = tuple[str, float]  # the device's label, and the arrival


class Stay(NamedTuple):
    """A row of `FinishedStays`, with its device."""

    label: str
    arrival: float
    departure: float
    driver: float
    rate_kw: float
    stated_departure: float
    stated_kwh: float
    firm: bool
    delivered_kwh: float
    need_kwh: float
    lack_kwh: float
    controlled: bool
    hurried: bool = False


class StayTable(NamedTuple):
    labels: Labels
    stays: FinishedStays

    @classmethod
    def of(cls, rows: Sequence[Sequence[Any]]) -> Self:
        """From rows in the order of `Stay`, where None is unknown."""
        names, like = Stay._fields[1:], FinishedStays.none()
        numbers = np.array([row[1:] for row in rows], dtype=float).reshape(-1, len(names))
        columns = zip(names, numbers.T, strict=True)
        return cls(
            np.array([row[0] for row in rows], dtype=object),
            FinishedStays(**{name: c.astype(getattr(like, name).dtype) for name, c in columns}),
        )

    @classmethod
    def join(cls, tables: Sequence[Self]) -> Self:
        labels = np.concatenate([table.labels for table in tables])
        return cls(labels, FinishedStays.join([table.stays for table in tables]))

    def rows(self) -> list[Stay]:
        columns = (getattr(self.stays, name).tolist() for name in Stay._fields[1:])
        return list(map(Stay._make, zip(self.labels.tolist(), *columns, strict=True)))


class StayTotals(NamedTuple):
    stays: int
    left_short: int
    lack_kwh: float
