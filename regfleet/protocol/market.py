"""The market's side: the signal, offers, awards and the fleet's response."""

import contextlib
from collections.abc import Sequence
from typing import Annotated, Any, Self

import msgspec
from msgspec import Meta

from regfleet.models.arrays import DAY_S
from regfleet.models.market.currency import Currency
from regfleet.models.market.offer import AS_PLANNED, Gate, Interval, Ladder, Offer, Rung
from regfleet.models.market.products import Part, Product, Step
from regfleet.models.market.rules import Market
from regfleet.protocol.encoding import (
    Id,
    Instant,
    MessageError,
    Total,
    convert,
    parse,
)

MAX_AWARDS = 1000  # in one message
Price = Annotated[float, Meta(ge=-1e6, le=1e6)]  # for a MW and an hour


class SignalMessage(msgspec.Struct, omit_defaults=True):
    ts: Instant | None = None
    value: Annotated[float, Meta(ge=-1.5, le=1.5)] | None = None  # PJM's own signal overshoots 1
    mw: Annotated[float, Meta(ge=-1e6, le=1e6)] | None = None
    hz: float | None = None  # in a market that follows frequency

    def __post_init__(self) -> None:
        if self.value is None and self.mw is None and self.hz is None:
            raise ValueError("a signal needs `value`, `mw` or `hz`")


class Award(msgspec.Struct, omit_defaults=True):
    start: Instant
    end: Instant
    baseline_kw: Annotated[float, Meta(ge=-1e9, le=1e9)] | None = None  # the planned one holds
    up_kw: Total | None = None
    down_kw: Total | None = None
    product: str | None = None  # which a market of one product does not need
    kw: Total | None = None
    price: Price | None = None
    currency: Currency | None = None  # this and the next are only checked against the market's
    timezone: str | None = None
    receipt: Id | None = None  # asks for an answer, under this id
    gate: str | None = None  # the auction that it is from; those of different ones add up
    repeat: bool = False  # it is here only to stay retained, so it must not undo a later award

    def __post_init__(self) -> None:
        if not 0 < self.end - self.start <= 366 * DAY_S:
            raise ValueError("`end` must follow `start`, within a year")
        sides = self.up_kw, self.down_kw
        whole = None not in sides and self.kw is None and self.product is None
        if not (whole or (self.kw is not None and sides == (None, None))):
            raise ValueError("an award needs either `up_kw` and `down_kw`, or `product` and `kw`")

    def interval(self, market: Market) -> Interval:
        """Raises `MessageError` unless it fits the market."""
        for name in ("currency", "timezone"):
            if (given := getattr(self, name)) not in (None, own := getattr(market, name)):
                raise MessageError("malformed", f"the market's {name} is {own}, not {given!r}")
        baseline_kw = AS_PLANNED if self.baseline_kw is None else self.baseline_kw
        if (gate := self.gate if market.auctions else None) not in (None, *market.auctions):
            names = " or ".join(market.auctions)
            raise MessageError("malformed", f"`gate` must be {names}, not {gate!r:.40}")
        if self.kw is not None:
            parts = [self._product(market).part(self.kw, self.price, gate)]
        elif market.frequency and (self.up_kw or self.down_kw):
            raise MessageError("malformed", "an award of reserves needs `product` and `kw`")
        else:
            up_kw, down_kw = self.up_kw or 0.0, self.down_kw or 0.0
            parts = [
                Part(p.name, p.ways[0] * up_kw, p.ways[1] * down_kw, self.price, gate)
                for p in market.products
            ]
        return Interval.of(self.start, self.end, baseline_kw, parts)

    def _product(self, market: Market) -> Product:
        found = [product for product in market.products if self.product in (None, product.name)]
        if len(found) != 1:
            names = " or ".join(product.name for product in market.products)
            given = f", not {self.product[:40]!r}" if self.product else ""
            raise MessageError("malformed", f"`product` must be {names}{given}")
        return found[0]


class Bid(msgspec.Struct, frozen=True):
    product: str
    kw: Total
    price: Price | None = None  # it takes any


class OfferedInterval(msgspec.Struct, frozen=True):
    start: float
    end: float
    baseline_kw: float
    up_kw: float = 0.0
    down_kw: float = 0.0
    bids: tuple[Bid, ...] | None = None  # an older daemon sent none

    @classmethod
    def all_of(cls, offer: Offer, products: Sequence[Product]) -> tuple[Self, ...]:
        def bids(interval: Interval) -> tuple[Bid, ...]:
            steps = (s for r in offer.ladder_of(interval, products).rungs for s in r.steps.items())
            return tuple(Bid(name, step.kw, step.price) for name, step in steps)

        return tuple(
            cls(i.start, i.end, i.baseline_kw, i.up_kw, i.down_kw, bids(i)) for i in offer.intervals
        )

    @property
    def interval(self) -> Interval:
        return Interval(self.start, self.end, self.baseline_kw, self.up_kw, self.down_kw)

    @property
    def ladder(self) -> Ladder:
        """Only the whole offer's baseline is sent, so it stands for every step's."""
        steps = ({bid.product: Step(bid.kw, bid.price)} for bid in self.bids or ())
        rungs = tuple(Rung(step, self.baseline_kw) for step in steps)
        return Ladder(rungs, self.baseline_kw, likely=len(rungs))


class OfferMessage(msgspec.Struct, omit_defaults=True):
    id: str
    epoch: int
    intervals: tuple[OfferedInterval, ...]
    practice: bool = False
    currency: str | None = None  # an older daemon sent none

    def offer(self, gate: Gate) -> Offer:
        stepped = any(each.bids is not None for each in self.intervals)
        ladders = tuple(each.ladder for each in self.intervals) if stepped else ()
        return Offer(gate, tuple(each.interval for each in self.intervals), ladders=ladders)


class Response(msgspec.Struct, frozen=True):
    ts: float
    target_kw: float
    measured_kw: float
    baseline_kw: float
    up_kw: float
    down_kw: float
    assumed_kw: float = 0.0
    capability_up_kw: float = 0.0
    capability_down_kw: float = 0.0


class Heartbeat(msgspec.Struct, frozen=True, order=True):
    epoch: int
    id: str  # of the process, since two that start together share an epoch


def decode_signal(payload: bytes) -> SignalMessage:
    bare = not payload.lstrip().startswith(b"{")
    return convert({"value": parse(payload)} if bare else parse(payload), SignalMessage)


def decode_awards(payload: bytes, market: Market) -> list[Interval]:
    awards = convert(_entries(payload), list[Award])
    if len(awards) > MAX_AWARDS:
        raise MessageError("limit", f"more than {MAX_AWARDS} awards")
    return [award.interval(market) for award in awards]


def decode_repeats(payload: bytes) -> list[bool]:
    """For each award of a message that `decode_awards` has taken."""
    return [entry.get("repeat", False) for entry in _entries(payload)]


def decode_receipt(payload: bytes) -> Id | None:
    """That of the first award, even in a message that is refused."""
    with contextlib.suppress(MessageError, IndexError):
        return convert(_entries(payload)[0], _Receipt).receipt
    return None


class _Receipt(msgspec.Struct):
    receipt: Id


def _entries(payload: bytes) -> list[Any]:
    return data if isinstance(data := parse(payload), list) else [data]
