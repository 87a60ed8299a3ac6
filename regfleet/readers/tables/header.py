"""A row of column names, and what the first rows show each column to hold."""

import re
import shlex
from collections.abc import Callable, Iterable, Sequence
from difflib import get_close_matches
from enum import Enum, auto
from functools import cached_property

import numpy as np

from regfleet.readers.options import ReadOptions
from regfleet.readers.tables import dates
from regfleet.readers.tables.languages import english
from regfleet.readers.tables.names import squashed, words
from regfleet.readers.tables.stamps import CLOCK, DATED, INVALID, NUMBER, Stamps
from regfleet.readers.tables.text import BLANKS, Cells, listed, quoted
from regfleet.readers.tables.units import PER_MWH, Quantity, currencies_in, is_unit, without_units
from regfleet.readers.tables.zone_names import split_zone, zone_named

_AMOUNT = re.compile(r"""[\s$\u20ac\u00a3('"=+\u2212-]*[.,]?\d[^/:]*(/\D+)?""")
_PRICE = re.compile(r"\u00a2|cents|\(ct\)|(/|per)[ _]?[km][ _]?w", re.IGNORECASE)
_COUNT = re.compile(r"version|((?<!gr)id|number|hour|(?<!w)hr|interval|period)$")
_MOST_SHOWN = 60

HEAD_ROWS = 100  # how far down a header may be
SAMPLE_ROWS = 100  # how many rows show what a column holds


class Holds(Enum):
    MOMENT = auto()  # a date with a time of day
    DATE = auto()  # with no time of day, or always with midnight
    EPOCH = auto()  # a number that could be Unix time or a spreadsheet's date
    CLOCK = auto()
    NUMBER = auto()
    NOTHING = auto()
    TEXT = auto()


DATES = (Holds.MOMENT, Holds.DATE, Holds.EPOCH)
AMOUNTS = (Holds.NUMBER, Holds.EPOCH)


