"""The exports and replies of PJM and the Nordic operators, and plain tables of prices."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from regfleet.errors import InputError
from regfleet.models.arrays import HOUR_S, Bools, Columns, Floats
from regfleet.models.market.currency import symbol
from regfleet.models.market.prices import DIRECTIONS, NAMES, Name, Prices, Series
from regfleet.readers.money import rate_to, stated_currencies
from regfleet.readers.nodes import Nodes, is_bidding_zone, zone_rows
from regfleet.readers.options import DEFAULT_OPTIONS, TIME_FIELDS, Read, ReadOptions, Taken
from regfleet.readers.price_columns import KIND, RESERVES, value_columns
from regfleet.readers.tables.header import Holds
from regfleet.readers.tables.intervals import OwnLengths, lengths_s
from regfleet.readers.tables.names import squashed
from regfleet.readers.tables.numbers import Numbers
from regfleet.readers.tables.records import record_table
from regfleet.readers.tables.series import ONE_CLOCK, SeriesTimes
from regfleet.readers.tables.sources import open_tables
from regfleet.readers.tables.table import Labels, Lines, Table
from regfleet.readers.tables.text import listed, quoted
from regfleet.readers.tables.time_columns import When, series_time
from regfleet.readers.tables.times import Times
from regfleet.readers.tables.units import PER_MWH
from regfleet.readers.tables.workbooks import joined

_UP_DOWN_SERVICES = ("reg(ulation)?up", "reg(ulation)?(down|dn)")
_MIMER_ZONE = "Europe/Stockholm"
_HIGHEST_USUAL_PER_MWH = 1500
_LOWEST_USUAL_PER_MWH = 5
# Publishers' columns that are for a MWh without saying so: PJM's, Energinet's, AEMO's and ERCOT's.
_FOR_A_MWH = re.compile(r".*lmp.*|(dayahead|spot)price(eur|dkk)|rrp|settlementpointprice")
_LONGEST_ROW_S = 12 * HOUR_S
_FALSE = ("false", "0", "no", "n", "f", "falsch", "faux", "falso", "usann", "onwaar")


@dataclass(eq=False)
class _Rows(Columns):
    start: Floats
    value: Floats
    version: Floats
    wall_s: Floats
    own_s: Floats
    line: Lines


def read_prices(
    paths: Sequence[Path | str],
    options: ReadOptions = DEFAULT_OPTIONS,
    currency: str | None = None,
    area: str | None = None,
) -> Read[Prices]:
    """Several files as one set of prices, in `currency`. Where they overlap, the later holds.

    Of several bidding zones, `area` is read, unless the options name a node.
    """
    if not paths:
        raise InputError("no price file was given")
    prices, warnings = Prices({}), []
    nodes: dict[str, str] = {}
    taken: dict[str, Taken] = {}
    for path in map(Path, paths):
        with open_tables(path, options, [KIND]) as tables:
            table = joined(tables, path)
            newer, node = _read(table, currency, area)
        if node:
            nodes.setdefault(squashed(node), f"{quoted(node)} in {path}")
        if len(nodes) > 1 and options.node is None:
            raise InputError(f"the files price different nodes: {' and '.join(nodes.values())}")
        merged = prices.updated(newer)
        for name in newer.series.keys() & prices.series.keys():
            replaced = len(prices.series[name]) + len(newer.series[name]) - len(merged.series[name])
            if replaced:
                table.warn(f"{name} rows of earlier files replaced: {replaced:,}")
        prices = merged
        warnings += table.warnings
        taken |= table.taken
    return Read(prices, warnings + _stand_in_note(prices), taken)


def prices_from_items(
    items: Sequence[Mapping[str, object]], source: str, options: ReadOptions = DEFAULT_OPTIONS
) -> Read[Prices]:
    """The `items` of one feed's reply. A reply with none gives no prices."""
    if not items:
        return Read(Prices({}), [f"{source}: has no items"])
    table = record_table(items, source, options, [KIND])
    return Read(_read(table)[0], table.warnings)


def prices_from_tables(tables: Sequence[Table], path: Path) -> Read[Prices]:
    table = joined(tables, path)
    prices = _read(table)[0]
    return Read(prices, table.warnings + _stand_in_note(prices), table.taken)


def _stand_in_note(prices: Prices) -> list[str]:
    if ("energy_da" in prices.series) == ("energy_rt" in prices.series):
        return []
    if "energy_da" in prices.series:
        return ["there are no real-time energy prices, so day-ahead prices stand in for them"]
    return ["there are no day-ahead energy prices, so real-time prices stand in for them"]


