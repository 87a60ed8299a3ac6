"""A table of sites: the limits, the tariff and the battery of each."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from regfleet.models.arrays import Columns, Floats
from regfleet.readers.options import DEFAULT_OPTIONS, SITE_FIELDS, Read, ReadOptions
from regfleet.readers.tables.header import Header
from regfleet.readers.tables.kinds import Kind
from regfleet.readers.tables.names import site_name
from regfleet.readers.tables.numbers import Numbers
from regfleet.readers.tables.sources import open_tables
from regfleet.readers.tables.table import UNTIMED_REMARK, Labels, Lines, Table
from regfleet.readers.tables.text import quoted
from regfleet.readers.tables.time_columns import series_time
from regfleet.readers.tables.units import KW, KWH
from regfleet.readers.tables.workbooks import only

FIGURES = {"import_kw": KW, "export_kw": KW, "battery_kw": KW, "battery_kwh": KWH}


@dataclass(eq=False)
class SiteTable(Columns):
    """In the file's order. A blank figure is NaN."""

    site: NDArray[np.object_]
    import_kw: Floats
    export_kw: Floats
    battery_kw: Floats
    battery_kwh: Floats
    tariff: NDArray[np.object_]  # as written, and "" where blank


def read_sites(path: Path | str, options: ReadOptions = DEFAULT_OPTIONS) -> Read[SiteTable]:
    with open_tables(Path(path), options, [KIND._replace(fits=_has_site)]) as tables:
        return sites_from_tables(tables, Path(path))


def sites_from_tables(tables: Sequence[Table], path: Path) -> Read[SiteTable]:
    table = only(tables, path)
    table.remark, table.strict = UNTIMED_REMARK, True
    header, columns = table.header, _columns(table.header)
    table.report_unmatched(SITE_FIELDS)
    for field, at in columns.items():
        table.take(field, at)
    if others := [at for at in header.columns if header.names[at] and at not in columns.values()]:
        known = ", ".join(SITE_FIELDS)
        table.warn(f"columns that are not read: {header.shown(others)}; the fields are {known}")
    names = Labels(columns["site"], site_name)
    tariffs = Labels(columns["tariff"]) if "tariff" in columns else None
    numbers = [Numbers(table, at, f, FIGURES[f]) for f, at in columns.items() if f in FIGURES]
    lines = table.scan(names, tariffs, *numbers)
    sites = SiteTable.unknown(len(lines))
    sites.site = names.texts()
    sites.tariff = tariffs.texts() if tariffs else np.full(len(lines), "", dtype=object)
    for column in numbers:
        setattr(sites, column.field, column.values)
        if (negative := column.values < 0).any():
            raise table.error("must be 0 or more", int(lines[negative][0]), column.column)
    _check_names(table, sites, lines)
    if (half := (sites.battery_kw > 0) != (sites.battery_kwh > 0)).any():
        raise table.error("a battery needs both battery_kw and battery_kwh", int(lines[half][0]))
    return Read(sites, table.warnings, table.taken)


def _check_names(table: Table, sites: SiteTable, lines: Lines) -> None:
    firsts: dict[str, int] = {}
    for name, line in zip(sites.site, lines.tolist(), strict=True):
        if not name:
            raise table.error("the site is blank", line)
        if (first := firsts.setdefault(name, line)) != line:
            raise table.error(f"site {quoted(name)} is also at {table.place(first)}", line)


def _columns(header: Header) -> dict[str, int]:
    found = {field: header.find(field) for field in ("site", "tariff")}
    for field, quantity in FIGURES.items():
        found[field] = header.amount(field, quantity, with_unit=[field.split("_")[0]])
    return {field: at for field, at in found.items() if at is not None}


def _has_site(header: Header) -> bool:
    return header.find("site") is not None


def _fits(header: Header) -> bool:
    """Sessions and meter data may have a site too, but they have times."""
    if not _has_site(header) or header.dated or series_time(header):
        return False
    return len(_columns(header)) > 1 or len(header.names) == 1


KIND = Kind("sites", "a column site", _fits, lambda _: {"site": None}, lambda h: 3 * _fits(h))
