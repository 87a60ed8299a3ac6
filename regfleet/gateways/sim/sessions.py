"""Who plugs in on each simulated day."""

from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime, timedelta
from itertools import count
from zoneinfo import ZoneInfo

import numpy as np

from regfleet.models.arrays import DAY_S
from regfleet.models.devices import DeviceDefaults
from regfleet.models.sessions import Pattern, Sessions

_USUAL_CHARGER_KW = 7.2
_LARGEST_CHARGER_KW = 50.0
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


def completed(sessions: Sessions, defaults: DeviceDefaults) -> Sessions:
    """Sessions with a charge-only charger and a battery assumed wherever the record has none.

    An assumed charger, and any battery, is made large enough for the energy that was delivered.
    """
    hours = np.maximum(sessions.departure - sessions.arrival, 60) / 3600
    charge_kw = np.clip(
        _HEADROOM * sessions.energy_kwh / hours, _USUAL_CHARGER_KW, _LARGEST_CHARGER_KW
    )
    usable = max(defaults.target_share - defaults.floor_share, 0.1)
    given_kwh = np.nan_to_num(sessions.capacity_kwh, nan=_USUAL_CAPACITY_KWH)
    capacity_kwh = np.maximum(given_kwh, sessions.energy_kwh * defaults.charge_efficiency / usable)
    return replace(
        sessions,
        max_charge_kw=np.where(np.isnan(sessions.max_charge_kw), charge_kw, sessions.max_charge_kw),
        max_discharge_kw=np.nan_to_num(sessions.max_discharge_kw),
        capacity_kwh=capacity_kwh,
    )