def _read(
    table: Table, currency: str | None = None, zone: str | None = None
) -> tuple[Prices, str | None]:
    """A table's prices, and the node that they are for if it names one."""
    header = table.header

    def labels(*names: str) -> Labels | None:
        return None if (at := header.find(*names)) is None else Labels(at)

    columns, label_column, patterns = value_columns(header, currency)
    table.report_unmatched([*TIME_FIELDS, *NAMES, "node"])
    reserves = columns.keys() <= RESERVES.keys()  # which have one price in all zones
    if reserves and header.names[0] == "Datum":
        table.options = table.options.assuming(_MIMER_ZONE)
    if (
        (at := columns.get("energy_da")) is not None
        and header.mapped("energy_da") is None
        and not header.stems[at]
    ):
        table.warn(f"column {header.shown([at])} is read as the day-ahead price")
    times = Times(table, series_time(header) or When(0))
    lengths = OwnLengths(table, times.when)
    fields = {at: name for name, at in reversed(columns.items())}
    numbers = {
        at: Numbers(table, at, name, None if name == "mileage" else PER_MWH)
        for at, name in fields.items()
    }
    versions = None if (at := header.find("version_nbr")) is None else Numbers(table, at)
    kinds = None if label_column is None else Labels(label_column)
    current, area = labels("row_is_current"), labels("locale", "area")
    service = labels("service", "service_type")
    money, auction = labels("currency"), labels("auction_type") if reserves else None
    known = kinds, current, service, area, money
    nodes = Nodes(table, [found.column for found in known if found])
    lines = table.scan(times, lengths, *numbers.values(), versions, *known, auction, *nodes.columns)

    keep = np.ones(len(lines), dtype=bool)
    picks = [(name, column, keep.copy()) for name, column in columns.items()]
    if kinds:
        picks = [(n, at, kinds.where(re.compile(patterns[n]).fullmatch)) for n, at, _ in picks]
    if service:
        up, down = (service.where(re.compile(text).fullmatch) for text in _UP_DOWN_SERVICES)
        picks = [part for pick in picks for part in _by_direction(*pick, up, down)]
        keep = up | down | service.where(lambda text: text in ("reg", "regulation", ""))
        table.warn_rows(~keep, lines, "rows of services other than REG skipped")
    if current:
        superseded = current.where(lambda text: text in _FALSE)
        table.warn_rows(keep & superseded, lines, "superseded rows skipped")
        keep &= ~superseded
    if reserves and is_bidding_zone(str(table.options.node)):  # it was meant for energy prices
        zone, table.options = str(table.options.node), replace(table.options, node=None)
    if table.options.node is None and (zone or reserves):
        keep = zone_rows(table, [*filter(None, [area]), *nodes.columns], keep, zone or "", reserves)
    if area and len(area.distinct(keep)) > 1:
        keep = _area_rows(table, area, keep)
    keep, node = nodes.rows(keep)
    if auction and (total := keep & auction.where("total".__eq__)).any():
        keep = total  # the mean of the auctions, by their volumes

    placed, own_s = SeriesTimes(times, lines), lengths.finish()
    _mend_repeated_hour(placed.wall_s)
    table.warn_rows(keep & np.isnan(placed.wall_s), lines, "rows with no time skipped")
    keep &= ~np.isnan(placed.wall_s)
    table.refuse_parallel_sheets(placed.wall_s[keep], lines[keep])
    values = {at: column.values for at, column in numbers.items()}
    sources = {at: table.taken.pop(name) for at, name in fields.items()}
    version = np.nan_to_num(versions.values) if versions else np.zeros(len(lines))
    series: dict[Name, Series] = {}
    unused = keep.copy()
    for name, column, picked in picks:
        rows = keep & picked
        unused &= ~rows
        value = values[column][rows]
        if not np.isnan(value).all():
            start = placed.instants(~np.isnan(value), rows)
            timed = _Rows(
                start, value, version[rows], placed.wall_s[rows], own_s[rows], lines[rows]
            )
            timed = timed.take(~np.isnan(start))
            if not versions and _crowded(timed):
                nodes.refuse_mixed(timed.start, np.searchsorted(lines, timed.line))
                _refuse_coarse_times(times)
            _refuse_odd_sizes(table, name, sources[column], timed.value)
            table.taken[name] = source = sources[column]
            if name != "mileage":
                stated = stated_currencies(
                    table, name, column, money.distinct(rows) if money else []
                )
                timed.value = timed.value / rate_to(table, stated, currency, column)
                if stated and source.unit:
                    table.taken[name] = source._replace(
                        unit=source.unit.replace("$", symbol(stated[0]))
                    )
            series[name] = _series(table, name, timed, placed.are_ends)
        elif len(value):
            table.warn(f"every {name} value is blank")
    if kinds and unused.any():
        table.warn(f"rows of other series skipped: {listed(kinds.distinct(unused))}")
    if not series:
        raise table.unusable("no row holds a current energy or regulation price")
    return Prices(series), None if reserves else node


