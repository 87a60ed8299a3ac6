"""The chance constraint on the driver: how long each vehicle can still be held back.

A stay's slack is the time that it has left, less the time that its remaining need takes at full
power. Holding back a kWh costs the driver that kWh exactly when the slack is used up, so a vehicle
waits only while the chance of that is small. The chance is counted over its analogs, among those
that had neither left nor filled up by this point.
"""

from dataclasses import dataclass
from math import inf
from typing import Self
from zoneinfo import ZoneInfo

import numpy as np

from regfleet.models.arrays import DAY_S, HOUR_S, Columns, Floats
from regfleet.models.drivers.analogs import FLEET_ANALOGS, FLEET_WEIGHT, Analogs, Outcomes
from regfleet.models.drivers.risk import allowed_chance
from regfleet.models.drivers.stays import FinishedStays, OpenStays
from regfleet.models.envelope import PACE

MEMORY_STAYS = 300_000
MEMORY_S = 120 * DAY_S
DRAWS = 8  # of each stay's outcome, for plans; more steady a bid, and slow it

_LEARN_EVERY_S = 2 * HOUR_S  # sooner uses a driver's last stay earlier, and indexes more often
# Imagined analogs that all left short. With few real ones they outweigh the allowed chance, so
# the vehicle charges at once. More stays cautious for longer.
_CAUTION = 1.5 * FLEET_WEIGHT / FLEET_ANALOGS
# A wait that sells nothing earns only the fall in price, so it may run this share of the chance.
# More moves more energy to cheap hours, and leaves less of the risk for regulation.
_IDLE_CHANCE_SHARE = 0.02
_IDLE_ANALOGS = 0.75 * FLEET_ANALOGS  # fewer cannot show that a chance is as small as that
# Early departures beyond the risk that may put this much at stake before firm times are doubted.
# Less learns sooner, and lets a morning's first few leavers send the whole fleet to full power.
_BAD_LUCK_KWH = 40.0
_GUESSED_STAY_H = 8.0  # for plans, where no analog is left


@dataclass(eq=False)
class Estimates(Columns):
    """Hours and energy count from the time of the estimate."""

    slack_h: Floats  # how long it may go without charging; at most 0, it charges flat out
    idle_h: Floats  # how long before it should charge at PACE; below 0 it is behind
    left_h: Floats  # [stay, draw]: until it leaves
    wanted_kwh: Floats  # [stay, draw]

    @classmethod
    def cautious(cls, stays: OpenStays, need_kwh: float) -> Self:
        wanted_kwh = np.where(np.isnan(stays.wanted_kwh), need_kwh, stays.wanted_kwh)
        slack_h, idle_h = np.full((2, len(stays)), -1.0)
        left_h = np.full((len(stays), DRAWS), _GUESSED_STAY_H)
        return cls(slack_h, idle_h, left_h, np.repeat(wanted_kwh[:, None], DRAWS, axis=1))


