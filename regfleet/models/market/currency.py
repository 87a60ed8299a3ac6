"""Money has no currency inside. It gets the market's in every name and text that goes out.

A name that holds an amount says `money`, and its public form has the currency's code there:
`gain_money_per_day` is `gain_eur_per_day`.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any

import msgspec
from msgspec import Meta

Currency = Annotated[str, Meta(pattern=r"^[A-Z]{3}\Z")]  # its ISO code

WEAR_KEY = re.compile(r"wear_([a-z]{3})_per_kwh")
_SYMBOLS = {"USD": "$", "EUR": "\u20ac", "GBP": "\u00a3"}


def symbol(currency: str) -> str:
    return _SYMBOLS.get(currency, currency)


def amount(money: float, currency: str, digits: int = 2) -> str:
    sign = "-" if round(money, digits) < 0 else ""
    return f"{sign}{_SYMBOLS.get(currency, f'{currency} ')}{abs(money):,.{digits}f}"


def public(name: str, currency: str) -> str:
    return name.replace("_money", f"_{currency.lower()}")


@dataclass(frozen=True)
class Public:
    """A record, whose attributes go by their public names."""

    record: object
    currency: str

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):  # as pickle asks, before there is a record
            raise AttributeError(name)
        return getattr(self.record, name.replace(f"_{self.currency.lower()}", "_money"))


def public_json(value: object, currency: str) -> bytes:
    return _renamed(msgspec.json.encode(value), "money", currency.lower())


def own_json(text: bytes, currency: str) -> bytes:
    return _renamed(text, currency.lower(), "money")


def own_wear(table: Mapping[str, Any]) -> dict[str, Any]:
    """Settings, with `wear_eur_per_kwh` as `wear_per_kwh` and its `currency`."""
    result = dict(table)
    for key in table:
        if found := WEAR_KEY.fullmatch(key):
            result |= {"wear_per_kwh": result.pop(key), "currency": found[1].upper()}
    return result


def _renamed(text: bytes, old: str, new: str) -> bytes:
    """Only keys match: within a JSON string, a quote has a backslash before it."""
    return re.sub(f'_{re.escape(old)}(?=(_[a-z_]+)?":)'.encode(), f"_{new}".encode(), text)
