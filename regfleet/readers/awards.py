"""A table of what the market bought. Every row is sound, or the file is refused."""

import re
from collections.abc import Iterable
from math import isnan
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from regfleet.models.arrays import Bools
from regfleet.models.market.rules import Market
from regfleet.readers.money import rate_to, stated_currencies
from regfleet.readers.options import AWARD_FIELDS, DEFAULT_OPTIONS, TIME_FIELDS, Read, ReadOptions
from regfleet.readers.tables.header import Header
from regfleet.readers.tables.kinds import Kind, Lacks
from regfleet.readers.tables.names import site_name, squashed, words
from regfleet.readers.tables.numbers import Numbers
from regfleet.readers.tables.row_spans import RowSpans, start_of
from regfleet.readers.tables.sources import open_tables
from regfleet.readers.tables.table import Labels, Lines, Table
from regfleet.readers.tables.text import listed, quoted
from regfleet.readers.tables.units import KW, PER_MWH
from regfleet.readers.tables.workbooks import only

_WON = ("award", "awarded", "assigned", "assignment", "cleared", "accepted")
_AMOUNTS = ("", "capacity", "quantity", "volume")
_PRICE = re.compile(r"((market)?clear(ed|ing)|award(ed)?|marginal)?price(h|hr|hour)?|r?mcp")
_ACCEPTED = re.compile(rf"$|ok$|won|part|{'|'.join(_WON)}")
_LABELS = {
    "product": ("product", "product_name", "service"),
    "resource_id": ("resource_id", "resource", "unit_id"),
    "currency": ("currency",),
    "status": ("status", "result"),
}


class Awarded(NamedTuple):
    """But for its `place`, it has the fields of the protocol's award."""

    place: str  # in its file, for an error
    start: float
    end: float
    product: str | None = None
    kw: float | None = None
    up_kw: float | None = None
    down_kw: float | None = None
    baseline_kw: float | None = None
    price: float | None = None
    gate: str | None = None
    currency: str | None = None
    timezone: str | None = None  # that was assumed, where no market was given


def read_awards(
    path: Path | str,
    options: ReadOptions = DEFAULT_OPTIONS,
    market: Market | None = None,
    resource_id: str | None = None,
    gate: str | None = None,
    product: str | None = None,
) -> Read[list[Awarded]]:
    """Without a `market`, each award says what was assumed of it, for the daemon to check.

    `gate` and `product` are for the rows that name none.
    """
    options = options.assuming(market.timezone) if market else options
    with open_tables(Path(path), options, [KIND]) as tables:
        table = only(tables, Path(path))
        given = {"gate": gate, "product": product}
        return Read(_awards(table, market, resource_id, given), table.warnings, table.taken)


def _awards(
    table: Table, market: Market | None, resource_id: str | None, given: dict[str, str | None]
) -> list[Awarded]:
    header, table.strict = table.header, True
    table.report_unmatched([*TIME_FIELDS, *AWARD_FIELDS])
    spans = RowSpans(table)
    numbers = {
        field: Numbers(table, at, field, PER_MWH if field == "award_price" else KW)
        for field, at in _columns(header).items()
    }
    found = {field: header.find(*names) for field, names in _LABELS.items()}
    if not market or market.auctions:  # elsewhere, a column of stages is none of ours
        found["gate"] = header.find("gate", *(("auction", "stage") if market else ()))
    labels = {field: Labels(at, site_name) for field, at in found.items() if at is not None}
    for field, column in labels.items():
        table.take(field, column.column)
    read = {name for taken in table.taken.values() for name in taken.columns}
    if others := [at for at in header.columns if header.names[at] not in ("", *read)]:
        table.warn(f"columns that are not read: {header.shown(others)}")
    lines = table.scan(*spans.collectors, *numbers.values(), *labels.values())

    ours = _ours(table, labels.get("resource_id"), resource_id, lines)
    _check_amounts(table, numbers, labels.get("status"), ours, lines)

    def named(field: str, names: Iterable[str]) -> NDArray[np.object_]:
        texts = labels[field].texts() if field in labels else [""] * len(lines)
        flag, spellings = given[field], {squashed(name): name for name in names}
        spelled = [spellings.get(squashed(t)) or "-".join(words(t)) or flag or "" for t in texts]
        cells = np.array(spelled, dtype=object)
        if flag and (other := ours & (cells != flag)).any():
            raise table.error(
                f"is not {flag}, as --{field} says", int(lines[other][0]), found[field]
            )
        return cells

    products = named("product", [product.name for product in market.products] if market else [])
    gates = named("gate", market.auctions if market else [])
    if (blank := ours & (gates == "")).any() and any(gates[ours]):
        raise table.error(
            "is blank, where other rows name one", int(lines[blank][0]), found["gate"]
        )
    if blank.any() and market and len(market.auctions) > 1:
        table.warn("no gate is given, so each row replaces what every auction has awarded")
    values = {field.removeprefix("award_"): column.values for field, column in numbers.items()}
    currency = market.currency if market else None
    if price := numbers.get("award_price"):
        said = labels["currency"].distinct(ours) if "currency" in labels else []
        stated = stated_currencies(table, price.field, price.column, said)
        values["price"] = price.values / rate_to(table, stated, currency, price.column)
        currency = currency or next(iter(stated), None)
    kinds = dict.fromkeys(zip(products[ours], gates[ours], strict=True))
    series = [np.flatnonzero(ours & (products == name) & (gates == gate)) for name, gate in kinds]
    start, end = spans.instants(lines, series, market)
    if market:
        off = [
            mine and any(market.block_start(ts) != ts for ts in span)
            for mine, *span in zip(ours.tolist(), start.tolist(), end.tolist(), strict=True)
        ]
        table.warn_rows(np.array(off, dtype=bool), lines, "awards for only a part of a block")
    assumed = not market and "(assumed)" in (table.taken["time"].zone or "")
    return [
        Awarded(
            f"{table.source}, {table.place(int(lines[row]))}",
            float(start[row]),
            float(end[row]),
            products[row] or None,
            **{name: float(cells[row]) for name, cells in values.items() if not isnan(cells[row])},
            currency=currency,
            timezone=str(table.options.timezone) if assumed else None,
            gate=gates[row] or None,
        )
        for row in np.flatnonzero(ours).tolist()
    ]


