"""Which money rests on the built-in prices, which are no market's own."""

from collections.abc import Iterable
from math import inf

from regfleet.models.market import Market
from regfleet.models.prices import NAMES, Name, Prices
from regfleet.models.settlement import Settled


class BuiltInPrices:
    def __init__(self, prices: Prices, market: Market) -> None:
        unused = {
            "mileage": market.mileage != "ratio-to-rega",
            "performance": market.mileage == "none",
        }
        used = {name: prices.get(name) for name in NAMES if not unused.get(name)}
        self._known_from = {name: float(s.end[0]) if s else inf for name, s in used.items()}

    def at(self, ts: float) -> tuple[Name, ...]:
        """The series of which nothing had been published by then."""
        return tuple(name for name, known_from in self._known_from.items() if ts < known_from)

    def behind(self, blocks: Iterable[Settled]) -> bool:
        """Whether they stood in for a price of any of these."""
        known_from = max(self._known_from.values())
        return any(block.estimated and block.start < known_from for block in blocks)
