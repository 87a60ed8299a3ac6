"""A table of text cells, read a block at a time, whatever kind of file it came from."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
import polars as pl
from numpy.typing import NDArray

from regfleet.errors import InputError
from regfleet.models.arrays import Bools, Floats, Ints
from regfleet.readers.options import ReadOptions, Taken
from regfleet.readers.tables.cells import Lines as Lines
from regfleet.readers.tables.cells import Rows, distinct
from regfleet.readers.tables.header import Header
from regfleet.readers.tables.names import squashed
from regfleet.readers.tables.stamps import NUMBER, Stamps
from regfleet.readers.tables.text import listed, quoted

SHEET_ROWS = 2**21  # a line is its row, and this many for each sheet before its own

# The share of rows that may have a fault, beyond the first, before the whole file is refused.
ANY = 1.0  # in a column that the file could do without
HALF = 0.5
FEW = 0.02  # a fault that suggests that the other rows are misread too

_REMARK = re.compile(r"\s*(#|(grand |sub)?totals?\b|(sum|summa|average)\b)", re.IGNORECASE)
# Narrower, for a table without times, since a site may be called #2 or Total North.
UNTIMED_REMARK = re.compile(r"#(?!\d)|((grand |sub)?totals?|sum):?$", re.IGNORECASE)


class Collector(Protocol):
    column: int

    def add(self, columns: list[pl.Series], lines: Lines) -> None: ...


class Growing:
    """An array that grows in place. Joining blocks would hold a year of signal twice."""

    def __init__(self, dtype: type[np.generic]) -> None:
        self._dtype, self._bytes = dtype, bytearray()

    def extend(self, block: NDArray[Any]) -> None:
        self._bytes += block.astype(self._dtype, copy=False).tobytes()

    def finish(self) -> NDArray[Any]:
        """The array, which is then the caller's alone."""
        content, self._bytes = self._bytes, bytearray()
        return np.frombuffer(content, self._dtype)


@dataclass
class _Fault:
    line: int  # of the first, and so is the cause
    cause: str
    tolerated: float
    count: int = 0


