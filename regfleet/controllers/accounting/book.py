"""Offers made and awards received, and which of them holds at an instant."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterable
from functools import partial
from math import inf
from operator import attrgetter
from typing import NamedTuple

from msgspec.structs import replace

from regfleet.models.arrays import DAY_S
from regfleet.models.market.offer import AS_PLANNED, Gate, Interval, Ladder, Offer
from regfleet.models.market.products import Part, Position, Product, Step, clear, mean_price
from regfleet.models.market.rules import Market


class _Holding(NamedTuple):
    since: float
    until: float
    in_force: Interval | None


class _Reach(NamedTuple):
    """Between which the fleet was seen to be able to draw, in the running block."""

    start: float
    end: float
    least_kw: float
    most_kw: float


_NOTHING = _Holding(inf, inf, None)
_GROWN = 1.25  # times the range, as when a gateway returns


class Book:
    """An award outranks any offer, and the offer of a later gate that of an earlier one."""

    def __init__(self, market: Market, *, require_award: bool = False) -> None:
        """Unless it is to `require_award`, it clears each offer itself."""
        self._market, self._require_award = market, require_award
        # What a block clears at, by product. Where that is unknown, only unpriced steps win.
        self.clearing_prices: Callable[[Interval], dict[str, float]] = lambda _: {}
        self.range_kw: Callable[[], tuple[float, float]] = lambda: (
            -inf,
            inf,
        )  # where no offer says
        self.offers: dict[str, Offer] = {}
        self.awards: list[Interval] = []  # in order of time, and never overlapping
        self._holding, self._reach = _NOTHING, _Reach(inf, inf, 0.0, 0.0)

    def add(self, offer: Offer) -> None:
        self.offers[offer.id] = offer
        self._holding = _NOTHING

    def withdraw(self, offer_id: str) -> None:
        """The market never had it."""
        self.offers.pop(offer_id, None)
        self._holding = _NOTHING

    def award(self, intervals: Iterable[Interval]) -> None:
        for new in intervals:
            shared = [] if self._whole(new) else self.awards_in(new.start, new.end)
            for span in (new, *(new.over(old, self._market.products) for old in shared)):
                self._put(span)
        self._holding = _NOTHING

    def _whole(self, award: Interval) -> bool:
        named = {part.product for part in award.parts if part.gate is None}
        return not award.parts or len(named) == len(self._market.products)

    def awards_in(self, start: float, end: float) -> list[Interval]:
        return self.awards[self._overlap(start, end)]

    def _overlap(self, start: float, end: float) -> slice:
        first = bisect_right(self.awards, start, key=attrgetter("end"))
        return slice(first, bisect_left(self.awards, end, key=attrgetter("start")))

    def _put(self, new: Interval) -> None:
        place = self._overlap(new.start, new.end)
        before = [replace(a, end=new.start) for a in self.awards[place][:1]]
        after = [replace(a, start=new.end) for a in self.awards[place][-1:]]
        self.awards[place] = [a for a in (*before, new, *after) if a.start < a.end]

    def note_range(self, now: float, least_kw: float, most_kw: float) -> None:
        """Under an award a block keeps its first, so that the baseline cannot chase the fleet."""
        award, old = self._award(now), self._reach
        held = award is not None and award.up_kw + award.down_kw > 0
        kept_kw = (old.most_kw - old.least_kw) * (held and old.start <= now < old.end)
        if most_kw - least_kw > _GROWN * kept_kw:
            block = self._market.block_start(now), self._market.block_end(now)
            self._reach = _Reach(*block, least_kw, most_kw)
            self._holding = _NOTHING if held else self._holding

    def forget(self, now: float) -> None:
        self.offers = {k: o for k, o in self.offers.items() if o.gate.end > now - DAY_S}
        self.awards = [award for award in self.awards if award.end > now - DAY_S]

    def at(self, ts: float, now: float = -inf) -> Interval | None:
        """What plans count on: the award once it is due, and until then the likely one."""
        offered, ladder = self.offered(ts), self.ladder(ts)
        if not (offered and ladder) or self._award(ts) or self._market.auctions:
            return self.in_force(ts)
        if not self._require_award and now >= offered.start - self._market.award_lead_s:
            return self.in_force(ts)
        steps = [step for rung in ladder.rungs[: ladder.likely] for step in rung.steps.items()]
        up_kw, down_kw = (
            sum(s.kw for name, s in steps if p and name == p.name) for p in self._market.sides
        )
        return self._planned(replace(offered, up_kw=up_kw, down_kw=down_kw), ladder)

    def in_force(self, ts: float) -> Interval | None:
        """What is followed. An offer that has not cleared gives only a baseline."""
        if not self._holding.since <= ts < self._holding.until:
            every = self.awards + [i for offer in self.offers.values() for i in offer.intervals]
            until = min((t for i in every for t in (i.start, i.end) if t > ts), default=inf)
            in_force = self.awarded(ts)
            if not in_force and (offered := self.offered(ts)) and (ladder := self.ladder(ts)):
                in_force = self._planned(self._won(offered, ts), ladder)
            self._holding = _Holding(ts, until, in_force)
        return self._holding.in_force

    def positions(self, ts: float) -> list[Position]:
        """One for each product."""
        found = []
        for product, parts in zip(self._market.products, self._answers(ts), strict=True):
            bids = tuple(step for o in self.selling(ts) for step in self._bids(o, product, ts))
            won_kw = sum(product.kw_of(p.up_kw, p.down_kw) for p in parts)
            awaited = any(self._bids(o, product, ts) for o in self._unanswered(parts, ts))
            known = won_kw or (parts and not awaited)
            found.append(Position(product.name, bids, won_kw if known else None, mean_price(parts)))
        return found

    def held_kw(self, ts: float, gate: Gate) -> list[float]:
        """For each product, what a solve for that gate must keep room for.

        An auction counts as won what an earlier one has not answered yet.
        """
        hopes = not self._market.firm(gate)
        found = []
        for product, parts in zip(self._market.products, self._answers(ts), strict=True):
            own = gate.stage if gate.start <= ts < gate.end and not gate.provisional else ""
            kw = sum(part.kw for part in parts if part.gate != own)
            for offer in self._unanswered(parts, ts) if hopes else ():
                kw += sum(s.kw for s in self._bids(offer, product, ts)) * (offer.gate.stage != own)
            found.append(kw)
        return found

    def selling(self, ts: float) -> list[Offer]:
        """The offers whose bids stand: that of each auction, or else the last."""
        if not self._market.auctions:
            return [offer] if (offer := self.offer(ts)) else []
        found = (self.offer(ts, partial(_of_stage, name)) for name in self._market.auctions)
        return list(filter(None, found))

    def _unanswered(self, parts: Iterable[Part], ts: float) -> list[Offer]:
        answered = {part.gate for part in parts}
        offers = [] if None in answered else self.selling(ts)
        return [offer for offer in offers if offer.gate.stage not in answered]

    def _answers(self, ts: float) -> list[list[Part]]:
        """For each product, what was awarded, and what cleared here."""
        award, prices, found = self._award(ts), None, []
        for product in self._market.products:
            parts = award.parts_of(product) if award else []
            for offer in [] if self._require_award else self._unanswered(parts, ts):
                if bids := self._bids(offer, product, ts):
                    prices = prices or self.clearing_prices(offer.at(ts) or offer.intervals[0])
                won = clear(Position(product.name, bids), (prices or {}).get(product.name))
                gate = offer.gate.stage if self._market.auctions else None
                parts.append(product.part(won.awarded_kw or 0.0, won.price, gate))
            found.append(parts)
        return found

    def _bids(self, offer: Offer, product: Product, ts: float) -> tuple[Step, ...]:
        offered = offer.at(ts)
        return offer.ladder_of(offered, self._market.products).bids(product.name) if offered else ()

    def ladder(self, ts: float) -> Ladder | None:
        offer = self.offer(ts)
        if not offer or not (offered := offer.at(ts)):
            return None
        return offer.ladder_of(offered, self._market.products)

    def _won(self, span: Interval, ts: float) -> Interval:
        won = (part for answers in self._answers(ts) for part in answers)
        return Interval.of(span.start, span.end, span.baseline_kw, won)

    def _planned(self, won: Interval, ladder: Ladder) -> Interval:
        """With the baseline that goes with that much, moved as far as it needs room."""
        won_kw = sum(map(won.kw_of, self._market.products))
        baseline_kw = ladder.baseline_kw(won_kw)
        lowest_kw, highest_kw = ladder.least_kw + won.up_kw, ladder.most_kw - won.down_kw
        if lowest_kw > highest_kw:  # it is more than fits, so each side gets its share
            share = won.up_kw / max(won.up_kw + won.down_kw, 1e-9)
            baseline_kw = ladder.least_kw + share * (ladder.most_kw - ladder.least_kw)
        elif won_kw:
            baseline_kw = min(max(baseline_kw, lowest_kw), highest_kw)
        return replace(won, baseline_kw=baseline_kw)

    def sold(self, ts: float) -> Interval | None:
        """The capacity that a market holds us to, which a provisional offer alone is not."""
        plan = self.in_force(ts)
        if not plan or plan.up_kw + plan.down_kw <= 0:
            return None
        offer = self.offer(ts)
        real = self._market.auctions or (offer and not offer.gate.provisional)
        return plan if real or self.awarded(ts) else None

    def awarded(self, ts: float) -> Interval | None:
        award = self._award(ts)
        if award and not self._whole(award):  # what it leaves out may have cleared here
            award = self._won(award, ts)
        return self.placed(ts, award) if award and award.baseline_kw == AS_PLANNED else award

    def placed(self, ts: float, award: Interval) -> Interval:
        """With the baseline that it gets if it names none."""
        plan = self.offered(ts) or award
        ladder, reach = self.ladder(ts) or Ladder((), 0.0, *self.range_kw()), self._reach
        if reach.start <= ts < reach.end:  # which is better known than when the offer was made
            ladder = replace(ladder, least_kw=reach.least_kw, most_kw=reach.most_kw)
        span = replace(award, start=max(award.start, plan.start), end=min(award.end, plan.end))
        return self._planned(span, ladder)

    def award_prices(self, ts: float) -> tuple[float | None, float | None] | None:
        """For a MW up and a MW down."""
        if not (award := self._award(ts)):
            return None
        shares = self._market.price_shares if self._market.symmetric else (1.0, 1.0)
        prices = (mean_price(award.parts_of(p)) if p else None for p in self._market.sides)
        up, down = (p if p is None else p * s for p, s in zip(prices, shares, strict=True))
        return None if up is down is None else (up, down)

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
        offer = self.offer(ts, partial(_of_stage, stage))
        return offer.at(ts) if offer else None

    def bought_kw(self, ts: float) -> float:
        """The day-ahead energy position. A provisional offer missed its gate, and buys nothing.

        Of several auctions, only the first comes before the energy market closes.
        """
        first = self._market.auctions[:1]
        offer = self.offer(ts, lambda gate: gate.stage in first) if first else self.ahead(ts)
        interval = offer.at(ts) if offer and not offer.gate.provisional else None
        return interval.baseline_kw if interval else 0.0


def _of_stage(name: str, gate: Gate) -> bool:
    return gate.stage == name


def _rank(offer: Offer) -> tuple[bool, float, int]:
    return not offer.gate.provisional, offer.gate.opens, offer.gate.revision
