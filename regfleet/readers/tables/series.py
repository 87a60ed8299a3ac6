"""The instants of rows that follow one another: signals, prices and logs."""

from collections.abc import Sequence
from datetime import UTC, datetime
from functools import cached_property

import numpy as np

from regfleet.models.arrays import DAY_S, HOUR_S, Bools, Floats, Ints
from regfleet.readers.tables import zones
from regfleet.readers.tables.day_order import date_order, unswapped
from regfleet.readers.tables.stamps import CLOCK, DATED, DOTTED, NUMBER, Stamps
from regfleet.readers.tables.table import Lines, Table
from regfleet.readers.tables.time_columns import When
from regfleet.readers.tables.times import Times, Zones, never_set

ONE_CLOCK = "give the file a column with each row's date and clock"
_PART_OF_A_DAY = 0.05  # steps under this are those of a spreadsheet's dates, not seconds


class SeriesTimes:
    """A scanned column of times, with its dates and zones settled."""

    def __init__(self, times: Times, lines: Lines) -> None:
        self._times, self._lines = times, lines
        table, when, runs = times.table, times.when, times.runs
        header = table.header
        pjm = header.keys[when.column] == "datetimebeginning"
        pjm |= header.zone_label(when.column) == "ept"
        order = date_order(table, runs, lines[times.starts], daily=True, pjm=pjm)
        days = times.days(order, lines)
        (days,) = unswapped(
            table, [days], [runs.form >= DOTTED], lines[times.starts], times.lengths
        )
        self.zones = times.zones(days)
        if when.part == when.column:
            self._count_periods(np.repeat(days, times.lengths) * DAY_S)
        elif when.is_hour or (when.is_end and when.date is not None):
            self._place_in_day(np.repeat(days, times.lengths) * DAY_S)
        self.wall_s = times.wall(days)
        unset = never_set(self.wall_s)
        table.warn_rows(unset, lines, "rows from a clock that was never set skipped")
        self.wall_s[unset] = np.nan
        if self.are_ends:
            table.taken["time"] = table.taken["time"]._replace(unit="end of interval")

    @cached_property
    def are_ends(self) -> bool:
        """An hour's number has already been turned into its start."""
        return bool(self._times.when.is_end) and not self._times.when.is_hour

    def instants(self, needed: Bools, rows: Bools | Ints | slice = slice(None)) -> Floats:
        """The `rows` of one series, in place if they are a slice. `needed` ones must be real."""
        table, ts, lines = self._times.table, self.wall_s[rows], self._lines[rows]
        for zone, within in self.zones:
            skipped, guessed = to_instants(ts, [(zone, within[rows])])
            if (skipped := skipped & needed).any():
                raise table.error(
                    f"clocks in {zone} skipped this time; name the file's zone with --timezone",
                    int(lines[skipped.argmax()]),
                    self._times.column,
                )
            what = f"times that came twice in {zone}, read as the first"
            table.warn_rows(guessed & needed, lines, what)
        return ts

    def _place_in_day(self, midnight_s: Floats) -> None:
        """Mend the clocks that count from their date's midnight in a way of their own."""
        times, clock_s = self._times, self._times.seconds
        is_end = self._hours_are_ends() if times.when.is_end is None else times.when.is_end
        if is_end:
            step = -1 if zones.is_falling((midnight_s + clock_s)[clock_s > 0]) else 1
            day, clock = midnight_s[::step], clock_s[::step]
            clock[1:][(clock[1:] == 0) & (clock[:-1] > 0) & (day[1:] == day[:-1])] = DAY_S
        if times.when.is_hour:
            clock_s -= HOUR_S * is_end
            unit = "hour ending" if is_end else "hour beginning"
            times.table.taken["time"] = times.table.taken["time"]._replace(unit=unit)
            self._count_from_midnight(midnight_s, clock_s)
            if times.when.part is not None:
                clock_s += self._within_hour_s(times.when.part, is_end)

    def _within_hour_s(self, column: int, is_end: bool) -> Floats:
        """Minutes from 0, or the intervals of an hour from 1."""
        parts, table = self._times.parts.finish(), self._times.table
        first, last = np.nanmin(parts), np.nanmax(parts)
        if "min" in table.header.keys[column]:
            if first == 0 and last < 60 and not is_end:
                return np.asarray(60 * parts)
        elif first >= 1 and last in (2, 4, 6, 12):
            return np.asarray(HOUR_S * (parts - 1) / last)
        raise table.error(
            f"parts {first:g} to {last:g} do not fill an hour; {ONE_CLOCK}", None, column
        )

    def _count_periods(self, midnight_s: Floats) -> None:
        """They count on from midnight through a change of the clocks, so they are put in UTC."""
        times, periods = self._times, self._times.parts.finish()
        first, last = np.nanmin(periods), np.nanmax(periods)
        an_hour = [n for n in (1, 2, 4, 12) if last / n in (23, 24, 25)]
        if first < 1 or not an_hour:
            cause = f"periods {first:g} to {last:g} do not fill a day; {ONE_CLOCK}"
            raise times.table.error(cause, column=times.column)
        shift_s = zones.offsets(midnight_s, times.usual_zone)[0] - midnight_s
        times.seconds[:] = shift_s + HOUR_S * (periods - 1) / an_hour[0]
        self.zones = [(UTC, ~np.isnan(times.seconds))]

    def _hours_are_ends(self) -> bool:
        times, header = self._times, self._times.table.header
        first, last = (times.seconds == 0).any(), (times.seconds == DAY_S).any()
        if not first and last:
            times.table.warn("the hours run to 24, so each is read as the hour ending then")
        elif not first and ":" not in header.sample(times.column)[0]:
            raise times.table.error(
                "these hours could be beginnings or endings; pass "
                f"{header.flag('time', times.column)} or {header.flag('time_end', times.column)}",
                column=times.column,
            )
        return bool(last and not first)

    def _count_from_midnight(self, midnight_s: Floats, clock_s: Floats) -> None:
        """Some markets number the hours of a clock change's day 1 to 23, or 1 to 25."""
        table, zone = self._times.table, self._times.usual_zone
        days = np.unique(midnight_s[~np.isnan(midnight_s)])
        begins, ends = (zones.offsets(days + shift_s, zone)[0] for shift_s in (0, DAY_S))
        odd = ends - begins != DAY_S
        counted = np.zeros(len(clock_s), dtype=bool)
        for day, begin, end in zip(days[odd], begins[odd], ends[odd], strict=True):
            rows = (midnight_s == day) & ~np.isnan(clock_s)
            at = np.flatnonzero(rows)
            if len(among := np.flatnonzero(clock_s[at[1:-1]] == DAY_S)):  # 25 names the repeat
                clock_s[at[among + 1]] = np.minimum(clock_s[at[among]], clock_s[at[among + 2]])
            elif np.array_equal(np.unique(clock_s[rows]), np.arange(0, end - begin, HOUR_S)):
                hours = [datetime.fromtimestamp(begin + s, zone).hour for s in clock_s[rows]]
                clock_s[rows], counted[rows] = HOUR_S * np.array(hours), True
        table.warn_rows(counted, self._lines, "hours of a clock change's day counted from midnight")
        if (extra := clock_s >= DAY_S).any():
            cause = f"that day has no such hour in {zone} (see --timezone)"
            table.fault("rows past the day's end", cause, self._lines[extra], self._times.column)
            table.judge_faults()
            clock_s[extra] = np.nan


