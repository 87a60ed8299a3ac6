"""For a stay that is going on, the finished stays that are most like it."""

from math import exp, isnan, log, nan
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from regfleet.models.arrays import DAY_S, HOUR_S, Floats, Ints, local_seconds
from regfleet.models.compiled import Floats2, Ints2, clip, helper, kernel
from regfleet.models.fleet.drivers.stays import FinishedStays, OpenStays
from regfleet.models.records import Rows, Table, row_of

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
_HASTE_STEPS = 14  # down from a haste of 1, to the least that a driver's own stays can show
_NIGHT_H = 3.0  # a stay that spans this hour is for the night
_MOST_MOVED_H = 8.0
_RESTATED = 5.0  # the most by which another statement scales an outcome, if fully trusted


class Analog:
    """A stay, finished or open. Statements are raised to the power of the trust in their kind."""

    weekend: bool = False
    hour: float = 0.0  # of its arrival, on the local clock
    arrival: float = 0.0
    stay_h: float = nan
    need_kwh: float = nan
    stated_h: float = nan
    stated_kwh: float = nan
    haste: float = nan
    own_end: int = 0  # of an open one: the row after its driver's last
    own_count: int = 0
    cell: int = 0  # of those that share their fleet analogs


class Likeness(Table[Analog]):
    kind = Analog


class Trust:
    """The most by which a statement can scale an outcome. 1 is no trust."""

    departure: float = 1.0
    need: float = 1.0


