"""What energy costs under each tariff, now and as far as can be foreseen."""

from collections.abc import Iterable
from math import nan

import numpy as np

from regfleet.controllers.dispatch.sites.site import Rates
from regfleet.models.arrays import DAY_S, HOUR_S, Floats
from regfleet.models.fleet import tariffs
from regfleet.models.fleet.drivers.timing import STEP_S, STEPS, Outlook
from regfleet.models.fleet.tariffs import Tariffs
from regfleet.models.market import price_forecast
from regfleet.models.market.costs import CapacityPay
from regfleet.models.market.history import SignalHistory
from regfleet.models.market.prices import Prices
from regfleet.models.market.rules import Market
from regfleet.models.market.settlement import Settled, bid_kwh

_AHEAD_S = 4 * DAY_S  # a day-ahead bid's last arrival, and the day that it looks ahead
_MINIMUMS = (0.5, 2.5)  # of load, between which a fleet goes from never selling to always
# Capacity bid for each kW of load, and how far pay is then counted on. Never not at all, or an hour
# that once sold nothing would never be tried again.
_PROVED = ((0.0, 0.5), (0.5, 1.0))


def outlook(
    of: Tariffs,
    market: Market,
    prices: Prices,
    history: SignalHistory,
    now: float,
    *,
    sold_share: Floats,
    surplus_kw: Floats,
    margin_s: float,
) -> Outlook:
    origin = now // STEP_S * STEP_S
    edges = origin + np.arange(0, _AHEAD_S + 1, STEP_S)
    known = price_forecast.known_at(prices, now)
    price = price_forecast.expected(known, market, edges, price_forecast.nowcast)
    spot_per_kwh = price["energy_da"] / 1000
    if published := price_forecast.spot_at(prices, now, market.zone):
        given = published.mean_over(edges) / 1000
        spot_per_kwh = np.where(np.isnan(given), spot_per_kwh, given)
    parts = round(STEP_S / tariffs.STEP_S)
    ts, per_kwh = np.arange(origin, edges[-1], tariffs.STEP_S), []
    for tariff in of.all:
        own = tariff.prices(ts, spot_per_kwh.repeat(parts)).reshape(2, -1, parts).mean(axis=2)
        per_kwh.append(own * (1 if tariff in of.billed else nan))
    if market.frequency:  # keeping a pace serves only a reserve that is called both ways
        names = [p.price for p in market.products if p.price and p.direction == "both"]
        usual = (price_forecast.typical(known, name, edges, market.zone) for name in names)
        pay_per_kwh = np.max([np.zeros(len(edges) - 1), *usual], axis=0) / 1000
    else:
        miles = history.mileage_per_hour(), history.mileage_per_hour(30)
        pay = CapacityPay.of(market, price, *miles)
        pay_per_kwh = np.maximum(market.capacity_prices(pay.per_kwh).max(axis=0), 0)
    pay_per_kwh *= sold_share[(edges[:-1] // HOUR_S % 24).astype(np.int64)]
    levelled = tuple(number for number, tariff in enumerate(of.all) if tariff.demand)
    return Outlook(
        origin, np.array(per_kwh), spot_per_kwh, pay_per_kwh, surplus_kw, margin_s, levelled
    )


def sold_share(market: Market, blocks: Iterable[Settled], batteries_kw: float) -> Floats:
    """[hour of the UTC day]: how much of its paced charging the fleet can then hope to sell.

    Its usual load must reach the market's minimum, and must have proved free enough to be bid.
    """
    kwh, bid, hours = np.zeros((3, 24))
    for block in blocks:
        starts = range(int(block.start), int(block.end), int(HOUR_S))
        drawn_kwh, offered_kwh = sum(p.energy_kwh for p in block.periods), bid_kwh(block, market)
        for start in starts:
            hour = int(start // HOUR_S % 24)
            kwh[hour] += drawn_kwh / len(starts)
            bid[hour] += offered_kwh / len(starts)
            hours[hour] += block.seconds / HOUR_S / len(starts)
    if not (market.minimum_kw and hours.any()):
        return np.ones(24)
    load_kw = np.divide(kwh, hours, out=np.full(24, kwh.sum() / hours.sum()), where=hours > 0)
    share = np.interp(
        (np.maximum(load_kw, 0) + batteries_kw) / market.minimum_kw, _MINIMUMS, (0, 1)
    )
    proved = np.divide(bid, kwh, out=np.ones(24), where=kwh > 0)
    return np.asarray(share * np.interp(proved, *_PROVED))


def rates(of: Tariffs, ahead: Outlook, now: float) -> Rates:
    """`ahead` is of this half-hour."""
    spot, day = float(ahead.spot_per_kwh[0]), ahead.per_kwh[:, :, : STEPS - 1]
    per_kwh, export_per_kwh = np.hstack([t.prices(np.array([now]), spot) for t in of.all])
    return Rates.blank(
        len(of.all),
        billed=[tariff in of.billed for tariff in of.all],
        wholesale=[tariff.wholesale for tariff in of.all],
        per_kwh=per_kwh,
        export_per_kwh=export_per_kwh,
        spot_per_kwh=spot,
        spot_share=[tariff.spot_share for tariff in of.all],
        export_spot_share=[tariff.export_spot_share for tariff in of.all],
        usual_per_kwh=day[:, 0].mean(axis=1),
        least_per_kwh=day[:, 0].min(axis=1),
        usual_export_per_kwh=day[:, 1].mean(axis=1),
        pay_per_kwh=ahead.pay_per_kwh[: STEPS - 1].mean(),
    )
