"""Price series that have stopped, or that are of another market."""

from collections.abc import Iterator
from datetime import datetime

import numpy as np

from regfleet.daemon.host.config import Config
from regfleet.daemon.monitoring.problems import Finding
from regfleet.models.arrays import HOUR_S
from regfleet.models.market.price_forecast import MEMORY_S, needed
from regfleet.models.market.prices import Name, Prices, Series, parts_of
from regfleet.models.market.rules import Market

_LIVE_LATE_S = HOUR_S  # they normally follow an interval by 5 to 10 minutes
_MONTHLY_WEEKDAYS = 30  # more for mileage, which is posted a week after its month has ended


def stopped_prices(
    config: Config, market: Market, prices: Prices, fetched: Prices, now: float
) -> Iterator[Finding]:
    """What was `fetched` must keep coming. `prices.files` alone may grow as old as a forecast."""
    feed, allowed = config.dataminer, config.prices.late_weekdays

    def finding(series: str, end: float) -> Finding:
        since = datetime.fromtimestamp(end, market.zone)
        cause = f"there has been no {series} price since {since:%a %Y-%m-%d %H:%M}"
        return Finding("prices_stopped", cause, series)

    if config.prices.folder or feed.enabled or config.energinet.enabled:
        for name, end in _ends(prices.series, fetched.series, market):
            ahead = config.energinet.enabled and name != "energy_rt"  # published the day before
            weekdays = allowed + _MONTHLY_WEEKDAYS * (name == "mileage")
            if end < now if ahead else _weekdays_old(market, end, now) > weekdays:
                yield finding(name, end)
    elif not prices.built_in:
        for name, end in _ends(prices.series, prices.series, market):
            if now - end > MEMORY_S * (1 + (name == "mileage")):
                yield finding(name, end)
    if feed.enabled and feed.live_poll_s:
        for name, end in _ends(prices.live, fetched.live, market):
            if now - end > _LIVE_LATE_S + feed.live_poll_s:
                yield finding(f"live {name}", end)


def other_market(config: Config, market: Market, prices: Prices, now: float) -> Iterator[Finding]:
    """Only the newest prices count, since a market's history may be from before it was split."""
    if market.frequency:
        return

    def newest(*names: Name) -> float:
        found = (table.get(name) for table in (prices.series, prices.live) for name in names)
        begun = ((rows, np.searchsorted(rows.start, now, "right")) for rows in found if rows)
        return max((min(float(rows.end[n - 1]), now) for rows, n in begun if n), default=0.0)

    if market.frequency:
        return
    both, separate = newest("capability"), newest(*parts_of("capability"))
    if market.symmetric:
        wrong = separate > 0 and separate >= both
        said = "are separate for up and down, but the market {} sells both ways together"
    else:
        wrong = both > separate and _weekdays_old(market, both, now) <= config.prices.late_weekdays
        said = "are for both ways together, but the market {} sells up and down separately"
    if wrong:
        yield Finding("market_mismatch", f"the newest regulation prices {said.format(market.name)}")


def _weekdays_old(market: Market, end: float, now: float) -> int:
    return int(np.busday_count(market.day_of(min(end, now)), market.day_of(now)))


def _ends(
    series: dict[Name, Series], watched: dict[Name, Series], market: Market
) -> Iterator[tuple[Name, float]]:
    """Where each watched series ends. Up and down carry on one for both ways, and the reverse."""
    last_rows = Prices({name: rows.take(slice(-1, None)) for name, rows in series.items()})
    joined = last_rows.by_direction(market.price_shares).series
    for name in needed(market):
        family = dict.fromkeys((name, *parts_of(name)))
        if family.keys() & watched.keys():
            yield from ((each, float(joined[each].end[-1])) for each in family if each in joined)
