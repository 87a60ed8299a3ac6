"""Columns of numbers, with either decimal mark and in any unit of their quantity."""

import math
import re
from collections.abc import Iterable
from functools import cached_property, lru_cache

import numpy as np
import polars as pl

from regfleet.models.arrays import Bools, Floats
from regfleet.readers.tables.header import Holds
from regfleet.readers.tables.table import FEW, HALF, Growing, Lines, Table
from regfleet.readers.tables.text import BLANKS, Cells, quoted
from regfleet.readers.tables.units import CODE_AT_AN_END, SECONDS, Quantity, Unit

_LARGEST = 1e15
_DECORATION = str.maketrans("\u2212\u2013", "--", "$\u20ac\u00a3'\u2019\u00a0\u202f\u2009")
_DECORATION |= {0xFEE0 + code: code for code in b"0123456789.,+-"}  # their full-width forms
_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234: a thousand, or about one?
_WITH_UNIT = re.compile(r"(.*[\d)])\s*((?:[^\W\d]|[%/\u00a2])\D*)")
_CLOCK_SPAN = re.compile(
    r"(?:(\d{1,4})(?: ?d[ays]*,? ?|[.:](?=.*:.*:)))?(\d{1,5}):(\d\d)(?::(\d\d(?:\.\d+)?))?"
)
_LAYOUT = r"\b[dhms]{1,2}(?::[dhms]{1,2})+"
_SIZES_S = {"d:h:m": (86400, 3600, 60), "h:m:s": (3600, 60, 1), "m:s": (60, 1, 0)}
_TERM = r"(\d{1,9}(?:\.\d+)?) ?([a-z]+)"
_SPELLED_SPAN = re.compile(rf"(?:pt?)?(?:{_TERM},? ?)+")


def _pattern(decimal: str, group: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{group} ]\d{{3}})+"
    return re.compile(rf"[+-]?(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?")


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def _parts(cell: str) -> tuple[str, str]:
    """The number, without currency signs and with (1.5) as -1.5, and any unit after it."""
    text, label = CODE_AT_AN_END.sub("", cell.translate(_DECORATION).strip()).strip(), ""
    if text[-1:] == "-" and text[-2:-1].isdigit():  # as accounts write it
        text = f"-{text[:-1]}"
    if not text[-1:].isdigit() and (found := _WITH_UNIT.fullmatch(text)):
        text, label = found.groups()
    return f"-{text[1:-1].strip()}" if text[:1] + text[-1:] == "()" else text, label


