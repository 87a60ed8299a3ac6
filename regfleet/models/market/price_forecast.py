"""Price forecasts from what had been published at the time."""

from collections.abc import Callable
from dataclasses import replace
from zoneinfo import ZoneInfo

import numpy as np

from regfleet.models.arrays import DAY_S, HOUR_S, Floats, Ints, local_seconds
from regfleet.models.market.prices import DIRECTIONS, Name, Prices, Series, parts_of
from regfleet.models.market.rules import Market

MEMORY_S = 28 * DAY_S
_SPOT_OUT_S = 14 * HOUR_S  # into the day, by when the next day's spot prices have been published
_TYPICAL_S = 7 * DAY_S
_SPIKE_TIMES = 3.0  # the median, beyond which a price says no more of the next day's

Forecaster = Callable[[Prices, Name, Floats, ZoneInfo], Floats]

# Round figures of the size seen in PJM, by local hour, for practice.
_ENERGY = np.interp(np.arange(24), [0, 3, 8, 13, 18, 23], [26, 21, 36, 33, 46, 29]).round()
_BUILT_IN: dict[Name, Floats] = {
    "energy_da": _ENERGY,
    "energy_rt": _ENERGY,
    "capability": np.full(24, 30.0),
    "performance": np.full(24, 1.5),
    "mileage": np.full(24, 5.6),
    # And of the size seen in Sweden in 2025.
    "fcr_n": np.full(24, 25.0),
    "fcr_d_up": np.full(24, 5.0),
    "fcr_d_down": np.full(24, 4.0),
}
_ENERGY_NAMES: tuple[Name, ...] = ("energy_da", "energy_rt")
_COMMON: tuple[Name, ...] = (*_ENERGY_NAMES, "capability", "performance", "mileage")
# With these in its place, an unknown price neither earns nor costs anything.
_UNPRICED = {name: np.full(24, np.inf if name == "mileage" else 0.0) for name in _BUILT_IN}


def needed(market: Market) -> tuple[Name, ...]:
    """The prices that this market's money rests on. One for both ways stands for up and down."""
    if market.frequency:
        return (*_ENERGY_NAMES, *_of_reserves(market))
    unused = {"mileage": market.mileage != "ratio-to-rega", "performance": market.mileage == "none"}
    return tuple(name for name in _COMMON if not unused.get(name))


def _of_reserves(market: Market) -> list[Name]:
    return list(dict.fromkeys(product.price for product in market.products if product.price))


def missing(
    prices: Prices, market: Market, now: float = np.inf, *, energy: bool = True
) -> tuple[Name, ...]:
    """The needed prices of which nothing is known by `now`. Bills may need none for `energy`."""
    tables = (*prices.series.items(), *prices.live.items())
    known = Prices({name: rows for name, rows in tables if rows and rows.end[0] <= now})
    return tuple(
        name
        for name in needed(market)
        if (energy or not name.startswith("energy"))
        and not (known.get(name) or all(map(known.get, parts_of(name))))
    )


def known_at(prices: Prices, now: float) -> Prices:
    """The last 28 days of each series that had ended by `now`, verified or not."""
    recent = replace(prices, series=_recent(prices.series, now), live=_recent(prices.live, now))
    return recent.with_live()


def spot_at(prices: Prices, now: float, zone: ZoneInfo) -> Series | None:
    """The day-ahead prices from `now` on that had been published by then."""
    if not (published := prices.series.get("energy_da")):
        return None
    into_s = float(local_seconds(np.array([now]), zone)[0]) % DAY_S
    return published.between(now - HOUR_S, now - into_s + DAY_S * (1 + (into_s >= _SPOT_OUT_S)))


def expected(
    known: Prices, market: Market, edges: Floats, forecaster: Forecaster
) -> dict[Name, Floats]:
    """Each price between `edges`, with regulation as its up and its down part."""
    known = known.by_direction(market.price_shares)
    known = replace(known, series=_recent(known.series, np.inf))
    names = (*_COMMON, *_of_reserves(market))
    price = {name: forecaster(known, name, edges, market.zone) for name in names}
    for name, parts in DIRECTIONS.items():
        both = price.pop(name)
        for part, share in zip(parts, market.price_shares, strict=True):
            own = part in known.series
            price[part] = forecaster(known, part, edges, market.zone) if own else share * both
    return price


