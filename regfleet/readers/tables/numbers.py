"""Columns of numbers, with either decimal mark."""

import math
import re
from collections.abc import Sequence

import numpy as np

from regfleet.models.arrays import Floats, Ints
from regfleet.readers.tables.table import Cells, Table
from regfleet.readers.tables.text import quoted

BLANKS = frozenset(("", "na", "n/a", "#n/a", "nan", "nat", "null", "none", "-", "--", "\u2013"))

_LARGEST = 1e15
_DECORATION = str.maketrans("\u2212\u2013", "--", "$'\u2019\u00a0\u202f\u2009")
_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234: a thousand, or about one?


def _pattern(decimal: str, group: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{group} ]\d{{3}})+"
    return re.compile(rf"[+-]?(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?")


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def _bare(cell: str) -> str:
    """Without currency signs and spreadsheet quoting, and with (1.5) as -1.5."""
    text = cell.translate(_DECORATION).strip()
    return f"-{text[1:-1].strip()}" if text[:1] + text[-1:] == "()" else text


def _shown_mark(cells: Cells) -> str | None:
    """The decimal mark of the first number that can be read in only one way."""
    for text in map(_bare, cells):
        if "." in text or "," in text:
            marks = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(text)]
            if len(marks) == 1:
                return marks[0]
    return None


class Numbers:
    """Collects a column. Blanks become NaN; any other text that is no number is refused."""

    def __init__(self, table: Table, column: int) -> None:
        self.table, self.column = table, column
        self._mark: str | None = table.options.decimal
        self._blocks: list[Floats] = []

    def add(self, columns: Sequence[Cells], lines: Ints) -> None:
        cells = columns[self.column]
        text = "\0".join(cells)
        if self._mark is None and ("." in text or "," in text):
            self._mark = _shown_mark(cells) or self._assumed_mark(cells, lines)
        values = self._plain(text, len(cells))
        if values is None:
            pairs = zip(cells, lines.tolist(), strict=True)
            values = np.array([self._one(cell, line) for cell, line in pairs])
        self._blocks.append(values)

    def values(self) -> Floats:
        self._blocks = [np.concatenate(self._blocks)]
        return self._blocks[0]

    def _plain(self, text: str, count: int) -> Floats | None:
        """The fast way, for a block with nothing but bare numbers and empty cells."""
        if "_" in text or ("." if self._mark == "," else ",") in text:
            return None
        try:
            values = np.array([c or "nan" for c in text.replace(",", ".").split("\0")], dtype=float)
        except ValueError:
            return None
        return values if len(values) == count and not (np.abs(values) > _LARGEST).any() else None

    def _one(self, cell: str, line: int) -> float:
        text, mark = _bare(cell), self._mark or "."
        if text.lower() in BLANKS:
            return math.nan
        other = "," if mark == "." else "."
        cause = "is not a number"
        if _NUMBER[mark].fullmatch(text):
            value = float(text.replace(other, "").replace(" ", "").replace(",", "."))
            if abs(value) <= _LARGEST:
                return value
            cause = "is too large"
        elif _NUMBER[other].fullmatch(text):
            cause = f"does not fit the decimal mark {mark!r} of this column (see --decimal)"
        raise self.table.error(f"{quoted(cell)} {cause}", line, self.column)

    def _assumed_mark(self, cells: Cells, lines: Ints) -> str | None:
        """For a column whose every mark could also group thousands."""
        table = self.table
        row = next((i for i, cell in enumerate(cells) if _AMBIGUOUS.fullmatch(_bare(cell))), None)
        if row is None:
            return None
        if mark := _shown_mark([cell for cells in table.sample for cell in cells]):
            return mark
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
