"""A record of what a fleet was asked for and what it delivered."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from regfleet.models.arrays import Columns, Floats
from regfleet.readers.options import DEFAULT_OPTIONS, TIME_FIELDS, Read, ReadOptions
from regfleet.readers.tables.header import Header
from regfleet.readers.tables.kinds import Kind, Lacks
from regfleet.readers.tables.numbers import Numbers
from regfleet.readers.tables.series import Recording, in_time_order
from regfleet.readers.tables.sources import open_tables
from regfleet.readers.tables.table import Table
from regfleet.readers.tables.time_columns import When, series_time
from regfleet.readers.tables.units import MW
from regfleet.readers.tables.workbooks import only

_FIELDS = ("signal_mw", "response_mw", "assigned_mw")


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
    with open_tables(Path(path), options, [KIND]) as tables:
        return log_from_tables(tables, Path(path))


def log_from_tables(tables: Sequence[Table], path: Path) -> Read[ResponseLog]:
    table = only(tables, path)
    table.report_unmatched([*TIME_FIELDS, *_FIELDS])
    recording = Recording(table, series_time(table.header) or When(0))
    numbers = [Numbers(table, at, name, MW) for name, at in _columns(table.header).items()]
    lines = table.scan(recording.times, *numbers)
    values = [column.values for column in numbers]
    ts = recording.instants(lines, ~np.isnan(values[0]) | ~np.isnan(values[1]))
    log = ResponseLog(ts, *values)
    numbers[-1].reject(log.assigned_mw < 0, lines, "is negative, and an assignment cannot be")
    timed = ~np.isnan(log.ts)
    if not timed.any():
        raise table.unusable("no row has a time")
    log, lines = log.take(timed), lines[timed]
    values = [column[timed] for column in values]
    for name, column in zip(_FIELDS, values, strict=True):
        table.warn_rows(np.isnan(column), lines, f"blank {name} values")
    return Read(log.take(in_time_order(table, log.ts, lines, values)), table.warnings, table.taken)


def _columns(header: Header) -> dict[str, int]:
    """A name needs its unit here, since a bare `signal` is a fraction."""
    found = {name: header.amount(name, MW, with_unit=[name[:-3]]) for name in _FIELDS}
    return {name: at for name, at in found.items() if at is not None}


def _lacks(header: Header) -> Lacks:
    lacks: Lacks = {} if series_time(header) else {"time": None}
    for name in _FIELDS:
        if name not in _columns(header):
            lacks[name] = next((at for at in header.columns if name[:6] in header.keys[at]), None)
    return lacks


KIND = Kind(
    "a response log",
    f"columns time, {', '.join(_FIELDS)}",
    fits=lambda header: len(_columns(header)) == len(_FIELDS) and not _lacks(header),
    lacks=_lacks,
    likeness=lambda header: 2 * len(_columns(header).keys() - {"signal_mw"}),
)