def to_instants(times: Floats, zoned: Zones) -> tuple[Bools, Bools]:
    """In place. Returns the rows whose time never came, and those whose hour is a guess."""
    timed, guessed = ~np.isnan(times), np.zeros(len(times), dtype=bool)
    for zone, rows in zoned:
        if (offset := zone.utcoffset(None)) is not None:
            np.subtract(times, offset.total_seconds(), out=times, where=rows)
        elif (rows | ~timed).all():
            guessed |= zones.make_instants(times, zone)
        else:
            part = times[rows]
            guessed[rows] = zones.make_instants(part, zone)
            times[rows] = part
    return timed & np.isnan(times), guessed


class Recording:
    """Collects the times of one recording, which may have no dates."""

    def __init__(self, table: Table, when: When, day: str = "") -> None:
        sample = Stamps.parse(table.header.sample(when.column))
        numbers = sample.seconds[sample.form == NUMBER]
        self._counted = (
            not (day or when.date is not None or (sample.form >= DATED).any())
            and len(numbers) > 0
            and bool(np.median(numbers) < 1e8)
            and bool(numbers.max() <= 1 or not _in_small_steps(numbers))
        )
        self.times = Times(table, when, day=day, counted=self._counted)

    def instants(self, lines: Lines, needed: Bools) -> Floats:
        """NaN for a row with no time."""
        times, forms = self.times, self.times.runs.form
        if self._counted or (forms.max() == CLOCK and NUMBER not in forms):
            times.table.warn("the times have no date, so they are placed on 1970-01-01 UTC")
            ts = self._undated()
        else:
            series = SeriesTimes(times, lines)
            ts = series.instants(needed)
            if series.are_ends and len(steps_s := np.diff(np.unique(ts[~np.isnan(ts)]))):
                ts -= np.quantile(steps_s, 0.5, method="lower")
        times.table.warn_rows(np.isnan(ts) & needed, lines, "rows with no time skipped")
        return ts

    def _undated(self) -> Floats:
        """Times of day, or seconds counted from the start."""
        times = self.times
        given = np.repeat(times.runs.form == (NUMBER if self._counted else CLOCK), times.lengths)
        seconds = times.seconds[given]
        if not self._counted:
            seconds = np.unwrap(seconds, period=DAY_S)  # it may run past midnight
            seconds -= seconds.min() // DAY_S * DAY_S
        elif _in_small_steps(seconds) and seconds.max() <= 1:
            seconds = np.round(seconds * DAY_S)
        times.seconds[:] = np.nan
        times.seconds[given] = seconds
        return times.seconds