def _ours(table: Table, ids: Labels | None, resource_id: str | None, lines: Lines) -> Bools:
    every = np.ones(len(lines), dtype=bool)
    if not ids or not (names := ids.distinct(every)):
        return every
    if (blank := ids.texts() == "").any():
        raise table.error("is blank", int(lines[blank][0]), ids.column)
    ours = ids.where(lambda text: text == squashed(resource_id or names[0]))
    if not (ours.any() if resource_id else ours.all()):
        cause = (
            f"no row is for {quoted(resource_id)}" if resource_id else "it has several resources"
        )
        raise table.error(f"{cause}; choose one of {listed(names)} with --resource-id")
    table.warn_rows(~ours, lines, "rows of other resources skipped")
    return ours


def _check_amounts(
    table: Table, numbers: dict[str, Numbers], status: Labels | None, ours: Bools, lines: Lines
) -> None:
    def refuse(rows: Bools, cause: str, column: int) -> None:
        if (rows & ours).any():
            raise table.error(cause, int(lines[rows & ours][0]), column)

    for field, column in numbers.items():
        if field != "award_price" and column.lacks_unit:
            cause = f"this could be MW or kW; pass --unit {field}=MW or --unit {field}=kW"
            raise table.error(cause, column=column.column)
        if field in ("award_kw", "up_kw", "down_kw"):
            refuse(np.isnan(column.values), "is blank; give 0 for a bid that lost", column.column)
            refuse(column.values < 0, "must be 0 or more", column.column)
            if status:  # the amount may be what was bid
                doubted = ~status.where(_ACCEPTED.match) & (column.values > 0)
                refuse(doubted, "does not say accepted, so the amount must be 0", status.column)


def _columns(header: Header) -> dict[str, int]:
    def power(field: str, *stems: str) -> int | None:
        return header.amount(field, KW, [stem for stem in stems if stem], stems)

    won = [name for won in (*_WON, "") for what in _AMOUNTS for name in (won + what, what + won)]
    found = {"award_kw": power("award_kw", *won)}
    sides = {f"{way}_kw": power(f"{way}_kw", way) for way in ("up", "down")}
    # A bare `capacity` beside both sides is more likely the fleet's size.
    named = power("award_kw", *(name for name in won if name not in _AMOUNTS))
    if named is None and None not in sides.values():
        found = sides
    price = header.mapped("award_price")
    if price is None:
        prices = [at for at, stem in enumerate(header.stems) if _PRICE.fullmatch(stem)]
        price = header.choose("award_price", prices)
    found |= {"baseline_kw": power("baseline_kw", "baseline"), "award_price": price}
    return {field: at for field, at in found.items() if at is not None}


def _lacks(header: Header) -> Lacks:
    lacks: Lacks = {} if start_of(header) else {"time": None}
    return lacks if _columns(header).keys() & {"award_kw", "up_kw"} else lacks | {"award_kw": None}


KIND = Kind(
    "awards", "columns start, end and awarded_mw", lambda h: not _lacks(h), _lacks, lambda _: 0
)
