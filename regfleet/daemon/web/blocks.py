"""A market day block by block: what is planned, offered or awarded, and why it is no more."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass
from datetime import date, timedelta
from functools import cache
from itertools import pairwise
from typing import Literal

import msgspec
from msgspec.structs import replace

from regfleet.controllers.accounting.book import Book
from regfleet.daemon.web.shortfalls import Span, why_poor
from regfleet.daemon.web.wording import OFFER_REASONS, why_price
from regfleet.models.market.offer import Gate, Interval, Offer
from regfleet.models.market.products import Position, Product
from regfleet.models.market.rules import Market
from regfleet.models.market.settlement import Settled, available_share, weighted_score

Standing = Literal["planned", "offered", "awarded"]


class PricedStep(msgspec.Struct, frozen=True):
    product: str
    kw: float
    price: float | None  # for a MW and an hour; None takes any
    costs: dict[str, float]  # the shares of its cost, by cause
    why: str  # it has that price, in words
    gate: str = ""  # at which it was bid


class Block(msgspec.Struct, frozen=True):
    start: float
    end: float
    day_ahead: Interval | None
    hour_ahead: Interval | None
    held: Interval | None  # what is followed
    score: float | None
    regulation_money: float | None  # None until it is settled
    standing: Standing | None = None  # None with neither an offer nor an award
    capacity: Interval | None = None  # what has that standing
    reason: str = ""  # the code that its offer was stored with
    why: str = ""  # in words: why it is small or zero, or is only a plan
    positions: tuple[Position, ...] = ()  # one for each product
    steps: tuple[PricedStep, ...] = ()  # of the offers that stand
    available: bool | None = None  # whether its reserves all stayed there, once it is settled


@dataclass(frozen=True)
class Sales:
    market: Market
    book: Book
    now: float
    unsent: Callable[[str], bool]  # by an offer's id
    floor: float = 0.0  # under which a score is explained
    paused: Sequence[Span] = ()

    def blocks(self, day: date, settled: Iterable[Settled]) -> Iterator[Block]:
        market = self.market
        edges = market.edges(market.instant(day), market.instant(day + timedelta(days=1))).tolist()
        accounts: dict[int, list[Settled]] = defaultdict(list)
        for account in settled:
            accounts[bisect_right(edges, account.start) - 1].append(account)
        books = _by_block(self.book, edges)
        for number, (start, end) in enumerate(pairwise(edges)):
            yield self._block(start, end, books[number], accounts[number])

    def next_gates(self) -> list[Gate]:
        """Of each stage, the first that is yet to close and has no offer. The sooner is first."""
        market, today = self.market, self.market.day_of(self.now)
        starts = market.edges(self.now, self.now + market.firm_lead_s + 4 * market.block_s)[1:]
        days = (market.daily_gates(today + timedelta(days=n)) for n in (1, 2, 3))
        firm = () if market.auctions else map(market.firm_gate, starts.tolist())
        stages = firm, *zip(*days, strict=True)
        soonest = (next(filter(self._awaits_offer, gates), None) for gates in stages)
        return sorted(filter(None, soonest), key=lambda gate: gate.closes)

    def _awaits_offer(self, gate: Gate) -> bool:
        return gate.closes > self.now and not self.book.standing(gate)

    def _block(self, start: float, end: float, book: Book, accounts: list[Settled]) -> Block:
        # An offer made after a start covers only the rest of its block, so look at the end.
        ts = self.now if start <= self.now < end else end - 1
        selling, answered = book.selling(ts), self.now >= start - self.market.award_lead_s
        if self.market.auctions and selling:
            answered = self.now >= min(offer.gate.closes for offer in selling)
        # Practice's prices take a millisecond to find, so only once, and not before they count.
        book.clearing_prices = cache(book.clearing_prices) if answered else lambda _: {}
        day_ahead, award = book.ahead(ts), book.awarded(ts)
        firm = None if self.market.auctions else book.firm(ts)  # which is then only a baseline
        offer = firm or day_ahead
        only_planned = offer and (offer.gate.provisional or self.unsent(offer.id))
        standing: Standing | None = (
            "awarded" if award else "planned" if only_planned else "offered" if offer else None
        )
        offered = offer.intervals[0] if offer else None
        lines = list(why_poor(accounts, self.market, self.floor, self.paused))
        positions = book.positions(ts)
        if offered and self.market.auctions:  # each adds its bids to those of the one before
            bid_kw = (sum(step.kw for step in position.bids) for position in positions)
            parts = map(Product.part, self.market.products, bid_kw)
            offered = Interval.of(offered.start, offered.end, offered.baseline_kw, parts)
        if award and (awaited := [p.product for p in positions if p.bids and p.awarded_kw is None]):
            lines.append(f"No award has come for {' or '.join(awaited)}.")
        elif award and not _width_kw(award) and (not offered or _width_kw(offered)):
            lines.append("The market awarded nothing, or cancelled its award.")
        elif award and offered and _width_kw(award) < _width_kw(offered):
            lines.append(
                f"The market awarded less than was {'planned' if only_planned else 'offered'}."
            )
        elif offer and not (award and offered and _width_kw(award) > _width_kw(offered)):
            lines.append(_why(offer, day_ahead))
        elif not award:
            closed = self.market.daily_gates(self.market.day_of(start))[-1].closes <= self.now
            lines.append("No offer reached the market." if closed else "Its gate is yet to close.")
        if standing == "planned" and offer and not offer.gate.provisional:
            lines.append("The market does not have this offer.")
        sold = [min(a.end, end) - max(a.start, start) for a in book.awards if _width_kw(a)]
        if 0 < sum(sold) < end - start - 1:
            lines.append("An award covers only part of the block.")
        scores = [account.score for account in accounts if account.score is not None]
        if not award and (only_planned or not answered):
            positions = [Position(p.product, p.bids) for p in positions]  # no market has answered
        elif offered and any(p.awarded_kw is not None for p in positions):
            offered = book.in_force(ts)  # as practice cleared it
            if not award and any(
                (p.awarded_kw or 0) < sum(s.kw for s in p.bids) for p in positions
            ):
                lines.append("Steps over the clearing price won nothing.")
        return Block(
            start=start,
            end=end,
            day_ahead=day_ahead.at(ts) if day_ahead else None,
            hour_ahead=firm.at(ts) if firm else None,
            held=book.in_force(ts),
            score=weighted_score(accounts) if len(scores) > 1 else next(iter(scores), None),
            regulation_money=sum(a.regulation_money for a in accounts) if accounts else None,
            standing=standing,
            capacity=award or offered,
            reason=offer.reasons[0] if offer and offer.reasons else "",
            positions=tuple(positions),
            steps=tuple(step for o in selling for step in _steps(o, self.market)),
            available=None if (share := available_share(accounts)) is None else share == 1,
            why=" ".join(filter(None, lines)),
        )


def _by_block(book: Book, edges: list[float]) -> list[Book]:
    """A book for each block, whose offers have that one interval.

    Asking the whole book about each of a day's 288 short blocks would hold up a tick.
    """
    books = [copy(book) for _ in edges[1:]]
    for part, (start, end) in zip(books, pairwise(edges), strict=True):
        part.offers, part.awards = {}, book.awards_in(start, end)
    for id_, offer in book.offers.items():
        if offer.gate.start < edges[-1] and offer.gate.end > edges[0]:
            for row, interval in enumerate(offer.intervals):
                if edges[0] < interval.end <= edges[-1]:
                    books[bisect_right(edges, interval.end - 1) - 1].offers[id_] = replace(
                        offer,
                        intervals=(interval,),
                        reasons=offer.reasons[row : row + 1],
                        ladders=offer.ladders[row : row + 1],
                    )
    return books


def _steps(offer: Offer, market: Market) -> Iterator[PricedStep]:
    for rung in offer.ladder_of(offer.intervals[0], market.products).rungs:
        for product, step in rung.steps.items():
            why = why_price(step.price, rung.costs, offer.price_terms)
            yield PricedStep(product, step.kw, step.price, rung.costs, why, offer.gate.stage)


def _why(offer: Offer, day_ahead: Offer | None) -> str:
    if not offer.reasons:  # one that was found at the broker, or stored under schema 1
        return "" if _width_kw(offer.intervals[0]) else "No reason was recorded."
    reason = offer.reasons[0]
    if reason in ("day_ahead", "capped") and day_ahead and day_ahead is not offer:
        # An operator's cap above the day-ahead figure is not what binds.
        bound = _width_kw(offer.intervals[0]) >= _width_kw(day_ahead.intervals[0])
        if bound or reason == "day_ahead":
            return f"{OFFER_REASONS['day_ahead']} {_why(day_ahead, None)}".strip()
    words = OFFER_REASONS.get(reason, reason)
    # What follows a colon is a library's own text, which the log and the register keep.
    return f"{words} Cause: {offer.fallback.partition(':')[0]}." if offer.fallback else words


def _width_kw(interval: Interval) -> float:
    return interval.up_kw + interval.down_kw
