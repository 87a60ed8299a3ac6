"""An operator's settlement: what it paid for each interval, and on what terms."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from regfleet.models.arrays import HOUR_S, Columns, Floats
from regfleet.readers.money import rate_to, stated_currencies
from regfleet.readers.options import DEFAULT_OPTIONS, TIME_FIELDS, Read, ReadOptions
from regfleet.readers.tables.header import Header
from regfleet.readers.tables.intervals import OwnLengths
from regfleet.readers.tables.kinds import Kind, Lacks
from regfleet.readers.tables.names import words
from regfleet.readers.tables.numbers import Numbers
from regfleet.readers.tables.series import SeriesTimes
from regfleet.readers.tables.sources import open_tables
from regfleet.readers.tables.table import Labels, Table
from regfleet.readers.tables.time_columns import When, series_time
from regfleet.readers.tables.times import Times
from regfleet.readers.tables.units import FRACTION, MW, PER_MWH, Quantity
from regfleet.readers.tables.workbooks import joined


class _Field(NamedTuple):
    names: str  # a pattern for a column's name, without its unit
    quantity: Quantity | None = None
    coarsest: float = 0.01  # that it is taken to be rounded to, however round its figures are


_REG = "(rt|realtime)?(reg|regulation)?"
_FIELDS = {
    "assigned_mw": _Field(
        rf"(pjm)?{_REG}(assigned|assignment|awarded|award|cleared|quantity|capacity|a)?{_REG}",
        MW,
        0.1,
    ),
    "score": _Field(rf"{_REG}(actual)?(performance|perf)?score", FRACTION),
    "capability": _Field(rf"rmccp|{_REG}(ccp|capability(clearing)?price)", PER_MWH),
    "performance": _Field(rf"rm[pm]cp|{_REG}(pcp|(performance|mileage)(clearing)?price)", PER_MWH),
    "mileage_ratio": _Field(rf"{_REG}(mileage)?ratio"),
    "price": _Field(rf"rmcp|{_REG}(clearing)?price", PER_MWH),
    "credit": _Field(
        rf"(total)?{_REG}(total|rmcp|clearingprice)?(credits?|amount|payment|revenue)"
    ),
}
_CREDIT_PARTS = ("(rmccp|capability)credit", "(rm[pm]cp|performance|mileage)credit")
_MONEY = ("capability", "performance", "price", "credit")


@dataclass(eq=False)
class Paid(Columns):
    """Prices are for a MW and an hour. NaN is blank, or a column that the file lacks."""

    start: Floats
    end: Floats
    direction: NDArray[np.object_]  # "both", "up" or "down"
    assigned_mw: Floats
    score: Floats
    capability: Floats
    performance: Floats
    mileage_ratio: Floats
    price: Floats
    credit: Floats


class Settlement(NamedTuple):
    rows: Paid
    rounding: dict[str, float]  # by how much each column's figures may be off


def read_settlement(
    path: Path | str, options: ReadOptions = DEFAULT_OPTIONS, currency: str | None = None
) -> Read[Settlement]:
    with open_tables(Path(path), options, [KIND]) as tables:
        table = joined(tables, Path(path))
        return Read(_read(table, currency), table.warnings, table.taken)


def _read(table: Table, currency: str | None) -> Settlement:
    header = table.header
    table.report_unmatched([*TIME_FIELDS, *_FIELDS, "product"])
    table.strict = True  # a row that was skipped would look like one that was not paid
    table.remark = re.compile(f"{table.remark.pattern}|end of report", re.IGNORECASE)
    times = Times(table, series_time(header) or When(0))
    lengths = OwnLengths(table, times.when)
    numbers = {
        name: [Numbers(table, at, name, _FIELDS[name].quantity) for at in columns]
        for name, columns in _columns(header).items()
    }
    product = header.find("product", "direction", "service", "product_type", "service_type")
    products = None if product is None else Labels(product)
    lines = table.scan(times, lengths, products, *(n for parts in numbers.values() for n in parts))

    values = {name: np.full(len(lines), np.nan) for name in _FIELDS}
    rounding = dict.fromkeys(_FIELDS, 0.0)
    for name, parts in numbers.items():
        values[name] = np.sum([part.values for part in parts], axis=0)
        if name == "score" and (values[name] > 2).any():
            values[name] = parts[0].assume("%")
        table.warn_rows(np.isnan(values[name]), lines, f"blank {name} values")
        rounding[name] = len(parts) * _step(values[name], _FIELDS[name].coarsest) / 2
        if name in _MONEY:
            at = parts[0].column
            values[name] /= rate_to(table, stated_currencies(table, name, at, []), currency, at)

    placed, direction = SeriesTimes(times, lines), np.full(len(lines), "both", dtype=object)
    ts, timed = np.full(len(lines), np.nan), ~np.isnan(placed.wall_s)
    table.warn_rows(~timed, lines, "rows with no time skipped")
    if not timed.any():
        raise table.unusable("no row has a time")
    for text, rows in products.groups() if products else ():
        direction[rows] = _direction(text)
    step_s = np.inf
    for side in set(direction[timed]):
        own = np.flatnonzero(timed & (direction == side))
        ts[own] = np.round(placed.instants(timed[own], own) / 60) * 60
        order = own[np.argsort(ts[own], kind="stable")]
        steps_s = np.diff(ts[order])
        table.warn_rows(steps_s == 0, lines[order[1:]], "rows added to another of the same time")
        step_s = steps_s[steps_s > 0].min(initial=step_s)  # longer ones are gaps
    length_s = np.nan_to_num(lengths.finish(), nan=min(step_s, HOUR_S))
    length_s[length_s == step_s + HOUR_S] = step_s  # its end is by a clock that sprang forward
    start = ts - length_s * placed.are_ends
    return Settlement(Paid(start, start + length_s, direction, **values).take(timed), rounding)


def _direction(product: str) -> str:
    name = "".join(words(product))
    up, down = name.endswith(("up", "raise")), name.endswith(("down", "dn", "lower"))
    return "up" if up else "down" if down else "both"


def _step(values: Floats, coarsest: float) -> float:
    """The last decimal that a column shows."""
    values = values[~np.isnan(values)]
    digits = next((n for n in range(6) if np.allclose(values, values.round(n), 0, 1e-9)), 6)
    return min(10.0**-digits, coarsest)


def _columns(header: Header) -> dict[str, list[int]]:
    """Those that add up to each field. Only the credit can come in parts."""

    def named(pattern: str) -> list[int]:
        return [at for at, stem in enumerate(header.stems) if re.fullmatch(pattern, stem)]

    found = {}
    for name, field in _FIELDS.items():
        fitting = named(field.names)
        if name == "assigned_mw":  # whose name may be only its unit
            wordy = named(rf"(?=.*(assign|award|quantity|areg)){field.names}")
            fitting = [at for at in fitting if header.has_unit(MW, at)] or wordy
        mapped = header.mapped(name)
        if (column := header.choose(name, fitting) if mapped is None else mapped) is not None:
            found[name] = [column]
    if "credit" not in found and all(parts := [named(part) for part in _CREDIT_PARTS]):
        found["credit"] = [columns[0] for columns in parts]
    return found


def _lacks(header: Header) -> Lacks:
    found = _columns(header)
    lacks: Lacks = {} if series_time(header) else {"time": None}
    if "assigned_mw" not in found:
        lacks["assigned_mw"] = next((at for at in header.columns if header.has_unit(MW, at)), None)
    if "credit" not in found and not ("score" in found and found.keys() & {"capability", "price"}):
        lacks["credit"] = next((at for at in header.columns if "credit" in header.keys[at]), None)
    return lacks


KIND = Kind(
    "a settlement",
    "a time, and columns such as assigned_mw, score, rmccp, rmpcp, mileage_ratio and credit",
    fits=lambda header: not _lacks(header),
    lacks=_lacks,
    likeness=lambda header: len(_columns(header)),
)
