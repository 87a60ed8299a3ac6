"""Which columns hold which prices, and whether a table is one of prices."""

import re
from collections.abc import Sequence
from itertools import product

from regfleet.models.market.prices import DIRECTIONS, Name
from regfleet.readers.tables.header import AMOUNTS, Header, Holds
from regfleet.readers.tables.intervals import regular_steps_s
from regfleet.readers.tables.kinds import Kind, Lacks
from regfleet.readers.tables.names import words
from regfleet.readers.tables.time_columns import series_time
from regfleet.readers.tables.units import PER_MWH


def _energy_names(*markets: str) -> list[str]:
    pairs = product(markets, ("lmp", "price", "energy_price"))
    return [name for market, price in pairs for name in (market + price, price + market)]


def _regulation_names(part: str) -> list[str]:
    names = product(("", "reg", "regulation"), [part], ("clearing_price", "price"))
    return ["".join(name) for name in names]


def _reserve_names(*products: str) -> tuple[str, ...]:
    return tuple(name for word in products for name in (word + "price", "price" + word, word))


RESERVES: dict[Name, tuple[str, ...]] = {
    "fcr_n": ("fcrn",),
    "fcr_d_up": ("fcrdup", "fcrdupp", "fcrdop"),
    "fcr_d_down": ("fcrddown", "fcrdned"),
}
_IMBALANCE = ("imbalance_price", "imbalance_sales_price", "imbl_sales_price")
_COLUMNS: dict[Name, tuple[str, ...]] = {
    "energy_da": ("total_lmp_da", *_energy_names("da", "day_ahead", "spot", "elspot")),
    "energy_rt": ("total_lmp_rt", *_energy_names("rt", "real_time"), "rrp", *_IMBALANCE),
    "capability": ("rmccp", "reg_ccp", *_regulation_names("capability")),
    "performance": ("rmpcp", "reg_pcp", *_regulation_names("performance")),
    "mileage": ("rega_hourly",),  # `rega_mileage` is a long-run average, not the hour's mileage
    **{name: () for pair in DIRECTIONS.values() for name in pair},
    **{name: _reserve_names(*products) for name, products in RESERVES.items()},
}
_TELLS: dict[Name, set[str]] = {
    "energy_rt": {"rt", "real", "imbalance", "imbl"},
    "capability": {"reg", "regulation", "fcr", "afrr", "mfrr", "reserve"},
    "energy_da": {"da", "ahead", "spot", "kwh"},
}
_PRICE_WORDS = re.compile(r"lb?mp|price|pnode|[cmp]cp$|usd|permwh|spot")
_PRICE_PARTS = re.compile(r"systemenergy|congestion|loss")
# Feeds with a row per series: the column that names it, the one with its value, and the names.
_LONG_FEEDS: dict[tuple[str, str], dict[Name, str]] = {
    ("ancillary_service", "value"): {
        "capability": "rtoregulationcapability",
        "performance": "rtoregulation(mileage|performance)",
    },
    ("market", "lmp"): {"energy_da": "dayahead.*", "energy_rt": "realtime.*"},  # gridstatus
    ("product_name", "price_total_eur"): {name: "|".join(v) for name, v in RESERVES.items()},
}
_ONLY_A_UNIT = re.compile(r"(eur|sek|nok|dkk)(per)?[km]wh")


def _lacks(header: Header) -> Lacks:
    when = series_time(header)
    lacks: Lacks = {} if when else {"time": None}
    if not value_columns(header)[0]:
        column = _likely_price(header, when.columns if when else [])
        about = [header.names[column]] if column is not None else []
        lacks[_likely_field(about, header.names, *header.rows[:1])] = column
    return lacks


def _likely_price(header: Header, used: list[int]) -> int | None:
    """Never an id or a part of a price, nor one of several numbers that nothing marks as one."""
    numbers = [
        at
        for at, key in enumerate(header.keys)
        if key and header.holds(at) in AMOUNTS and at not in used
        if not (header.is_count(at) or _PRICE_PARTS.search(key))
    ]
    marked = [
        at for at in numbers if _PRICE_WORDS.search(header.keys[at]) or header.has_unit(PER_MWH, at)
    ]
    return marked[0] if marked else header.lone_amount(numbers)


def _likely_field(*texts: Sequence[str]) -> Name:
    """By the first of the texts that has a telling word."""
    said = ({word for text in group for word in words(text)} for group in texts)
    return next((name for found in said for name in _TELLS if found & _TELLS[name]), "energy_rt")


def _likeness(header: Header) -> float:
    """A vehicle has a mileage too."""
    named = any(header.keys[at] != "mileage" for at in value_columns(header)[0].values())
    hints = sum(bool(_PRICE_WORDS.search(key)) for key in header.keys)
    numbers = [at for at in header.columns if header.holds(at) is Holds.NUMBER]
    priced = [header.has_unit(PER_MWH, at) for at in numbers]
    when = series_time(header)
    hints += any(priced) and (all(priced) or bool(when and regular_steps_s(header, when)))
    timed = when is not None
    return timed + (2.5 if named else min(hints, 2) or -0.25 * timed)


KIND = Kind(
    "prices",
    "a time, and a column such as total_lmp_da, total_lmp_rt, rmccp or reg_ccp",
    fits=lambda header: bool(value_columns(header)[0] and series_time(header)),
    lacks=_lacks,
    likeness=_likeness,
    field="energy_da",
)


def value_columns(
    header: Header, currency: str | None = None
) -> tuple[dict[Name, int], int | None, dict[Name, str]]:
    """Each series' column and, for a long feed, the column and patterns that pick its rows."""
    for (label_name, value_name), patterns in _LONG_FEEDS.items():
        label, value = header.find(label_name), header.find(value_name)
        # A column that the user gave to another series is theirs to pick rows from.
        taken = value in map(header.mapped, _COLUMNS.keys() - patterns.keys())
        if label is not None and value is not None and not taken:
            return dict.fromkeys(patterns, value), label, patterns
    found = {
        name: header.amount(name, PER_MWH, [name, *rest], currency=currency)
        for name, rest in _COLUMNS.items()
    }
    if not any(at is not None for at in found.values()) and (when := series_time(header)):
        # ERCOT's real-time prices are those for parts of an hour.
        market: Name = "energy_da" if when.part is None else "energy_rt"
        found[market] = header.find("settlement_point_price")
        if found[market] is None:
            found["energy_da"] = _unnamed_price(header, currency)
    return {name: at for name, at in found.items() if at is not None}, None, {}


def _unnamed_price(header: Header, currency: str | None) -> int | None:
    """Nordic day-ahead prices often go by their unit alone, beside at most an exchange rate."""
    found = [at for at in header.columns if _ONLY_A_UNIT.fullmatch(header.keys[at])]
    others = (at for at in header.columns if at not in found and header.keys[at] != "exr")
    if not found or any(header.holds(at) is Holds.NUMBER for at in others):
        return None
    return min(found, key=lambda at: (currency or "EUR").lower() not in header.keys[at])
