"""Which vehicles will plug in: the arrivals of past days, or a prior until there are some."""

import io
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import msgspec
import numpy as np

from regfleet.models.arrays import DAY_S, HOUR_S, Bools, Floats
from regfleet.models.fleet.devices import DeviceDefaults, Devices
from regfleet.models.fleet.envelope import Flexibility
from regfleet.models.fleet.ratings import Ratings, flexibility
from regfleet.models.fleet.sessions import Pattern, Sessions

# More days and scenarios steady the forecast, and are slower to follow a changing fleet.
MEMORY_DAYS = 28
SCENARIOS = 6
# Beyond these, a sample of the rows is scaled up to stand for all of them.
_ROWS_AN_HOUR = 500
_PRIOR_ROWS = 5000


class Arrivals:
    """A log of plug-ins, as each stood on arrival."""

    def __init__(self, now: float) -> None:
        self.since = now  # the log is complete from here
        self._logged_until = now  # a restarted daemon meets older arrivals again
        self._hours: dict[int, list[Flexibility]] = {}
        self._unsorted: list[Flexibility] = []
        self._thinned_until = 0

    def __bool__(self) -> bool:
        return bool(self._hours) or any(self._unsorted)

    def is_new(self, arrival: Floats) -> Bools:
        return arrival > self._logged_until

    def add(self, stays: Flexibility, now: float) -> None:
        """Those that are `is_new`."""
        self._unsorted.append(stays)
        if now // HOUR_S > self._thinned_until:
            self._sort()
            self._thinned_until = int(now // HOUR_S)
            self._hours = {
                h: [_thinned(parts)] if h < self._thinned_until else parts
                for h, parts in self._hours.items()
                if h >= self._thinned_until - 24 * (MEMORY_DAYS + 1)
            }

    def _sort(self) -> None:
        if self._unsorted:
            stays, self._unsorted = Flexibility.join(self._unsorted), []
            hour = (stays.arrival // HOUR_S).astype(np.int64)
            for h in np.unique(hour).tolist():
                self._hours.setdefault(h, []).append(stays.take(hour == h))

    def teach(self, stays: Flexibility, since: float, now: float) -> None:
        """Start from a record of every arrival between `since` and `now`."""
        self.since = self._logged_until = since
        self._thinned_until = 0
        self.add(stays.take(self.is_new(stays.arrival)), now)
        self._logged_until = now

    def log(self) -> Flexibility:
        self._sort()
        return Flexibility.join(
            [Flexibility.blank(0), *(s for parts in self._hours.values() for s in parts)]
        )

    def dump(self) -> bytes:
        out = io.BytesIO()
        log = self.log().rows
        np.savez(out, since=self.since, **{name: log[name] for name in log.dtype.names})
        return out.getvalue()

    def load(self, dumped: bytes, now: float = np.inf) -> None:
        columns = dict(np.load(io.BytesIO(dumped)))
        since = min(float(columns.pop("since")), now)
        columns = {name.replace("_usd", ""): column for name, column in columns.items()}
        columns.setdefault("rate_kw", columns["charge_kw"])  # which a log of schema 1 lacks
        stays = Flexibility.blank(len(columns["arrival"]), **columns)
        stays = stays.take(stays.arrival <= now)
        self.teach(stays, since, float(stays.arrival.max(initial=since)))


def _thinned(parts: list[Flexibility]) -> Flexibility:
    return (parts[0] if len(parts) == 1 else Flexibility.join(parts)).thinned(_ROWS_AN_HOUR)


def from_log(
    log: Flexibility, since: float, now: float, end: float, zone: ZoneInfo, count: int = SCENARIOS
) -> list[Flexibility]:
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
    scenarios: list[list[Flexibility]] = [[] for _ in range(min(count, len(past)))]
    arrival = log.arrival.copy()  # on its own it is far quicker to search
    for ahead in range(int(np.ceil((end - now) / DAY_S))):
        alike = [day for day in past if kind(day) == kind(ahead)] or past
        for number, scenario in enumerate(scenarios):
            day = alike[number % len(alike)]
            stays = log.take((arrival > instant(day)) & (arrival <= instant(day + 1)))
            scenario.append(stays.shifted(instant(ahead) - instant(day)))
    return [Flexibility.join(scenario) for scenario in scenarios]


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
        return [Flexibility.blank(0)]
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
    ratings = Ratings.of(devices, defaults, energy_kwh)
    return flexibility(ratings, sessions.arrival, energy_kwh, margin_s)


def plugged_in(sessions: Sessions, defaults: DeviceDefaults) -> tuple[Devices, np.ndarray]:
    """Complete sessions as devices, with the energy that each holds on arrival."""
    target_kwh = defaults.target_share * sessions.capacity_kwh
    floor_kwh = defaults.floor_share * sessions.capacity_kwh
    devices = Devices.blank(
        len(sessions),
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
