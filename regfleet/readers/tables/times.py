"""Columns of times, as the clocks showed them, and the zone of each row."""

import re
from datetime import UTC, tzinfo
from functools import cached_property
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl

from regfleet.models.arrays import DAY_S, HOUR_S, Bools, Floats, Ints
from regfleet.readers.options import DateOrder
from regfleet.readers.tables import dates, zones
from regfleet.readers.tables.cells import distinct
from regfleet.readers.tables.stamps import BLANK, CLOCK, DATED, INVALID, NUMBER, Stamps
from regfleet.readers.tables.table import FEW, HALF, Growing, Lines, Table
from regfleet.readers.tables.text import BLANKS, quoted
from regfleet.readers.tables.time_columns import When, hour_number, lacks_colon, zone_column
from regfleet.readers.tables.units import SECONDS
from regfleet.readers.tables.zone_names import fixed_zone, region_of, split_zone, zone_named

Zones = list[tuple[tzinfo, Bools]]  # each with the rows that are in it

_SAYS_ZONE = re.compile(r"time ?zone|\btimes\b|\btimestamps\b", re.IGNORECASE)
_LONGEST_COUNT_S = 1e8
_SET_FROM = 1_009_843_200  # 2002. An unset clock starts at 1900, 1970, 1980, 2000 or 2001


