"""A table of text cells, read a block at a time, whatever kind of file it came from."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from regfleet.errors import InputError
from regfleet.models.arrays import Bools, Floats, Ints
from regfleet.readers.options import ReadOptions
from regfleet.readers.tables.text import listed, quoted

Cells = Sequence[str]
Rows = tuple[list[list[str]], Ints]  # and the line on which each begins

BLOCK_CELLS = 100_000

_REMARK = re.compile(r"\s*(#|(grand |sub)?total\b|(sum|average)\b)", re.IGNORECASE)
_ZONE_WORDS = {"utc": "UTC", "gmt": "UTC", "ept": "America/New_York", "local": None}


def words(name: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z])(?=UTC|Utc|GMT|EPT)", " ", unicodedata.normalize("NFKC", name))
    return re.findall(r"[^\W_]+", spaced.casefold())


def squashed(name: str) -> str:
    """A name without its case, spacing and punctuation, so `Plug-in` matches `plug_in`."""
    return "".join(words(name))


class Header:
    """A row of column names. Time zones in names are ignored when matching."""

    def __init__(self, cells: Cells, options: ReadOptions) -> None:
        self.names = [cell.strip() for cell in cells]
        self.mapping = options.columns
        self.keys = ["".join(w for w in words(n) if w not in _ZONE_WORDS) for n in self.names]

    def zone(self, column: int) -> str | None:
        return next(filter(None, map(_ZONE_WORDS.get, words(self.names[column]))), None)

    def mapped(self, name: str) -> int | None:
        """The column that the user chose for a field."""
        if name not in self.mapping:
            return None
        wanted = squashed(self.mapping[name])
        return next((at for at, n in enumerate(self.names) if squashed(n) == wanted), None)

    def find(self, *names: str) -> int | None:
        """The column mapped to the first name, else the first name present. UTC beats its twin."""
        if (column := self.mapped(names[0])) is not None:
            return column
        for key in map(squashed, names):
            if columns := [at for at, other in enumerate(self.keys) if other == key]:
                return min(columns, key=lambda at: self.zone(at) != "UTC")
        return None


Recogniser = Callable[[Header], bool]


class Collector(Protocol):
    def add(self, columns: Sequence[Cells], lines: Ints) -> None: ...


@dataclass(eq=False)
class Table:
    source: str  # the file, and the sheet if there is one
    header: Header
    rows: Iterator[Rows]
    options: ReadOptions
    warnings: list[str]
    unit: str = "line"  # what a place in this source is called
    sheet: str = ""
    delimiter: str = ""
    sample: list[list[str]] = field(default_factory=list)  # the first rows

    def error(self, cause: str, line: int | None = None, column: int | None = None) -> InputError:
        place = self.source if line is None else f"{self.source}, {self.unit} {line}"
        if column is not None:
            name = self.header.names[column]
            place += f", column {quoted(name) if name else column + 1}"
        return InputError(f"{place}: {cause}")

    def warn(self, message: str) -> None:
        if (warning := f"{self.source}: {message}") not in self.warnings:
            self.warnings.append(warning)

    def warn_rows(self, rows: Bools, lines: Ints, what: str) -> None:
        """Count the marked rows, if any, and point at the first."""
        if rows.any():
            self.warn(f"{what}: {rows.sum():,} (first at {self.unit} {lines[rows].min()})")

    def check_columns(self, fields: Iterable[str], used: Iterable[int | None]) -> None:
        """Refuse a column in use that has a twin, and mention a mapping that matched nothing."""
        names = [squashed(name) for name in self.header.names]
        for at in used:
            if at is not None and names[at] and names.count(names[at]) > 1:
                raise self.error("more than one column has this name; rename one", column=at)
        for name in fields:
            if name in self.header.mapping and self.header.mapped(name) is None:
                self.warn(
                    f"no column {quoted(self.header.mapping[name])} for {name}, so the usual "
                    f"names are tried among {listed(self.header.names)}"
                )

    def scan(self, *collectors: Collector | None) -> Ints:
        """Hand every row to the collectors, and return the line of each."""
        seen: list[Ints] = []
        skipped: list[int] = []
        short: list[int] = []
        width = len(self.header.names)
        for rows, lines in self.rows:
            # A full row that begins with a digit, as nearly all do, needs no closer look.
            odd = [i for i, r in enumerate(rows) if len(r) != width or not r[0][:1].isdigit()]
            drop = {i for i in odd if not self._repair(rows[i], int(lines[i]), skipped, short)}
            if drop:
                rows = [row for i, row in enumerate(rows) if i not in drop]
                lines = np.delete(lines, list(drop))
            if rows:
                columns = list(zip(*rows, strict=True))
                for collector in filter(None, collectors):
                    collector.add(columns, lines)
                seen.append(lines)
        for found, what in (
            (skipped, "comments, totals and repeated headers skipped"),
            (short, "rows with fewer cells than the header, read as ending in blanks"),
        ):
            self.warn_rows(np.ones(len(found), bool), np.array(found), what)
        if not seen:
            raise self.error("has a header and no rows")
        return np.concatenate(seen)

    def _repair(self, row: list[str], line: int, skipped: list[int], short: list[int]) -> bool:
        """Fit a row to the header's width. False if it holds no data."""
        names = self.header.names
        text = "".join(row).strip()
        if not text:
            return False
        cells = [cell.strip().lstrip("\ufeff") for cell in row]
        remark = _REMARK.match(row[0]) and sum(map(bool, cells)) < len(names)
        if remark or cells[0].lower() == "total" or cells == names:
            skipped.append(line)
            return False
        if any(cells[len(names) :]):
            raise self.error(
                f"{len(row)} cells under a header of {len(names)}; "
                f"a cell that holds {self.delimiter!r} needs quotes",
                line,
            )
        if any(names[len(row) :]):
            short.append(line)
        row[:] = (row + [""] * len(names))[: len(names)]
        return True


class Labels:
    """A column of few distinct texts, such as node names."""

    def __init__(self, column: int) -> None:
        self.column = column
        self._codes: dict[str, int] = {}
        self._blocks: list[Ints] = []

    def add(self, columns: Sequence[Cells], lines: Ints) -> None:
        codes = self._codes
        block = [codes.setdefault(cell, len(codes)) for cell in columns[self.column]]
        self._blocks.append(np.array(block, dtype=np.int64))

    def numbers(self, number: Callable[[str], float]) -> Floats:
        """Each row's text as a number, and NaN where it is blank."""
        found = np.array([number(text.strip()) if text.strip() else np.nan for text in self._codes])
        return np.asarray(found[np.concatenate(self._blocks)], dtype=float)

    def where(self, test: Callable[[str], object]) -> Bools:
        """The rows whose squashed text passes a test."""
        passed = np.array([bool(test(squashed(text))) for text in self._codes])
        rows: Bools = passed[np.concatenate(self._blocks)]
        return rows

    def distinct(self, rows: Bools) -> list[str]:
        texts = list(self._codes)
        present = (texts[code].strip() for code in np.unique(np.concatenate(self._blocks)[rows]))
        return list({squashed(text): text for text in present if text}.values())
