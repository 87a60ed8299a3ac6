"""A workbook's sheets as tables."""

import re
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import reduce
from itertools import chain, islice
from pathlib import Path

import python_calamine as calamine

from regfleet.errors import InputError
from regfleet.readers.options import ReadOptions
from regfleet.readers.tables.cells import Rows, from_lists
from regfleet.readers.tables.header import HEAD_ROWS, SAMPLE_ROWS, Header
from regfleet.readers.tables.kinds import Kind, kind_of, refusal
from regfleet.readers.tables.names import squashed
from regfleet.readers.tables.records import as_text
from regfleet.readers.tables.table import SHEET_ROWS, Table
from regfleet.readers.tables.text import MB, listed, open_bytes, printable, quoted

MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # with which one begins
LIMIT_BYTES = 250 * MB
UNPACKED_LIMIT_BYTES = 2000 * MB
MOST_CELLS = 20_000_000  # in a sheet, with the empty ones, each of which takes 32 bytes

_FILLED_CELL = re.compile(rb'<(?:\w+:)?c [^>]*?\br="([A-Z]{1,3})(\d{1,9})"[^>]*(?<!/)>')


def sheet_tables(path: Path, options: ReadOptions, kinds: Sequence[Kind]) -> list[Table]:
    """One for each sheet that has the header of one of the kinds."""
    tables, others, tried = [], [], []
    with open_bytes(path, LIMIT_BYTES) as file:
        try:
            if zipfile.is_zipfile(file):
                _check_size(zipfile.ZipFile(file), path)
            file.seek(0)
            book = calamine.CalamineWorkbook.from_filelike(file)
            for name in _chosen_sheets(path, book.sheet_names, options.sheet):
                sheet = book.get_sheet_by_name(name)
                if sheet.start is None:
                    continue
                rows = ([as_text(cell, options) for cell in row] for row in sheet.iter_rows())
                source = f"{printable(path)}, sheet {quoted(name)}"
                head = list(islice(rows, HEAD_ROWS + SAMPLE_ROWS))
                for at, cells in enumerate(head[:HEAD_ROWS]):
                    below = head[at + 1 :]
                    header = Header(cells, options, below.copy)
                    if kind_of(header, kinds):
                        blocks = from_lists(chain(below, rows), len(cells), at + 2)
                        tables.append(Table(source, header, blocks, options, "row", [name]))
                        tables[-1].note_titles([" ".join(row).strip() for row in head[:at]])
                        break
                    tried.append(header)
                else:
                    others.append(name)
        except (calamine.CalamineError, zipfile.BadZipFile, zlib.error, RuntimeError) as error:
            raise InputError(
                f"{path}: not a readable workbook ({error}); if it is an archive, unpack it first"
            ) from None
    if not tables:
        raise refusal(printable(path), tried, kinds)
    if others:
        skipped = f"sheets with no such table skipped: {listed(others)}"
        tables[0].warnings.append(f"{printable(path)}: {skipped}")
    return tables


def only(tables: Sequence[Table], path: Path) -> Table:
    if len(tables) > 1:
        names = [table.sheets[0] for table in tables]
        raise InputError(f"{path}: choose one of {listed(names)} with --sheet")
    return tables[0]


def joined(tables: Sequence[Table], path: Path) -> Table:
    """Sheets with one header as one table. Its reader must call `refuse_parallel_sheets`."""
    headers = (table.header for table in tables)
    labels = {tuple(header.label(at).casefold() for at in header.columns) for header in headers}
    if not 1 < len(tables) < 1000 or len(labels) > 1:
        return only(tables, path)

    def rows() -> Iterator[Rows]:
        for number, table in enumerate(tables):
            yield from ((frame, lines + number * SHEET_ROWS) for frame, lines in table.rows)

    sheets = [table.sheets[0] for table in tables]
    warnings = [warning for table in tables for warning in table.warnings]
    return replace(tables[0], source=printable(path), rows=rows(), sheets=sheets, warnings=warnings)


def _check_size(archive: zipfile.ZipFile, path: Path) -> None:
    """A sheet is loaded as a rectangle, and one that does not fit in memory ends the process."""
    if sum(part.file_size for part in archive.infolist()) > UNPACKED_LIMIT_BYTES:
        raise InputError(f"{path}: unpacks to over {UNPACKED_LIMIT_BYTES // MB:,} MB")
    for name in filter(re.compile(r"worksheets/[^/]+\.xml$").search, archive.namelist()):
        column, row = b"", 0
        with archive.open(name) as sheet:
            while text := sheet.read(4 * MB):
                if cells := _FILLED_CELL.findall(text):
                    letters = {column, *(letters for letters, _ in cells)}
                    column, row = max(letters, key=lambda c: (len(c), c)), int(cells[-1][1])
        if row * reduce(lambda count, letter: 26 * count + letter - 64, column, 0) > MOST_CELLS:
            raise InputError(
                f"{path}: a sheet reaches to row {row:,} and column {column.decode()}, which is"
                f" over {MOST_CELLS:,} cells; delete any stray cell there, or save the table as CSV"
            )


def _chosen_sheets(path: Path, names: list[str], wanted: str | None) -> list[str]:
    if wanted is None:
        return names
    chosen = [name for name in names if name.strip().casefold() == wanted.strip().casefold()]
    if chosen:
        return chosen
    if len(names) > 1:
        raise InputError(f"{path}: no sheet {wanted!r}; it has {listed(names)}")
    # One --sheet serves every file of a run, so a workbook with nothing to choose ignores it,
    # unless that would swap one of PJM's signals for the other.
    if squashed(names[0]) in ("dynamic", "traditional", "rega", "regd"):
        raise InputError(f"{path}: no sheet {wanted!r}; it has only {listed(names)}")
    return names
