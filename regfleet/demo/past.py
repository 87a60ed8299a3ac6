"""The stays that a daemon would have seen before the demo's day."""

from collections.abc import Callable, Iterator
from itertools import islice

from regfleet.models.arrays import DAY_S
from regfleet.models.drivers.stays import FinishedStays, driver_number
from regfleet.models.sessions import Sessions

PAST_DAYS = 14


def past_stays(
    days_from: Callable[[float], Iterator[Sessions]], now: float, *, stated: bool
) -> FinishedStays:
    """Simulated drivers who state anything state the truth."""
    past = Sessions.join(list(islice(days_from(now - PAST_DAYS * DAY_S), PAST_DAYS + 2)))
    past = past.take(past.departure <= now)
    past.driver[:] = [driver_number(f"{n:.0f}") for n in past.driver]  # as the daemon hears them
    if stated:
        past.stated_departure, past.stated_kwh = past.departure, past.energy_kwh
    return FinishedStays.recorded(past)
