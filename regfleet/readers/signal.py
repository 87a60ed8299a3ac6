"""Recorded signals: PJM's column per day, or a row per sample."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from regfleet.models.arrays import DAY_S, Bools, Columns, Floats
from regfleet.models.market.signal import Signal
from regfleet.readers.frequency import NO_SIGNAL, holds_frequency, is_recording, nominal_of
from regfleet.readers.options import DEFAULT_OPTIONS, TIME_FIELDS, Read, ReadOptions, Taken
from regfleet.readers.tables import dates, zones
from regfleet.readers.tables.day_order import date_order, unswapped
from regfleet.readers.tables.header import AMOUNTS, Header
from regfleet.readers.tables.kinds import Kind, Lacks
from regfleet.readers.tables.numbers import Numbers
from regfleet.readers.tables.series import Recording, in_time_order, to_instants, usual_period_s
from regfleet.readers.tables.sources import open_tables
from regfleet.readers.tables.stamps import DATED, DOTTED, NUMBER, Stamps
from regfleet.readers.tables.table import Growing, Lines, Table
from regfleet.readers.tables.text import listed, printable
from regfleet.readers.tables.time_columns import (
    USUAL_NAMES,
    When,
    series_time,
    zone_columns,
)
from regfleet.readers.tables.times import Times
from regfleet.readers.tables.units import FRACTION, PER_MWH
from regfleet.readers.tables.workbooks import only

_LARGEST = 2.0  # PJM's files overshoot to about 1.3; far more than that is another unit
_SLOWEST_S = 60  # between the samples of a column that nobody called a signal
_VALUE_NAMES = ("signal", "value", "rega", "regd", "regatest", "regdtest", "regulationsignal")


@dataclass(eq=False)
class _Samples(Columns):
    ts: Floats
    value: Floats
    line: Lines

    def keep(self, rows: Bools) -> "_Samples":
        """As `take`, but in place: a year of signal has no room for a copy."""
        count = 0
        for first in range(0, len(self), zones.CHUNK_ROWS):
            chunk = slice(first, first + zones.CHUNK_ROWS)
            part = self.take(chunk).take(rows[chunk])
            for name, column in vars(part).items():
                vars(self)[name][count : count + len(part)] = column
            count += len(part)
        return self.take(slice(count))


def read_signal(path: Path | str, options: ReadOptions = DEFAULT_OPTIONS) -> Read[Signal]:
    with open_tables(Path(path), options, [KIND]) as tables:
        return signal_from_tables(tables, Path(path))


def signal_from_tables(tables: Sequence[Table], path: Path) -> Read[Signal]:
    """One table, or a workbook with a sheet per day."""
    sheets = Stamps.parse(["".join(table.sheets) for table in tables])
    daily = bool((sheets.form >= DATED).all()) and all(_fits(table.header) for table in tables)
    table = tables[0] if daily else only(tables, path)
    table.report_unmatched([*TIME_FIELDS, "signal"])
    if daily:
        days = sheets.days(date_order(table, sheets, None, daily=True, pjm=True))
        if np.isnan(days).any():
            raise tables[int(np.isnan(days).argmax())].error("the calendar has no such date")
        names = [str(np.datetime64(int(day), "D")) for day in days]
        samples = _joined(_samples(*pair) for pair in zip(tables, names, strict=True))
        said = {warning.removeprefix(table.source) for warning in table.warnings}
        for other in tables[1:]:  # what holds for every sheet, such as the zone, is said once
            table.warnings += [
                warning
                for warning in other.warnings
                if "first at" in warning or warning.removeprefix(other.source) not in said
            ]
        table.source = printable(path)
    else:
        samples = _samples(table, "")
    if len(samples) < 2:
        raise table.unusable("a signal needs at least two samples")
    samples = samples.take(in_time_order(table, samples.ts, samples.line, [samples.value]))
    table.warn_rows(_beyond(samples.value, 1), samples.line, "samples clipped to -1..1")
    value = np.clip(samples.value, -1, 1, out=samples.value)
    period_s, header = usual_period_s(table, samples.ts, samples.line), table.header
    if period_s > _SLOWEST_S and not (_is_named(header) or _day_columns(header)):
        column = _value_columns(header)[0]
        raise table.error(
            f"a row every {period_s:g} s is too slow for a signal; for prices pass"
            f" {header.flag('energy_da', column)}, and for meter data"
            f" {header.flag('load_kw', column)}"
        )
    return Read(Signal(samples.ts, value, period_s), table.warnings, table.taken)


def _fits(header: Header) -> bool:
    return bool(_day_columns(header) or (_value_columns(header) and series_time(header)))


def _lacks(header: Header) -> Lacks:
    when = series_time(header)
    lacks: Lacks = {} if when else {"time": None}
    if not _value_columns(header):
        named = (
            at
            for at in header.columns
            if header.keys[at] and at not in (when.columns if when else ())
        )
        lacks["signal"] = next((at for at in named if header.holds(at) in AMOUNTS), None)
    return lacks


def _likeness(header: Header) -> float:
    if _day_columns(header):
        return 3.5
    named = 2.5 if _is_named(header) else 0.5 * len(_named_values(header))
    return (series_time(header) is not None) + named


def _is_named(header: Header) -> bool:
    names = {header.stems[at] for at in _named_values(header)}
    return header.mapped("signal") is not None or bool(names - {"value"})


KIND = Kind(
    "a signal",
    "columns time and value, or a column per day under its date",
    _fits,
    _lacks,
    _likeness,
    objection=lambda header: NO_SIGNAL * is_recording(header),
    field="signal",
)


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
    timed = clock == header.find(*USUAL_NAMES)
    if len(days) == 1 and label and (label == "date" or not timed):
        return []  # a title such as "Exported,8/1/2017"
    return days


def _clock_column(header: Header, days: list[int]) -> int:
    """The column just before the days, else the first one that is not a day."""
    return days[0] - 1 if days[0] else min(set(range(len(header.names))) - set(days))


def _named_values(header: Header) -> list[int]:
    return [
        at
        for at, stem in enumerate(header.stems)
        if stem in _VALUE_NAMES and (stem == header.keys[at] or header.has_unit(FRACTION, at))
        if "signal" in header.units or not holds_frequency(header, at)
    ]


def _value_columns(header: Header) -> list[int]:
    if (column := header.mapped("signal")) is not None:
        return [column]
    if known := _named_values(header):
        return known
    named = [at for at, key in enumerate(header.keys) if key not in ("", "date")]
    if len(named) > 4 or not all(header.keys[at][0].isalpha() for at in named):
        return []
    if not (when := series_time(header)) or not header.names[when.column]:
        return []
    others = [at for at in named if at not in (*when.columns, *zone_columns(header))]
    if len(others) != 1 or header.has_unit(PER_MWH, others[0]):
        return []
    return [] if holds_frequency(header, others[0]) else others


def _samples(table: Table, day: str) -> _Samples:
    if columns := _day_columns(table.header):
        return _joined(_from_day_columns(table, columns))
    header = table.header
    values = _value_columns(header)
    table.refuse_twins(values)
    if len(values) > 1:
        raise table.error(f"choose one of {header.shown(values)} with --column signal=HEADER")
    if not _named_values(header) and header.mapped("signal") is None:
        table.warn(f"column {header.shown(values)} is read as the signal")
    recording = Recording(table, series_time(header) or When(0), day)
    numbers = Numbers(table, values[0], "signal", FRACTION)
    lines = table.scan(recording.times, numbers)
    price, load = (header.flag(field, values[0]) for field in ("energy_rt", "load_kw"))
    hint = f" (see --unit); if it is a price, pass {price}, or for a meter {load}"
    if np.nanmax(numbers.values, initial=0) > _LARGEST and nominal_of(numbers.values):
        hint = f"{hint}; or {NO_SIGNAL}"
    value = _checked(numbers, lines, hint)
    samples = _Samples(recording.instants(lines, ~np.isnan(value)), value, lines)
    table.warn_rows(np.isnan(value), lines, "blank samples left out")
    known = ~np.isnan(samples.ts) & ~np.isnan(value)
    return samples if known.all() else samples.keep(known)


def _joined(parts: Iterable[_Samples]) -> _Samples:
    columns = Growing(np.float64), Growing(np.float64), Growing(np.int32)
    for part in parts:
        for column, block in zip(columns, vars(part).values(), strict=True):
            column.extend(block)
    return _Samples(*(column.finish() for column in columns))


def _from_day_columns(table: Table, columns: list[int]) -> Iterator[_Samples]:
    names = table.header.names
    time = _clock_column(table.header, columns)
    if others := [n for at, n in enumerate(names) if n and at != time and at not in columns]:
        table.warn(f"columns not headed by a date skipped: {listed(others)}")
    table.refuse_twins(at for at in columns if names.count(names[at]) > 1)
    times = Times(table, When(time), day="1970-01-01")
    numbers = [Numbers(table, at, quantity=FRACTION, unit_of="signal") for at in columns]
    unnamed = [Numbers(table, at) for at in range(len(names)) if at != time and not names[at]]
    lines = table.scan(times, *numbers, *unnamed)
    for column in unnamed:
        if not np.isnan(column.values).all():
            raise table.error("has samples but no date above them", column=column.column)
    days, day_zero = _header_days(table, columns), times.days("mdy", lines)
    zoned = times.zones(day_zero, on=days)
    clock_s = _clock_s(times, times.wall(day_zero), lines)
    table.taken["signal"] = Taken([names[at] for at in columns], "a column per day")
    table.warn_rows(np.isnan(clock_s), lines, "rows with no time skipped")
    blank = 0
    for day in days:
        column = numbers.pop(0)  # so that each day is freed in turn
        value, ts = _checked(column, lines), day * DAY_S + clock_s
        skipped, guessed = to_instants(ts, zoned)
        if day + 1 in days:  # the closing midnight is also the next column's first sample
            wanted = ~((clock_s == DAY_S) & (clock_s == 0).any())
        else:
            wanted = np.ones(len(ts), dtype=bool)
        known = ~np.isnan(value) & wanted
        on = f"on {names[column.column]}"
        table.warn_rows(known & skipped, lines, f"samples {on} at skipped clock times dropped")
        table.warn_rows(known & guessed, lines, f"times that came twice {on}, read as the first")
        blank += int((np.isnan(value) & ~np.isnan(ts) & wanted).sum())
        yield _Samples(ts, value, lines).take(known & ~np.isnan(ts))
    if blank:
        table.warn(f"blank samples left out: {blank:,}")


def _header_days(table: Table, columns: list[int]) -> Floats:
    stamps = Stamps.parse([table.header.names[at] for at in columns])
    dates.date_numbers(stamps)
    order = date_order(table, stamps, None, daily=True, pjm=True)
    days = stamps.days(order)
    if np.isnan(days).any():
        column = columns[np.isnan(days).argmax()]
        raise table.error(f"not a date in the order {order}", column=column)
    return unswapped(table, [days], [stamps.form >= DOTTED], None)[0]


def _clock_s(times: Times, clock_s: Floats, lines: Lines) -> Floats:
    """Each row's time of day. A midnight after the day's last row is the next day's."""
    if (dated := (clock_s < 0) | (clock_s > DAY_S)).any():
        cause = "expected a time of day such as 16:00:02"
        times.table.fault("unreadable times", cause, lines[dated], times.column)
        times.table.judge_faults()
        clock_s[dated] = np.nan
    rows = np.flatnonzero(~np.isnan(clock_s))
    if zones.is_falling(clock_s[rows]):
        rows = rows[::-1]
    if len(rows) > 1 and clock_s[rows[-1]] == 0 and clock_s[rows[-2]] > 0:
        clock_s[rows[-1]] = DAY_S
    return clock_s


def _beyond(value: Floats, limit: float) -> Bools:
    return (value > limit) | (value < -limit)


def _checked(numbers: Numbers, lines: Lines, hint: str = "") -> Floats:
    cause = "is far outside -1..1; a signal is a fraction of the award, not MW or percent"
    numbers.reject(_beyond(numbers.values, _LARGEST), lines, cause + hint)
    return numbers.values
