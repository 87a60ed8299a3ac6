"""Which vehicles will plug in: the arrivals of past days, or a prior until there are some."""

import io
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Self
from zoneinfo import ZoneInfo

import msgspec
import numpy as np

from regfleet.models.arrays import DAY_S, HOUR_S, Bools, Floats
from regfleet.models.fleet.devices import DeviceDefaults, Devices
from regfleet.models.fleet.envelope import Flexibility
from regfleet.models.fleet.ratings import Fleet
from regfleet.models.fleet.sessions import Pattern, Sessions

# More days and scenarios steady the forecast, and are slower to follow a changing fleet.
MEMORY_DAYS = 28
SCENARIOS = 6
# Beyond these, a sample of the rows is scaled up to stand for all of them.
_ROWS_AN_HOUR = 500
_PRIOR_ROWS = 5000


@dataclass(eq=False)
class Arrived(Flexibility):
    """Vehicles as they were listed at plug-in, with what it takes to estimate the rest."""

    driver: Floats
    stated_kwh: Floats
    stated: Floats  # 1 where the departure and the need were only the driver's own guess
    rate_kw: Floats  # `charge_kw` of one vehicle, however many the row stands for

    @classmethod
    def of(cls, columns: Mapping[str, Floats]) -> Self:
        """What is left out, as in a log of schema 1, is that of a stay that was told in full."""
        ones = np.ones(len(columns["arrival"]))
        told = {"paced_from": np.inf * ones, "firm_share": ones, "rate_kw": columns["charge_kw"]}
        unknown = dict.fromkeys(("driver", "stated_kwh", "stated"), np.nan * ones)
        return cls(**told | unknown | dict(columns))

    def stays(self) -> Flexibility:
        return Flexibility(
            **{name: getattr(self, name) for name in Flexibility.__dataclass_fields__}
        )


class Arrivals:
    """A log of plug-ins, as each stood on arrival."""

    def __init__(self, now: float) -> None:
        self.since = now  # the log is complete from here
        self._logged_until = now  # a restarted daemon meets older arrivals again
        self._hours: dict[int, list[Arrived]] = {}
        self._thinned_until = 0

    def __bool__(self) -> bool:
        return bool(self._hours)

    def is_new(self, arrival: Floats) -> Bools:
        return arrival > self._logged_until

    def add(self, stays: Flexibility, now: float) -> None:
        stays = Arrived.of(vars(stays)).take(self.is_new(stays.arrival))
        hour = (stays.arrival // HOUR_S).astype(np.int64)
        for h in np.unique(hour).tolist():
            self._hours.setdefault(h, []).append(stays.take(hour == h))
        if now // HOUR_S > self._thinned_until:
            self._thinned_until = int(now // HOUR_S)
            self._hours = {
                h: [_thinned(parts)] if h < self._thinned_until else parts
                for h, parts in self._hours.items()
                if h >= self._thinned_until - 24 * (MEMORY_DAYS + 1)
            }

    def teach(self, stays: Flexibility, since: float, now: float) -> None:
        """Start from a record of every arrival between `since` and `now`."""
        self.since = self._logged_until = since
        self._thinned_until = 0
        self.add(stays, now)
        self._logged_until = now

    def log(self) -> Arrived:
        return Arrived.join([Arrived.none(), *(s for parts in self._hours.values() for s in parts)])

    def dump(self) -> bytes:
        out = io.BytesIO()
        np.savez(out, since=self.since, **vars(self.log()))
        return out.getvalue()

    def load(self, dumped: bytes, now: float = np.inf) -> None:
        columns = dict(np.load(io.BytesIO(dumped)))
        since = min(float(columns.pop("since")), now)
        stays = Arrived.of(columns).take(columns["arrival"] <= now)
        self.teach(stays, since, float(stays.arrival.max(initial=since)))


def _thinned(parts: list[Arrived]) -> Arrived:
    return (parts[0] if len(parts) == 1 else Arrived.join(parts)).thinned(_ROWS_AN_HOUR)


def from_log(
    log: Arrived, since: float, now: float, end: float, zone: ZoneInfo, count: int = SCENARIOS
) -> list[Arrived]:
    """Scenarios of the arrivals from `now` to `end`; none until a whole day has been logged.

    Each coming day replays a past one by the local clock, weekends for weekends where it can.
    """
    local = datetime.fromtimestamp(now, zone)

    def instant(days: int) -> float:
        return (local + timedelta(days=days)).timestamp()

    def kind(days: int) -> list[bool]:
        return [(local + timedelta(days=days + d)).weekday() >= 5 for d in (0, 1)]

    past = [-back for back in range(1, MEMORY_DAYS + 1) if instant(-back) >= since]
    if not past:
        return []
    scenarios: list[list[Arrived]] = [[] for _ in range(min(count, len(past)))]
    for ahead in range(int(np.ceil((end - now) / DAY_S))):
        alike = [day for day in past if kind(day) == kind(ahead)] or past
        for number, scenario in enumerate(scenarios):
            day = alike[number % len(alike)]
            stays = log.take((log.arrival > instant(day)) & (log.arrival <= instant(day + 1)))
            scenario.append(stays.shifted(instant(ahead) - instant(day)))
    return [Arrived.join(scenario) for scenario in scenarios]


def from_prior(
    prior: Pattern,
    defaults: DeviceDefaults,
    now: float,
    end: float,
    zone: ZoneInfo,
    margin_s: float,
) -> list[Flexibility]:
    """Scenarios of the arrivals from `now` to `end`, drawn from the pattern."""
    if not prior.vehicles:
        return [Flexibility.none()]
    sample = msgspec.structs.replace(prior, vehicles=min(prior.vehicles, _PRIOR_ROWS))
    first = datetime.fromtimestamp(now, zone).date() - timedelta(days=1)
    days = [first + timedelta(days=n) for n in range(int((end - now) / DAY_S) + 4)]
    scenarios = []
    for number in range(3):
        seed = 2**40 + number  # never a simulated fleet's own
        drawn = Sessions.join(
            [sample.draw(d, zone, seed, defaults.charge_efficiency) for d in days]
        )
        coming = drawn.take((drawn.arrival > now) & (drawn.arrival < end))
        stays = stays_of(coming, defaults, margin_s)
        scenarios.append(stays.scaled(prior.vehicles / sample.vehicles))
    return scenarios


def stays_of(sessions: Sessions, defaults: DeviceDefaults, margin_s: float) -> Flexibility:
    devices, energy_kwh = plugged_in(sessions, defaults)
    fleet = Fleet.of(devices, defaults, np.ones(len(devices), dtype=bool), energy_kwh)
    return fleet.stays(sessions.arrival, energy_kwh, margin_s)


def plugged_in(sessions: Sessions, defaults: DeviceDefaults) -> tuple[Devices, np.ndarray]:
    """Complete sessions as devices, with the energy that each holds on arrival."""
    target_kwh = defaults.target_share * sessions.capacity_kwh
    floor_kwh = defaults.floor_share * sessions.capacity_kwh
    devices = Devices.of(
        np.arange(len(sessions)),
        max_charge_kw=sessions.max_charge_kw,
        max_discharge_kw=sessions.max_discharge_kw,
        capacity_kwh=sessions.capacity_kwh,
        arrival=sessions.arrival,
        departure=sessions.departure,
        target_kwh=target_kwh,
        driver=sessions.driver,
    )
    need_kwh = sessions.energy_kwh * defaults.charge_efficiency
    return devices, np.maximum(target_kwh - need_kwh, floor_kwh)
