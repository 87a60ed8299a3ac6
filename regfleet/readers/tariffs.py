"""A tariff, from a name, a flat price, or a file in TOML or URDB's JSON."""

import math
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Annotated, Literal
from zoneinfo import ZoneInfo

import msgspec
import numpy as np
from msgspec import Meta

from regfleet.errors import InputError
from regfleet.models.fleet.tariffs import WHOLESALE, Demand, Tariff, calendar
from regfleet.models.market.currency import Currency
from regfleet.models.market.rules import Market
from regfleet.readers.options import Read, ReadOptions
from regfleet.readers.periods import Period
from regfleet.readers.tables.text import (
    MB,
    TEXT_LIMIT_BYTES,
    open_bytes,
    open_text,
    printable,
    quoted,
)
from regfleet.readers.toml import LIMIT_BYTES, convert, parse_toml
from regfleet.readers.urdb import DEMAND_MINUTES, USUAL_DEMAND_MINUTES, Amount, urdb_tariff

Charge = Annotated[float, Meta(ge=0, le=1e9)]

# Above any real price for a kWh, and below the usual one in cents or for a MWh.
_TOO_DEAR = {
    **dict.fromkeys(("USD", "EUR", "GBP", "CHF", "CAD", "AUD", "NZD", "SGD"), 5),
    **dict.fromkeys(("SEK", "NOK", "DKK", "PLN", "RON", "CNY", "BRL"), 20),
}
_TOO_DEAR_ELSEWHERE = 5000
_SAID = ("currency", "exchange_rate", "timezone", "vat")


class _Prices(Period, frozen=True):
    price: Amount | None = None
    export_price: Amount | None = None


class _Demand(Period, frozen=True, kw_only=True):
    price: Charge
    minutes: int | None = None
    peaks: Annotated[int, Meta(ge=1, le=10)] = 1

    def __post_init__(self) -> None:
        self.calendar()
        if self.minutes not in (None, *DEMAND_MINUTES):
            raise ValueError(f"minutes: expected one of {DEMAND_MINUTES}, got {self.minutes}")


