"""Price forecasts from what had been published at the time."""

from zoneinfo import ZoneInfo

import numpy as np

from regfleet.models.arrays import DAY_S, HOUR_S, Floats, Ints, local_seconds
from regfleet.models.prices import Name, Prices, Series

MEMORY_S = 28 * DAY_S

# Round figures of the size seen in PJM, by local hour, for a daemon that has been given no prices.
_ENERGY = np.interp(np.arange(24), [0, 3, 8, 13, 18, 23], [26, 21, 36, 33, 46, 29]).round()
_BUILT_IN: dict[Name, Floats] = {
    "energy_da": _ENERGY,
    "energy_rt": _ENERGY,
    "capability": np.full(24, 30.0),
    "performance": np.full(24, 1.5),
    "mileage": np.full(24, 5.6),
}


def known_at(prices: Prices, now: float) -> Prices:
    """The last 28 days of each series that had ended by `now`."""
    known = {}
    for name, series in prices.series.items():
        past = series.between(-np.inf, now)
        if len(past):
            known[name] = past.between(past.end[-1] - MEMORY_S, now)
    return Prices(known)


def usual(known: Prices, name: Name, edges: Floats, zone: ZoneInfo) -> Floats:
    """For each interval, the mean price at that local hour."""
    series = known.get(name)
    by_hour = _BUILT_IN[name] if series is None else _by_hour(series, zone)
    return by_hour[_local_hour(edges[:-1], zone)]


def nowcast(known: Prices, name: Name, edges: Floats, zone: ZoneInfo) -> Floats:
    """`usual`, plus as much of the latest surprise as has tended to last that long."""
    forecast = usual(known, name, edges, zone)
    series = known.get(name)
    if series is None:
        return forecast
    hour_edges = np.arange(series.end[-1], series.start[0] - 1, -HOUR_S)[::-1]
    if len(hour_edges) < 3 * 24:
        return forecast
    surprise = series.mean_over(hour_edges) - usual(known, name, hour_edges, zone)
    surprise = np.nan_to_num(surprise)
    # Spikes pass at once, and would drown what the ordinary hours have to teach.
    bound = np.quantile(np.abs(surprise), 0.97)
    tamed = np.clip(surprise, -bound, bound)
    lags = (edges[:-1] - series.end[-1]) // HOUR_S + 1
    for lag in np.unique(lags[(lags >= 1) & (lags <= 48)]).astype(int):
        lasting = tamed[:-lag] @ surprise[lag:] / (tamed @ tamed + 1e-9)
        forecast[lags == lag] += np.clip(lasting, 0, 1) * tamed[-1]
    return forecast


def _by_hour(series: Series, zone: ZoneInfo) -> Floats:
    hour = _local_hour(series.start, zone)
    counts, sums = np.bincount(hour, minlength=24), np.bincount(hour, series.value, 24)
    return np.where(counts > 0, sums / np.maximum(counts, 1), series.value.mean())


def _local_hour(ts: Floats, zone: ZoneInfo) -> Ints:
    return (local_seconds(ts, zone) // HOUR_S % 24).astype(np.int64)
