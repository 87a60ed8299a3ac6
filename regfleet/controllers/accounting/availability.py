"""How much of the reserves that were sold stayed available."""

from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from regfleet.controllers.accounting.book import Book
from regfleet.models.arrays import HOUR_S, Floats
from regfleet.models.market.products import Product, mean_price
from regfleet.models.market.settlement import Holding

LAPSE_S = 10  # the operators are told this often, so a shorter one is not seen


def holdings(
    products: tuple[Product, ...],
    book: Book,
    ts: Floats,
    seconds: Floats,
    there_kw: Floats,
) -> tuple[Holding, ...]:
    """From the ticks of one settlement period. `there_kw` is [up or down, tick].

    What was sold is the book's, since an award that came late was owed from its start.
    """
    if not len(ts):
        return ()
    changes = [at for award in book.awards_in(ts[0], ts[-1]) for at in (award.start, award.end)]
    firsts = np.unique(ts.searchsorted([*changes, ts[0], np.inf])).tolist()
    spans = [(slice(*rows), plan) for rows in pairwise(firsts) if (plan := book.sold(ts[rows[0]]))]
    sold_kw, found = np.zeros(there_kw.shape), []
    for rows, plan in spans:
        sold_kw[:, rows] = [[plan.up_kw], [plan.down_kw]]
    worst_kw = _worst_kw(ts, seconds, np.maximum(sold_kw - there_kw, 0))
    for rows, plan in spans:
        hours, left_kw = float(seconds[rows].sum()) / HOUR_S, sold_kw[:, rows.start] - worst_kw
        for product in products:
            if kw := plan.kw_of(product):  # the first product has the first claim
                ways = np.array(product.ways)
                share = float(np.clip(left_kw[ways].min() / kw, 0, 1).round(6))
                left_kw = left_kw - kw * ways
                price = mean_price(plan.parts_of(product))
                found.append(Holding(product.name, kw * hours, share, price))
    return tuple(found)


def least_kw(ts: Floats, seconds: Floats, kw: Floats) -> float:
    """Of some ticks, but for dips that are too short to be seen."""
    return round(-float(_worst_kw(ts, seconds, -kw[None])[0]), 3) + 0.0


def _worst_kw(ts: Floats, seconds: Floats, lack_kw: Floats) -> Floats:
    """For each row, the most that was lacking throughout some LAPSE_S."""
    each_second = np.arange(ts[0], ts[-1] + seconds[-1])
    if len(each_second) < LAPSE_S or not lack_kw.any():
        return np.zeros(len(lack_kw))
    lacking_kw = lack_kw[:, np.searchsorted(ts, each_second, side="right") - 1]
    return np.asarray(sliding_window_view(lacking_kw, LAPSE_S, axis=1).min(axis=2).max(axis=1))
