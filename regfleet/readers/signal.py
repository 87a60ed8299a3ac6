"""Recorded signals: PJM's column per day, or a row per sample."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from regfleet.models.arrays import DAY_S, Columns, Floats, Ints
from regfleet.models.signal import Signal
from regfleet.readers.options import DEFAULT_OPTIONS, Read, ReadOptions
from regfleet.readers.tables import dates, zones
from regfleet.readers.tables.numbers import Numbers
from regfleet.readers.tables.sources import only, open_tables
from regfleet.readers.tables.stamps import BLANK, CLOCK, DATED, NUMBER, Stamps
from regfleet.readers.tables.table import Header, Table
from regfleet.readers.tables.text import listed
from regfleet.readers.tables.times import Times, in_time_order, time_column

WANTED = "a signal (columns time and value, or a column per day under its date)"

_LARGEST = 2.0  # PJM's files overshoot to about 1.3; far more than that is another unit
_VALUE_NAMES = ("signal", "value", "rega", "regd", "regatest", "regdtest", "regulationsignal")


@dataclass(eq=False)
class _Samples(Columns):
    ts: Floats
    value: Floats
    line: Ints


def read_signal(path: Path | str, options: ReadOptions = DEFAULT_OPTIONS) -> Read[Signal]:
    with open_tables(Path(path), options, is_signal_header, WANTED) as tables:
        return signal_from_tables(tables, Path(path))


def is_signal_header(header: Header) -> bool:
    if _day_columns(header):
        return True
    return time_column(header) is not None and bool(_value_columns(header))


def signal_from_tables(tables: Sequence[Table], path: Path) -> Read[Signal]:
    """One table, or a workbook with a sheet per day."""
    sheets = Stamps.parse([table.sheet for table in tables])
    daily = bool((sheets.form >= DATED).all())
    table = tables[0] if daily else only(tables, path)
    if daily:
        order = dates.date_order(table, [sheets], np.array([], np.int64), daily=True, pjm=True)
        days = dates.days(sheets, order)
        if np.isnan(days).any():
            raise tables[int(np.isnan(days).argmax())].error("the calendar has no such date")
        names = [str(np.datetime64(int(day), "D")) for day in days]
        samples = _Samples.join([_samples(*pair) for pair in zip(tables, names, strict=True)])
        table.warnings += [warning for other in tables[1:] for warning in other.warnings]
        table.source = str(path)
    else:
        samples = _samples(table, "")
    if len(samples) < 2:
        raise table.error("a signal needs at least two samples")
    samples = samples.take(in_time_order(table, samples.ts, samples.line, [samples.value]))
    table.warn_rows(np.abs(samples.value) > 1, samples.line, "samples clipped to -1..1")
    value = np.clip(samples.value, -1, 1, out=samples.value)
    return Read(Signal(samples.ts, value, _period_s(table, samples)), table.warnings)


def _day_columns(header: Header) -> list[int]:
    """The columns headed by a date, if they are most of those after the time of day."""
    named = [at for at, name in enumerate(header.names) if name]
    if not named or len(header.names) < 2:
        return []
    stamps = Stamps.parse(header.names)
    dated = stamps.form >= DATED
    serial = (stamps.form == NUMBER) & (stamps.seconds > 36_526) & (stamps.seconds < 73_051)
    columns = np.flatnonzero(
        (dated & (stamps.seconds == 0)) | (serial & (np.modf(stamps.seconds)[0] == 0))
    )
    days = [int(at) for at in columns]
    if not days or 2 * len(days) < len(named) or len(days) == len(header.names):
        return []
    clock = _clock_column(header, days)
    if stamps.form[clock] >= NUMBER:  # a row of data, not a header
        return []
    label = header.keys[clock]
    if len(days) == 1 and label and (label == "date" or time_column(header) != clock):
        return []  # a title such as "Exported,8/1/2017"
    return days


def _clock_column(header: Header, days: list[int]) -> int:
    """The column just before the days, else the first one that is not a day."""
    return days[0] - 1 if days[0] else min(set(range(len(header.names))) - set(days))


def _value_columns(header: Header) -> list[int]:
    if (column := header.mapped("signal")) is not None:
        return [column]
    if known := [at for at, key in enumerate(header.keys) if key in _VALUE_NAMES]:
        return known
    time = time_column(header)
    others = [at for at, key in enumerate(header.keys) if at != time and key not in ("", "date")]
    named_time = time is not None and bool(header.names[time])
    if named_time and len(others) == 1 and header.keys[others[0]][0].isalpha():
        return others
    return []


def _samples(table: Table, date: str) -> _Samples:
    if columns := _day_columns(table.header):
        return _from_day_columns(table, columns)
    header = table.header
    time, values = time_column(header) or 0, _value_columns(header)
    table.check_columns(["time", "signal"], [time, *values])
    if len(values) > 1:
        choices = listed([header.names[at] for at in values])
        raise table.error(f"choose one of {choices} with --column signal=HEADER")
    if header.keys[values[0]] not in _VALUE_NAMES and header.mapped("signal") is None:
        table.warn(f"column {listed([header.names[values[0]]])} is read as the signal")
    times, numbers = Times(table, time, header.find("date"), date), Numbers(table, values[0])
    lines = table.scan(times, numbers)
    value = _checked(numbers, lines)
    samples = _Samples(times.series(lines, ~np.isnan(value)), value, lines)
    table.warn_rows(np.isnan(value), lines, "blank samples left out")
    known = ~np.isnan(samples.ts) & ~np.isnan(value)
    return samples if known.all() else samples.take(known)


def _from_day_columns(table: Table, columns: list[int]) -> _Samples:
    names = table.header.names
    time = _clock_column(table.header, columns)
    if others := [n for at, n in enumerate(names) if n and at != time and at not in columns]:
        table.warn(f"columns not headed by a date skipped: {listed(others)}")
    table.check_columns([], [at for at in columns if names.count(names[at]) > 1])
    times = Times(table, time)
    numbers = [Numbers(table, at) for at in columns]
    unnamed = [Numbers(table, at) for at in range(len(names)) if at != time and not names[at]]
    lines = table.scan(times, *numbers, *unnamed)
    for column in unnamed:
        if not np.isnan(column.values()).all():
            raise table.error("has samples but no date above them", column=column.column)
    clock_s = _clock_s(times, lines)
    table.warn_rows(np.isnan(clock_s), lines, "rows with no time skipped")
    parts, blank = [], 0
    days = _header_days(table, columns)
    for day, column in zip(days, numbers, strict=True):
        value = _checked(column, lines)
        ts, guessed = zones.series_instants(day * DAY_S + clock_s, times.zone)
        if day + 1 in days:  # the closing midnight is also the next column's first sample
            wanted = ~((clock_s == DAY_S) & (clock_s == 0).any())
        else:
            wanted = np.ones(len(ts), dtype=bool)
        known = ~np.isnan(value) & ~np.isnan(clock_s) & wanted
        on = f"on {names[column.column]}"
        table.warn_rows(known & np.isnan(ts), lines, f"samples {on} at skipped clock times dropped")
        table.warn_rows(known & guessed, lines, f"times that came twice {on}, read as the first")
        blank += int((np.isnan(value) & ~np.isnan(ts) & wanted).sum())
        parts.append(_Samples(ts, value, lines).take(known & ~np.isnan(ts)))
    if blank:
        table.warn(f"blank samples left out: {blank:,}")
    return _Samples.join(parts)


def _header_days(table: Table, columns: list[int]) -> Floats:
    stamps = Stamps.parse([table.header.names[at] for at in columns])
    order = dates.date_order(table, [stamps], np.array([], np.int64), daily=True, pjm=True)
    days = dates.days(stamps, order)
    serial = stamps.form == NUMBER
    if serial.any() and (seconds := dates.serial_seconds(stamps.seconds[serial])) is not None:
        days[serial] = seconds / DAY_S
    if np.isnan(days).any():
        raise table.error(
            f"not a date in the order {order}", column=columns[np.isnan(days).argmax()]
        )
    return days


def _clock_s(times: Times, lines: Ints) -> Floats:
    """Each row's time of day. A midnight after the day's last row is the next day's."""
    stamps = times.stamps
    # A spreadsheet keeps a time as part of a day, and may show it on a date around 1900.
    fraction = (stamps.form == NUMBER) & (stamps.seconds <= 1)
    clock = (stamps.form == CLOCK) | ((stamps.form == DATED) & (stamps.c <= 1904))
    bad = ~(fraction | clock | (stamps.form == BLANK))
    if bad.any():
        line = int(lines[bad.argmax()])
        raise times.table.error("expected a time of day such as 16:00:02", line, times.column)
    clock_s = np.where(fraction, np.round(stamps.seconds * DAY_S), stamps.seconds)
    clock_s[stamps.form == BLANK] = np.nan
    rows = np.flatnonzero(stamps.form != BLANK)
    if zones.is_falling(clock_s[rows]):
        rows = rows[::-1]
    if len(rows) > 1 and clock_s[rows[-1]] == 0 and clock_s[rows[-2]] > 0:
        clock_s[rows[-1]] = DAY_S
    return clock_s