def _shown_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark of the first number that can be read in only one way."""
    for text, _ in map(_parts, cells):
        if "." in text or "," in text:
            marks = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(text)]
            if len(marks) == 1:
                return marks[0]
    return None


@lru_cache(maxsize=64)
def _unit_named(quantity: Quantity | None, label: str) -> Unit | None:
    return quantity.named(label) if quantity else None


class Numbers:
    """Collects a column. Blanks become NaN, and so does other text, which is also counted.

    A `field` is recorded as taken from this column. Amounts of a `quantity` come in its own unit.
    """

    def __init__(
        self,
        table: Table,
        column: int,
        field: str = "",
        quantity: Quantity | None = None,
        tolerated: float = HALF,
        unit_of: str = "",  # the field, for a column that is only a part of it
    ) -> None:
        self.table, self.column, self.field = table, column, field
        self._quantity, self._tolerated = quantity, tolerated
        self._mark: str | None = table.options.decimal
        self._values = Growing(np.float64)
        self._unit = self._column_unit(field or unit_of)
        self.units = {self._unit.name} if self._unit else set()  # that were stated
        self._unit_column = None
        if quantity and not self._unit:
            self._unit_column = table.header.unit_column(quantity, column)
        self.lacks_unit = False  # whether any number but 0 came without one
        if field:
            table.take(field, column)

    def _column_unit(self, field: str) -> Unit | None:
        if self._quantity is None:
            return None
        if (given := self.table.options.units.get(field)) is None:
            return self._quantity.in_name(self.table.header.label(self.column))
        if (unit := self._quantity.named(given)) is None:
            choices = ", ".join(unit.name for unit in self._quantity.units)
            raise self.table.error(f"--unit {field}={given}: expected one of {choices}")
        return unit

    def add(self, columns: list[pl.Series], lines: Lines) -> None:
        cells = columns[self.column].str.strip_chars()
        if self._unit_column is not None:
            labelled = cells + " " + columns[self._unit_column]
            cells = labelled.zip_with(cells.str.contains("[0-9]$"), cells)
        if self._mark is None and cells.str.contains("[.,]").any():
            self._mark = _shown_mark(cells) or self._assumed_mark(cells.to_list(), lines)
        plain = cells.str.replace_many({",": ".", ".": ","}) if self._mark == "," else cells
        values = plain.cast(pl.Float64, strict=False).to_numpy(writable=True)
        odd = np.flatnonzero(~(np.abs(values) <= _LARGEST) & (cells != "").to_numpy())
        values[odd] = np.nan
        self.lacks_unit |= not self._unit and bool(np.nan_to_num(values).any())
        values = self._unit.convert(values) if self._unit else values
        values[odd] = list(map(self._one, cells.gather(odd), lines[odd].tolist()))
        self._values.extend(values)

    @cached_property
    def values(self) -> Floats:
        if self._quantity:
            assumed = [f"{self._quantity.own.name} (assumed)"] * (self.lacks_unit or not self.units)
            self._record(", ".join([*sorted(self.units), *assumed]))
        return self._values.finish()

    def assume(self, label: str) -> Floats:
        """The values, in a unit that their size suggests."""
        values, unit = self.values, _unit_named(self._quantity, label)
        self._record(f"{label} (assumed)")
        return unit.convert(values) if unit else values

    def reject(self, rows: Bools, lines: Lines, cause: str) -> None:
        """Blank the values that cannot be. More than a few refuse the file."""
        if rows.any():
            cause = f"{self.values[rows.argmax()]:g} {cause}"
            self.table.fault(
                "impossible values, read as blanks", cause, lines[rows], self.column, FEW
            )
            self.table.judge_faults()
            self.values[rows] = np.nan

    def _record(self, unit: str) -> None:
        if self.field:
            self.table.taken[self.field] = self.table.taken[self.field]._replace(unit=unit)

    def _one(self, cell: str, line: int) -> float:
        """A cell that is more than a bare number."""
        (text, label), mark = _parts(cell), self._mark or "."
        if text.lower() in BLANKS:
            return math.nan
        unit = _unit_named(self._quantity, label) if label else self._unit
        other = "," if mark == "." else "."
        cause = "is not a number"
        if _NUMBER[mark].fullmatch(text):
            value = float(text.replace(other, "").replace(" ", "").replace(",", "."))
            if label and not unit:
                cause = "is in no unit that fits this column"
            elif abs(value) > _LARGEST:
                cause = "is too large"
            elif unit:
                self.units.add(unit.name)
                return unit.convert(value)
            else:
                self.lacks_unit |= value != 0
                return value
        elif _NUMBER[other].fullmatch(text):
            cause = (
                f"{quoted(cell)} does not fit this column's decimal mark {mark!r} (see --decimal)"
            )
            what = "numbers with the other decimal mark, read as blanks"
            self.table.fault(what, cause, [line], self.column, FEW)
            return math.nan
        what = "unreadable cells, read as blanks"
        self.table.fault(what, f"{quoted(cell)} {cause}", [line], self.column, self._tolerated)
        return math.nan

    def _assumed_mark(self, cells: Cells, lines: Lines) -> str | None:
        """For a column whose every mark could also group thousands."""
        table = self.table
        row = next(
            (i for i, cell in enumerate(cells) if _AMBIGUOUS.fullmatch(_parts(cell)[0])), None
        )
        if row is None:
            return None
        header = table.header
        beside = [at for at in header.columns if header.holds(at) is Holds.NUMBER]
        shown = _shown_mark([cell for at in beside for cell in header.sample(at)])
        if shown and table.delimiter not in ("", ","):
            return shown
        cell, mark = cells[row], "." if "." in cells[row] else ","
        if (mark == ",") != (table.delimiter == ";"):
            raise table.error(
                f"{quoted(cell)} could be a decimal or a thousand; pass --decimal . or --decimal ,",
                int(lines[row]),
                self.column,
            )
        if mark == ",":
            table.warn(f"{quoted(cell)} is read as a decimal; if it is not, pass --decimal .")
        return mark


class Durations(Numbers):
    """Seconds, from a number with a unit, `36:05:00`, `1 day, 12:05:00`, `1h 30m` or `PT90M`."""

    def __init__(self, table: Table, column: int, field: str = "", tolerated: float = HALF) -> None:
        super().__init__(table, column, field, SECONDS, tolerated)
        layout = "".join(re.findall(_LAYOUT, table.header.names[column].lower())[:1])
        self._layout = re.sub(r"(.)\1", r"\1", layout)

    def _one(self, cell: str, line: int) -> float:
        text = cell.strip().lower()
        if found := _CLOCK_SPAN.fullmatch(text):
            days, *parts = (float(part or 0) for part in found.groups())
            fits = self._layout == ("d:h:m" if found[4] else "m:s")
            self.units.add(layout := self._layout if fits else "h:m:s")
            return days * 86400 + float(np.dot(parts, _SIZES_S[layout]))
        if _SPELLED_SPAN.fullmatch(text):
            terms = [
                (n, SECONDS.named(label)) for n, label in re.findall(_TERM, text.replace("dt", "d"))
            ]
            if all(unit for _, unit in terms) and (len(terms) > 1 or text[0] == "p"):
                self.units.add("as in each cell")
                return sum(unit.convert(float(n)) for n, unit in terms if unit)
        return super()._one(cell, line)
