"""Offers made and awards received, and which of them holds at an instant."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterable
from math import inf
from operator import attrgetter
from typing import NamedTuple

from msgspec.structs import replace

from regfleet.models.arrays import DAY_S
from regfleet.models.market.offer import AS_PLANNED, Gate, Interval, Offer
from regfleet.models.market.products import Position, Step, clear
from regfleet.models.market.rules import Market


class _Holding(NamedTuple):
    since: float
    until: float
    planned: Interval | None
    in_force: Interval | None


_NOTHING = _Holding(inf, inf, None, None)


class Book:
    """An award outranks any offer, and the offer of a later gate that of an earlier one."""

    def __init__(self, market: Market, *, require_award: bool = False) -> None:
        """Unless it is to `require_award`, it clears each offer itself."""
        self._market, self._require_award = market, require_award
        self.offers: dict[str, Offer] = {}
        self.awards: list[Interval] = []  # in order of time, and never overlapping
        self._holding = _NOTHING

    def add(self, offer: Offer) -> None:
        self.offers[offer.id] = offer
        self._holding = _NOTHING

    def withdraw(self, offer_id: str) -> None:
        """The market never had it."""
        self.offers.pop(offer_id, None)
        self._holding = _NOTHING

    def award(self, intervals: Iterable[Interval]) -> None:
        for new in intervals:
            first = bisect_right(self.awards, new.start, key=attrgetter("end"))
            last = bisect_left(self.awards, new.end, key=attrgetter("start"))
            overlapped = self.awards[first:last]
            before = [replace(a, end=new.start) for a in overlapped[:1]]
            after = [replace(a, start=new.end) for a in overlapped[-1:]]
            self.awards[first:last] = [a for a in (*before, new, *after) if a.start < a.end]
        self._holding = _NOTHING

    def forget(self, now: float) -> None:
        self.offers = {k: o for k, o in self.offers.items() if o.gate.end > now - DAY_S}
        self.awards = [award for award in self.awards if award.end > now - DAY_S]

    def at(self, ts: float) -> Interval | None:
        """What plans count on. An offer is taken to be awarded, until an award says otherwise."""
        return self._hold(ts).planned

    def in_force(self, ts: float) -> Interval | None:
        """What is followed. An offer that has not cleared gives only its baseline."""
        return self._hold(ts).in_force

    def positions(self, ts: float) -> list[Position]:
        """One for each product."""
        offered, award, found = self.offered(ts), self.awarded(ts), []
        for product in self._market.products:
            bid_kw = product.kw_of(offered.up_kw, offered.down_kw) if offered else 0.0
            position = Position(product.name, (Step(bid_kw),) if bid_kw else ())
            if award:
                position = replace(position, awarded_kw=product.kw_of(award.up_kw, award.down_kw))
            elif offered and not self._require_award:
                position = clear(position)
            found.append(position)
        return found

    def _hold(self, ts: float) -> _Holding:
        if not self._holding.since <= ts < self._holding.until:
            every = self.awards + [i for offer in self.offers.values() for i in offer.intervals]
            until = min((t for i in every for t in (i.start, i.end) if t > ts), default=inf)
            planned = in_force = self.awarded(ts)
            if not planned and (planned := self.offered(ts)):
                won_kw = {p.product: p.awarded_kw or 0.0 for p in self.positions(ts)}
                up_kw, down_kw = (won_kw[p.name] if p else 0.0 for p in self._market.sides)
                in_force = replace(planned, up_kw=up_kw, down_kw=down_kw)
            self._holding = _Holding(ts, until, planned, in_force)
        return self._holding

    def sold(self, ts: float) -> Interval | None:
        """The capacity that a market holds us to, which a provisional offer alone is not."""
        plan = self.in_force(ts)
        if not plan or plan.up_kw + plan.down_kw <= 0:
            return None
        offer = self.offer(ts)
        return plan if self.awarded(ts) or (offer and not offer.gate.provisional) else None

    def awarded(self, ts: float) -> Interval | None:
        award = self._award(ts)
        if not award or award.baseline_kw != AS_PLANNED:
            return award
        plan = self.offered(ts) or replace(award, baseline_kw=0.0)
        start, end = max(award.start, plan.start), min(award.end, plan.end)
        return Interval(start, end, plan.baseline_kw, award.up_kw, award.down_kw)

    def baseline_awarded(self, ts: float) -> bool:
        return (award := self._award(ts)) is not None and award.baseline_kw != AS_PLANNED

    def _award(self, ts: float) -> Interval | None:
        place = bisect_right(self.awards, ts, key=attrgetter("end"))
        return next((award for award in self.awards[place : place + 1] if award.start <= ts), None)

    def offer(self, ts: float, of: Callable[[Gate], bool] = lambda _: True) -> Offer | None:
        """The last for `ts`, `of` some gates: a real one, or else the latest provisional one."""
        found = (o for o in self.offers.values() if o.gate.start <= ts < o.gate.end and of(o.gate))
        return max(found, key=_rank, default=None)

    def firm(self, ts: float) -> Offer | None:
        return self.offer(ts, self._market.firm)

    def ahead(self, ts: float) -> Offer | None:
        """That which the firm offer can only lower."""
        return self.offer(ts, lambda gate: not self._market.firm(gate))

    def standing(self, gate: Gate) -> Offer | None:
        """The last revision of a gate's offer."""
        name = gate.name
        found = (offer for offer in self.offers.values() if offer.gate.name == name)
        return max(found, key=_rank, default=None)

    def offered(self, ts: float) -> Interval | None:
        return offer.at(ts) if (offer := self.offer(ts)) else None

    def offered_at(self, stage: str, ts: float) -> Interval | None:
        offer = self.offer(ts, lambda gate: gate.stage == stage)
        return offer.at(ts) if offer else None

    def bought_kw(self, ts: float) -> float:
        """The day-ahead energy position. A provisional offer missed its gate, and buys nothing."""
        offer = self.ahead(ts)
        interval = offer.at(ts) if offer and not offer.gate.provisional else None
        return interval.baseline_kw if interval else 0.0


def _rank(offer: Offer) -> tuple[bool, float, int]:
    return not offer.gate.provisional, offer.gate.opens, offer.gate.revision
