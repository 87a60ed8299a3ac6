"""Offers made and awards received, and which of them holds at an instant."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable
from math import inf
from operator import attrgetter

from msgspec.structs import replace

from regfleet.models.arrays import DAY_S
from regfleet.models.market.offer import AS_PLANNED, Gate, Interval, Offer, Stage


class Book:
    """An award outranks an hour-ahead offer, which outranks a day-ahead one."""

    def __init__(self, *, require_award: bool = False) -> None:
        self._require_award = require_award
        self.offers: dict[str, Offer] = {}
        self.awards: list[Interval] = []  # in order of time, and never overlapping
        self._holding: tuple[float, float, Interval | None] = (inf, inf, None)

    def add(self, offer: Offer) -> None:
        self.offers[offer.id] = offer
        self._holding = (inf, inf, None)

    def withdraw(self, offer_id: str) -> None:
        """The market never had it."""
        self.offers.pop(offer_id, None)
        self._holding = (inf, inf, None)

    def award(self, intervals: Iterable[Interval]) -> None:
        for new in intervals:
            first = bisect_right(self.awards, new.start, key=attrgetter("end"))
            last = bisect_left(self.awards, new.end, key=attrgetter("start"))
            overlapped = self.awards[first:last]
            before = [replace(a, end=new.start) for a in overlapped[:1]]
            after = [replace(a, start=new.end) for a in overlapped[-1:]]
            self.awards[first:last] = [a for a in (*before, new, *after) if a.start < a.end]
        self._holding = (inf, inf, None)

    def forget(self, now: float) -> None:
        self.offers = {k: o for k, o in self.offers.items() if o.gate.end > now - DAY_S}
        self.awards = [award for award in self.awards if award.end > now - DAY_S]

    def at(self, ts: float) -> Interval | None:
        """What plans count on. An offer is taken to be awarded, until an award says otherwise."""
        since, until, interval = self._holding
        if since <= ts < until:
            return interval
        every = self.awards + [i for offer in self.offers.values() for i in offer.intervals]
        until = min((t for i in every for t in (i.start, i.end) if t > ts), default=inf)
        interval = (
            self.awarded(ts) or self.offered("hour-ahead", ts) or self.offered("day-ahead", ts)
        )
        self._holding = (ts, until, interval)
        return interval

    def in_force(self, ts: float) -> Interval | None:
        """What is followed. Where an award is required, an offer gives only its baseline."""
        plan = self.at(ts)
        if plan and self._require_award and not self.awarded(ts):
            return Interval(plan.start, plan.end, plan.baseline_kw)
        return plan

    def sold(self, ts: float) -> Interval | None:
        """The capacity that a market holds us to, which a provisional offer alone is not."""
        plan = self.in_force(ts)
        if not plan or plan.up_kw + plan.down_kw <= 0:
            return None
        offer = self.offer("hour-ahead", ts) or self.offer("day-ahead", ts)
        return plan if self.awarded(ts) or (offer and not offer.gate.provisional) else None

    def awarded(self, ts: float) -> Interval | None:
        award = self._award(ts)
        if not award or award.baseline_kw != AS_PLANNED:
            return award
        plan = self.offered("hour-ahead", ts) or self.offered("day-ahead", ts)
        plan = plan or replace(award, baseline_kw=0.0)
        start, end = max(award.start, plan.start), min(award.end, plan.end)
        return Interval(start, end, plan.baseline_kw, award.up_kw, award.down_kw)

    def baseline_awarded(self, ts: float) -> bool:
        return (award := self._award(ts)) is not None and award.baseline_kw != AS_PLANNED

    def _award(self, ts: float) -> Interval | None:
        place = bisect_right(self.awards, ts, key=attrgetter("end"))
        return _covering(self.awards[place : place + 1], ts)

    def offer(self, stage: Stage, ts: float) -> Offer | None:
        """The offer of that stage for `ts`: a real one, or else the latest provisional one."""
        found = (
            offer
            for offer in self.offers.values()
            if offer.gate.stage == stage and offer.gate.start <= ts < offer.gate.end
        )
        return max(found, key=_rank, default=None)

    def standing(self, gate: Gate) -> Offer | None:
        """The last revision of a gate's offer."""
        name = gate.name
        found = (offer for offer in self.offers.values() if offer.gate.name == name)
        return max(found, key=_rank, default=None)

    def offered(self, stage: Stage, ts: float) -> Interval | None:
        offer = self.offer(stage, ts)
        return _covering(offer.intervals, ts) if offer else None

    def bought_kw(self, ts: float) -> float:
        """The day-ahead energy position. A provisional offer missed its gate, and buys nothing."""
        offer = self.offer("day-ahead", ts)
        interval = _covering(offer.intervals, ts) if offer and not offer.gate.provisional else None
        return interval.baseline_kw if interval else 0.0


def _rank(offer: Offer) -> tuple[bool, float, int]:
    return not offer.gate.provisional, offer.gate.opens, offer.gate.revision


def _covering(intervals: Iterable[Interval], ts: float) -> Interval | None:
    return next((i for i in intervals if i.start <= ts < i.end), None)
