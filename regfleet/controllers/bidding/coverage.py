"""Whether the fleet, as it now is, can cover what has been awarded or firmly offered.

It compares power alone, and hopes for the best of the vehicles to come. What it finds is
therefore out of reach for certain, which an offer's ordinary chance of falling short is not.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from regfleet.controllers.accounting.book import Book
from regfleet.controllers.dispatch.fleet import Fleet
from regfleet.models.arrays import HOUR_S, Bools, Floats
from regfleet.models.fleet.envelope import Flexibility
from regfleet.models.market.offer import Interval
from regfleet.models.market.rules import Market

HORIZON_S = 36 * HOUR_S  # to the end of what a day-ahead market awards
_MARGIN = 1.2  # more overlooks larger losses; less takes a thin evening for a loss
_SLACK_KW = 1.0


class Uncovered(NamedTuple):
    start: float
    plan: Interval
    awarded: bool  # and otherwise only offered
    charge_kw: float
    discharge_kw: float


def first_uncovered(
    market: Market,
    book: Book,
    fleet: Fleet,
    coming: Callable[[], Sequence[Flexibility]],
    now: float,
) -> Uncovered | None:
    """`coming` gives scenarios of arrivals, and is asked only if those here are too few."""
    firm = list(_firm(market, book, now))
    if not firm:
        return None
    starts, ends, awarded, *terms = np.array(
        [(start, end, a, p.baseline_kw, p.up_kw, p.down_kw) for start, end, a, p in firm]
    ).T
    slots, flexible = fleet.slots, fleet.flexible(now)
    restoring_kw = np.zeros(len(firm))  # batteries keep that free, beyond the reserves themselves
    for product in () if slots.vehicle.any() else market.products:
        if product.reserve:
            share = product.reserve.restore_share * sum(product.ways)
            restoring_kw += [share * plan.kw_of(product) for *_, plan in firm]
    others_kw = float(slots.charge_kw[~flexible].sum())

    def beyond(rated_kw: Floats) -> Bools:
        (baseline_kw, up_kw, down_kw), (charge_kw, discharge_kw) = terms, _MARGIN * rated_kw
        excess_kw = [
            up_kw + down_kw + restoring_kw - charge_kw - discharge_kw,
            np.maximum(up_kw, down_kw) - np.maximum(charge_kw, discharge_kw),
            awarded * (baseline_kw - charge_kw - others_kw),
            awarded * (-baseline_kw - discharge_kw),
        ]
        return np.asarray(np.max(excess_kw, axis=0) > _SLACK_KW)

    ratings = (slots.shared_charge_kw * flexible, slots.shared_discharge_kw * flexible)
    rated_kw = _present_kw(np.full(len(slots), -np.inf), slots.departure, ratings, starts, ends)
    if beyond(rated_kw).any():
        more_kw = [
            _present_kw(s.arrival, s.departure, (s.charge_kw, s.discharge_kw), starts, ends)
            for s in (stays.take(stays.arrival > now) for stays in coming())
        ]
        rated_kw += np.max(more_kw, axis=0) if more_kw else 0
    for row in np.flatnonzero(beyond(rated_kw))[:1].tolist():
        start, _, is_award, plan = firm[row]
        return Uncovered(start, plan, is_award, *rated_kw[:, row].tolist())
    return None


def _firm(market: Market, book: Book, now: float) -> Iterator[tuple[float, float, bool, Interval]]:
    """Each span to come that has an award or a firm offer, within one block."""
    offers = (offer for offer in book.offers.values() if market.firm(offer.gate))
    ahead = sorted((o for o in offers if o.gate.end > now), key=lambda o: o.gate.revision)
    offered = {offer.gate.start: offer.intervals for offer in ahead}
    until = max(
        [*(start + 1 for start in offered), *(a.end for a in book.awards[-1:])], default=now
    )
    if (until := min(until, now + HORIZON_S)) <= now:
        return
    changes = [ts for award in book.awards for ts in (award.start, award.end) if now < ts < until]
    edges = np.union1d(market.edges(now, until), changes).tolist()
    for start, end in pairwise(edges):
        if award := book.awarded(start):
            yield start, end, True, award
        elif start > now or book.sold(now):
            for plan in offered.get(market.block_start(start), ())[:1]:
                yield start, end, False, plan


def _present_kw(
    arrival: Floats, departure: Floats, ratings: Sequence[Floats], starts: Floats, ends: Floats
) -> Floats:
    """[rating, span]: the sum over those that are there for any part of each span."""
    first, last = np.searchsorted(ends, arrival, "right"), np.searchsorted(starts, departure)
    count = len(starts) + 1
    changes = [np.bincount(first, kw, count) - np.bincount(last, kw, count) for kw in ratings]
    return np.asarray(np.cumsum(changes, axis=1, dtype=float)[:, :-1].clip(0))