def _checked(numbers: Numbers, lines: Ints) -> Floats:
    value = numbers.values()
    wild = np.abs(value) > _LARGEST
    if wild.any():
        row = wild.argmax()
        raise numbers.table.error(
            f"{value[row]:g} is far outside -1..1; a signal is a fraction of the award, "
            "not MW or percent",
            int(lines[row]),
            numbers.column,
        )
    return value


def _period_s(table: Table, samples: _Samples) -> float:
    """The usual step between samples. Every longer or uneven step is reported."""
    step_s = np.diff(samples.ts)
    if not len(step_s):
        raise table.error("a signal needs samples at two different times")
    usual_s = float(np.quantile(step_s, 0.5, method="lower"))
    period_s = round(usual_s) if abs(usual_s - round(usual_s)) < 0.02 * usual_s else usual_s
    period_s = float(f"{period_s:.5g}")
    gap = step_s > 1.5 * period_s
    if gap.any():
        first = datetime.fromtimestamp(samples.ts[gap.argmax()], UTC)
        table.warn(
            f"gaps: {gap.sum():,}, missing {(step_s[gap] - period_s).sum():,.0f} s in all "
            f"(first after {first:%Y-%m-%d %H:%M:%S} UTC)"
        )
    uneven = ~gap & ((step_s < 0.75 * period_s) | (step_s > 1.25 * period_s))
    table.warn_rows(uneven, samples.line[1:], f"samples off the {period_s:g} s period")
    return period_s
