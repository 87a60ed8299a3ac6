"""Which bids are due, and the span and terms of each."""

from datetime import time, timedelta
from itertools import pairwise

import numpy as np

from regfleet.controllers.accounting.book import Book
from regfleet.controllers.interventions import Interventions
from regfleet.models.arrays import HOUR_S, Floats
from regfleet.models.market.offer import Gate, Interval
from regfleet.models.market.rules import Market

_LOOK_AHEAD_S = 18 * HOUR_S  # from an early arrival through the next morning's departures
# A provisional offer is solved again when the fleet is this much larger. Less solves more often.
_OUTGROWN = 1.5
_RETRY_S = 60.0


def due(
    market: Market,
    book: Book,
    asked: Interventions,
    now: float,
    rated_kw: float,
    *,
    expects_fleet: bool,
) -> list[Gate]:
    gates = [gate for gate in map(asked.revised, market.gates(now, now)) if _unbid(book, gate)]
    provisional = _provisional(market, book, asked, now, rated_kw) if expects_fleet else None
    if provisional:
        gates.insert(0, provisional)
    # The last offer only firms up an earlier one.
    return [
        gate for gate in gates if not market.firm(gate) or provisional or book.ahead(gate.start)
    ]


def changeable(market: Market, book: Book, now: float) -> list[Gate]:
    """The gates whose offers can still be made again, each at its standing revision."""
    found = []
    for gate in market.gates(now, now):
        if standing := book.standing(gate):
            found.append(standing.gate)
        elif not market.firm(gate) or book.ahead(gate.start):
            found.append(gate)
    stand_ins = (o.gate for o in book.offers.values() if o.gate.provisional and o.gate.end > now)
    return sorted(stand_ins, key=lambda gate: (gate.opens, gate.revision))[-1:] + found


def _unbid(book: Book, gate: Gate) -> bool:
    standing = book.standing(gate)
    return standing is None or standing.gate.revision < gate.revision


def _provisional(
    market: Market, book: Book, asked: Interventions, now: float, rated_kw: float
) -> Gate | None:
    """A stand-in for the days whose gate closed without a bid."""
    today = market.day_of(now)
    days = [market.daily_gates(today + timedelta(days=n)) for n in (0, 1)]
    missed = [day[-1] for day in days if day[-1].closes <= now and not any(map(book.standing, day))]
    if not missed:
        return None
    start = max(missed[0].start, market.block_start(now))
    standing = book.ahead(start)
    first = market.stages[0]
    closes = now + 60 * first.solve_lead_minutes
    gate = asked.revised(Gate(first.name, start, missed[-1].end, now, closes, True))
    if standing and standing.gate.end >= gate.end and standing.gate.revision >= gate.revision:
        if now - standing.gate.opens < _RETRY_S:
            return None
        block = int((now - standing.gate.start) // market.block_s)
        counted_kw = standing.rated_kw[max(block, 0) : block + 2]
        unsolved = standing.fallback is not None and now >= standing.gate.closes
        if rated_kw <= _OUTGROWN * max(counted_kw, default=np.inf) and not unsolved:
            return None
    return gate


def horizon(
    market: Market, book: Book, gate: Gate, now: float
) -> tuple[tuple[Interval, ...], Floats]:
    """The intervals that are fixed from now on, and the edges of the blocks that follow them."""
    if market.firm(gate):
        start, end = gate.start, gate.start + _LOOK_AHEAD_S
    else:
        # Through the morning after, so that stays over midnight are planned to their end.
        start, end = now, market.instant(market.day_of(gate.end), time(12))
        while start < gate.start and _firm(market, book, start, now):
            start = market.block_end(start)
    fixed = market.edges(now, start).tolist() if start > now else []
    committed = []
    for since, until in pairwise(fixed):
        plan = book.at(since, now) or Interval(since, until, 0.0)
        follows = not market.frequency  # whose reserves move next to no energy
        sides_kw = follows * plan.up_kw, follows * plan.down_kw
        committed.append(Interval(since, until, plan.baseline_kw, *sides_kw))
    return tuple(committed), market.edges(start, end)


def terms(
    market: Market, book: Book, gate: Gate, edges: Floats, now: float
) -> tuple[Floats, Floats, Floats]:
    """Each block's day-ahead baseline, and the most that it may still offer up and down."""

    def earlier(other: Gate) -> bool:
        real = not (gate.provisional or other.provisional or market.firm(other))
        return real and other.closes < gate.closes

    rows = []
    for start in edges[:-1].tolist():
        if market.auctions:
            last = market.daily_gates(market.day_of(start))[-1]
            rows.append((np.nan, *[np.inf if last.closes > now else 0.0] * 2))
            continue
        ours = not market.firm(gate) and gate.start <= start < gate.end
        offer = book.offer(start, earlier) if ours else book.ahead(start)
        # No market has a provisional offer, so one that was never even solved need not bind.
        unsolved = offer is not None and offer.gate.provisional and offer.fallback is not None
        bid = offer.at(start) if offer and not unsolved else None
        closed = market.firm_gate(market.block_start(start)).closes <= now
        if bid:
            rows.append((bid.baseline_kw, bid.up_kw, bid.down_kw))
        else:
            rows.append((np.nan, 0.0, 0.0) if closed else (np.nan, np.inf, np.inf))
    schedule_kw, most_up_kw, most_down_kw = np.array(rows).T
    return schedule_kw, most_up_kw, most_down_kw


def _firm(market: Market, book: Book, ts: float, now: float) -> bool:
    gate = market.firm_gate(market.block_start(ts))
    return gate.closes <= now or book.standing(gate) is not None