class DriverModel:
    def __init__(self, zone: ZoneInfo, risk: float, usual_need_kwh: float) -> None:
        self._zone, self._risk, self._usual_need_kwh = zone, risk, usual_need_kwh
        self._log = FinishedStays.none()
        self._newer: list[FinishedStays] = []
        self._newer_count = 0
        self._learned_at = -inf
        self._analogs: Analogs | None = None
        self.chance = 0.0
        self.trusts_firm_departures = True

    @property
    def log(self) -> FinishedStays:
        """The stays that are remembered, in order of departure."""
        if not self._newer:
            return self._log
        log = FinishedStays.join([self._log, *self._newer]).distinct()
        first = np.searchsorted(log.departure, log.departure[-1] - MEMORY_S)
        return log.take(slice(max(int(first), len(log) - MEMORY_STAYS), None))

    def add(self, stays: FinishedStays) -> None:
        if len(stays):
            self._newer.append(stays)
            self._newer_count += len(stays)

    def learn(self, now: float) -> None:
        """Take in the stays that were added, once they are many or have waited."""
        waited = abs(now - self._learned_at) >= _LEARN_EVERY_S
        if not self._newer or not (waited or self._newer_count > len(self._log) / 10):
            return
        self._log = log = self.log
        self._newer, self._newer_count, self._learned_at, self._analogs = [], 0, now, None
        self.chance = allowed_chance(log, self._risk)
        firm = log.take(log.firm & (log.departure > now - 28 * DAY_S))
        early_kwh = firm.rate_kw * np.maximum(firm.stated_departure - firm.departure, 0) / HOUR_S
        exposed_kwh = np.minimum(early_kwh, firm.need_kwh).sum()
        borne_kwh = self._risk * firm.need_kwh.sum() + _BAD_LUCK_KWH
        self.trusts_firm_departures = bool(exposed_kwh <= borne_kwh)

    def estimate(self, stays: OpenStays, now: Floats | float) -> Estimates:
        guess = Estimates.cautious(stays, self._usual_need_kwh)
        firm_h = np.where(stays.firm, (stays.stated_departure - now) / HOUR_S, np.nan)
        sure = stays.firm & self.trusts_firm_departures
        guess.left_h[sure] = np.maximum(firm_h[sure, None], 0)
        if not len(self._log) or not len(stays):
            return guess
        outcomes = self._outcomes(stays)
        left_h = outcomes.stay_h - ((now - stays.arrival) / HOUR_S)[:, None]
        left_h[sure] = firm_h[sure, None]
        wanted_kwh = outcomes.need_kwh - stays.delivered_kwh[:, None]
        known = ~np.isnan(stays.wanted_kwh)
        wanted_kwh[known] = stays.wanted_kwh[known, None]
        weight = outcomes.weight * ((left_h > 0) & ((wanted_kwh > 0) | known[:, None]))
        total = weight.sum(axis=1)

        charging_h = wanted_kwh / np.maximum(stays.rate_kw, 1e-3)[:, None]
        allowed = self.chance * (total + _CAUTION) - _CAUTION
        slack_h, idle_h = _quantiles(
            left_h - charging_h, weight, allowed, _IDLE_CHANCE_SHARE * self.chance * total
        )
        slack_h = np.where(allowed > 0, slack_h, guess.slack_h)
        idle_h = np.where((weight > 0).sum(axis=1) >= _IDLE_ANALOGS, idle_h, np.minimum(idle_h, 0))
        mean_charging_h = (weight * charging_h).sum(axis=1) / np.maximum(total, 1e-9)
        paced_h = slack_h - np.maximum(mean_charging_h, 0) * (1 / PACE - 1)
        idle_h = np.where(allowed > 0, np.minimum(np.maximum(idle_h, 0), paced_h), guess.idle_h)

        rows, draws = np.arange(len(stays))[:, None], _draws(weight, stays.arrival)
        found = total[:, None] > 0
        return Estimates(
            slack_h,
            idle_h,
            np.where(found, left_h[rows, draws], guess.left_h),
            np.where(found, wanted_kwh[rows, draws], guess.wanted_kwh),
        )

    def lack_kwh(self, stays: OpenStays, now: float, withheld_kwh: Floats) -> Floats:
        """What vehicles that left still drawing would have taken, of what was withheld from them.

        Analogs of a like length that needed more of it than these got show how much more.
        """
        guess_kwh = np.minimum(withheld_kwh, self._usual_need_kwh)
        if not len(self._log):
            return guess_kwh
        outcomes = self._outcomes(stays)
        longer = np.maximum(now - stays.arrival, 60)[:, None] / HOUR_S / outcomes.stay_h
        more_kwh = outcomes.need_kwh * longer - stays.delivered_kwh[:, None]
        weight = outcomes.weight * (more_kwh > 0) * np.exp(-0.5 * np.log(longer) ** 2)
        lacked_kwh = (weight * np.minimum(more_kwh, withheld_kwh[:, None])).sum(axis=1)
        return np.asarray((lacked_kwh + _CAUTION * guess_kwh) / (weight.sum(axis=1) + _CAUTION))

    def _outcomes(self, stays: OpenStays) -> Outcomes:
        self._analogs = self._analogs or Analogs(self._log, self._zone)
        return self._analogs.outcomes(stays)


def _quantiles(values: Floats, weight: Floats, *below: Floats) -> list[Floats]:
    """In each row, the least value with more than a given weight at or under it."""
    rows, order = np.arange(len(values)), values.argsort(axis=1)
    reached = np.take_along_axis(weight, order, axis=1).cumsum(axis=1)
    return [values[rows, order[rows, (reached > w[:, None]).argmax(axis=1)]] for w in below]


def _draws(weight: Floats, arrival: Floats) -> np.ndarray:
    """Evenly spaced picks, from a start that differs between stays and holds for each."""
    start = np.sin(arrival) * 1e4
    shares = (start[:, None] + np.arange(DRAWS) * 3 / DRAWS) % 1
    reached = weight.cumsum(axis=1)
    marks = shares * reached[:, -1:]
    return np.stack([(reached > mark[:, None]).argmax(axis=1) for mark in marks.T], axis=1)
