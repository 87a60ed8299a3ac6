"""Published prices: energy for a MWh, and regulation for a MW and an hour."""

from dataclasses import dataclass, field, replace
from typing import Literal, Self, get_args

import numpy as np

from regfleet.models.arrays import Columns, Floats

# `mileage` is not a price: it is RegA's mileage an hour, the base of the legacy mileage ratio.
Name = Literal[
    "energy_da",
    "energy_rt",
    "capability",
    "performance",
    "mileage",
    "capability_up",
    "capability_down",
    "performance_up",
    "performance_down",
    "fcr_n",
    "fcr_d_up",
    "fcr_d_down",
]
NAMES: tuple[Name, ...] = get_args(Name)

# A price for a MW both ways, and the two for a MW of up or of down alone.
DIRECTIONS: dict[Name, tuple[Name, Name]] = {
    "capability": ("capability_up", "capability_down"),
    "performance": ("performance_up", "performance_down"),
}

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
        if not len(rows):
            return np.full(len(edges) - 1, np.nan)
        # Integrals from the first row's start to each edge.
        row = np.maximum(rows.start.searchsorted(edges, side="right") - 1, 0)
        length_s = rows.end - rows.start
        left_s = np.clip(rows.end[row] - edges, 0, length_s[row])
        known_s = np.diff(length_s.cumsum()[row] - left_s)
        total = np.diff((length_s * rows.value).cumsum()[row] - left_s * rows.value[row])
        mean: Floats = total / np.where(known_s > 1e-6, known_s, np.nan)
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
    live: dict[Name, Series] = field(default_factory=dict)  # unverified; `series` outranks it
    built_in: bool = False  # round figures stand in for a series of which nothing is known

    def get(self, name: Name) -> Series | None:
        """A series. Where only one of the two energy prices is given, it stands for both."""
        stand_in = name if name in self.live else _STAND_IN.get(name, name)
        return self.series.get(name) or self.series.get(stand_in)

    def updated(self, newer: "Prices") -> "Prices":
        series, live = _merged(self.series, newer.series), _merged(self.live, newer.live)
        return Prices(series, live, self.built_in)

    def with_live(self) -> "Prices":
        """The best that is known of each series, verified or not."""
        return Prices(_merged(self.live, self.series), built_in=self.built_in)

    def by_direction(self, shares: tuple[float, float]) -> "Prices":
        """Where up or down has a series, the two replace the price for both ways.

        Their `shares` of that price fill in the time before a market was split.
        """
        shared: dict[Name, Series] = {}
        own = dict(self.series)
        for name, parts in DIRECTIONS.items():
            if own.keys() & parts and (both := own.pop(name, None)):
                for part, share in zip(parts, shares, strict=True):
                    shared[part] = replace(both, value=share * both.value)
        return Prices(_merged(shared, own), built_in=self.built_in)


BUILT_IN = Prices({}, built_in=True)


def parts_of(name: Name) -> tuple[Name, ...]:
    """The up and the down price of a regulation price. Any other is its own only part."""
    return DIRECTIONS.get(name, (name,))


def _merged(older: dict[Name, Series], newer: dict[Name, Series]) -> dict[Name, Series]:
    return older | {
        name: older[name].updated(rows) if name in older else rows for name, rows in newer.items()
    }
