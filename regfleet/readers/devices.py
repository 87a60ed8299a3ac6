"""A table of devices, whose columns are the keys of a gateway's settings."""

import math
import re
from collections.abc import Mapping, Sequence
from datetime import time
from difflib import get_close_matches
from pathlib import Path

from regfleet.models.market.currency import WEAR_KEY
from regfleet.readers.options import CellType, Read, ReadOptions, Rows
from regfleet.readers.tables.dates import is_clock
from regfleet.readers.tables.header import Header
from regfleet.readers.tables.kinds import Kind
from regfleet.readers.tables.names import squashed, words
from regfleet.readers.tables.numbers import Numbers
from regfleet.readers.tables.sources import open_tables
from regfleet.readers.tables.stamps import Stamps
from regfleet.readers.tables.table import UNTIMED_REMARK, Labels, Table
from regfleet.readers.tables.text import BLANKS, quoted
from regfleet.readers.tables.units import KW, KWH, Quantity
from regfleet.readers.tables.workbooks import only

_FLAGS = dict.fromkeys(("true", "yes", "y", "1", "wahr"), True) | dict.fromkeys(
    ("false", "no", "n", "0", "falsch"), False
)
_SECRET = re.compile(r"passw(?!ord(file|env|encoding)$)|secrets?$|authorizationkey|^pwd?$")
_ROUNDED = re.compile(r"\d([.,]\d+)?E\+\d\d")  # a long number, as a spreadsheet saves it
_PROTECTED = re.compile(
    r'^=["\u201d](.*)["\u201d]$'
)  # from a spreadsheet, which would drop its zeros
_NEAR = 0.8


def read_devices(
    path: Path, options: ReadOptions, keys: Mapping[str, CellType], ignore: Sequence[str]
) -> Read[Rows]:
    """`keys` has the type of each column. One that ends in a dot stands for all that begin so."""
    # The objection spares a message that would quote a row, in case it holds a password.
    objection = "it has no header row with a column id"
    kind = Kind("devices", "a column id", _has_id, lambda _: {}, lambda _: 0, lambda _: objection)
    with open_tables(path, options, [kind]) as tables:
        table = only(tables, path)
        wear = ("_".join(words(name)) for name in table.header.names)  # which names its currency
        keys = {**keys, **dict.fromkeys(filter(WEAR_KEY.fullmatch, wear), "number")}
        table.remark, table.strict = UNTIMED_REMARK, True
        columns = _columns(table, keys, set(map(squashed, ignore)))
        unnamed = [Labels(at, str.strip) for at, name in enumerate(table.header.names) if not name]
        cells = {
            key: Numbers(table, at, key, _quantity(key))
            if keys.get(key) == "number"
            else Labels(at, lambda cell: _PROTECTED.sub(r"\1", cell.strip()))
            for key, at in columns.items()
        }
        others = (cells[key] for key in cells if key != "id")
        lines = table.scan(cells["id"], *others, *unnamed).tolist()
    for labels in unnamed:
        if any(labels.texts()):
            raise table.error(f"column {labels.column + 1} has cells and no name")
    rows: list[dict[str, object]] = [{} for _ in lines]
    for key, column in cells.items():
        values = column.values if isinstance(column, Numbers) else column.texts()
        for row, line, cell in zip(rows, lines, values.tolist(), strict=True):
            try:
                if (value := _value(cell, keys.get(key, "text"))) is not None:
                    row[key] = value
            except ValueError as error:
                raise table.error(str(error), line, column.column) from None
    _check_ids(table, rows, lines)
    places = (f"{table.source}, {table.place(line)}" for line in lines)
    return Read(list(zip(places, rows, strict=True)), table.warnings)


def _has_id(header: Header) -> bool:
    return "id" in map(squashed, header.names)


def _quantity(key: str) -> Quantity | None:
    return None if "_per_" in key else {"kw": KW, "kwh": KWH}.get(key.rpartition("_")[2])


def _columns(table: Table, keys: Mapping[str, CellType], ignore: set[str]) -> dict[str, int]:
    """An unknown column is refused, since it may be a limit under another name."""
    header, known = table.header, {squashed(key): key for key in keys if not key.endswith(".")}
    columns: dict[str, int] = {}
    for at, name in enumerate(header.names):
        plain, (head, dot, rest) = squashed(name), name.partition(".")
        nested = f"{head.lower()}.{rest}" if rest and head.lower() + dot in keys else None
        if plain not in known and _SECRET.search(plain):
            remedy = "put each in a file, and name that with password_file"
            raise table.error(f"a table must hold no passwords: {remedy}", column=at)
        if key := known.get(plain, nested):
            if columns.setdefault(key, at) != at:
                raise table.error("more than one column has this name; rename one", column=at)
        elif name and plain not in ignore:
            near = get_close_matches(plain, known, 1, _NEAR)
            remedy = f"rename it to {known[near[0]] if near else 'a key'}"
            raise table.error(f"no such key; {remedy}, or list it in read.ignore", column=at)
    return columns


def _value(cell: str | float, wanted: CellType) -> object:
    """None for a blank, which leaves the key to its default."""
    if not isinstance(cell, str):
        return None if math.isnan(cell) else int(cell) if cell.is_integer() else cell
    if wanted == "text":
        if _ROUNDED.fullmatch(cell):
            raise ValueError("a spreadsheet has rounded it: format the column as text")
        return cell or None
    if cell.lower() in BLANKS:
        return None
    if wanted == "flag":
        if cell.lower() not in _FLAGS:
            raise ValueError("expected true or false")
        return _FLAGS[cell.lower()]
    stamps = Stamps.parse([cell])
    if not is_clock(stamps)[0] or stamps.zone[0] is not None:
        raise ValueError(f"{quoted(cell)} is not a time of day such as 07:30")
    minutes, seconds = divmod(round(stamps.seconds[0]), 60)
    return time(minutes // 60 % 24, minutes % 60, seconds)


def _check_ids(table: Table, rows: list[dict[str, object]], lines: list[int]) -> None:
    firsts: dict[object, int] = {}
    for row, line in zip(rows, lines, strict=True):
        if "id" not in row:
            raise table.error("the id is blank", line)
        if (first := firsts.setdefault(row["id"], line)) != line:
            raise table.error(f"id {quoted(str(row['id']))} is also at {table.place(first)}", line)