def _mend_repeated_hour(wall_s: Floats) -> None:
    """Mimer and Energinet tell October's repeated hour from the first by writing 02:01."""
    past_s = np.nan_to_num(wall_s) % HOUR_S
    if not past_s.all() and np.isin(past_s, (0, 60)).all():
        late = np.flatnonzero(past_s)
        months = wall_s[late].astype("datetime64[s]").astype("datetime64[M]").astype(int) % 12 + 1
        wall_s[late[months == 10]] -= 60


def _by_direction(
    name: Name, column: int, rows: Bools, up: Bools, down: Bools
) -> list[tuple[Name, int, Bools]]:
    """Rows for the up or the down product are series of their own, and no corrections."""
    if name not in DIRECTIONS:
        return [(name, column, rows)]
    parts = zip((name, *DIRECTIONS[name]), (~up & ~down, up, down), strict=True)
    return [(part, column, rows & chosen) for part, chosen in parts]


def _area_rows(table: Table, area: Labels, keep: Bools) -> Bools:
    """Regulation clears for the whole RTO, so that is the default among several areas."""
    choices = listed(area.distinct(keep))
    node = str(table.options.node)
    for wanted in (node, f"BZN|{node}", "PJM_RTO", "RTO", "PJM RTO Reserve Zone"):
        rows = keep & area.where(squashed(wanted).__eq__)
        if rows.any():
            table.warn(f"of the areas {choices}, only {quoted(wanted)} is read (see --node)")
            return rows
    raise table.error(f"holds several areas; choose one of {choices} with --node")


def _crowded(rows: _Rows) -> bool:
    """Whether times have more prices than the odd correction would explain."""
    distinct = len(set(zip(rows.start.tolist(), np.nan_to_num(rows.value).tolist(), strict=True)))
    return distinct > 1 + 1.25 * len(np.unique(rows.start))


def _refuse_coarse_times(times: Times) -> None:
    """Many prices for each day or hour mean that another column holds the rest of the time."""
    if times.when.is_hour or times.table.header.holds(times.column) is Holds.DATE:
        raise times.table.error(
            f"many prices share each time; {ONE_CLOCK}",
            column=times.column,
        )


def _refuse_odd_sizes(table: Table, name: Name, source: Taken, value: Floats) -> None:
    """A unit that is missing, or an unknown word for a hundredth, shows only in the size."""
    size, column = np.abs(value[~np.isnan(value)]), source.columns[0]
    unstated = "assumed" in str(source.unit) and not _FOR_A_MWH.fullmatch(squashed(column))
    low = size.any() and np.quantile(size, 0.9) < _LOWEST_USUAL_PER_MWH
    if low and unstated and name.startswith("energy"):
        raise table.error(
            f"{quoted(column)} names no unit, and is low for prices of a MWh;"
            f" pass --unit {name}=/kWh, or --unit {name}=/MWh if that is so"
        )
    high = np.median(size) > _HIGHEST_USUAL_PER_MWH
    if high and source.unit == "$/kWh" and name not in table.options.units:
        raise table.error(
            f"most prices in {quoted(column)} are over {_HIGHEST_USUAL_PER_MWH / 1000:g}"
            f" a kWh; pass --unit {name}=cents/kWh, or --unit '{name}=$/kWh' if that is so"
        )


def _series(table: Table, name: Name, rows: _Rows, are_ends: bool) -> Series:
    """One row a start: a value beats a blank, then the highest version, then the last row."""
    rows = rows.take(np.lexsort((rows.line, rows.version, ~np.isnan(rows.value), rows.start)))
    replaced = np.append(rows.start[1:] == rows.start[:-1], False)
    same = np.append(rows.value[1:] == rows.value[:-1], False) | np.isnan(rows.value)
    table.warn_rows(replaced & same, rows.line, "repeated rows skipped")
    what = f"{name} values replaced by a later row or version for the same time"
    table.warn_rows(replaced & ~same, rows.line, what)
    rows = rows.take(~replaced)
    blank = np.isnan(rows.value)
    table.warn_rows(blank, rows.line, f"blank {name} values left out")
    length_s = lengths_s(rows.start, rows.wall_s, rows.own_s, are_ends, _LONGEST_ROW_S)
    start = rows.start - length_s * are_ends
    end = start + length_s
    table.warn_rows(np.append(False, start[1:] > end[:-1]), rows.line, "gaps in time")
    return Series(start, end, rows.value).take(~blank)
