"""Who plugs in on each simulated day."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime, timedelta
from itertools import count
from zoneinfo import ZoneInfo

import numpy as np

from regfleet.models.arrays import DAY_S, Floats
from regfleet.models.fleet.devices import DeviceDefaults
from regfleet.models.fleet.sessions import FASTEST_CHARGER_KW, Pattern, Sessions

_USUAL_CHARGER_KW = 7.2
_LARGEST_AC_CHARGER_KW = 22.0
_FAST_CHARGERS_KW = (50.0, 150.0, 350.0, FASTEST_CHARGER_KW)
_USUAL_CAPACITY_KWH = 60.0
_HEADROOM = 1.1  # no real charger runs flat out from plug-in to plug-out


def pattern_days(pattern: Pattern, start: float, zone: ZoneInfo, seed: int) -> Iterator[Sessions]:
    """Day after day, beginning early enough to hold the vehicles that are connected at `start`."""
    first = datetime.fromtimestamp(start, zone).date() - timedelta(days=1)
    efficiency = DeviceDefaults().charge_efficiency
    return (pattern.draw(first + timedelta(days=n), zone, seed, efficiency) for n in count())


def recorded_days(sessions: Sessions, start: float) -> Iterator[Sessions]:
    """Recorded sessions that end after `start`, a day of arrivals at a time."""
    sessions = sessions.take(sessions.departure > start)
    day = np.maximum(sessions.arrival - start, 0) // DAY_S
    return (sessions.take(day == number) for number in np.unique(day))


def completed(sessions: Sessions, defaults: DeviceDefaults, *, foreseen: bool = True) -> Sessions:
    """Sessions with a charge-only charger and a battery assumed wherever the record has none.

    Any battery is made large enough for the energy that was delivered. So is an assumed charger,
    but unless a session is `foreseen` that would give it away: its charger then fits only that
    driver's earlier sessions or the site as a whole, and with no battery size it does not
    discharge.
    """
    hours = np.maximum(sessions.departure - sessions.arrival, 60) / 3600
    fitting_kw = _HEADROOM * sessions.energy_kwh / hours
    if not foreseen:
        # One visit to a fast charger says little of a driver's next.
        earlier_kw = np.minimum(_most_so_far(sessions, fitting_kw), _FAST_CHARGERS_KW[0])
        fitting_kw = np.maximum(earlier_kw, _fast_site_kw(sessions.energy_kwh / hours))
    charge_kw = np.clip(fitting_kw, _USUAL_CHARGER_KW, FASTEST_CHARGER_KW)
    usable = max(defaults.target_share - defaults.floor_share, 0.1)
    given_kwh = np.nan_to_num(sessions.capacity_kwh, nan=_USUAL_CAPACITY_KWH)
    capacity_kwh = np.maximum(given_kwh, sessions.energy_kwh * defaults.charge_efficiency / usable)
    discharges = foreseen | ~np.isnan(sessions.capacity_kwh)
    return replace(
        sessions,
        max_charge_kw=np.where(np.isnan(sessions.max_charge_kw), charge_kw, sessions.max_charge_kw),
        max_discharge_kw=np.nan_to_num(sessions.max_discharge_kw) * discharges,
        capacity_kwh=capacity_kwh,
    )


def _fast_site_kw(mean_kw: Floats) -> float:
    """0 unless most sessions are too fast for AC. One rating for all gives no session away."""
    if 2 * (mean_kw > _LARGEST_AC_CHARGER_KW).sum() <= len(mean_kw):
        return 0.0
    most_kw = mean_kw.max(where=mean_kw <= FASTEST_CHARGER_KW, initial=0)
    return next(kw for kw in _FAST_CHARGERS_KW if kw >= most_kw)


def _most_so_far(sessions: Sessions, power_kw: Floats) -> Floats:
    """For each session, the most among those of its driver that had ended before it began."""
    named = np.flatnonzero(~np.isnan(sessions.driver))
    ends = ((ts, 1, row) for ts, row in zip(sessions.departure[named], named, strict=True))
    starts = ((ts, 0, row) for ts, row in zip(sessions.arrival[named], named, strict=True))
    most_kw: dict[float, float] = defaultdict(float)
    found_kw = np.zeros(len(sessions))
    for _, ended, row in sorted([*ends, *starts]):
        driver = sessions.driver[row]
        if ended:
            most_kw[driver] = max(most_kw[driver], power_kw[row])
        else:
            found_kw[row] = most_kw[driver]
    return found_kw
