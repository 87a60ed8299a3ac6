"""Times as the market's own clock shows them."""

from datetime import datetime, timedelta
from math import ceil

from regfleet.models.arrays import DAY_S
from regfleet.models.market.rules import Market

_STEPS_MINUTES = (5, 10, 15, 30, 60, 120, 180, 360, 720)
_FINEST_S = 60 * _STEPS_MINUTES[0]


def day_name(ts: float, market: Market) -> str:
    at = datetime.fromtimestamp(ts, market.zone)
    return f"{at:%a} {at.day} {at:%b}"


def moment(ts: float, market: Market) -> str:
    return f"{day_name(ts, market)} {datetime.fromtimestamp(ts, market.zone):%H:%M}"


def clock_ticks(start: float, end: float, market: Market, most: int) -> dict[float, str]:
    """About `most` round local times or fewer, with their labels. Midnights carry their date.

    Each is found by reading the clock at an instant, so a day of 23 or 25 hours keeps its true
    length, a skipped hour has no tick, and a repeated one has two.
    """
    minutes = next((step for step in _STEPS_MINUTES if 60 * step * most >= end - start), None)
    if minutes is None:
        first, step = market.day_of(start), ceil(round((end - start) / DAY_S) / most)
        days = range(0, (market.day_of(end) - first).days + 1, step)
        midnights = (market.instant(first + timedelta(days=n)) for n in days)
        return {ts: day_name(ts, market).replace(" ", "\n", 1) for ts in midnights if ts >= start}
    ticks: dict[float, str] = {}
    for ts in range(ceil(start / _FINEST_S) * _FINEST_S, int(end) + 1, _FINEST_S):
        at = datetime.fromtimestamp(ts, market.zone)
        of_day = 60 * at.hour + at.minute
        if of_day % minutes == 0:
            ticks[ts] = f"{at:%H:%M}" + ("" if of_day else f"\n{at.day} {at:%b}")
    return ticks
