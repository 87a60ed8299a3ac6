"""How much of the reserves that were sold stayed available."""

from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from regfleet.controllers.accounting.book import Book
from regfleet.models.arrays import HOUR_S, Floats
from regfleet.models.market.products import Product, mean_price
from regfleet.models.market.settlement import Holding

_LAPSE_S = 10  # the operators are told this often, so a shorter one is not seen


def holdings(
    products: tuple[Product, ...],
    book: Book,
    ts: Floats,
    seconds: Floats,
    sold_kw: Floats,
    lack_kw: Floats,
) -> tuple[Holding, ...]:
    """From the ticks of one settlement period. The last two arrays are [up or down, tick]."""
    if not sold_kw.any():
        return ()
    worst_kw = np.minimum(_worst_kw(ts, seconds, lack_kw), sold_kw.max(axis=1))
    changes = np.flatnonzero(np.diff(sold_kw, prepend=np.nan).any(axis=0)).tolist()
    found = []
    for first, end in pairwise([*changes, len(ts)]):
        plan, hours = book.in_force(float(ts[first])), float(seconds[first:end].sum()) / HOUR_S
        left_kw = sold_kw[:, first] - worst_kw
        if not plan or not sold_kw[:, first].any():
            continue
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
    """For each row, the most that was lacking throughout some _LAPSE_S."""
    each_second = np.arange(ts[0], ts[-1] + seconds[-1])
    if len(each_second) < _LAPSE_S or not lack_kw.any():
        return np.zeros(len(lack_kw))
    lacking_kw = lack_kw[:, np.searchsorted(ts, each_second, side="right") - 1]
    return np.asarray(sliding_window_view(lacking_kw, _LAPSE_S, axis=1).min(axis=2).max(axis=1))