class Analogs:
    """An index over some rows of a log.

    A driver's haste is the mean square of the share of each stay that charging took. It tells
    those who only top up overnight from those who leave as soon as they are full.
    """

    def __init__(self, log: FinishedStays, rows: Ints, zone: ZoneInfo) -> None:
        by_driver = np.argsort(log.driver[rows], kind="stable")
        log = log.take(rows[by_driver])
        self._zone, stated_h = zone, (log.stated_departure - log.arrival) / HOUR_S
        self._slopes = _slope(stated_h, log.stay_h), _slope(log.stated_kwh, log.need_kwh)
        trust, haste = Trust(), log.busy_share**2
        trust.departure, trust.need = (_RESTATED**slope for slope in self._slopes)
        self.trust, self.past = row_of(trust), self._likeness(log)
        self.past.stay_h, self.past.need_kwh, self.past.haste = log.stay_h, log.need_kwh, haste
        self._drivers, self._rate_kw = log.driver, log.rate_kw

        self._pool_rows = pool = by_driver.argsort()[:: len(log) // _POOL_STAYS + 1].copy()
        self._pool_age = ((log.departure.max() - log.departure[pool]) / DAY_S / _AGE_DAYS) ** 2
        first, end = (log.driver.searchsorted(log.driver[pool], side) for side in ("left", "right"))
        named, total = log.driver[pool] >= 0, np.append(0, haste.cumsum())
        their_haste = np.maximum(total[end] - total[first] - haste[pool], 0) * named
        self._pool = self.past.take(pool)
        self._pool.haste = np.log(_mean_haste(their_haste, (end - first - 1) * named))
        # [cell, analog]: rows of `past`, in order of need
        self.nearest = np.zeros((24 * 4 * _HASTE_STEPS, min(FLEET_ANALOGS, len(pool))), np.int64)
        self._found: set[int] = set()

    def usual_rate_kw(self, drivers: Floats) -> Floats:
        """The lower of each one's last two, since too low a guess shows at once. NaN if new."""
        rows = np.maximum(self._drivers.searchsorted(drivers, side="right") - [[1], [2]], 0)
        own_kw = np.where(self._drivers[rows] == drivers, self._rate_kw[rows], nan)
        return np.asarray(np.fmin(*own_kw))

    def locate(self, stays: OpenStays) -> Likeness:
        """What `outcomes` needs of each, with its fleet analogs found."""
        located = self._likeness(stays)
        located.own_end = self._drivers.searchsorted(stays.driver, side="right")
        first = self._drivers.searchsorted(stays.driver)
        located.own_count = np.minimum(located.own_end - first, OWN_ANALOGS) * (stays.driver >= 0)
        _assign_cells(located.rows, self.past.rows)
        for cell in set(located.cell.tolist()) - self._found:
            unlike, count = self._pool_age.copy(), self.nearest.shape[1]
            _add_unlikeness(self._pool.rows, cell, unlike)
            rows = unlike.argpartition(count - 1)[:count]
            rows = rows[self._pool.need_kwh[rows].argsort(kind="stable")]
            self.nearest[cell] = self._pool_rows[rows]
            self._found.add(cell)
        return located

    def _likeness(self, stays: OpenStays | FinishedStays) -> Likeness:
        day, seconds = np.divmod(local_seconds(stays.arrival, self._zone), DAY_S)
        stated_h = (stays.stated_departure - stays.arrival) / HOUR_S
        stated = np.maximum([stated_h, stays.stated_kwh], 1e-3)
        powers = stated ** np.array(self._slopes)[:, None] + 0 * stated  # as NaN ** 0 is 1
        return Likeness.blank(
            len(stays),
            weekend=(day + 3) % 7 >= 5,  # 1970 began on a Thursday
            hour=seconds / HOUR_S,
            arrival=stays.arrival,
            stated_h=powers[0],
            stated_kwh=powers[1],
        )


@helper
def outcomes(
    stay: Analog, past: Rows[Analog], nearest: Ints2, trust: Trust, by_clock: bool, found: Floats2
) -> int:
    """How a stay may end, counted from its arrival, as `found[analog] = weight, hours, need`.

    The fleet's analogs come first, in order of need. Returns how many there are in all. Going
    `by_clock`, as a tariff does, one that stayed the night leaves at the hour at which it did.
    """
    fleet, count = nearest.shape[1], 0
    for place in range(fleet + stay.own_count):
        if place < fleet:
            other, weight = past[nearest[stay.cell, place]], FLEET_WEIGHT / FLEET_ANALOGS
        else:
            other = past[stay.own_end - 1 - (place - fleet)]
            if other.arrival >= stay.arrival:
                continue
            like_hour = exp(-0.5 * (_hours_apart(other.hour, stay.hour) / _OWN_WIDTH_H) ** 2)
            weight = _OWN_OTHER_HOUR + (1 - _OWN_OTHER_HOUR) * like_hour
            weight *= 1.0 if other.weekend == stay.weekend else _OWN_OTHER_DAY
        found[count, 0] = weight
        found[count, 1] = _restated(other.stay_h, other.stated_h, stay.stated_h, trust.departure)
        if by_clock and isnan(stay.stated_h) and (other.hour - _NIGHT_H) % 24 + other.stay_h > 24:
            later_h = (other.hour - stay.hour + 12) % 24 - 12
            found[count, 1] += later_h * (
                abs(later_h) < _MOST_MOVED_H and other.stay_h + later_h > 1
            )
        found[count, 2] = _restated(other.need_kwh, other.stated_kwh, stay.stated_kwh, trust.need)
        count += 1
    return count


@helper
def _restated(actual: float, stated: float, now_stated: float, most: float) -> float:
    """What an analog would have come to, had its driver stated what this one has."""
    if isnan(now_stated) or isnan(stated):
        return actual
    return actual * clip(now_stated / stated, 1 / most, most)


@kernel
def _assign_cells(stays: Rows[Analog], past: Rows[Analog]) -> None:
    for stay in stays:
        total = count = 0.0
        for row in range(stay.own_end - stay.own_count, stay.own_end):
            if past[row].arrival < stay.arrival:
                total, count = total + past[row].haste, count + 1
        steps = min(round(-log(_mean_haste(total, count)) / _HASTE_STEP), _HASTE_STEPS - 1)
        stay.cell = (steps * 24 + int(stay.hour)) * 4 + 2 * stay.weekend + isnan(stay.stated_h)


@kernel
def _add_unlikeness(pool: Rows[Analog], cell: int, unlike: Floats) -> None:
    haste, hour = -(cell // 96) * _HASTE_STEP, cell // 4 % 24 + 0.5
    weekend, unstated = cell % 4 >= 2, cell % 2 == 1
    for row in range(len(pool)):
        other = pool[row]
        unlike[row] += (
            _hours_apart(other.hour, hour) ** 2
            + _OTHER_KIND_OF_DAY * (other.weekend != weekend)
            + _OTHER_HASTE * (other.haste - haste) ** 2
            + _OTHER_STATEMENT * (isnan(other.stated_h) != unstated)
        )


@helper
def _hours_apart(one: float, other: float) -> float:
    return min(abs(one - other), 24 - abs(one - other))


@helper
def _mean_haste(total: Any, count: Any) -> Any:
    return (total + _USUAL_HASTE * _USUAL_HASTE_STAYS) / (count + _USUAL_HASTE_STAYS)


def _slope(stated: Floats, actual: Floats) -> float:
    """How far statements can be trusted: 1 where outcomes scale with them, 0 where they do not."""
    rows = (stated > 0) & (actual > 0)
    if rows.sum() < 2:
        return 0.0
    x, y = np.log(stated[rows]), np.log(actual[rows])
    x -= x.mean()
    return float(np.clip(x @ y / (x @ x + 1e-6), 0, 1))
