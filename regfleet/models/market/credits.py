"""The terms on which each product was paid, as a settlement lists them."""

from collections.abc import Sequence
from math import isnan
from typing import Literal

import msgspec
import numpy as np

from regfleet.models.arrays import HOUR_S, Floats
from regfleet.models.market.rules import Market

Direction = Literal["both", "up", "down"]


class Credit(msgspec.Struct, frozen=True, array_like=True):
    """One product over one span. Prices are for a MW and an hour. It is stored, so append only."""

    direction: Direction
    product: str
    start: float
    end: float
    kw: float  # the mean that was held while there was a signal to follow
    score: float
    paid_score: float  # 0 where the score forfeits the pay
    price: float | None  # an award's own, or else capability + performance x mileage_ratio
    capability: float | None = None
    performance: float | None = None
    mileage_ratio: float | None = None
    mileage_per_hour: float | None = None

    @property
    def hours(self) -> float:
        return (self.end - self.start) / HOUR_S

    @property
    def money(self) -> float:
        return self.kw / 1000 * self.hours * self.paid_score * (self.price or 0.0)


def credits_of(
    market: Market,
    edges: Floats,
    *,
    kwh: Floats,
    scores: tuple[Floats, Floats],
    prices: tuple[Floats, Floats, Floats],
    mileage: tuple[Floats, Floats],
) -> tuple[Credit, ...]:
    """Terms are in the order of `Credit`, each [up or down, period] or [period]. NaN is none."""
    table = np.array(np.broadcast_arrays(kwh, *scores, *prices, *mileage))
    found: list[Credit] = []
    for product in market.products:
        if product.direction == "both":
            own = table[:, 0].copy()
            own[0] = market.capacity_kw(*kwh)
            # An award can be for more one way than the other, and each way has its own price.
            weights = np.divide(kwh, own[0], out=np.ones_like(kwh), where=own[0] > 0)
            own[3:6] = np.where(weights > 0, table[3:6] * weights, 0).sum(axis=1)
        else:
            own = table[:, int(product.direction == "down")].copy()
        own[0] /= np.diff(edges) / HOUR_S
        for row in np.vstack([edges[:-1], edges[1:], own.round(9)]).T.tolist():
            terms = (None if isnan(term) else term for term in row[5:])
            start, end, kw, score, paid_score = row[:5]
            span = product.direction, product.name, start, end
            found.append(Credit(*span, kw, score, paid_score, *terms))
    return tuple(sorted(found, key=lambda credit: credit.start))


def combined(parts: Sequence[Credit], start: float, end: float) -> Credit:
    """One product's as one, each term weighted so that it still gives their money."""

    def mean(name: str, weights: Sequence[float]) -> float | None:
        weights = weights if sum(weights) else [credit.hours for credit in parts]
        terms = [(getattr(c, name), w) for c, w in zip(parts, weights, strict=True) if w]
        if any(term is None for term, _ in terms):
            return None
        return float(sum(term * weight for term, weight in terms) / sum(weights))

    held = [credit.kw * credit.hours for credit in parts]
    paid = [kwh * credit.paid_score for kwh, credit in zip(held, parts, strict=True)]
    paid = paid if any(paid) else [credit.hours for credit in parts]
    moved = [kwh * (credit.performance or 0) for kwh, credit in zip(paid, parts, strict=True)]
    return Credit(
        parts[0].direction,
        parts[0].product,
        start,
        end,
        kw=sum(held) * HOUR_S / (end - start),
        score=mean("score", held) or 0.0,
        paid_score=mean("paid_score", held) or 0.0,
        price=mean("price", paid),
        capability=mean("capability", paid),
        performance=mean("performance", paid),
        mileage_ratio=mean("mileage_ratio", moved),
        mileage_per_hour=mean("mileage_per_hour", held),
    )
