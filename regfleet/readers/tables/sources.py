"""Delimited text, workbooks and JSON records, opened as tables."""

import csv
import json
import zipfile
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from datetime import timedelta
from functools import partial
from itertools import chain, count, islice
from pathlib import Path
from typing import TextIO

import numpy as np

from regfleet.errors import InputError
from regfleet.readers.options import ReadOptions
from regfleet.readers.tables.header import Header
from regfleet.readers.tables.kinds import Kind, kind_of, refusal
from regfleet.readers.tables.names import squashed
from regfleet.readers.tables.table import BADLY_QUOTED, BLOCK_CELLS, Rows, Table
from regfleet.readers.tables.text import MB, listed, open_bytes, open_text, printable, quoted

TEXT_LIMIT_BYTES = 2000 * MB  # a year of 2-second signal is about 500 MB
WHOLE_LIMIT_BYTES = 250 * MB  # workbooks and JSON, which are parsed in one piece

_HEAD_ROWS = 100  # how far down a header may be
_SAMPLE_ROWS = 100  # how many rows show what a column holds
_LONGEST_LINE = MB
_WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


@contextmanager
def open_tables(path: Path, options: ReadOptions, kinds: Sequence[Kind]) -> Iterator[list[Table]]:
    """The file's one table, or a table for each sheet with the header of one of the kinds."""
    source = printable(path)
    warnings: list[str] = []
    with open_bytes(path, TEXT_LIMIT_BYTES) as binary:
        is_workbook = binary.read(4) in _WORKBOOK_MARKS
    if is_workbook:
        yield _sheets(path, options, kinds)
        return

    def warn(message: str) -> None:
        warnings.append(f"{source}: {message}; if that is wrong, pass --encoding")

    with open_text(path, TEXT_LIMIT_BYTES, options.encoding, warn) as file:
        head = list(
            islice(iter(partial(file.readline, _LONGEST_LINE), ""), _HEAD_ROWS + _SAMPLE_ROWS)
        )
        start = "".join(head).lstrip()
        if start[:1] == "{" or (start[:1] == "[" and start[1:].lstrip()[:1] in "{]"):
            table = record_table(_records(path, head, file), source, options, kinds)
        elif any(len(line) == _LONGEST_LINE for line in head):
            raise InputError(f"{path}: a line is over {_LONGEST_LINE // MB} MB long")
        else:
            table = _delimited(source, head, file, options, kinds)
        table.warnings[:0] = warnings
        yield [table]


def only(tables: Sequence[Table], path: Path) -> Table:
    if len(tables) > 1:
        raise InputError(f"{path}: choose one of {listed([t.sheet for t in tables])} with --sheet")
    return tables[0]


def record_table(
    records: Sequence[object], source: str, options: ReadOptions, kinds: Sequence[Kind]
) -> Table:
    """JSON objects as rows, with their keys as the header."""
    items = []
    for number, record in enumerate(records, 1):
        if not isinstance(record, Mapping):
            raise InputError(f"{source}, item {number}: expected an object")
        items.append(_flat(record))
    if not items:
        raise InputError(f"{source}: has no items")
    names = list(dict.fromkeys(chain.from_iterable(items)))

    def rows() -> Iterator[list[str]]:
        return ([_text(item.get(name), options) for name in names] for item in items)

    header = Header(names, options, lambda: islice(rows(), _SAMPLE_ROWS))
    if not kind_of(header, kinds):
        raise refusal(source, [header], kinds)
    return Table(source, header, _numbered(rows(), 1, len(names)), options, "item")


def _flat(record: Mapping[str, object]) -> Mapping[str, object]:
    """With the fields of the first object in each nested list, as `list.field`."""
    nested = {
        f"{name}.{field}": inner
        for name, value in record.items()
        if isinstance(value, list) and value and isinstance(value[0], Mapping)
        for field, inner in value[0].items()
    }
    return {**record, **nested}


def _records(path: Path, head: list[str], file: TextIO) -> Sequence[object]:
    with open_bytes(path, WHOLE_LIMIT_BYTES):
        text = "".join(head) + file.read()
    try:
        document = json.loads(text)
    except json.JSONDecodeError as error:
        cut = "; the file seems cut short" if error.pos >= len(text.rstrip()) else ""
        raise InputError(f"{path}, line {error.lineno}: not JSON: {error.msg}{cut}") from None
    except (RecursionError, ValueError):
        raise InputError(f"{path}: JSON nested too deeply, or with an absurd number") from None
    if isinstance(document, dict):
        lists = [key for key, value in document.items() if isinstance(value, list)]
        usual = [key for key in lists if squashed(key) in ("items", "sessions", "data")]
        document = document[(usual or lists)[0]] if usual or len(lists) == 1 else None
    if not isinstance(document, list):
        raise InputError(f"{path}: expected a JSON list, or one under 'items' or '_items'")
    return document


