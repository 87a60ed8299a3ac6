"""Interval meter data: what each site draws, and what its solar panels give."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from regfleet.models.arrays import DAY_S, HOUR_S, Columns, Floats, Ints
from regfleet.readers.options import DEFAULT_OPTIONS, METER_FIELDS, TIME_FIELDS, Read, ReadOptions
from regfleet.readers.tables import zones
from regfleet.readers.tables.header import AMOUNTS, Header
from regfleet.readers.tables.intervals import OwnLengths, lengths_s, regular_steps_s
from regfleet.readers.tables.kinds import Kind, Lacks
from regfleet.readers.tables.names import site_name
from regfleet.readers.tables.numbers import Numbers
from regfleet.readers.tables.series import SeriesTimes, in_time_order
from regfleet.readers.tables.sources import open_tables
from regfleet.readers.tables.table import Labels, Lines, Table
from regfleet.readers.tables.time_columns import When, series_time
from regfleet.readers.tables.times import Times
from regfleet.readers.tables.units import KW, KWH_OR_KW, PER_MWH
from regfleet.readers.tables.workbooks import joined

_SITES = ("site", "home", "house", "household", "building", "customer", "meter", "mpan", "nmi")
_LOAD = re.compile(r"(?<!down|..up)load|demand")
_USE = re.compile(r"consum|usage|^use$")
_IMPORT = re.compile(r"import")  # less than the load where there is solar, so it comes last
_FLOW = re.compile(r"direction|flow|register|channel|type")
_OUTWARD = re.compile(r"export|inject|feedin|einspeis|teruglever")
_PLAIN = re.compile(r"(energy|power|value|quantity|amount|reading|total|active|net|grid|meter)*")
_SOLAR = re.compile(r"solar|pv|generat|produc")
_OTHER = re.compile(r"export|feedin|reactive|apparent|battery|charg|peak|max|min|signal|response")
_RISING_ROWS = 24


@dataclass(eq=False)
class MeterData(Columns):
    """Mean power over intervals, in order of site and then of time. A blank is NaN."""

    site: NDArray[np.object_]  # "" where the file names none
    start: Floats
    end: Floats
    load_kw: Floats
    solar_kw: Floats  # generation, positive


def read_meters(path: Path | str, options: ReadOptions = DEFAULT_OPTIONS) -> Read[MeterData]:
    with open_tables(Path(path), options, [KIND]) as tables:
        return meters_from_tables(tables, Path(path))


def meters_from_tables(tables: Sequence[Table], path: Path) -> Read[MeterData]:
    table = joined(tables, path)
    header = table.header
    table.report_unmatched([*TIME_FIELDS, *METER_FIELDS])
    when = series_time(header) or When(0)
    times, lengths = Times(table, when), OwnLengths(table, when)
    columns = _columns(header)
    numbers = [Numbers(table, at, field, KWH_OR_KW) for field, at in columns.items()]
    if others := [at for at in _metered(header) if at not in columns.values()]:
        table.warn(f"columns of power or energy that are not read: {header.shown(others)}")
    sites = None if (at := _site_column(header)) is None else Labels(at, site_name)
    flows = [Labels(at) for at in header.columns if _FLOW.search(header.keys[at])]
    lines = table.scan(times, lengths, *numbers, sites, *flows)
    placed, own_s = SeriesTimes(times, lines), lengths.finish()
    timed = ~np.isnan(placed.wall_s)
    table.warn_rows(~timed, lines, "rows with no time skipped")
    for outward in (flow.where(_OUTWARD.search) for flow in flows):
        table.warn_rows(timed & outward, lines, "rows of exported energy skipped")
        timed &= ~outward
    if not timed.any():
        raise table.unusable("no row has a time and a load")
    table.refuse_parallel_sheets(placed.wall_s, lines)
    if sites:
        table.take("site", sites.column)
    groups = sites.groups() if sites else [("", np.arange(len(lines)))]
    parts = [
        _site(table, name, rows[timed[rows]], placed, own_s, numbers, lines)
        for name, rows in groups
        if timed[rows].any()
    ]
    data = MeterData.join(parts)
    if np.isnan(data.load_kw).all():
        raise table.unusable("every load is blank")
    if (data.solar_kw < 0).any() and not (data.solar_kw > 0).any():
        table.warn("solar is negative throughout, and is read as generation")
        data.solar_kw = -data.solar_kw
    if gaps := int(((data.start[1:] > data.end[:-1]) & (data.site[1:] == data.site[:-1])).sum()):
        table.warn(f"gaps in time: {gaps:,}")
    if skipped := int((data.end == data.start).sum()):
        table.warn(f"rows in an hour that the clocks skipped, which last no time: {skipped:,}")
    return Read(data, table.warnings, table.taken)


def _site(
    table: Table,
    name: str,
    rows: Ints,
    placed: SeriesTimes,
    own_s: Floats,
    numbers: list[Numbers],
    lines: Lines,
) -> MeterData:
    """Many meters write 24 hours for every day. In a zone that was chosen, that is no fault."""
    ts = placed.instants(np.full(len(rows), table.options.timezone_is_assumed), rows)
    never, rows, ts = rows[np.isnan(ts)], rows[~np.isnan(ts)], ts[~np.isnan(ts)]
    mixed = "if it has several meters, name their column with --column site=HEADER"
    order = in_time_order(table, ts, lines[rows], [n.values[rows] for n in numbers], mixed)
    rows, ts = rows[order], ts[order]
    length_s = lengths_s(ts, placed.wall_s[rows], own_s[rows], placed.are_ends, DAY_S)
    start = ts - length_s * placed.are_ends
    never_ts = zones.offsets(placed.wall_s[never], placed.zones[0][0])[0]
    start, end = np.append(start, never_ts), np.append(start + length_s, never_ts)
    hours = np.append(length_s, np.resize(length_s, len(never))) / HOUR_S
    rows = np.append(rows, never)
    powers = [_power_kw(column, column.values[rows], hours) for column in numbers]
    load_kw, solar_kw = [*powers, np.full(len(rows), np.nan)][:2]
    data = MeterData(np.full(len(rows), name, dtype=object), start, end, load_kw, solar_kw)
    return data.take(np.lexsort((end, start)))


def _power_kw(numbers: Numbers, values: Floats, hours: Floats) -> Floats:
    powers = {KW.named(unit) is not None for unit in numbers.units}
    if numbers.lacks_unit or len(powers) > 1:
        field = numbers.field
        cause = f"this could be power or energy; pass --unit {field}=kW or --unit {field}=kWh"
        raise numbers.table.error(cause, column=numbers.column)
    steps = np.diff(values[~np.isnan(values)])
    if (steps > 0).sum() >= _RISING_ROWS and (steps < 0).sum() < (steps > 0).sum() / 50:
        cause = "the values only rise, as a meter's readings do; give each interval's own amount"
        raise numbers.table.error(cause, column=numbers.column)
    return values if True in powers else values / hours


def _metered(header: Header) -> list[int]:
    return [
        at
        for at in header.columns
        if (header.has_unit(KWH_OR_KW, at) or header.unit_column(KWH_OR_KW, at) is not None)
        and header.holds(at) in AMOUNTS
        and "cost" not in header.keys[at]
    ]


def _candidates(header: Header, *patterns: re.Pattern[str]) -> Iterator[list[int]]:
    """The columns that each pattern names; those with a unit, if any has one."""
    metered = _metered(header)
    for pattern in patterns:
        named = [
            at
            for at, stem in enumerate(header.stems)
            if pattern.search(stem)
            and not _OTHER.search(stem)
            and (pattern is _SOLAR or not _SOLAR.search(stem))
            and header.holds(at) in AMOUNTS
            and not header.has_unit(PER_MWH, at)
        ]
        yield [at for at in named if at in metered] or named


def _columns(header: Header) -> dict[str, int]:
    """The load, and then any solar."""
    load, solar = header.mapped("load_kw"), header.mapped("solar_kw")
    if solar is None:
        solar = header.choose("solar_kw", next(_candidates(header, _SOLAR)))
    if load is None:
        plain = [at for at in _metered(header) if _PLAIN.fullmatch(header.stems[at])]
        plain = [at for at in plain if header.keys[at] != "mw"]  # as CAISO heads its prices
        found = [*_candidates(header, _LOAD, _USE, _IMPORT), plain]
        load = header.choose("load_kw", next(filter(None, found), []))
    columns = {"load_kw": load, "solar_kw": solar} if load is not None else {}
    return {field: at for field, at in columns.items() if at is not None}


def _site_column(header: Header) -> int | None:
    found = header.find(*(name + end for name in _SITES for end in ("", "_id", "_name", "_number")))
    if found is None or found == header.find("site"):
        return found
    return None if header.has_fractions(found) else found  # a `meter` may hold readings


def _is_named(header: Header) -> bool:
    named = chain(*_candidates(header, _LOAD, _IMPORT))
    return header.mapped("load_kw") is not None or not set(_metered(header)).isdisjoint(named)


def _fits(header: Header) -> bool:
    """Where it is only called energy, the rows must be regular and close, as sessions are not."""
    if not (_columns(header) and (when := series_time(header))):
        return False
    return _is_named(header) or min(regular_steps_s(header, when), default=DAY_S) <= HOUR_S


def _lacks(header: Header) -> Lacks:
    load = _columns(header).get("load_kw")
    if series_time(header):
        return {"load_kw": load}  # which may be there, under a name that is too plain
    return {"time": None} if load is not None else {"time": None, "load_kw": None}


def _likeness(header: Header) -> float:
    return 3 if _fits(header) else 2 * _is_named(header)


KIND = Kind("meter data", "columns time and load_kw", _fits, _lacks, _likeness, field="load_kw")
