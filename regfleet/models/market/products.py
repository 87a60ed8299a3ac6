"""What a market buys, and what we hold of it."""

from collections.abc import Sequence
from typing import Annotated, Literal, TypeVar

import msgspec
import numpy as np
from msgspec import Meta
from msgspec.structs import replace

from regfleet.models.arrays import Floats
from regfleet.models.market import prices
from regfleet.models.market.frequency import Reserve

Name = Annotated[str, Meta(pattern=r"^[a-z][a-z0-9-]{0,39}\Z")]  # it goes into topics and files
Kilowatts = Annotated[float, Meta(ge=0, le=1e6)]
Price = TypeVar("Price", float, Floats)
Mileage = Literal["ratio-to-rega", "miles", "ratio-to-history", "none"]


class Product(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """Capacity that follows the market's signal, or as a `reserve` its frequency."""

    name: Name = "regulation"
    direction: Literal["both", "up", "down"] = "both"
    minimum_kw: Kilowatts = 0.0
    step_kw: Kilowatts = 0.0
    mileage: Mileage = "ratio-to-history"  # how it is paid for moving
    max_interval_s: Annotated[float, Meta(ge=0)] = 120.0  # between writes; slower devices sell none
    price: prices.Name | None = None  # the series that pays a reserve
    reserve: Reserve | None = None

    def __post_init__(self) -> None:
        if (self.price is None) != (self.reserve is None):
            raise ValueError("a product has both a `price` and a `reserve` table, or neither")
        if self.reserve and self.reserve.dynamic_s is not None and self.direction == "both":
            raise ValueError("only a reserve of one direction can be static, and have a dynamic_s")

    @property
    def ways(self) -> tuple[bool, bool]:
        """Whether it is called up, and down."""
        return self.direction != "down", self.direction != "up"

    def part(self, kw: float, price: float | None = None, gate: str | None = None) -> "Part":
        up, down = self.ways
        return Part(self.name, up * kw, down * kw, price, gate)

    def kw_of(self, up_kw: float, down_kw: float) -> float:
        """Its part in some capacity."""
        return {"both": min(up_kw, down_kw), "up": up_kw, "down": down_kw}[self.direction]

    def price_of(self, up_price: Price, down_price: Price) -> Price:
        return {"both": up_price + down_price, "up": up_price, "down": down_price}[self.direction]

    def tradable_kw(self, offer_kw: Floats) -> Floats:
        """Rounded down to a whole step, and to nothing under the minimum."""
        step_kw = self.step_kw or 0.001
        whole_kw = np.round(np.floor(offer_kw / step_kw + 1e-4) * step_kw, 6)
        return np.where(whole_kw >= self.minimum_kw, whole_kw, 0.0)


class Part(msgspec.Struct, frozen=True, omit_defaults=True):
    """What is held of one product."""

    product: str
    up_kw: float
    down_kw: float
    price: float | None = None  # an award's own, for a MW and an hour, with mileage
    gate: str | None = None  # the auction that it was won in, or else it stands for all

    @property
    def kw(self) -> float:
        return max(self.up_kw, self.down_kw)


def mean_price(parts: Sequence[Part]) -> float | None:
    """By their capacity. None unless all that have any have a price."""
    parts = [part for part in parts if part.kw] or parts[-1:]
    prices = [part.price for part in parts if part.price is not None]
    if not prices or len(prices) < len(parts):
        return None
    weights = [part.kw for part in parts]
    return prices[0] if len(set(prices)) == 1 else float(np.average(prices, weights=weights))


class Step(msgspec.Struct, frozen=True):
    """Each step of a bid adds its capacity at its price, for a MW and an hour."""

    kw: float
    price: float | None = None  # it takes any


class Position(msgspec.Struct, frozen=True):
    """One product in one block."""

    product: str
    bids: tuple[Step, ...] = ()
    awarded_kw: float | None = None  # until the market has answered
    price: float | None = None  # at which it cleared, where that is known


def clear(position: Position, price: float | None = None) -> Position:
    """As a market would, whose price we are too small to move. With none, unpriced steps win."""
    won = (s for s in position.bids if s.price is None or (price is not None and s.price <= price))
    return replace(position, awarded_kw=sum((step.kw for step in won), 0.0), price=price)
