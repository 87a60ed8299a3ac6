"""A file of any format, opened as tables."""

import csv
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import islice
from pathlib import Path
from typing import TextIO

from regfleet.errors import InputError
from regfleet.readers.options import ReadOptions
from regfleet.readers.tables import cells, workbooks
from regfleet.readers.tables.documents import price_records
from regfleet.readers.tables.header import HEAD_ROWS, SAMPLE_ROWS, Header
from regfleet.readers.tables.kinds import Kind, kind_of, refusal
from regfleet.readers.tables.records import json_records, record_table
from regfleet.readers.tables.table import Table
from regfleet.readers.tables.text import MB, TEXT_LIMIT_BYTES, open_bytes, open_text, printable

WHOLE_LIMIT_BYTES = 250 * MB  # JSON and XML, which are parsed in one piece

_LONGEST_LINE = MB
_MOST_COLUMNS = 2000


@contextmanager
def open_tables(path: Path, options: ReadOptions, kinds: Sequence[Kind]) -> Iterator[list[Table]]:
    """The file's one table, or a table for each sheet with the header of one of the kinds."""
    source, warnings = printable(path), list[str]()
    with open_bytes(path, TEXT_LIMIT_BYTES) as binary:
        is_workbook = binary.read(4) in workbooks.MARKS
    if is_workbook:
        yield workbooks.sheet_tables(path, options, kinds)
        return

    def warn(message: str) -> None:
        warnings.append(f"{source}: {message}; if that is wrong, pass --encoding")

    with open_text(path, TEXT_LIMIT_BYTES, options.encoding, warn) as file:
        start = "".join(file.read(1000).split())
        file.seek(0)
        if start.startswith(("{", "[{", "[]", "<?xml")) or "_MarketDocument" in start[:60]:
            if len(text := file.read(WHOLE_LIMIT_BYTES + 1)) > WHOLE_LIMIT_BYTES:
                raise InputError(f"{path}: is over the limit of {WHOLE_LIMIT_BYTES // MB} MB")
            records = (price_records if start[0] == "<" else json_records)(text, source)
            del text
            table = record_table(records, source, options, kinds)
        else:
            table = _delimited(source, file, options, kinds)
        table.warnings[:0] = warnings
        yield [table]


def _delimited(source: str, file: TextIO, options: ReadOptions, kinds: Sequence[Kind]) -> Table:
    head = list(islice(iter(partial(file.readline, _LONGEST_LINE), ""), HEAD_ROWS + SAMPLE_ROWS))
    if any(len(line) == _LONGEST_LINE for line in head):
        raise InputError(f"{source}: a line is over {_LONGEST_LINE // MB} MB long")
    tried: list[Header] = []
    for at, line in enumerate(head[:HEAD_ROWS]):
        below = "".join(head[at + 1 :])
        for delimiter in [mark for mark in ",;\t|" if mark in line] or [","]:
            try:
                names = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
            except csv.Error as error:
                raise InputError(f"{source}, line {at + 1}: {error}") from None
            if len(names) > _MOST_COLUMNS:
                raise InputError(f"{source}, line {at + 1}: has over {_MOST_COLUMNS:,} columns")
            header = Header(names, options, partial(_sample, below, delimiter, len(names)))
            if kind_of(header, kinds):
                rows = cells.from_text(below, file, delimiter, len(names), at + 2)
                table = Table(source, header, _limited(rows, file, source), options)
                table.delimiter = delimiter
                table.note_titles([text.strip(delimiter + '"\n ') for text in head[:at]])
                return table
            tried.append(header)
    raise refusal(source, tried, kinds)


def _sample(text: str, delimiter: str, width: int) -> Iterator[Sequence[str]]:
    return cells.split(text, delimiter, width)[0].iter_rows()


def _limited(blocks: Iterator[cells.Rows], file: TextIO, source: str) -> Iterator[cells.Rows]:
    for block in blocks:
        if file.buffer.tell() > TEXT_LIMIT_BYTES:
            raise InputError(f"{source}: unpacks to over {TEXT_LIMIT_BYTES // MB:,} MB")
        yield block
