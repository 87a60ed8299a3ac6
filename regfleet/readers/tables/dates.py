"""Days, from the parts of a date or from a bare number."""

import numpy as np

from regfleet.models.arrays import DAY_S, Bools, Floats, Ints
from regfleet.readers.options import DateOrder
from regfleet.readers.tables.stamps import CLOCK, DATED, DOTTED, NUMBER, Stamps

_SERIAL_1970 = 25_569  # a spreadsheet's number for that year's first day
_SERIAL_2100 = 73_051
UNIX_SCALES = (1, 1e3, 1e6, 1e9)  # seconds, and their thousandths and smaller parts


def days(stamps: Stamps, order: DateOrder) -> Floats:
    """Days since 1970; NaN for a cell with no date, or with one that the calendar lacks."""
    month, day, year = (part.astype(np.int64) for part in (stamps.a, stamps.b, stamps.c))
    loose = stamps.form >= DOTTED
    if order == "dmy":
        month, day = np.where(loose, [day, month], [month, day])
    elif order == "ymd":
        year, month, day = np.where(loose, [month, day, year], [year, month, day])
    year = np.where(year < 100, 1970 + (year + 30) % 100, year)
    return np.where(stamps.form >= DATED, _day_numbers(year, month, day), np.nan)


def _day_numbers(year: Ints, month: Ints, day: Ints) -> Floats:
    months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    first, following = ((months + n).astype("datetime64[D]").astype(np.int64) for n in (0, 1))
    valid = (month >= 1) & (month <= 12) & (year >= 1899) & (year < 2200)
    valid &= (day >= 1) & (day <= following - first)
    return np.where(valid, first + day - 1, np.nan)


def calendar(day_numbers: Floats) -> tuple[Ints, Ints, Ints]:
    """Year, month and day. NaN gives the first day of 1970."""
    day = np.nan_to_num(day_numbers).astype(np.int64).astype("datetime64[D]")
    month = day.astype("datetime64[M]")
    years, months = np.divmod(month.astype(np.int64), 12)
    return 1970 + years, months + 1, (day - month).astype(np.int64) + 1


def swapped(day_numbers: Floats) -> Floats:
    """With day and month exchanged, wherever that gives a date."""
    year, month, day = calendar(day_numbers)
    other = _day_numbers(year, day, month)
    return np.where(np.isnan(other + day_numbers), day_numbers, other)


def is_clock(stamps: Stamps) -> Bools:
    """A time of day. A spreadsheet may show one on a date around 1900."""
    early = (stamps.form == DATED) & np.isin(stamps.c, (1899, 1900, 1904))
    return np.asarray((stamps.form == CLOCK) | early)


def is_unix(numbers: Floats, scale: float) -> Bools:
    earliest = 1e8 if scale == 1 else 3e8  # or 202407311600 would pass for milliseconds
    return (numbers >= earliest * scale) & (numbers < 7e9 * scale)


def is_serial(numbers: Floats) -> Bools:
    return (numbers > _SERIAL_1970) & (numbers < _SERIAL_2100)


def _is_compact(numbers: Floats) -> Bools:
    whole: Bools = np.trunc(numbers) == numbers
    return (numbers > 1990_00_00) & (numbers < 2100_00_00) & whole


def could_be_times(numbers: Floats) -> Bools:
    found = is_serial(numbers) | _is_compact(numbers)
    for scale in UNIX_SCALES:
        found |= is_unix(numbers, scale)
    return found


def date_numbers(stamps: Stamps) -> None:
    """Turn into dates the numbers that are a spreadsheet's, or are written like 20240731."""
    number = stamps.form == NUMBER
    serial, compact = number & is_serial(stamps.seconds), number & _is_compact(stamps.seconds)
    day, seconds = np.divmod(np.round((stamps.seconds[serial] - _SERIAL_1970) * DAY_S), DAY_S)
    stamps.c[serial], stamps.a[serial], stamps.b[serial] = calendar(day)
    stamps.c[compact], month_and_day = np.divmod(stamps.seconds[compact], 10_000)
    stamps.a[compact], stamps.b[compact] = np.divmod(month_and_day, 100)
    stamps.seconds[serial], stamps.seconds[compact] = seconds, 0
    stamps.form[serial | compact] = DATED
