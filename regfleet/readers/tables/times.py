"""Columns of times, into Unix seconds."""

from collections.abc import Sequence

import numpy as np

from regfleet.models.arrays import DAY_S, Bools, Floats, Ints
from regfleet.readers.options import PJM_TIMEZONE, DateOrder
from regfleet.readers.tables import dates, zones
from regfleet.readers.tables.stamps import BLANK, CLOCK, DATED, DOTTED, INVALID, NUMBER, Stamps
from regfleet.readers.tables.table import Cells, Header, Table
from regfleet.readers.tables.text import quoted

_TIME_NAMES = (
    *("time", "timestamp", "datetime", "datetime_beginning", "interval_start", "ts", "t"),
    *("time_of_day", "time_s", "seconds", "unix_time", "epoch", "date"),
)


def time_column(header: Header) -> int | None:
    """The column with a usual name for time, else a first column with no name."""
    column = header.find(*_TIME_NAMES)
    if column is None and header.keys[:1] == [""]:
        return 0
    return column


class Times:
    """Collects a column of times. `date_column` or `date` supplies the day to a time of day."""

    def __init__(
        self, table: Table, column: int, date_column: int | None = None, date: str = ""
    ) -> None:
        self.table, self.column = table, column
        self.zone = table.header.zone(column) or table.options.timezone
        self._date_column = None if date_column == column else date_column
        self._date = date
        self._blocks: list[Stamps] = []

    def add(self, columns: Sequence[Cells], lines: Ints) -> None:
        cells = columns[self.column]
        stamps = Stamps.parse(cells)
        self._refuse(stamps.form == INVALID, cells, lines, self.column)
        clock = stamps.form == CLOCK
        if clock.any() and (self._date or self._date_column is not None):
            at = self._date_column
            cells = [self._date] * len(cells) if at is None else columns[at]
            day = Stamps.parse(cells)
            self._refuse(clock & (day.form < DATED), cells, lines, at)
            for part in ("form", "a", "b", "c"):
                vars(stamps)[part][clock] = vars(day)[part][clock]
        self._blocks.append(stamps)

    def _refuse(self, bad: Bools, cells: Cells, lines: Ints, column: int | None) -> None:
        if bad.any():
            row = int(bad.argmax())
            cause = f"{quoted(cells[row])} is not a date or time such as 2024-07-31 16:00:02"
            raise self.table.error(cause, int(lines[row]), column)

    @property
    def stamps(self) -> Stamps:
        if len(self._blocks) > 1:
            self._blocks = [Stamps.join(self._blocks)]
        return self._blocks[0]

    def wall(self, lines: Ints, order: DateOrder) -> tuple[Floats, Bools]:
        """Seconds since 1970, NaN for blanks, and the rows where that is still wall-clock time."""
        stamps = self.stamps
        seconds = dates.days(stamps, order) * DAY_S + stamps.seconds
        local = np.isnan(stamps.offset_minutes)
        if not local.all():
            seconds -= 60 * np.nan_to_num(stamps.offset_minutes)
        number = stamps.form == NUMBER
        if number.any():
            if (unix := dates.unix_seconds(stamps.seconds[number])) is not None:
                seconds[number], local[number] = unix, False
            elif (serial := dates.serial_seconds(stamps.seconds[number])) is not None:
                seconds[number] = serial
        bad = np.isnan(seconds) & (stamps.form != BLANK)
        if bad.any():
            row = int(bad.argmax())
            cause = "the calendar has no such date"
            if stamps.form[row] >= DOTTED:
                written = f"{stamps.a[row]}/{stamps.b[row]}/{stamps.c[row]}"
                cause = f"{written} is not a date in the file's order, {order} (see --date-order)"
            elif stamps.form[row] < DATED:
                cause = "expected a date and a time, or Unix seconds"
            raise self.table.error(cause, int(lines[row]), self.column)
        return seconds, local & ~np.isnan(seconds)

    def instants(self, wall: tuple[Floats, Bools], lines: Ints, needed: Bools) -> Floats:
        """One series' `wall` rows as instants. The `needed` ones must be real times."""
        seconds, local = wall
        if self.zone == "UTC" or not local.any():
            return seconds
        ts, guessed = zones.series_instants(seconds, self.zone)
        ts[~local] = seconds[~local]
        skipped = np.isnan(ts) & local & needed
        if skipped.any():
            raise self.table.error(
                f"clocks in {self.zone} skipped this time; name the file's zone with --timezone",
                int(lines[skipped.argmax()]),
                self.column,
            )
        what = f"times that came twice in {self.zone}, read as the first"
        self.table.warn_rows(guessed & local & needed, lines, what)
        return ts

    def series(self, lines: Ints, needed: Bools) -> Floats:
        """The whole column as one recording, which may have no dates. NaN for blanks."""
        ts = self._undated()
        if ts is None:
            pjm = self.table.header.zone(self.column) == PJM_TIMEZONE
            order = dates.date_order(self.table, [self.stamps], lines, daily=True, pjm=pjm)
            wall = self.wall(lines, order)
            self._blocks.clear()  # frees a quarter of a gigabyte for a year of signal
            ts = self.instants(wall, lines, needed)
        else:
            self.table.warn("the times have no date, so they are placed on 1970-01-01 UTC")
        self.table.warn_rows(np.isnan(ts) & needed, lines, "rows with no time skipped")
        return ts

    def _undated(self) -> Floats | None:
        """Times of day, or seconds counted from the start of a recording."""
        stamps = self.stamps
        given = stamps.form != BLANK
        if not given.any() or (stamps.form >= DATED).any():
            return None
        seconds = stamps.seconds[given]
        if (stamps.form[given] == CLOCK).all():
            seconds = np.unwrap(seconds, period=DAY_S)  # it may run past midnight
            seconds -= seconds.min() // DAY_S * DAY_S
        elif (stamps.form[given] != NUMBER).any() or seconds.max() >= 1e8:
            return None
        elif len(seconds) > 1 and np.median(np.abs(np.diff(seconds))) < 0.05:
            if seconds.max() > 1:  # steps this small are parts of a day: a spreadsheet's dates
                return None
            seconds = np.round(seconds * DAY_S)
        ts = np.full(len(stamps), np.nan)
        ts[given] = seconds
        return ts


def in_time_order(table: Table, ts: Floats, lines: Ints, values: Sequence[Floats]) -> Ints | slice:
    """The rows that make a recording's times rise. Of rows with one time, the last is kept."""
    if (ts[1:] > ts[:-1]).all():
        return slice(None)
    rows = np.argsort(ts, kind="stable")
    twin = np.flatnonzero(np.diff(ts[rows]) == 0)
    earlier, later = rows[twin], rows[twin + 1]
    differ = np.zeros(len(twin), dtype=bool)
    for column in values:
        differ |= ~np.isclose(column[earlier], column[later], equal_nan=True)
    if differ.sum() > max(1, len(ts) / 100):
        raise table.error(
            f"{differ.sum():,} rows repeat a time with another value; a spreadsheet may have "
            "dropped the seconds, or the file mixes two recordings",
            int(lines[later[differ]].min()),
        )
    table.warn_rows(~differ, lines[later], "repeated rows skipped")
    table.warn_rows(differ, lines[later], "rows that replace an earlier value for their time")
    return np.delete(rows, twin)