def _delimited(
    source: str,
    head: list[str],
    rest: TextIO,
    options: ReadOptions,
    kinds: Sequence[Kind],
) -> Table:
    tried: list[Header] = []
    for at, line in enumerate(head[:_HEAD_ROWS]):
        for delimiter in [mark for mark in ",;\t|" if mark in line] or [","]:
            try:
                cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
            except csv.Error as error:
                raise InputError(f"{source}, line {at + 1}: {error}") from None
            below = head[at + 1 :]
            header = Header(cells, options, partial(_sample, below, delimiter))
            if kind_of(header, kinds):
                rows = _text_rows(chain(below, rest), delimiter, at + 2, len(cells))
                table = Table(source, header, rows, options, delimiter=delimiter)
                _note_titles(table, [text.strip(delimiter + '"\n ') for text in head[:at]])
                return table
            tried.append(header)
    raise refusal(source, tried, kinds)


def _sample(lines: list[str], delimiter: str) -> list[list[str]]:
    return [row for rows, _ in _text_rows(iter(lines), delimiter, 1, 1) for row in rows]


def _text_rows(lines: Iterator[str], delimiter: str, first: int, width: int) -> Iterator[Rows]:
    def split(texts: Iterable[str]) -> Iterator[list[str]]:
        return csv.reader(texts, delimiter=delimiter, skipinitialspace=True, strict=True)

    while block := list(islice(lines, max(1, BLOCK_CELLS // width))):
        rows = []
        with suppress(csv.Error):
            rows = list(split(block))
        starts = np.arange(len(block), dtype=np.int32)
        if len(rows) != len(block):  # a quoted cell runs over several lines, or never ends
            found = dict(_row_by_row(block, lines, split))
            rows, starts = list(found.values()), np.array(list(found), dtype=np.int32)
        yield rows, first + starts
        first += len(block)


def _row_by_row(
    block: list[str], more: Iterator[str], split: Callable[[Iterable[str]], Iterator[list[str]]]
) -> Iterator[tuple[int, list[str]]]:
    """Each row and its place. The block grows by the lines that its last row needs."""
    after = 0

    def lines_from(start: int) -> Iterator[str]:
        nonlocal after
        for after in count(start + 1):
            if after > len(block):
                block.extend(islice(more, 1))
            if after > len(block):
                return
            yield block[after - 1]

    while (start := after) < len(block):
        try:
            yield start, next(split(lines_from(start)))
        except csv.Error:
            yield start, BADLY_QUOTED
            after = start + 1


def _sheets(path: Path, options: ReadOptions, kinds: Sequence[Kind]) -> list[Table]:
    import python_calamine as calamine

    tables, others, tried = [], [], []
    with open_bytes(path, WHOLE_LIMIT_BYTES) as file:
        try:
            if zipfile.is_zipfile(file):
                unpacked_bytes = sum(part.file_size for part in zipfile.ZipFile(file).infolist())
                if unpacked_bytes > TEXT_LIMIT_BYTES:
                    raise InputError(f"{path}: unpacks to over {TEXT_LIMIT_BYTES // MB:,} MB")
            file.seek(0)
            book = calamine.CalamineWorkbook.from_filelike(file)
            for name in _chosen_sheets(path, book.sheet_names, options.sheet):
                sheet = book.get_sheet_by_name(name)
                if sheet.start is None:
                    continue
                rows = ([_text(cell, options) for cell in row] for row in sheet.iter_rows())
                source = f"{printable(path)}, sheet {quoted(name)}"
                head = list(islice(rows, _HEAD_ROWS + _SAMPLE_ROWS))
                for at, cells in enumerate(head[:_HEAD_ROWS]):
                    below = head[at + 1 :]
                    header = Header(cells, options, below.copy)
                    if kind_of(header, kinds):
                        blocks = _numbered(chain(below, rows), at + 2, len(cells))
                        tables.append(Table(source, header, blocks, options, "row", name))
                        _note_titles(tables[-1], [" ".join(row).strip() for row in head[:at]])
                        break
                    tried.append(header)
                else:
                    others.append(name)
        except (calamine.CalamineError, zipfile.BadZipFile) as error:
            raise InputError(
                f"{path}: not a readable workbook ({error}); if it is an archive, unpack it first"
            ) from None
    if not tables:
        raise refusal(printable(path), tried, kinds)
    if others:
        skipped = f"sheets with no such table skipped: {listed(others)}"
        tables[0].warnings.append(f"{printable(path)}: {skipped}")
    return tables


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


def _text(value: object, options: ReadOptions) -> str:
    """A typed cell as the text that the column parsers read back to the same value."""
    if isinstance(value, float):
        return repr(value).removesuffix(".0").replace(".", options.decimal or ".")
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds(), 3), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    return "" if value is None else str(value)


def _numbered(rows: Iterator[list[str]], first: int, width: int) -> Iterator[Rows]:
    while block := list(islice(rows, max(1, BLOCK_CELLS // width))):
        yield block, np.arange(first, first + len(block), dtype=np.int32)
        first += len(block)


def _note_titles(table: Table, above: list[str]) -> None:
    table.titles = above
    titles = np.array([bool(text) and not text.startswith("sep=") for text in above], dtype=bool)
    lines = np.arange(1, len(above) + 1, dtype=np.int32)
    table.warn_rows(titles, lines, "rows above the header skipped")
