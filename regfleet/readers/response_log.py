"""A record of what a fleet was asked for and what it delivered."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from regfleet.models.arrays import Columns, Floats
from regfleet.readers.options import DEFAULT_OPTIONS, Read, ReadOptions
from regfleet.readers.tables.numbers import Numbers
from regfleet.readers.tables.sources import only, open_tables
from regfleet.readers.tables.table import Header
from regfleet.readers.tables.times import Times, in_time_order, time_column

_FIELDS = ("signal_mw", "response_mw", "assigned_mw")
_WANTED = f"columns time, {', '.join(_FIELDS)}"


@dataclass(eq=False)
class ResponseLog(Columns):
    """Rows with rising times. A blank is NaN."""

    ts: Floats
    signal_mw: Floats
    response_mw: Floats
    assigned_mw: Floats


def read_response_log(
    path: Path | str, options: ReadOptions = DEFAULT_OPTIONS
) -> Read[ResponseLog]:
    with open_tables(Path(path), options, _is_header, _WANTED) as tables:
        table = only(tables, Path(path))
        header = table.header
        times = Times(table, time_column(header) or 0, header.find("date"))
        numbers = [Numbers(table, header.find(name) or 0) for name in _FIELDS]
        table.check_columns(["time", *_FIELDS], [times.column, *(n.column for n in numbers)])
        lines = table.scan(times, *numbers)
    values = [column.values() for column in numbers]
    log = ResponseLog(times.series(lines, ~np.isnan(values[0]) | ~np.isnan(values[1])), *values)
    if (negative := log.assigned_mw < 0).any():
        line = int(lines[negative.argmax()])
        raise table.error("an assignment cannot be negative", line, numbers[-1].column)
    timed = ~np.isnan(log.ts)
    if not timed.any():
        raise table.error("no row has a time")
    log, lines = log.take(timed), lines[timed]
    values = [column[timed] for column in values]
    for name, column in zip(_FIELDS, values, strict=True):
        table.warn_rows(np.isnan(column), lines, f"blank {name} values")
    return Read(log.take(in_time_order(table, log.ts, lines, values)), table.warnings)


def _is_header(header: Header) -> bool:
    return None not in (time_column(header), *map(header.find, _FIELDS))