class _File(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    currency: Currency | None = None
    exchange_rate: Annotated[float, Meta(ge=1e-6, le=1e6)] | None = None
    timezone: str | None = None
    price: Amount | None = None
    spot: bool = False
    vat: Annotated[float, Meta(ge=0)] = 0.0
    export_price: Amount | Literal["spot", "net"] = 0.0
    fixed_per_month: Charge = 0.0
    periods: tuple[_Prices, ...] = ()
    demand: tuple[_Demand, ...] = ()

    def __post_init__(self) -> None:
        if self.timezone is not None:
            ReadOptions(self.timezone)  # which checks it
        if self.vat >= 1:
            raise ValueError(f"vat is a share: for {self.vat:g}%, write {self.vat / 100:g}")
        if self.exchange_rate and not self.currency:
            raise ValueError("exchange_rate needs the tariff's currency")


def names_file(given: str | Path) -> bool:
    return Path(given).suffix[1:].isalpha() or "/" in str(given)


def read_tariff(given: str | Path, market: Market) -> Read[Tariff]:
    """In the market's currency, with VAT."""
    text = str(given).strip()
    if names_file(given):
        return read_tariff_file(Path(given), market.zone, market.currency)
    if text.lower() == "wholesale":
        return Read(WHOLESALE, [])
    if text.lower() == "built-in":
        return Read(Tariff.built_in(market.zone), [])
    try:
        per_kwh = float(text.replace(",", "."))
    except ValueError:
        raise InputError(
            f"tariff {quoted(text)} is not a file, a price for a kWh, wholesale or built-in"
        ) from None
    if not 0 <= per_kwh < math.inf:
        raise InputError(f"tariff {quoted(text)}: expected a price for a kWh, of 0 or more")
    if doubt := _doubt(per_kwh, market.currency):
        raise InputError(f"tariff: {doubt}")
    return Read(Tariff.flat(per_kwh), [])


def read_tariff_file(path: Path, zone: ZoneInfo, currency: str | None) -> Read[Tariff]:
    """Without a `currency`, the amounts stay in the file's own."""
    source, name, warnings = printable(path), printable(Path(path.name)), list[str]()

    def warn(message: str) -> None:
        warnings.append(f"{source}: {message}")

    with open_text(path, LIMIT_BYTES, None, warn) as stream:
        text = stream.read(LIMIT_BYTES)
    is_json = "".join(text[:1000].split()).startswith(("{", "[{", "[]"))
    file = None if is_json else convert(parse_toml(text, source), _File, source)
    try:
        if file is not None:
            said = {key: getattr(file, key) for key in _SAID}
            return Read(_tariff(file, name, zone, currency, warn), warnings, said=said)
        if currency not in (None, "USD"):
            raise ValueError(
                f"URDB's prices are in USD, and the market's currency is {currency};"
                " write the tariff in TOML, with an exchange_rate"
            )
        said = dict.fromkeys(_SAID) | {"currency": "USD"}
        return Read(urdb_tariff(text, name, zone, warn), warnings, said=said)
    except ValueError as error:
        raise InputError(f"{source}: {error}") from None


def is_tariff_file(path: Path) -> bool:
    """Among the files that are read as data, only a tariff is TOML or has URDB's keys."""
    with open_bytes(path, TEXT_LIMIT_BYTES) as file:
        head = file.read(MB).replace(b"\0", b"")  # whichever form of Unicode it is in
    return path.suffix.lower() == ".toml" or bool(re.search(rb'(?i)"energyratestr\w+"\s*:', head))


def _too_dear(per_kwh: float, currency: str) -> bool:
    return abs(per_kwh) >= _TOO_DEAR.get(currency, _TOO_DEAR_ELSEWHERE)


def _doubt(per_kwh: float, currency: str) -> str:
    if not _too_dear(per_kwh, currency):
        return ""
    return f"{per_kwh:g} looks like cents, or a price for a MWh; expected {currency} for a kWh"


def _rate(file: _File, currency: str | None, warn: Callable[[str], None]) -> float:
    if currency is None or file.currency in (None, currency):
        if currency and file.exchange_rate not in (None, 1):
            warn(f"exchange_rate is not used, since the market is in {currency} too")
        return 1.0
    if file.exchange_rate is None:
        raise ValueError(
            f"currency is {file.currency}, and the market's is {currency}; choose a market in"
            f" {file.currency}, or add exchange_rate with the {file.currency} for one {currency}"
        )
    # A currency in which prices run higher is worth less, which shows a rate that is upside down.
    own, markets = _TOO_DEAR.get(file.currency or ""), _TOO_DEAR.get(currency)
    if own and markets and (own - markets) * (file.exchange_rate - 1) < 0:
        raise ValueError(
            f"exchange_rate is the {file.currency} for one {currency}, so"
            f" {file.exchange_rate:g} looks inverted; try {1 / file.exchange_rate:.4g}"
        )
    return file.exchange_rate


def _check_prices(file: _File, currency: str | None, rate: float) -> None:
    """With no market, a file that names no currency is judged as the usual market would."""
    own = file.currency or currency or Market().currency
    parts: dict[str, _File | _Prices] = {"": file}
    parts |= {f"periods[{n}].": period for n, period in enumerate(file.periods)}
    for place, part in parts.items():
        if place and part.price is None and part.export_price is None:
            raise ValueError(f"{place}price is missing")
        for key, price in (("price", part.price), ("export_price", part.export_price)):
            if not isinstance(price, float):
                continue
            if doubt := _doubt(price, own):
                raise ValueError(f"{place}{key}: {doubt}")
            if currency and _too_dear(price / rate, currency):
                raise ValueError(
                    f"{place}{key} comes to {price / rate:g} {currency} for a kWh; exchange_rate"
                    f" must be the {own} for one {currency}"
                )
        if (part.price or 0) < 0 and not file.spot:
            raise ValueError(f"{place}price is negative, which needs spot = true")


def _hidden(periods: tuple[_Prices, ...]) -> Iterator[str]:
    for key in ("price", "export_price"):
        later = calendar().astype(bool)
        for n, period in reversed(list(enumerate(periods))):
            if getattr(period, key) is not None:
                if later[period.calendar()].all():
                    yield f"periods[{n}].{key} never holds, since later periods cover all its hours"
                later |= period.calendar()


def _tariff(
    file: _File, name: str, zone: ZoneInfo, currency: str | None, warn: Callable[[str], None]
) -> Tariff:
    rate = _rate(file, currency, warn)
    _check_prices(file, currency, rate)
    for warning in _hidden(file.periods):
        warn(warning)
    billed = (1 + file.vat) / rate
    spot_share = (1 + file.vat) * file.spot

    per_kwh = calendar((0.0 if file.spot else np.nan) if file.price is None else file.price)
    for period in file.periods:
        if period.price is not None:
            per_kwh[period.calendar()] = period.price
    if np.isnan(per_kwh).any():
        raise ValueError("price is missing, for the hours in which no period gives one")
    per_kwh *= billed

    if file.export_price == "net":
        export_per_kwh, export_spot_share = per_kwh.copy(), spot_share
    elif file.export_price == "spot":
        export_per_kwh, export_spot_share = calendar(), 1.0
    else:
        export_per_kwh, export_spot_share = calendar(file.export_price / rate), 0.0
    for n, period in enumerate(file.periods):
        if period.export_price is not None:
            if export_spot_share:
                raise ValueError(f"periods[{n}].export_price does not go with exports at spot")
            export_per_kwh[period.calendar()] = period.export_price / rate

    demand = []
    for n, charge in enumerate(file.demand):
        counts, minutes = charge.calendar(), charge.minutes or USUAL_DEMAND_MINUTES
        if charge.minutes is None:
            warn(f"demand[{n}] has no minutes, and is averaged over {minutes}")
        if charge.price:
            per_kw = np.where(counts.any(axis=(1, 2)), billed * charge.price, 0.0)
            demand.append(Demand(per_kw, counts, minutes, charge.peaks))
    return Tariff(
        name,
        ZoneInfo(file.timezone) if file.timezone else zone,
        per_kwh,
        export_per_kwh,
        spot_share,
        export_spot_share,
        tuple(demand),
        billed * file.fixed_per_month,
        exchange_rate=f"{rate:g} {file.currency} for one {currency}" * (rate != 1),
    )
