"""Units, as they are written in a column's name or after a number."""

import re
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple, TypeVar

from regfleet.models.arrays import Floats
from regfleet.readers.tables.names import words

Amount = TypeVar("Amount", float, Floats)

_MILLI = Fraction(1, 1000)
_CENTS = "(c|ct|cents?|p|pence|[o\u00f8\u00f6]re|snt|rp|rappen) (per )?"
_LONE_CENTS = "(cents?|pence|[\u00f8\u00f6]re|snt|rappen|(?<=price )ct)$"
_WATT = "w|watts?", "kw|kilo ?watts?", "mw|mega ?watts?"
_WATT_HOUR = "wh|watt ?hours?", "kwh|kw h|kilo ?watt ?hours?", "mwh|mw h|mega ?watt ?hours?"
_DOLLARS, _CROWNS = "USD CAD AUD NZD SGD MXN", "SEK NOK DKK ISK"
_CODES = f"{_DOLLARS} {_CROWNS} EUR GBP CHF PLN CZK HUF RON BGN JPY KRW CNY INR BRL ZAR"
_CURRENCIES = {  # a word or sign, and the currencies that it fits
    **{code.lower(): code for code in _CODES.split()},
    **dict.fromkeys(("$", "dollar", "dollars"), _DOLLARS),
    **dict.fromkeys(("kr", "ore", "\u00f8re", "\u00f6re"), _CROWNS),
    **dict.fromkeys(("\u20ac", "euro", "euros", "snt"), "EUR"),
    **dict.fromkeys(("\u00a3", "pence"), "GBP"),
    **dict.fromkeys(("rp", "rappen"), "CHF"),
}
_MONEY = "|".join([*_CODES.lower().split(), "dollars?|euros?|kr|per"])
CODE_AT_AN_END = re.compile("^({0})|({0})$".format(_CODES.replace(" ", "|")))


class Unit(NamedTuple):
    name: str
    spelling: str  # a pattern over words
    size: Fraction | int = 1

    def convert(self, amount: Amount) -> Amount:
        """Into its quantity's own unit. Dividing keeps 12,500 Wh exactly 12.5 kWh."""
        return amount * self.size.numerator / self.size.denominator


@dataclass(frozen=True)
class Quantity:
    units: tuple[Unit, ...]  # where one's spelling ends in another's, the longer comes first

    @property
    def own(self) -> Unit:
        return next(unit for unit in self.units if unit.size == 1)

    def in_name(self, name: str) -> Unit | None:
        """The last unit in a name, so that `energy_kwh (Wh)` is in Wh."""
        text = " ".join(words(name))
        ends = [
            (found.end(), -rank, unit)
            for rank, unit in enumerate(self.units)
            for found in re.finditer(rf"\b({unit.spelling})\b", text)
        ]
        return max(ends)[2] if ends else None

    def named(self, label: str) -> Unit | None:
        text = " ".join(words(label))
        pattern = rf"(({_MONEY}) )*(%s)"
        return next((u for u in self.units if re.fullmatch(pattern % u.spelling, text)), None)


def _metric(names: str, spellings: tuple[str, ...], *sizes: Fraction | int) -> Quantity:
    units = [Unit(*parts) for parts in zip(names.split(), spellings, sizes, strict=True)]
    return Quantity(tuple(reversed(units)))


KWH = _metric("Wh kWh MWh MJ", (*_WATT_HOUR, "mj"), _MILLI, 1, 1000, Fraction(5, 18))
KW = _metric("W kW MW", _WATT, _MILLI, 1, 1000)
KWH_OR_KW = Quantity(KWH.units + KW.units)
MW = _metric("W kW MW", _WATT, _MILLI**2, _MILLI, 1)
SECONDS = Quantity(
    (
        Unit("ms", "ms|millis|milli ?seconds?", _MILLI),
        Unit("s", "s|secs?|seconds?"),
        Unit("min", "m|mins?|minutes?", 60),
        Unit("h", "h|hrs?|hours?", 3600),
        Unit("days", "d|days?", 86400),
    )
)
PER_MWH = Quantity(
    (
        Unit("cents/kWh", rf"{_CENTS}({_WATT_HOUR[1]}|{_WATT[1]})|{_LONE_CENTS}", 10),
        Unit("$/kWh", f"{_WATT_HOUR[1]}|{_WATT[1]}", 1000),
        Unit("$/MWh", f"{_WATT_HOUR[2]}|{_WATT[2]}"),
    )
)
HERTZ = Quantity((Unit("Hz", "hz|hertz"),))
FRACTION = Quantity((Unit("%", "percent|pct", Fraction(1, 100)), Unit("fraction", "fraction|pu")))

_SPELLINGS = [unit.spelling for q in (PER_MWH, KWH, KW, FRACTION) for unit in q.units]
_UNIT_WORDS = re.compile(rf"\b({'|'.join(_SPELLINGS)}|{_MONEY}|in(?= [km]?wh?\b))\b")


def currencies_in(text: str) -> dict[str, list[str]]:
    """Each word or sign for money, and the currencies that it fits."""
    text = re.sub(r"(?<=price)(?=eur|usd|dkk|sek|nok)", " ", text, flags=re.IGNORECASE)
    text = re.sub(r"\bp(?= ?(/|per) ?kW)", "pence", text, flags=re.IGNORECASE)
    tokens = re.findall(r"[^\W\d]+|\W", " ".join([*words(text), *re.findall(r"\W", text)]))
    return {token: _CURRENCIES[token].split() for token in tokens if token in _CURRENCIES}


def without_units(parts: list[str]) -> list[str]:
    return _UNIT_WORDS.sub("", " ".join(parts)).split()


def is_unit(label: str) -> bool:
    return any(q.named(label) for q in (PER_MWH, KWH, KW, SECONDS, FRACTION))