def usual(known: Prices, name: Name, edges: Floats, zone: ZoneInfo) -> Floats:
    """For each interval, the mean price at that local hour."""
    series = known.get(name)
    stand_in = _BUILT_IN if known.built_in else _UNPRICED
    by_hour = stand_in[name] if series is None else _by_hour(series, zone)
    return by_hour[_local_hour(edges[:-1], zone)]


def typical(known: Prices, name: Name, edges: Floats, zone: ZoneInfo) -> Floats:
    """For each interval, between the last price at that local hour and the week's median there."""
    if (series := known.get(name)) is None:
        return usual(known, name, edges, zone)
    week = series.between(series.end[-1] - _TYPICAL_S, np.inf)
    hour = _local_hour(week.start, zone)
    alike = [week.value[(hour == h) | ~(hour == h).any()] for h in range(24)]
    median, last = np.array([(np.median(values), values[-1]) for values in alike]).T
    by_hour: Floats = (median + np.minimum(last, _SPIKE_TIMES * np.abs(median))) / 2
    return by_hour[_local_hour(edges[:-1], zone)]


def high(quantile: float, known: Prices, name: Name, edges: Floats, zone: ZoneInfo) -> Floats:
    """A price that few recent ones were above, at any hour."""
    if (series := known.get(name)) is None:
        return usual(known, name, edges, zone)
    return np.full(len(edges) - 1, np.quantile(series.value, quantile))


def nowcast(known: Prices, name: Name, edges: Floats, zone: ZoneInfo) -> Floats:
    """`usual`, plus as much of the latest surprise as has tended to last that long."""
    series = known.get(name)
    if series is None or series.end[-1] - series.start[0] < 71 * HOUR_S:
        return usual(known, name, edges, zone)
    by_hour = _by_hour(series, zone)
    forecast = by_hour[_local_hour(edges[:-1], zone)]
    hour_edges = np.arange(series.end[-1], series.start[0] - 1, -HOUR_S)[::-1]
    surprise = series.mean_over(hour_edges) - by_hour[_local_hour(hour_edges[:-1], zone)]
    surprise = np.nan_to_num(surprise)
    # Spikes pass at once, and would drown what the ordinary hours have to teach.
    bound = np.quantile(np.abs(surprise), 0.97)
    tamed = np.clip(surprise, -bound, bound)
    lags = ((edges[:-1] - series.end[-1]) // HOUR_S + 1).astype(np.int64)
    lasting = np.correlate(np.append(surprise, np.zeros(48)), tamed) / (tamed @ tamed + 1e-9)
    near = (lags >= 1) & (lags <= 48)
    forecast[near] += np.clip(lasting[lags[near]], 0, 1) * tamed[-1]
    return forecast


def _recent(series: dict[Name, Series], now: float) -> dict[Name, Series]:
    past = {name: rows.between(-np.inf, now) for name, rows in series.items()}
    return {name: rows.between(rows.end[-1] - MEMORY_S, now) for name, rows in past.items() if rows}


def _by_hour(series: Series, zone: ZoneInfo) -> Floats:
    """Weighted by time, since five-minute live prices follow hourly verified ones."""
    hour, length_s = _local_hour(series.start, zone), series.end - series.start
    weight = length_s / length_s.max()
    counts, sums = np.bincount(hour, weight, 24), np.bincount(hour, weight * series.value, 24)
    overall = np.full(24, np.average(series.value, weights=weight))
    by_hour: Floats = np.divide(sums, counts, out=overall, where=counts > 0)
    return by_hour


def _local_hour(ts: Floats, zone: ZoneInfo) -> Ints:
    return (local_seconds(ts, zone) // HOUR_S % 24).astype(np.int64)
