"""Days, from a bare number, and as a spreadsheet damages them."""

import numpy as np
import polars as pl

from regfleet.models.arrays import DAY_S, Bools, Floats
from regfleet.readers.tables.stamps import CLOCK, DATED, NUMBER, Stamps

_SERIAL_1970 = 25_569  # a spreadsheet's number for that year's first day
_SERIAL_2100 = 73_051
_YEAR_1905 = -23_741
UNIX_SCALES = (1, 1e3, 1e6, 1e9)  # seconds, and their thousandths and smaller parts


def _dates(days: Floats) -> pl.Series:
    return pl.Series(days, nan_to_null=True).cast(pl.Int32).cast(pl.Date)


def _days(texts: pl.Series, layout: str) -> Floats:
    return texts.str.to_date(layout, strict=False).cast(pl.Float64).to_numpy()


def written(day: float, layout: str) -> str:
    return str(_dates(np.array([day])).dt.to_string(layout)[0])


def swapped(days: Floats) -> Floats:
    """With day and month exchanged, wherever that gives a date."""
    other = _days(_dates(days).dt.to_string("%Y %d %m"), "%Y %m %d")
    return np.where(np.isnan(other), days, other)


def is_past_the_12th(days: Floats) -> Bools:
    return np.asarray(_dates(days).dt.day().to_numpy() > 12)


def is_clock(stamps: Stamps) -> Bools:
    """A time of day. A spreadsheet may show one on a date around 1900."""
    return np.asarray((stamps.form == CLOCK) | ((stamps.form == DATED) & (stamps.mdy < _YEAR_1905)))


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
    spelled = _days(pl.Series(stamps.seconds[compact].astype(np.int64)).cast(pl.String), "%Y%m%d")
    for days in (stamps.mdy, stamps.dmy, stamps.ymd):
        days[serial], days[compact] = day, spelled
    stamps.seconds[serial], stamps.seconds[compact] = seconds, 0
    stamps.form[serial | compact] = DATED
