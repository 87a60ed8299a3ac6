"""Forecasts across a market's split, and with live prices."""

import numpy as np
import pytest

from regfleet.models.market.price_forecast import expected, known_at, missing, usual
from regfleet.models.market.prices import Prices, Series
from tests.support.core import HOUR, MIDNIGHT, market_with

MARKET = market_with(symmetric=False, up_price_share=0.75)


def days(first, last, usd, step_s=HOUR):
    start = np.arange(MIDNIGHT + 24 * HOUR * first, MIDNIGHT + 24 * HOUR * last, step_s)
    return Series(start, start + step_s, np.full(len(start), float(usd)))


def next_hour(prices):
    edges = np.array([MIDNIGHT, MIDNIGHT + HOUR])
    price = expected(known_at(prices, MIDNIGHT), MARKET, edges, usual)
    return {name: usd.item() for name, usd in price.items()}


@pytest.mark.parametrize(
    ("split_days_ago", "up_usd", "down_usd"),
    [(7, (21 * 30 + 7 * 70) / 28, (21 * 10 + 7 * 2) / 28), (28, 70, 2)],
)
def test_shares_of_the_old_price_stand_for_the_days_before_a_split(
    split_days_ago, up_usd, down_usd
):
    own = {"capability_up": 70, "capability_down": 2}
    series = {name: days(-split_days_ago, 0, usd) for name, usd in own.items()}
    price = next_hour(Prices(series | {"capability": days(-60, -split_days_ago, 40)}))
    assert (price["capability_up"], price["capability_down"]) == pytest.approx((up_usd, down_usd))


def test_a_live_day_counts_as_one_day_and_only_where_nothing_is_verified():
    prices = Prices({"energy_rt": days(-4, -1, 20)}, live={"energy_rt": days(-3, 1, 60, 300)})
    assert next_hour(prices)["energy_rt"] == pytest.approx((3 * 20 + 60) / 4)


def test_regulation_is_missing_until_both_directions_have_a_price():
    prices = Prices(dict.fromkeys(("energy_da", "performance", "capability_up"), days(-1, 0, 5)))
    assert missing(prices, MARKET) == ("capability",)
    assert missing(prices.updated(Prices({"capability_down": days(-1, 0, 5)})), MARKET) == ()
