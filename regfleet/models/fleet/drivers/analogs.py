"""For a stay that is going on, the finished stays that are most like it."""

from dataclasses import dataclass
from zoneinfo import ZoneInfo

import numpy as np

from regfleet.models.arrays import DAY_S, HOUR_S, Bools, Floats, Ints, local_seconds
from regfleet.models.fleet.drivers.stays import FinishedStays, OpenStays

FLEET_ANALOGS = 256  # more resolve a smaller chance, and are less alike and slower
OWN_ANALOGS = 24  # a driver's newest; more are steadier, and slower to follow a new habit
# The fleet's analogs together count as this many of the driver's own. More trusts a short
# personal record less.
FLEET_WEIGHT = 6.0
_POOL_STAYS = 20_000  # searched for the fleet's analogs; more takes longer and adds little

# How unlike two stays are, in squared hours of arrival time. A larger value holds that feature
# closer, and lets the others stray further.
_OTHER_KIND_OF_DAY = 2.0
_OTHER_HASTE = 4.0  # for each squared natural log between the drivers' haste
_OTHER_STATEMENT = 25.0  # one has a stated departure and the other has none
_AGE_DAYS = 40.0  # counts as an hour

# A driver's own stay counts less at another hour or on another kind of day, but still counts.
_OWN_WIDTH_H = 2.0
_OWN_OTHER_HOUR = 0.2
_OWN_OTHER_DAY = 0.6

_USUAL_HASTE, _USUAL_HASTE_STAYS = 0.1, 2.0  # a new driver's, and how many stays outweigh it
_HASTE_STEP = 0.4  # in natural logs; drivers within one step share their fleet analogs


@dataclass(frozen=True, eq=False)
class Outcomes:
    """[stay, analog]: how each stay may end, counted from its arrival. A gap has no weight."""

    weight: Floats
    stay_h: Floats
    need_kwh: Floats


