"""Offers, and the intervals that offers and awards are made of."""

from collections.abc import Iterable
from math import inf
from typing import Self

import msgspec
import numpy as np

from regfleet.models.market.products import Part, Product, Step

AS_PLANNED = inf  # the baseline of an award that names none, until `Book` fills it in


class Interval(msgspec.Struct, frozen=True):
    start: float
    end: float
    baseline_kw: float
    up_kw: float = 0.0
    down_kw: float = 0.0
    parts: tuple[Part, ...] = ()  # by product. An award with none answers for every product

    @classmethod
    def of(cls, start: float, end: float, baseline_kw: float, parts: Iterable[Part]) -> Self:
        parts = tuple(parts)
        up_kw, down_kw = sum(p.up_kw for p in parts), sum(p.down_kw for p in parts)
        return cls(start, end, baseline_kw, float(up_kw), float(down_kw), parts)

    def target_kw(self, signal: float) -> float:
        return self.baseline_kw - signal * (self.up_kw if signal >= 0 else self.down_kw)

    def kw_of(self, product: Product) -> float:
        return sum((product.kw_of(p.up_kw, p.down_kw) for p in self.parts_of(product)), 0.0)

    def parts_of(self, product: Product) -> list[Part]:
        if self.parts or product.reserve:  # reserves share their sides, so totals say nothing
            return [part for part in self.parts if part.product == product.name]
        up, down = product.ways
        return [Part(product.name, up * self.up_kw, down * self.down_kw)]

    def over(self, earlier: Self, products: Iterable[Product]) -> Self:
        """An award where it overlaps an earlier one, of which it replaces only what it names.

        One that names no auction stands for all of them, and so gives way to any that does.
        """
        kept = [
            old
            for product in products
            for old in earlier.parts_of(product)
            if all(old.gate and new.gate not in (None, old.gate) for new in self.parts_of(product))
        ]
        as_before = kept and self.baseline_kw == AS_PLANNED
        span = max(self.start, earlier.start), min(self.end, earlier.end)
        return self.of(*span, (earlier if as_before else self).baseline_kw, (*kept, *self.parts))


class Gate(msgspec.Struct, frozen=True):
    """One chance to bid for `start`..`end`: solve from `opens`, and send before `closes`."""

    stage: str
    start: float
    end: float
    opens: float
    closes: float
    provisional: bool = False  # stands in for a day-ahead bid that was never made
    revision: int = 0  # rises with each rebid, and the highest stands

    @property
    def name(self) -> str:
        """The same for every offer that takes the place of this gate's."""
        return "provisional" if self.provisional else f"{self.stage}-{self.start:.0f}"

    @property
    def id(self) -> str:
        first = f"{self.name}-{self.opens:.0f}" if self.provisional else self.name
        return f"{first}-r{self.revision}" if self.revision else first


class Prediction(msgspec.Struct, frozen=True):
    """What the last solve expected of its block."""

    score: float
    regulation_money: float = msgspec.field(name="regulation_usd")  # as stores have it
    violation_ratio: float


class Rung(msgspec.Struct, frozen=True):
    """A step more of each product."""

    steps: dict[str, Step]  # by product
    baseline_kw: float  # that is planned if it is won, with those before it
    costs: dict[str, float] = {}  # what its price is made of, as shares


class Ladder(msgspec.Struct, frozen=True):
    """A block's bids, cheapest first, with a plan for each way that they may clear."""

    rungs: tuple[Rung, ...]
    idle_kw: float  # the baseline if none is won
    least_kw: float = -1e9  # between which the fleet can draw
    most_kw: float = 1e9
    likely: int = 1  # how many rungs the forecast price would clear

    def bids(self, product: str) -> tuple[Step, ...]:
        return tuple(rung.steps[product] for rung in self.rungs if product in rung.steps)

    def baseline_kw(self, won_kw: float) -> float:
        """`won_kw` is summed over the products."""
        bid_kw = np.cumsum([0.0, *(sum(s.kw for s in r.steps.values()) for r in self.rungs)])
        return float(
            np.interp(won_kw, bid_kw, [self.idle_kw, *(r.baseline_kw for r in self.rungs)])
        )


class PriceTerms(msgspec.Struct, frozen=True):
    """The operator's, as they stood when an offer was priced."""

    margin: float
    floor: float
    cap: float


class Offer(msgspec.Struct, frozen=True):
    gate: Gate
    intervals: tuple[Interval, ...]
    fallback: str | None = None  # why the safe offer was made instead of a solved one
    prediction: Prediction | None = None
    rated_kw: tuple[float, ...] = ()  # the fleet that each interval counted on
    reasons: tuple[str, ...] = ()  # why each interval is no larger
    ladders: tuple[Ladder, ...] = ()  # for each interval; older stores lack them
    price_terms: PriceTerms | None = None

    @property
    def id(self) -> str:
        return self.gate.id

    def at(self, ts: float) -> Interval | None:
        return next((i for i in self.intervals if i.start <= ts < i.end), None)

    def ladder_of(self, interval: Interval, products: Iterable[Product]) -> Ladder:
        """One that was stored without a ladder takes any price."""
        if self.ladders:
            return self.ladders[self.intervals.index(interval)]
        bid_kw = {p.name: p.kw_of(interval.up_kw, interval.down_kw) for p in products}
        steps = {name: Step(kw) for name, kw in bid_kw.items() if kw}
        return Ladder((Rung(steps, interval.baseline_kw),) * bool(steps), interval.baseline_kw)