class Times:
    """Collects a column of times.

    A signal repeats each date 43,200 times, so dates and zones are kept once for each run of rows
    that share them. `day` is the date for bare clocks. `counted` numbers are seconds from a start.
    """

    def __init__(
        self,
        table: Table,
        when: When,
        field: str = "time",
        *,
        day: str = "",
        counted: bool = False,
        tolerated: float = HALF,
    ) -> None:
        self.table, self.when, self.column, self.field = table, when, when.column, field
        self._day, self._counted, self._tolerated = day, counted, tolerated
        header = table.header
        named = (header.zone_label(at) for at in (when.column, when.date) if at is not None)
        self._label = next(filter(None, named), "")
        self._zone_column = None if self._label else zone_column(header, when.column)
        if not self._label:
            titles = (split_zone(text)[1] for text in table.titles if _SAYS_ZONE.search(text))
            self._label = next(filter(None, titles), "")
        self._seconds, self._count = Growing(np.float64), 0
        self._runs: list[Stamps] = []
        self._starts: list[Ints] = []
        self._lacks_colon = when.date is not None and lacks_colon(header, when.column)
        self.parts = Growing(np.float64)  # the numbers in `when.part`
        table.take(field, *when.columns)

    def add(self, columns: list[pl.Series], lines: Lines) -> None:
        cells = columns[self.column]
        if self._lacks_colon:
            cells = cells.str.strip_chars().str.zfill(4).str.replace(r"^(\d\d)(\d\d)$", "$1:$2")
            cells = cells.zip_with(columns[self.column] != "", columns[self.column])
        if self.when.part is not None:
            parts = columns[self.when.part].str.strip_chars().cast(pl.UInt16, strict=False)
            self.parts.extend(parts.cast(pl.Float64).to_numpy())
            if self.when.part == self.column:
                cells = cells.str.replace(r"^ *[0-9]+ *$", "0:00")
        stamps = _hours(cells) if self.when.is_hour else Stamps.parse(cells)
        if self._day or self.when.date is not None:
            self._give_dates(stamps, columns, lines)
        if (number := stamps.form == NUMBER).any():
            if self._counted:
                stamps.form[number & (stamps.seconds >= _LONGEST_COUNT_S)] = INVALID
            else:
                read_numbers(stamps)
        self._unreadable(stamps.form == INVALID, cells, lines, self.column)
        if self._zone_column is not None:
            self._give_zones(stamps, columns[self._zone_column], lines)
        starts = stamps.run_starts()
        self._runs.append(stamps.take(starts))
        self._starts.append(starts + self._count)
        self._seconds.extend(stamps.seconds)
        self._count += len(cells)

    def _unreadable(self, bad: Bools, cells: pl.Series, lines: Lines, column: int | None) -> None:
        if bad.any():
            cause = f"{quoted(cells[int(bad.argmax())])} is not a date or time"
            cause += " such as 2024-07-31 16:00:02"
            self.table.fault("unreadable times", cause, lines[bad], column, self._tolerated)

    def _give_dates(self, stamps: Stamps, columns: list[pl.Series], lines: Lines) -> None:
        part = (stamps.form == NUMBER) & (stamps.seconds <= 1)  # of a day, as in a spreadsheet
        stamps.seconds[part] = np.round(stamps.seconds[part] * DAY_S)
        clock = part | dates.is_clock(stamps)
        at = self.when.date
        cells = pl.repeat(self._day, len(stamps), eager=True) if at is None else columns[at]
        day = Stamps.parse(cells)
        dates.date_numbers(day)
        self._unreadable(clock & (day.form < DATED) & (day.form != BLANK), cells, lines, at)
        day.form[day.form < DATED] = BLANK
        for name in ("form", "mdy", "dmy", "ymd"):
            vars(stamps)[name][clock] = vars(day)[name][clock]
        unzoned = clock & ~stamps.zone.astype(bool)
        stamps.zone[unzoned] = day.zone[unzoned]

    def _give_zones(self, stamps: Stamps, cells: pl.Series, lines: Lines) -> None:
        texts, which = distinct(cells)
        zone = np.array(list(map(self._zone_in, texts)), dtype=object)
        odd = ~zone.astype(bool) & [text.strip().lower() not in BLANKS for text in texts]
        unzoned = ~stamps.zone.astype(bool) & (stamps.form >= DATED)
        stamps.zone[unzoned] = zone[which][unzoned]
        bad = unzoned & odd[which]
        if bad.any() and self.table.options.timezone_is_assumed:
            cause = f"{quoted(cells[int(bad.argmax())])} is no known time zone; pass --timezone"
            what = f"rows whose {self.field} is in an unknown zone"
            self.table.fault(what, cause, lines[bad], self._zone_column)
            stamps.form[bad] = INVALID

    def _zone_in(self, cell: str) -> tzinfo | None:
        """A count of minutes must be said to be from UTC, since JavaScript's has the other sign."""
        header, at = self.table.header, self._zone_column
        unit = (
            SECONDS.in_name(header.names[at]) if at is not None and header.zone_label(at) else None
        )
        if unit and re.fullmatch(r"[+-]?\d{1,5}(\.\d+)?", cell.strip()):
            offset_s = unit.convert(float(cell))
            return fixed_zone(offset_s / 60) if abs(offset_s) <= 14 * HOUR_S else None
        return zone_named(cell)

    def share_zone(self, other: "Times") -> None:
        """A zone that a name gives to one end of a stay is the best guess for the other end."""
        header = self.table.header
        own = self._label or self._zone_column is not None or "local" in header.words[self.column]
        if other._label and not own and self.table.options.timezone_is_assumed:
            self._label = other._label
            names = (quoted(header.names[times.column]) for times in (self, other))
            self.table.warn("{} names no zone, and is read in that of {}".format(*names))

    @cached_property
    def runs(self) -> Stamps:
        return Stamps.join(self._runs)

    @cached_property
    def starts(self) -> Ints:
        """The first row of each run."""
        return np.concatenate(self._starts)

    @cached_property
    def lengths(self) -> Ints:
        return np.diff(self.starts, append=self._count)

    @cached_property
    def seconds(self) -> Floats:
        """Since midnight, until `wall` has added the days."""
        return self._seconds.finish()

    def days(self, order: DateOrder, lines: Lines) -> Floats:
        """Each run's day since 1970. NaN for Unix times and for those that have none."""
        runs = self.runs
        days, other = runs.days(order), runs.days("dmy" if order == "mdy" else "mdy")
        impossible = np.isnan(days) & (runs.form >= DATED)
        reversed_ = impossible & ~np.isnan(other)
        date = dates.written(
            other[reversed_.argmax()], "%-d/%-m/%Y" if order == "mdy" else "%-m/%-d/%Y"
        )
        misfit = f"{date} is not a date in the file's order"
        for bad, what, cause, tolerated in (
            (reversed_, "day and month swapped", f"{misfit}, {order} (see --date-order)", FEW),
            (impossible & ~reversed_, "no date", "the calendar has no such date", HALF),
            (runs.form == CLOCK, "no date", "expected a date and a time", HALF),
        ):
            if bad.any():
                tolerated = tolerated if self._tolerated == HALF else self._tolerated
                rows = lines[np.repeat(bad, self.lengths)]
                self.table.fault(f"times with {what}", cause, rows, self.column, tolerated)
        self.table.judge_faults()
        return days

    def wall(self, days: Floats) -> Floats:
        """Seconds since 1970 by each row's own clock, or NaN. It uses up `seconds`."""
        midnight_s = np.where(self.runs.form == NUMBER, 0, days * DAY_S)
        for first in range(0, self._count, zones.CHUNK_ROWS):
            chunk = self.seconds[first : first + zones.CHUNK_ROWS]
            run = np.searchsorted(self.starts, first + np.arange(len(chunk)), side="right") - 1
            chunk += midnight_s[run]
        return self.seconds

    @cached_property
    def usual_zone(self) -> tzinfo:
        """Of the rows that name none themselves."""
        options, region = self.table.options, region_of(self._label)
        chosen = ZoneInfo(options.timezone)
        if region and not options.timezone_is_assumed and zones.keep_same_time(region, chosen):
            return chosen
        return zone_named(self._label) or chosen

    def zones(self, days: Floats, on: Floats | None = None) -> Zones:
        """Also records them, and warns of any left open. Bare clocks are `on` these days."""
        table, runs = self.table, self.runs
        timed = (runs.form == NUMBER) | ~np.isnan(days)
        unzoned = timed & ~runs.zone.astype(bool)
        zone = np.where(unzoned, np.array(self.usual_zone, dtype=object), runs.zone)
        found = list(dict.fromkeys(zone[timed].tolist()))
        note = ", ".join(map(str, found[:4])) + ", ..." * (len(found) > 4)
        if unzoned.any() and not self._label and table.options.timezone_is_assumed:
            note += " (assumed)"
            which = "the times" if unzoned[timed].all() else "some times"
            table.warn(f"{which} name no zone and are read as {self.usual_zone} (see --timezone)")
        elif (region := region_of(self._label)) and unzoned.any():
            noon_s = (np.unique(days[unzoned] if on is None else on) + 0.5) * DAY_S
            if (
                zones.offsets(noon_s, region)[0] != zones.offsets(noon_s, self.usual_zone)[0]
            ).any():
                table.warn(
                    f"{self._label.upper()} is read as {self.usual_zone} all year; if the times"
                    f" follow the clock changes, pass --timezone {region}"
                )
        table.taken[self.field] = table.taken[self.field]._replace(zone=note or None)
        return [(each, np.repeat(timed & (zone == each), self.lengths)) for each in found]


def never_set(ts: Floats) -> Bools:
    """Times around the dates at which clocks start, if the others are over a year later."""
    early = ts < _SET_FROM
    last = ts.max(where=early, initial=-np.inf)
    first = ts.min(where=ts >= _SET_FROM, initial=np.inf)
    return early & bool(366 * DAY_S < first - last < np.inf)


def _hours(cells: pl.Series) -> Stamps:
    texts, which = distinct(cells)
    hours = np.array(list(map(hour_number, texts)), dtype=float)[which]
    stamps = Stamps.parse(cells)
    stamps.form[stamps.form != BLANK] = INVALID
    stamps.form[~np.isnan(hours)] = CLOCK
    stamps.seconds[:] = hours * HOUR_S
    return stamps


def read_numbers(stamps: Stamps) -> None:
    """What is still a NUMBER afterwards is Unix seconds."""
    dates.date_numbers(stamps)
    number, given = stamps.form == NUMBER, stamps.seconds.copy()
    unix = number & (given == 0)  # a clock that was never set
    for scale in dates.UNIX_SCALES:
        rows = number & dates.is_unix(given, scale)
        stamps.seconds[rows] /= scale
        unix |= rows
    stamps.zone[unix] = UTC
    stamps.form[number & ~unix] = INVALID