class Analogs:
    """An index over a log that does not change.

    A driver's haste is the mean square of the share of each stay that charging took. It tells
    those who only top up overnight from those who leave as soon as they are full.
    """

    def __init__(self, log: FinishedStays, zone: ZoneInfo) -> None:
        self._log, self._zone = log, zone
        self._stay_h, self._haste = log.stay_h, log.busy_share**2
        self._hour, self._weekend = _clock(log.arrival, zone)
        self._stated_h = (log.stated_departure - log.arrival) / HOUR_S
        self.departure_trust = _slope(self._stated_h, self._stay_h)
        self.need_trust = _slope(log.stated_kwh, log.need_kwh)

        self._by_driver = np.argsort(log.driver, kind="stable")
        self._drivers = log.driver[self._by_driver]
        _, driver = np.unique(log.driver, return_inverse=True)
        named = ~np.isnan(log.driver)
        others = (np.bincount(driver)[driver] - 1) * named
        their_haste = (np.bincount(driver, self._haste)[driver] - self._haste) * named
        self._pool = np.arange(0, len(log), len(log) // _POOL_STAYS + 1)
        self._pool_haste = _log_haste(their_haste, others)[self._pool]
        age_days = (log.departure.max(initial=0) - log.departure[self._pool]) / DAY_S
        self._pool_age = (age_days / _AGE_DAYS) ** 2
        self._nearest: dict[tuple[int, ...], Ints] = {}

    def outcomes(self, stays: OpenStays) -> Outcomes:
        """The fleet's analogs come first, in order of need. The log must not be empty."""
        hour, weekend = _clock(stays.arrival, self._zone)
        own, is_own = self._own(stays)
        haste = _log_haste((self._haste[own] * is_own).sum(axis=1), is_own.sum(axis=1))
        stated_h = (stays.stated_departure - stays.arrival) / HOUR_S
        cells = np.stack([hour, weekend, np.rint(haste / _HASTE_STEP), ~np.isnan(stated_h)], axis=1)
        fleet = np.array([self._fleet(tuple(cell)) for cell in cells.astype(np.int64).tolist()])

        apart_h = _hours_apart(self._hour[own], hour[:, None])
        like_hour = np.exp(-0.5 * (apart_h / _OWN_WIDTH_H) ** 2)
        own_weight = is_own * (_OWN_OTHER_HOUR + (1 - _OWN_OTHER_HOUR) * like_hour)
        own_weight *= np.where(self._weekend[own] == weekend[:, None], 1, _OWN_OTHER_DAY)
        rows = np.hstack([fleet, own])
        return Outcomes(
            np.hstack([np.full(fleet.shape, FLEET_WEIGHT / FLEET_ANALOGS), own_weight]),
            _restated(self._stay_h, self._stated_h, rows, stated_h, self.departure_trust),
            _restated(
                self._log.need_kwh, self._log.stated_kwh, rows, stays.stated_kwh, self.need_trust
            ),
        )

    def _own(self, stays: OpenStays) -> tuple[Ints, Bools]:
        """Rows of the log, and which of them are this driver's earlier stays."""
        last = np.searchsorted(self._drivers, stays.driver, side="right") - 1
        places = last[:, None] - np.arange(OWN_ANALOGS)
        rows = self._by_driver[np.maximum(places, 0)]
        same = (places >= 0) & (self._log.driver[rows] == stays.driver[:, None])
        return rows, same & (self._log.arrival[rows] < stays.arrival[:, None])

    def _fleet(self, cell: tuple[int, ...]) -> Ints:
        if cell not in self._nearest:
            hour, weekend, haste_steps, stated = cell
            pool = self._pool
            unlike = (
                _hours_apart(self._hour[pool], hour + 0.5) ** 2
                + _OTHER_KIND_OF_DAY * (self._weekend[pool] != weekend)
                + _OTHER_HASTE * (self._pool_haste - haste_steps * _HASTE_STEP) ** 2
                + _OTHER_STATEMENT * (np.isnan(self._stated_h[pool]) == stated)
                + self._pool_age
            )
            count = min(FLEET_ANALOGS, len(pool))
            rows = pool[np.argpartition(unlike, count - 1)[:count]]
            self._nearest[cell] = rows[np.argsort(self._log.need_kwh[rows], kind="stable")]
        return self._nearest[cell]


def _clock(ts: Floats, zone: ZoneInfo) -> tuple[Floats, Bools]:
    day, seconds = np.divmod(local_seconds(ts, zone), DAY_S)
    return seconds / HOUR_S, (day + 3) % 7 >= 5  # 1970 began on a Thursday


def _hours_apart(one: Floats, other: Floats | float) -> Floats:
    apart = np.abs(one - other)
    return np.asarray(np.minimum(apart, 24 - apart))


def _log_haste(total: Floats, count: Floats | Ints) -> Floats:
    return np.log((total + _USUAL_HASTE * _USUAL_HASTE_STAYS) / (count + _USUAL_HASTE_STAYS))


def _slope(stated: Floats, actual: Floats) -> float:
    """How far statements can be trusted: 1 where outcomes scale with them, 0 where they do not."""
    rows = (stated > 0) & (actual > 0)
    if rows.sum() < 2:
        return 0.0
    x, y = np.log(stated[rows]), np.log(actual[rows])
    x -= x.mean()
    return float(np.clip(x @ y / (x @ x + 1e-6), 0, 1))


def _restated(
    actual: Floats, stated: Floats, rows: Ints, now_stated: Floats, trust: float
) -> Floats:
    """What each analog would have come to, had its driver stated what this one has."""
    if not trust or np.isnan(now_stated).all():
        return actual[rows]
    ratio = np.clip(now_stated[:, None] / np.maximum(stated[rows], 1e-3), 0.2, 5)
    return np.asarray(actual[rows] * np.nan_to_num(ratio, nan=1.0) ** trust)