def _in_small_steps(numbers: Floats) -> bool:
    return len(numbers) > 1 and bool(np.median(np.abs(np.diff(numbers))) < _PART_OF_A_DAY)


def in_time_order(
    table: Table,
    ts: Floats,
    lines: Lines,
    values: Sequence[Floats],
    mixed: str = "a spreadsheet may have dropped the seconds, or the file mixes two recordings",
) -> Ints | slice:
    """The rows that make a recording's times rise. Of rows with one time, the last is kept."""
    if (ts[1:] > ts[:-1]).all():
        return slice(None)
    if (ts[1:] < ts[:-1]).all():
        return slice(None, None, -1)
    rows = np.argsort(ts, kind="stable")
    twin = np.flatnonzero(np.diff(ts[rows]) == 0)
    earlier, later = rows[twin], rows[twin + 1]
    differ = np.zeros(len(twin), dtype=bool)
    for column in values:
        differ |= ~np.isclose(column[earlier], column[later], equal_nan=True)
    if differ.sum() > max(1, len(ts) / 100):
        raise table.error(
            f"{differ.sum():,} rows repeat a time with another value; {mixed}",
            int(lines[later[differ]].min()),
        )
    table.warn_rows(~differ, lines[later], "repeated rows skipped")
    table.warn_rows(differ, lines[later], "rows that replace an earlier value for their time")
    return np.delete(rows, twin)


def usual_period_s(table: Table, ts: Floats, lines: Lines) -> float:
    """The usual step between samples. Every longer or uneven step is reported."""
    if len(ts) < 2:
        raise table.error("a signal needs samples at two different times")
    step_s = np.empty(len(ts) - 1, dtype=np.float32)  # half the memory, and exact enough
    np.subtract(ts[1:], ts[:-1], out=step_s)
    step_s.partition(middle := (len(step_s) - 1) // 2)
    usual_s = float(step_s[middle])
    np.subtract(ts[1:], ts[:-1], out=step_s)
    period_s = round(usual_s) if abs(usual_s - round(usual_s)) < 0.02 * usual_s else usual_s
    period_s = float(f"{period_s:.5g}")
    gap = step_s > 1.5 * period_s
    if gap.any():
        first = datetime.fromtimestamp(ts[gap.argmax()], UTC)
        missing_s = (ts[1:][gap] - ts[:-1][gap] - period_s).sum()
        table.warn(
            f"gaps: {gap.sum():,}, missing {missing_s:,.0f} s in all "
            f"(first after {first:%Y-%m-%d %H:%M:%S} UTC)"
        )
    uneven = ~gap & ((step_s < 0.75 * period_s) | (step_s > 1.25 * period_s))
    table.warn_rows(uneven, lines[1:], f"samples off the {period_s:g} s period")
    return period_s
