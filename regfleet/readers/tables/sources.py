"""Delimited text, workbooks and JSON records, opened as tables."""

import csv
import json
import zipfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import timedelta
from itertools import chain, islice
from pathlib import Path
from typing import TextIO

import numpy as np

from regfleet.errors import InputError
from regfleet.readers.options import ReadOptions
from regfleet.readers.tables.table import BLOCK_CELLS, Header, Recogniser, Rows, Table, squashed
from regfleet.readers.tables.text import MB, listed, open_bytes, open_text, quoted

TEXT_LIMIT_BYTES = 2000 * MB  # a year of 2-second signal is about 500 MB
WHOLE_LIMIT_BYTES = 250 * MB  # workbooks and JSON, which are parsed in one piece

_HEAD_ROWS = 100  # how far down a header may be
_LONGEST_LINE = MB
_WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


@contextmanager
def open_tables(
    path: Path, options: ReadOptions, is_header: Recogniser, wanted: str
) -> Iterator[list[Table]]:
    """The file's one table, or a table for each sheet with a header. `wanted` describes one."""
    warnings: list[str] = []
    with open_bytes(path, TEXT_LIMIT_BYTES) as binary:
        is_workbook = binary.read(4) in _WORKBOOK_MARKS
    if is_workbook:
        yield _sheets(path, options, is_header, wanted)
        return

    def warn(message: str) -> None:
        warnings.append(f"{path}: {message}; if that is wrong, pass --encoding")

    with open_text(path, TEXT_LIMIT_BYTES, options.encoding, warn) as file:
        head = [line for _ in range(_HEAD_ROWS) if (line := file.readline(_LONGEST_LINE))]
        start = "".join(head).lstrip()
        if start[:1] == "{" or (start[:1] == "[" and start[1:].lstrip()[:1] in "{]"):
            table = record_table(_records(path, head, file), str(path), options, is_header, wanted)
        elif any(len(line) == _LONGEST_LINE for line in head):
            raise InputError(f"{path}: a line is over {_LONGEST_LINE // MB} MB long")
        else:
            table = _delimited(str(path), head, file, options, is_header, wanted)
        table.warnings[:0] = warnings
        yield [table]


def only(tables: Sequence[Table], path: Path) -> Table:
    if len(tables) > 1:
        raise InputError(f"{path}: choose one of {listed([t.sheet for t in tables])} with --sheet")
    return tables[0]


def record_table(
    records: Sequence[object], source: str, options: ReadOptions, is_header: Recogniser, wanted: str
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
    header = Header(names, options)
    if not is_header(header):
        raise _no_header(source, [names], wanted)
    rows = ([_text(item.get(name), options) for name in names] for item in items)
    return Table(source, header, _numbered(rows, 1, len(names)), options, [], "item")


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
        keys = (key for key in document if squashed(key) in ("items", "sessions", "data"))
        document = document.get(next(keys, ""))
    if not isinstance(document, list):
        raise InputError(f"{path}: expected a JSON list, or one under 'items' or '_items'")
    return document


def _delimited(
    source: str,
    head: list[str],
    rest: TextIO,
    options: ReadOptions,
    is_header: Recogniser,
    wanted: str,
) -> Table:
    tried: list[list[str]] = []
    for at, line in enumerate(head):
        for delimiter in ",;\t|":
            if delimiter not in line and tried:
                continue
            try:
                cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
            except csv.Error as error:
                raise InputError(f"{source}, line {at + 1}: {error}") from None
            tried.append(cells)
            header = Header(cells, options)
            if is_header(header):
                below = head[at + 1 :]
                rows = _text_rows(source, chain(below, rest), delimiter, at + 1, len(cells))
                sample = [line.split(delimiter) for line in below] if delimiter != "," else []
                table = Table(source, header, rows, options, [], "line", "", delimiter, sample)
                _note_title(table, [text.strip(delimiter + '"\n ') for text in head[:at]])
                return table
    raise _no_header(source, tried, wanted)


def _text_rows(
    source: str, lines: Iterable[str], delimiter: str, last_line: int, width: int
) -> Iterator[Rows]:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    while True:
        before = reader.line_num
        rows: list[list[str]] = []
        failure = None
        try:
            rows.extend(islice(reader, max(1, BLOCK_CELLS // width)))
        except csv.Error as error:
            failure = error
        spans = np.ones(len(rows), dtype=np.int64)
        if reader.line_num - before != len(rows):  # a quoted cell runs over several lines
            spans += np.array(["".join(row).count("\n") for row in rows], dtype=np.int64)
        first = last_line + before + 1
        if failure:
            raise InputError(f"{source}, line {first + spans.sum()}: check the quotes ({failure})")
        if not rows:
            return
        yield rows, first + np.cumsum(spans) - spans


def _sheets(path: Path, options: ReadOptions, is_header: Recogniser, wanted: str) -> list[Table]:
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
                source = f"{path}, sheet {quoted(name)}"
                above: list[str] = []
                for cells in islice(rows, _HEAD_ROWS):
                    header = Header(cells, options)
                    if is_header(header):
                        blocks = _numbered(rows, len(above) + 2, len(cells))
                        tables.append(Table(source, header, blocks, options, [], "row", name))
                        _note_title(tables[-1], above)
                        break
                    tried.append(cells)
                    above.append("".join(cells).strip())
                else:
                    others.append(name)
        except (calamine.CalamineError, zipfile.BadZipFile) as error:
            raise InputError(
                f"{path}: not a readable workbook ({error}); if it is an archive, unpack it first"
            ) from None
    if not tables:
        raise _no_header(str(path), tried, wanted)
    if others:
        tables[0].warnings.append(f"{path}: sheets with no such table skipped: {listed(others)}")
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
        yield block, np.arange(first, first + len(block))
        first += len(block)


def _note_title(table: Table, above: list[str]) -> None:
    titles = np.array([bool(text) and not text.startswith("sep=") for text in above], dtype=bool)
    table.warn_rows(titles, np.arange(len(above)) + 1, "rows above the header skipped")


def _no_header(source: str, tried: list[list[str]], wanted: str) -> InputError:
    filled = [row for row in ([cell for cell in row if cell.strip()] for row in tried) if row]
    if not filled:
        return InputError(f"{source}: is empty")
    if all(row[0].strip().lstrip("+-.")[:1].isdigit() for row in filled):
        timeless = not any(":" in cell for row in filled for cell in row)
        lack = "no header row and no timestamps" if timeless else "no header row"
        return InputError(f"{source}: has {lack}; expected {wanted}")
    widest = max(filled[:20], key=len)
    return InputError(
        f"{source}: expected {wanted}, but found {listed(widest)}; "
        "name other columns with --column FIELD=HEADER"
    )