@dataclass(eq=False)
class Table:
    source: str  # the file, and the sheet if there is one
    header: Header
    rows: Iterator[Rows]
    options: ReadOptions
    unit: str = "line"  # what a place in this source is called
    sheets: Sequence[str] = ()  # several, where they go on from one another
    delimiter: str = ""
    titles: list[str] = field(default_factory=list)  # the rows above the header
    warnings: list[str] = field(default_factory=list)
    taken: dict[str, Taken] = field(default_factory=dict)
    remark: re.Pattern[str] = _REMARK  # how a row that is not data begins
    strict: bool = False  # no row can be spared, so any fault refuses the file
    _faults: dict[tuple[str, int | None], _Fault] = field(default_factory=dict)
    _row_count: int = 0

    def place(self, line: int) -> str:
        sheet, row = divmod(line, SHEET_ROWS)
        if len(self.sheets) > 1:
            return f"sheet {quoted(self.sheets[sheet])}, {self.unit} {row}"
        return f"{self.unit} {line}"

    def error(self, cause: str, line: int | None = None, column: int | None = None) -> InputError:
        place = self.source if line is None else f"{self.source}, {self.place(line)}"
        return InputError(f"{place}{self._in_column(column)}: {cause}")

    def unusable(self, cause: str) -> InputError:
        """An error that also tells what became of the rows."""
        notes = (warning.removeprefix(f"{self.source}: ") for warning in self.warnings)
        return self.error("; ".join([cause, *notes]))

    def _in_column(self, column: int | None) -> str:
        if column is None:
            return ""
        name = self.header.names[column]
        return f", column {quoted(name) if name else column + 1}"

    def warn(self, message: str) -> None:
        if (warning := f"{self.source}: {message}") not in self.warnings:
            self.warnings.append(warning)

    def warn_rows(self, rows: Bools, lines: Lines, what: str) -> None:
        """Count the marked rows, if any, and point at the first."""
        if rows.any():
            self.warn(f"{what}: {rows.sum():,} (first at {self.place(lines[rows].min())})")

    def fault(
        self,
        what: str,
        cause: str,
        lines: Sequence[int] | Lines,
        column: int | None = None,
        tolerated: float = HALF,
    ) -> None:
        """Note rows that cannot be used, for `judge_faults`. The `cause` is the first one's."""
        fault = self._faults.setdefault((what, column), _Fault(int(lines[0]), cause, tolerated))
        fault.count += len(lines)

    def judge_faults(self) -> None:
        """A bad row costs only itself, but too many mean that the file is misunderstood."""
        for (what, column), fault in self._faults.items():
            most = min(max(1, fault.tolerated * self._row_count), self._row_count - 1)
            if self.strict or (fault.count > most and fault.tolerated < ANY):
                more = f" ({fault.count:,} of {self._row_count:,} rows are like it)"
                raise self.error(fault.cause + more * (fault.count > 1), fault.line, column)
            place = f"{self.place(fault.line)}{self._in_column(column)}"
            self.warn(f"{what}: {fault.count:,} (first at {place}: {fault.cause})")
        self._faults.clear()

    def take(self, name: str, *columns: int | None, unit: str | None = None) -> None:
        """Record where a field comes from, unless another column fits it as well."""
        header = self.header
        used = [at for at in columns if at is not None]
        self.refuse_twins(used)
        for doubted in (name, "date" if name == "time" else f"{name}_date"):
            if set(rivals := header.doubts.get(doubted, [])) & set(used):
                choices = header.shown(rivals)
                raise self.error(f"choose one of {choices} with --column {doubted}=HEADER")
        self.taken[name] = Taken([header.names[at] or f"column {at + 1}" for at in used], unit)

    def refuse_twins(self, columns: Iterable[int]) -> None:
        names = [squashed(text) for text in self.header.names]
        for at in columns:
            if names[at] and names.count(names[at]) > 1:
                raise self.error("more than one column has this name; rename one", column=at)

    def note_titles(self, above: list[str]) -> None:
        self.titles = above
        titles = np.array([bool(text) and not text.startswith("sep=") for text in above], bool)
        lines = np.arange(1, len(above) + 1, dtype=np.int32)
        self.warn_rows(titles, lines, "rows above the header skipped")

    def report_unmatched(self, fields: Iterable[str]) -> None:
        for note in self.header.unmatched(fields):
            self.warn(note)

    def refuse_parallel_sheets(self, ts: Floats, lines: Lines) -> None:
        """Sheets are one table if each has a time of its own, as a sheet for each month has."""
        if len(self.sheets) > 1:
            parts = (ts[(lines // SHEET_ROWS == n) & (ts == ts)] for n in range(len(self.sheets)))
            edges = np.ravel(sorted((part.min(), part.max()) for part in parts if len(part)))
            if (np.diff(edges)[1::2] <= 0).any():
                raise self.error(f"choose one of {listed(list(self.sheets))} with --sheet")

    def scan(self, times: Collector, *others: Collector | None) -> Lines:
        """Hand every row to the collectors, and return the line of each."""
        seen, skipped = Growing(np.int32), list[int]()
        for frame, lines in self.rows:
            # A row that fits, and whose time begins with a digit, needs no closer look.
            spare = frame.columns[len(self.header.names) :]
            untimed = ~pl.nth(times.column).str.contains("^ *[0-9]")
            doubts = frame.select(pl.any_horizontal(untimed, pl.col(spare) != "")).to_series()
            if len(odd := doubts.arg_true().to_numpy()):
                keep = np.ones(len(lines), dtype=bool)
                keep[odd] = [
                    self._holds_data(row, line, times.column, skipped)
                    for row, line in zip(frame[odd].iter_rows(), lines[odd].tolist(), strict=True)
                ]
                frame, lines = frame.filter(keep), lines[keep]
            if len(lines):
                columns = frame.get_columns()
                for collector in filter(None, (times, *others)):
                    collector.add(columns, lines)
                seen.extend(lines)
                self._row_count += len(lines)
        what = "comments, totals and repeated headers skipped"
        self.warn_rows(np.ones(len(skipped), bool), np.array(skipped), what)
        if not self._row_count:
            raise self.error("has a header and no rows")
        self.judge_faults()
        return seen.finish()

    def _holds_data(self, row: Sequence[str], line: int, time: int, skipped: list[int]) -> bool:
        names, cells = self.header.names, [cell.strip().lstrip("\ufeff") for cell in row]
        cells, spare = cells[: len(names)], cells[len(names) :]
        if not any(cells + spare) or cells == self.header.unit_row:
            return False
        # A row with a time is data, even if its site is called Total or #2.
        remark = (
            self.remark.match(next(filter(None, cells + spare)))
            and not (Stamps.parse(cells[time : time + 1]).form >= NUMBER).any()
        )
        if remark or cells == names:
            skipped.append(line)
            return False
        if any(spare):
            self._row_count += 1
            cause = (
                f"more cells than the header's {len(names)}; "
                f"a cell that holds {self.delimiter!r} needs quotes around it"
            )
            self.fault("rows that do not fit the header skipped", cause, [line], tolerated=FEW)
        return not any(spare)


class Labels:
    """A column of few distinct texts, such as node names."""

    def __init__(self, column: int, spelling: Callable[[str], str] = str.strip) -> None:
        self.column, self._spelling = column, spelling
        self._codes: dict[str, int] = {}
        self._blocks: list[NDArray[np.int32]] = []

    def add(self, columns: list[pl.Series], lines: Lines) -> None:
        texts, which = distinct(columns[self.column])
        codes = [self._codes.setdefault(self._spelling(text), len(self._codes)) for text in texts]
        self._blocks.append(np.array(codes, dtype=np.int32)[which])

    def names(self) -> list[str]:
        return list(self._codes)

    def texts(self) -> NDArray[np.object_]:
        return np.array(self.names(), dtype=object)[np.concatenate(self._blocks)]

    def numbers(self, number: Callable[[str], float]) -> Floats:
        """Each row's text as a number, and NaN where it is blank."""
        found = np.array([number(text) if text else np.nan for text in self._codes])
        return np.asarray(found[np.concatenate(self._blocks)], dtype=float)

    def groups(self) -> list[tuple[str, Ints]]:
        """Each text, and its rows."""
        names, code = np.unique(list(self._codes), return_inverse=True)
        codes = code[np.concatenate(self._blocks)]
        rows = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
        return list(zip(names.tolist(), rows, strict=True))

    def where(self, test: Callable[[str], object]) -> Bools:
        """The rows whose squashed text passes a test."""
        passed = np.array([bool(test(squashed(text))) for text in self._codes])
        rows: Bools = passed[np.concatenate(self._blocks)]
        return rows

    def distinct(self, rows: Bools) -> list[str]:
        texts = list(self._codes)
        present = (texts[code] for code in np.unique(np.concatenate(self._blocks)[rows]))
        return list({squashed(text): text for text in present if text}.values())
