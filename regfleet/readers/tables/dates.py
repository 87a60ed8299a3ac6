"""Which of a date's numbers is the day, and what a bare number means as a time."""

from collections.abc import Sequence

import numpy as np

from regfleet.models.arrays import DAY_S, Floats, Ints
from regfleet.readers.options import DateOrder
from regfleet.readers.tables.stamps import DATED, DOTTED, SLASHED, Stamps
from regfleet.readers.tables.table import Table

_SERIAL_1970 = 25_569  # a spreadsheet's number for that year's first day
_SERIAL_2100 = 73_051
_ORDER_NAMES = {"mdy": "month first", "dmy": "day first"}


def days(stamps: Stamps, order: DateOrder) -> Floats:
    """Days since 1970; NaN for a cell with no date, or with one that the calendar lacks."""
    changed = np.ones(len(stamps), dtype=bool)
    changed[1:] = np.logical_or.reduce(
        [part[1:] != part[:-1] for part in (stamps.form, stamps.a, stamps.b, stamps.c)]
    )
    firsts = np.flatnonzero(changed)  # a signal repeats each date 43,200 times
    runs = stamps.take(firsts)
    month, day, year = (part.astype(np.int64) for part in (runs.a, runs.b, runs.c))
    loose = runs.form >= DOTTED
    if order == "dmy":
        month, day = np.where(loose, [day, month], [month, day])
    elif order == "ymd":
        year, month, day = np.where(loose, [month, day, year], [year, month, day])
    year = np.where(year < 100, 1970 + (year + 30) % 100, year)
    months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    first, following = ((months + n).astype("datetime64[D]").astype(np.int64) for n in (0, 1))
    valid = (runs.form >= DATED) & (month >= 1) & (month <= 12) & (year >= 1899) & (year < 2200)
    valid &= (day >= 1) & (day <= following - first)
    return np.repeat(np.where(valid, first + day - 1, np.nan), np.diff(firsts, append=len(stamps)))


def date_order(
    table: Table,
    columns: Sequence[Stamps],
    lines: Ints,
    *,
    daily: bool = False,
    pjm: bool = False,
) -> DateOrder:
    """One order for a whole file. `daily` files cover day after day; `pjm` ones are PJM's own."""
    if table.options.date_order:
        return table.options.date_order
    rows = [np.flatnonzero(stamps.form >= DOTTED) for stamps in columns]
    loose = Stamps.join([stamps.take(at) for stamps, at in zip(columns, rows, strict=True)])
    if not len(loose):
        return "mdy"
    if (loose.c < 100).any():
        table.warn("a two-digit year is taken to come last; if it is first, pass --date-order ymd")
    day_first, month_first = int((loose.a > 12).sum()), int((loose.b > 12).sum())
    if day_first or month_first:
        return "dmy" if day_first > month_first else "mdy"  # the others are then refused
    if (loose.a == loose.b).all():
        return "mdy"
    steps = {order: np.diff(np.unique(days(loose, order))) for order in ("mdy", "dmy")}
    running = [order for order, step in steps.items() if daily and (step == 1).any()]
    row = int(np.argmax(loose.a != loose.b))
    mark = "." if loose.form[row] == DOTTED else "/"
    example = f"{loose.a[row]}{mark}{loose.b[row]}{mark}{loose.c[row]}"
    if len(running) == 1:
        name, reason = running[0], "which makes the days consecutive"
    elif not (loose.form == SLASHED).any():
        name, reason = "dmy", "as is usual with dots"
    elif pjm:
        name, reason = "mdy", "as PJM writes it"
    else:
        raise table.error(
            f"the date {example} is ambiguous, as day or month could come first; "
            "pass --date-order dmy or --date-order mdy",
            int(lines[np.concatenate(rows)[row]]) if len(lines) else None,
        )
    table.warn(
        f"the ambiguous date {example} is read {_ORDER_NAMES[name]}, {reason}; "
        "--date-order settles it"
    )
    return "dmy" if name == "dmy" else "mdy"


def unix_seconds(numbers: Floats) -> Floats | None:
    """Unix time in seconds, or in thousandths or smaller parts, if all the numbers are that."""
    for scale in (1, 1e3, 1e6, 1e9):
        earliest = 1e8 if scale == 1 else 3e8  # or 202407311600 would pass for milliseconds
        if numbers.min() >= earliest * scale and numbers.max() < 7e9 * scale:
            return numbers / scale
    return None


def serial_seconds(numbers: Floats) -> Floats | None:
    """Wall-clock seconds, if all the numbers are a spreadsheet's dates with no format."""
    if numbers.min() > _SERIAL_1970 and numbers.max() < _SERIAL_2100:
        return np.round((numbers - _SERIAL_1970) * DAY_S)
    return None
