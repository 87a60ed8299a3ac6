"""The sessions that a simulated fleet had before it was first controlled."""

from dataclasses import replace
from itertools import islice
from zoneinfo import ZoneInfo

from regfleet.gateways.sim.sessions import pattern_days
from regfleet.models.arrays import DAY_S
from regfleet.models.fleet.sessions import Pattern, Sessions

PAST_DAYS = 7


def past_sessions(
    pattern: Pattern, now: float, zone: ZoneInfo, seed: int, *, stated: bool
) -> Sessions:
    """Those that have begun by `now`. Simulated drivers who state anything state the truth."""
    days = pattern_days(pattern, now - PAST_DAYS * DAY_S, zone, seed)
    past = Sessions.join(list(islice(days, PAST_DAYS + 3)))
    past = past.take(past.arrival <= now)
    if stated:
        return replace(past, stated_departure=past.departure, stated_kwh=past.energy_kwh)
    return past
