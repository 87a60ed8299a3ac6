"""Prices around a `Bench`'s noon."""

import numpy as np

from regfleet.models.market.prices import Prices, Series
from tests.support.bench import NOON


def steady_prices(**price):
    start = np.arange(NOON - 86_400, NOON + 86_400, 3600.0)
    same = np.ones(len(start))
    return Prices({name: Series(start, start + 3600, same * each) for name, each in price.items()})
