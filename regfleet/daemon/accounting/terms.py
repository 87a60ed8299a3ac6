"""A stored block's pay, in terms from which it can be worked out by hand."""

from collections.abc import Sequence

import msgspec

from regfleet.models.arrays import HOUR_S
from regfleet.models.market.credits import Credit, Direction
from regfleet.models.market.products import Position
from regfleet.models.market.settlement import Settled


class Terms(msgspec.Struct, frozen=True):
    """The pay is held_kw / 1000 x hours x paid_score x price."""

    bids: str
    bid_kw: float | None
    awarded_kw: float | None
    held_kw: float
    hours: float
    paid_score: float
    mileage_per_hour: float | None
    mileage_ratio: float | None
    capability_money_per_mwh: float | None
    performance_money_per_mwh: float | None
    price_money_per_mwh: float | None


class PeriodLine(Terms, frozen=True):
    """One product in one settlement period."""

    start: float
    end: float
    product: str
    direction: Direction
    score: float
    regulation_money: float


def credits_in(block: Settled) -> Sequence[Credit]:
    """A block that was stored without them has one, at the price that its money implies."""
    kwh = sum(period.capacity_kwh for period in block.periods)
    if block.credits or not kwh:
        return block.credits
    score = sum(p.capacity_kwh * p.score for p in block.periods) / kwh
    miles = sum(p.capacity_kwh * p.mileage_per_hour for p in block.periods) / kwh
    price = 1000 * block.regulation_money / (kwh * score) if score else None
    span, kw = (block.start, block.end), kwh * HOUR_S / (block.end - block.start)
    return [Credit("both", "regulation", *span, kw, score, score, price, mileage_per_hour=miles)]


def position_of(block: Settled, credit: Credit) -> Position | None:
    return next((p for p in block.positions if p.product == credit.product), None)


def terms_of(block: Settled, credit: Credit) -> Terms:
    position, c = position_of(block, credit), credit
    steps = position.bids if position else ()
    prices = ("any price" if step.price is None else f"{step.price:.10g}" for step in steps)
    rest = c.mileage_per_hour, c.mileage_ratio, c.capability, c.performance, c.price
    return Terms(
        "; ".join(f"{s.kw:.10g} kW at {price}" for s, price in zip(steps, prices, strict=True)),
        round(sum((step.kw for step in steps), 0.0), 6) if position else None,
        position.awarded_kw if position else None,
        round(c.kw, 6),
        round(c.hours, 9),
        round(c.paid_score, 6),
        *(None if term is None else round(term, 6) for term in rest),
    )


def period_line(block: Settled, credit: Credit) -> PeriodLine:
    return PeriodLine(
        **msgspec.structs.asdict(terms_of(block, credit)),
        start=credit.start,
        end=credit.end,
        product=credit.product,
        direction=credit.direction,
        score=round(credit.score, 6),
        regulation_money=round(credit.money, 6),
    )
