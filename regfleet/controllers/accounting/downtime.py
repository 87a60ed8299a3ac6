"""The samples that stand for time in which capacity was sold and nobody was there to follow."""

from itertools import pairwise
from math import nan

from regfleet.controllers.accounting.book import Book
from regfleet.controllers.accounting.ledger import LOST, Sample
from regfleet.models.arrays import DAY_S
from regfleet.models.market.rules import Market

LONGEST_S = 7 * DAY_S  # of a longer absence, the start; an award can run for a year


def lost_samples(market: Market, book: Book, since: float, until: float) -> list[Sample]:
    """One for each part of a settlement period that has its own terms."""
    until = min(until, since + LONGEST_S)
    if until <= since:
        return []
    starts = market.edges(market.block_start(since), until)[:-1].tolist()
    periods = [ts for start in starts for ts in market.periods(start).tolist()]
    changes = (ts for award in book.awards for ts in (award.start, award.end))
    edges = sorted({since, until, *(ts for ts in (*periods, *changes) if since < ts < until)})
    return [
        Sample(start, end - start, nan, p.baseline_kw, p.up_kw, p.down_kw, nan, 0.0, 0.0, LOST)
        for start, end in pairwise(edges)
        if (p := book.sold(start))
    ]
