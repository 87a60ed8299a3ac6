"""Published prices: energy in $/MWh, regulation in $/MW per hour."""

from dataclasses import dataclass
from typing import Literal, Self, get_args

import numpy as np

from regfleet.models.arrays import Columns, Floats

# `mileage` is not a price: it is RegA's mileage an hour, the base of the legacy mileage ratio.
Name = Literal["energy_da", "energy_rt", "capability", "performance", "mileage"]
NAMES: tuple[Name, ...] = get_args(Name)

_STAND_IN: dict[Name, Name] = {"energy_da": "energy_rt", "energy_rt": "energy_da"}


@dataclass(eq=False)
class Series(Columns):
    """Finite values over rising spans that do not overlap. A missing span is a gap."""

    start: Floats
    end: Floats
    value: Floats

    def between(self, start: float, end: float) -> Self:
        """The rows that ended after `start` and no later than `end`."""
        first, last = np.searchsorted(self.end, [start, end], side="right")
        return self.take(slice(first, last))

    def mean_over(self, edges: Floats) -> Floats:
        """The time-weighted mean between each pair of edges; NaN where nothing is known."""
        first = np.searchsorted(self.end, edges[0], side="right")
        rows = self.take(slice(first, np.searchsorted(self.start, edges[-1])))
        until, since = (
            np.minimum(rows.end, edges[1:, None]),
            np.maximum(rows.start, edges[:-1, None]),
        )
        overlap_s = np.maximum(until - since, 0)
        known_s = overlap_s.sum(axis=1)
        mean: Floats = overlap_s @ rows.value / np.where(known_s > 0, known_s, np.nan)
        return mean

    def updated(self, newer: Self) -> Self:
        """This series, with every row that `newer` overlaps replaced."""
        after = np.searchsorted(newer.end, self.start, side="right")
        replaced = np.append(newer.start, np.inf)[after] < self.end
        rows = self.join([self.take(~replaced), newer])
        return rows.take(np.argsort(rows.start, kind="stable"))


@dataclass(frozen=True, eq=False)
class Prices:
    series: dict[Name, Series]

    def get(self, name: Name) -> Series | None:
        """A series. Where only one of the two energy prices is given, it stands for both."""
        return self.series.get(name) or self.series.get(_STAND_IN.get(name, name))

    def updated(self, newer: "Prices") -> "Prices":
        merged = dict(self.series)
        for name, series in newer.series.items():
            merged[name] = merged[name].updated(series) if name in merged else series
        return Prices(merged)