class Header:
    """`below` gives the first rows. It is called only for a row whose names are promising."""

    def __init__(self, cells: Cells, options: ReadOptions, below: Callable[[], Iterable[Cells]]):
        self.names = [cell.strip() for cell in cells]
        self.mapping, self.units = options.columns, options.units
        self.words = [english(words(name)) for name in self.names]
        # A time's name without its zone, and an amount's without its unit.
        self.keys = ["".join(english(split_zone(name)[0] or words(name))) for name in self.names]
        self.stems = ["".join(without_units(found)) for found in self.words]
        self.doubts: dict[str, list[int]] = {}  # fields that several columns fit equally
        self._below = below
        self._holds: dict[int, Holds] = {}

    @property
    def columns(self) -> range:
        return range(len(self.names))

    @cached_property
    def rows(self) -> list[list[str]]:
        width = len(self.names)
        rows = (([cell.strip() for cell in row] + [""] * width)[:width] for row in self._below())
        return [row for row in rows if any(row) and row != self.names]

    @cached_property
    def unit_row(self) -> list[str] | None:
        """A second row of the header, with nothing but units and zones."""
        labels = [cell.strip("()[]") for cell in self.rows[0] if cell] if self.rows else []
        named = (is_unit(text) or (text[:1].isalpha() and zone_named(text)) for text in labels)
        return self.rows[0] if labels and all(named) else None

    def label(self, column: int) -> str:
        """The name, with any unit or zone that stands under it."""
        return f"{self.names[column]} {self.unit_row[column] if self.unit_row else ''}".strip()

    def zone_label(self, column: int) -> str:
        return self._zone_labels[column]

    @cached_property
    def _zone_labels(self) -> list[str]:
        return [split_zone(self.label(at))[1] for at in self.columns]

    def sample(self, column: int) -> list[str]:
        rows = self.rows[1:] if self.unit_row else self.rows
        return [row[column] for row in rows if row[column].lower() not in BLANKS]

    def holds(self, column: int) -> Holds:
        if column not in self._holds:
            self._holds[column] = _content(self.sample(column))
        return self._holds[column]

    @cached_property
    def dated(self) -> list[int]:
        """The columns that have a name, and dates from their first row on."""
        named = np.flatnonzero(Stamps.parse(self.names).form == INVALID).tolist()
        found = [at for at in named if self.holds(at) in (Holds.MOMENT, Holds.DATE)]
        return [at for at in found if _content(self.sample(at)[:1]) in DATES]

    def mapped(self, field: str) -> int | None:
        """The column that the user chose for a field."""
        if (wanted := self.mapping.get(field)) is None:
            return None
        if wanted in self.names:
            return self.names.index(wanted)
        return next(
            (at for at in self.columns if squashed(self.names[at]) == squashed(wanted)), None
        )

    def named(self, *names: str) -> list[int]:
        """The columns with these names, in their order. UTC comes before its local twin."""
        rank = {
            key: n for n, key in reversed(list(enumerate(name.replace("_", "") for name in names)))
        }
        found = [at for at in self.columns if self.keys[at] in rank]
        return sorted(found, key=lambda at: (rank[self.keys[at]], self.vagueness(at)))

    def vagueness(self, column: int) -> int:
        """0 for a column that is said to be in UTC, 1 in another zone, and 2 in none."""
        label = self.zone_label(column)
        return 0 if label in ("utc", "gmt") else 1 if label else 2

    def find(self, *names: str) -> int | None:
        """The column mapped to the first name, else the first name present."""
        mapped = self.mapped(names[0])
        return next(iter(self.named(*names)), None) if mapped is None else mapped

    def amount(
        self,
        field: str,
        quantity: Quantity,
        stems: Sequence[str] = (),
        with_unit: Sequence[str] = (),
        currency: str | None = None,
    ) -> int | None:
        """As `find`, but a name may carry any unit of the quantity, and `with_unit` ones must.

        Of one price in several currencies, that in `currency` is taken.
        """
        exact = (at for at in self.columns if "".join(self.words[at]) == field.replace("_", ""))
        if (found := self.mapped(field)) is not None or (found := next(exact, None)) is not None:
            return found
        ranks = [stem.replace("_", "") for stem in (*stems, *with_unit)]
        ranked = [
            (not stated, ranks.index(stem), str(currency).lower() not in self.words[at], at)
            for at, stem in enumerate(self.stems)
            if stem in ranks and self.keys[at]
            for stated in [self.has_unit(quantity, at)]
            if stated or (stem == "".join(self.words[at]) and stem in ranks[: len(stems)])
        ]
        return min(ranked)[-1] if ranked else None

    def has_unit(self, quantity: Quantity, column: int) -> bool:
        """In its name, under it, or after its first number."""
        name, first = self.names[column], "".join(self.sample(column)[:1])
        priced = quantity is PER_MWH
        if _is_price(name) == priced and (priced or quantity.in_name(name)):
            return True
        after = first.lstrip("0123456789., ") if first[:1].isdigit() else ""
        labels = filter(quantity.named, (after, self.unit_row[column] if self.unit_row else ""))
        return any(_is_price(label) == priced for label in labels)

    def has_fractions(self, column: int) -> bool:
        """As an amount has, and an hour's number or an id has not."""
        return any(re.search(r"\d[.,]\d", cell) for cell in self.sample(column))

    def is_count(self, column: int) -> bool:
        """By its name, an id or a row's number."""
        return bool(_COUNT.search(self.keys[column]))

    def lone_amount(self, columns: Sequence[int]) -> int | None:
        """The only one of these, or the only one with fractions. Advice is believed."""
        found = [at for at in columns if self.has_fractions(at)] or columns
        return found[0] if len(found) == 1 else None

    def unit_column(self, quantity: Quantity, column: int) -> int | None:
        """Such as `Unit` or `Energy Unit`, if it names units of the quantity."""
        for at, key in enumerate(self.keys):
            found = re.fullmatch(r"(.*?)(units?|uom|unitofmeasure)", key)
            if (
                found
                and found[1] in self.keys[column]
                and any(map(quantity.named, self.sample(at)))
            ):
                return at
        return None

    def choose(self, field: str, columns: Sequence[int]) -> int | None:
        """The first of columns that fit equally. If they differ, taking the field is refused."""
        if any(self.sample(at) != self.sample(columns[0]) for at in columns[1:]):
            self.doubts[field] = list(columns)
        return columns[0] if columns else None

    def shown(self, columns: Iterable[int] | None = None) -> str:
        names = self.names if columns is None else [self.names[at] for at in columns]
        return listed([name for name in names if name], _MOST_SHOWN)

    def flag(self, field: str, column: int | None) -> str:
        """The option that takes a column for a field, ready to paste into a shell."""
        name = "" if column is None else self.names[column]
        name = name if name and name.isprintable() and len(name) <= 60 else "HEADER"
        return f"--column {shlex.quote(f'{field}={name}')}"

    def unmatched(self, fields: Iterable[str]) -> list[str]:
        """A sentence for each of these fields that was mapped to a column that is not there."""
        notes = []
        for field in fields:
            if field in self.mapping and self.mapped(field) is None:
                wanted = self.mapping[field]
                near = get_close_matches(wanted, self.names, 1)
                hint = f"the nearest is {quoted(near[0])}" if near else f"it has {self.shown()}"
                notes.append(f"--column {field}: there is no column {quoted(wanted)}; {hint}")
        return notes


def _is_price(text: str) -> bool:
    return bool(_PRICE.search(text) or currencies_in(text))


def _content(cells: Cells) -> Holds:
    """What most of the cells are. Text counts only if little else is there."""
    if not cells:
        return Holds.NOTHING
    stamps = Stamps.parse(cells)
    clock = dates.is_clock(stamps)
    dated = (stamps.form >= DATED) & ~clock
    number = stamps.form == NUMBER
    epoch = number & dates.could_be_times(stamps.seconds)
    amount = (stamps.form < CLOCK) & np.array([bool(_AMOUNT.fullmatch(cell)) for cell in cells])
    counts = {
        Holds.MOMENT if stamps.seconds[dated].any() else Holds.DATE: dated.sum(),
        Holds.EPOCH: epoch.sum(),
        Holds.CLOCK: clock.sum(),
        Holds.NUMBER: ((number | amount) & ~epoch).sum(),
        Holds.TEXT: len(cells) / 5,
    }
    return max(counts, key=counts.__getitem__)
