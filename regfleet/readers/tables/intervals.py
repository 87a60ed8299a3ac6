"""How long the rows of a series last."""

import numpy as np
import polars as pl

from regfleet.models.arrays import DAY_S, HOUR_S, Floats
from regfleet.readers.tables import dates
from regfleet.readers.tables.header import Header, Holds
from regfleet.readers.tables.stamps import CLOCK, NUMBER, Stamps
from regfleet.readers.tables.table import Growing, Lines, Table
from regfleet.readers.tables.text import Cells
from regfleet.readers.tables.time_columns import When, says_end
from regfleet.readers.tables.times import read_numbers

_FEWEST_ROWS = 6  # that can show a pattern
_GRID_S = 300


def end_column(header: Header, when: When) -> int | None:
    """Where rows that give their start also give their end, if only in the same cell."""
    start = when.column
    if when.is_end is not False or when.is_hour or when.part is not None:
        return None
    if (Stamps.parse(header.sample(start), ends=True).form >= CLOCK).any():
        return start
    ends = (
        at
        for at in header.columns
        if at != start
        and says_end(header, at)
        and header.holds(at) in (Holds.MOMENT, Holds.CLOCK, header.holds(start))
        and header.zone_label(at) == header.zone_label(start)
    )
    return next(ends, None) if (mapped := header.mapped("time_end")) is None else mapped


class OwnLengths:
    """Collects each row's seconds from its start to its own end, by the clock; NaN without one."""

    def __init__(self, table: Table, when: When) -> None:
        self.column, self._end = when.column, end_column(table.header, when)
        self._seconds = Growing(np.float64)
        if self._end is not None:
            table.take("time_end", self._end)

    def add(self, columns: list[pl.Series], lines: Lines) -> None:
        if self._end is None:
            self._seconds.extend(np.full(len(lines), np.nan))
        else:
            pair = columns[self.column], columns[self._end]
            self._seconds.extend(_between_s(*pair, span=self._end == self.column))

    def finish(self) -> Floats:
        return self._seconds.finish()


def _between_s(starts: Cells | pl.Series, ends: Cells | pl.Series, *, span: bool = False) -> Floats:
    """Up to a day. An end such as 00:14 or 00:14:59 is the last minute or second, and counts."""
    start, end = Stamps.parse(starts), Stamps.parse(ends, ends=span)
    for stamps in (start, end):
        read_numbers(stamps)
    days = np.fmin.reduce(np.abs([end.mdy - start.mdy, end.dmy - start.dmy]))
    seconds = end.seconds - start.seconds
    seconds += DAY_S * np.where(np.isnan(days), seconds < 0, days)
    seconds = np.where(-seconds % _GRID_S <= 60, seconds + -seconds % _GRID_S, seconds)
    known = (np.minimum(start.form, end.form) >= NUMBER) & (seconds > 0) & (seconds <= DAY_S)
    return np.where(known, seconds, np.nan)


def lengths_s(ts: Floats, wall_s: Floats, own_s: Floats, are_ends: bool, most_s: float) -> Floats:
    """Of rising rows: to the row's own end, else the step of the rows around it.

    A step counts as over an hour only if it is the file's commonest, and no more than `most_s`.
    """
    padding = (1, 0) if are_ends else (0, 1)
    step_s = np.diff(ts)
    if not len(step_s):
        return np.nan_to_num(own_s, nan=HOUR_S)
    usual_s = _commonest(step_s)
    if HOUR_S < usual_s <= most_s and len(step_s) > 1:
        around_s = np.full(len(ts), usual_s)
    else:
        around_s = np.pad(_around_s(np.minimum(step_s, HOUR_S)), padding, "edge")
    nominal_s = np.where(np.isnan(own_s), around_s, own_s)
    room_s, by_clock_s = (np.pad(np.diff(t), padding, constant_values=np.inf) for t in (ts, wall_s))
    # A block of several hours is longer on the night that the clocks go back.
    return np.where(
        (by_clock_s == nominal_s) & (nominal_s > HOUR_S), room_s, np.minimum(nominal_s, room_s)
    )


def _around_s(step_s: Floats) -> Floats:
    """Feeds change their step. One that comes three times running is theirs; others are gaps."""
    firsts = np.flatnonzero(np.diff(step_s, prepend=np.nan))
    counts = np.diff(firsts, append=len(step_s))
    steady = np.flatnonzero(np.repeat(counts >= 3, counts))
    if not len(steady):
        return np.full(len(step_s), _commonest(step_s))
    rows = np.arange(len(step_s))
    sides = steady.searchsorted(rows, "right") - 1, steady.searchsorted(rows)
    return np.asarray(step_s[steady.take(sides, mode="clip")].min(axis=0))


def _commonest(values: Floats) -> float:
    distinct, counts = np.unique(values, return_counts=True)
    return float(distinct[counts.argmax()])


def regular_steps_s(header: Header, when: When) -> set[float]:
    """The one or two steps at which nearly all of the first rows follow one another, if any."""
    stamps = day = Stamps.parse([row[when.column] for row in header.rows])
    read_numbers(stamps)
    if when.date is not None:
        dates.date_numbers(day := Stamps.parse([row[when.date] for row in header.rows]))
    for days in (day.mdy, day.dmy):
        wall_s = np.unique((np.nan_to_num(days) * DAY_S + stamps.seconds)[stamps.form >= NUMBER])
        steps_s, counts = np.unique(np.diff(wall_s), return_counts=True)
        usual = (counts >= max(3, len(wall_s) / 10)) & (steps_s <= DAY_S)
        if (
            len(wall_s) >= _FEWEST_ROWS
            and usual.sum() <= 2
            and counts[usual].sum() >= 0.9 * counts.sum()
        ):
            return set(steps_s[usual].tolist())
    return set()


def are_back_to_back(header: Header, start: When, end: When | None) -> bool:
    """Whether the first rows are a meter's or a market's intervals, as no vehicles' stays are."""
    if not (steps_s := regular_steps_s(header, start)):
        return False
    if end is None or not header.sample(end.column):
        return max(steps_s) <= HOUR_S
    cells = ([row[when.column] for row in header.rows] for when in (start, end))
    return bool(np.isin(_between_s(*cells), list(steps_s)).mean() >= 0.8)
