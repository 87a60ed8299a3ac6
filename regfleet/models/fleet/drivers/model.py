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

from regfleet.models.arrays import DAY_S, HOUR_S, Bools, Columns, Floats, Ints
from regfleet.models.fleet.drivers.analogs import FLEET_ANALOGS, FLEET_WEIGHT, Analogs, Outcomes
from regfleet.models.fleet.drivers.risk import allowed_chance
from regfleet.models.fleet.drivers.stays import FinishedStays, OpenStays
from regfleet.models.fleet.envelope import PACE

MEMORY_STAYS = 300_000
MEMORY_S = 120 * DAY_S
DRAWS = 8  # of each stay's outcome, for plans; more steady a bid, and slow it

_LEARN_EVERY_S = 2 * HOUR_S  # sooner corrects the chance earlier, and sorts the log more often
_UNINDEXED_SHARE = 0.01  # of the log: less uses a driver's last stay sooner, and takes more time
# Imagined analogs that all left short. With few real ones they outweigh the allowed chance, so
# the vehicle charges at once. More stays cautious for longer.
_CAUTION = 1.5 * FLEET_WEIGHT / FLEET_ANALOGS
# With this much at stake, a stay may run half the chance. Less spreads the shortfall more thinly
# over more drivers, for a little less capacity.
_HALVING_KWH = 10.0
# A wait that sells nothing earns only the fall in price, so it may run this share of the chance.
# More moves more energy to cheap hours, and leaves less of the risk for regulation.
_IDLE_CHANCE_SHARE = 0.02
_IDLE_ANALOGS = 0.75 * FLEET_ANALOGS  # fewer cannot show that a chance is as small as that
# Early departures beyond the risk that may put this much at stake before firm times are doubted.
# Less learns sooner, and lets a morning's first few leavers send the whole fleet to full power.
_BAD_LUCK_KWH = 40.0
# A stay under this share of an analog's length was cut short, and says nothing of a smaller need.
_LIKE_LENGTH = 0.2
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
        self._newer_count = self._unindexed = 0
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
        self._unindexed += self._newer_count
        self._newer, self._newer_count, self._learned_at = [], 0, now
        if self._unindexed > _UNINDEXED_SHARE * len(log):
            self._analogs, self._unindexed = None, 0
        self._weigh_risk(now)

    def set_risk(self, risk: float) -> None:
        self._risk = risk
        if len(self._log):
            self._weigh_risk(self._learned_at)

    def _weigh_risk(self, now: float) -> None:
        log = self._log
        self.chance = allowed_chance(log, self._risk)
        firm = log.take(log.firm & (log.departure > now - 28 * DAY_S))
        early_kwh = firm.rate_kw * np.maximum(firm.stated_departure - firm.departure, 0) / HOUR_S
        exposed_kwh = np.minimum(early_kwh, firm.need_kwh).sum()
        borne_kwh = self._risk * firm.need_kwh.sum() + _BAD_LUCK_KWH
        self.trusts_firm_departures = bool(exposed_kwh <= borne_kwh)

    def estimate(self, stays: OpenStays, now: Floats | float) -> Estimates:
        guess = Estimates.cautious(stays, self._usual_need_kwh)
        sure = stays.firm & self.trusts_firm_departures
        told_h = ((stays.stated_departure - now) / HOUR_S)[sure, None]
        guess.left_h[sure] = np.maximum(told_h, 0)
        if not len(self._log) or not len(stays):
            return guess

        # What each analog says is still to come. One that would be over by now has no weight.
        outcomes, elapsed_h = self._outcomes(stays), (now - stays.arrival) / HOUR_S
        left_h = outcomes.stay_h - elapsed_h[:, None]
        left_h[sure] = told_h
        wanted_kwh = outcomes.need_kwh - stays.delivered_kwh[:, None]
        known = ~np.isnan(stays.wanted_kwh)
        wanted_kwh[known] = stays.wanted_kwh[known, None]
        weight = outcomes.weight * ((left_h > 0) & ((wanted_kwh > 0) | known[:, None]))
        total = weight.sum(axis=1)

        charging_h = wanted_kwh / np.maximum(stays.rate_kw, 1e-3)[:, None]
        slack_h, idle_h = self._waits_h(stays, elapsed_h, left_h - charging_h, weight)
        mean_charging_h = (weight * charging_h).sum(axis=1) / np.maximum(total, 1e-9)
        idle_h = np.minimum(idle_h, slack_h - np.maximum(mean_charging_h, 0) * (1 / PACE - 1))
        rows, draws = np.arange(len(stays))[:, None], _draws(weight, stays.arrival)
        return Estimates(
            np.where(np.isnan(slack_h), guess.slack_h, slack_h),
            np.where(np.isnan(slack_h), guess.idle_h, idle_h),
            np.where(total[:, None] > 0, left_h[rows, draws], guess.left_h),
            np.where(total[:, None] > 0, wanted_kwh[rows, draws], guess.wanted_kwh),
        )

    def _waits_h(
        self, stays: OpenStays, elapsed_h: Floats, slacks_h: Floats, weight: Floats
    ) -> tuple[Floats, Floats]:
        """The longest wait for regulation's sake, and for cheaper energy alone.

        Each is the slack of the analog with which too many would have left short. The first is
        NaN where there are too few analogs to allow any.
        """
        order = slacks_h.argsort(axis=1)
        slacks_h = np.take_along_axis(slacks_h, order, axis=1)
        short = np.take_along_axis(weight, order, axis=1).cumsum(axis=1)
        total = short[:, -1:]
        behind_kwh = stays.rate_kw[:, None] * (elapsed_h[:, None] + slacks_h)
        at_stake_kwh = np.fmin(behind_kwh - stays.delivered_kwh[:, None], stays.wanted_kwh[:, None])
        chance = self.chance / (1 + np.maximum(at_stake_kwh, 0) / _HALVING_KWH)
        allowed = chance * (total + _CAUTION) - _CAUTION

        def first(too_many: Bools) -> Floats:
            return np.asarray(
                slacks_h[np.arange(len(stays)), (too_many & (short > 0)).argmax(axis=1)]
            )

        enough = self.chance * (total[:, 0] + _CAUTION) > _CAUTION
        idle_h = np.maximum(first(short > _IDLE_CHANCE_SHARE * self.chance * total), 0)
        idle_h *= (weight > 0).sum(axis=1) >= _IDLE_ANALOGS
        return np.where(enough, first(short > allowed), np.nan), idle_h

    def lack_kwh(self, stays: OpenStays, now: float, withheld_kwh: Floats) -> Floats:
        """What vehicles that left still drawing would have taken, of what was withheld from them.

        Analogs of a like length that needed more of it than these got show how much more. A
        somewhat shorter stay is taken to need less in proportion, as top-ups do.
        """
        guess_kwh: Floats = np.clip(self._usual_need_kwh, withheld_kwh / 2, withheld_kwh)
        if not len(self._log):
            return guess_kwh
        outcomes = self._outcomes(stays)
        longer = np.maximum(now - stays.arrival, 60)[:, None] / HOUR_S / outcomes.stay_h
        need_kwh = outcomes.need_kwh * np.where(longer < _LIKE_LENGTH, 1, longer)
        more_kwh = need_kwh - stays.delivered_kwh[:, None]
        weight = outcomes.weight * (more_kwh > 0) * np.exp(-0.5 * np.log(longer) ** 2)
        lacked_kwh = (weight * np.minimum(more_kwh, withheld_kwh[:, None])).sum(axis=1)
        return np.asarray((lacked_kwh + _CAUTION * guess_kwh) / (weight.sum(axis=1) + _CAUTION))

    def _outcomes(self, stays: OpenStays) -> Outcomes:
        self._analogs = self._analogs or Analogs(self._log, self._zone)
        return self._analogs.outcomes(stays)


def _draws(weight: Floats, arrival: Floats) -> Ints:
    """Evenly spaced picks, from a start that differs between stays and holds for each."""
    start = np.sin(arrival) * 1e4
    shares = (start[:, None] + np.arange(DRAWS) * 3 / DRAWS) % 1
    reached = weight.cumsum(axis=1)
    marks = shares * reached[:, -1:]
    picks = [(reached > mark[:, None]).argmax(axis=1) for mark in marks.T]
    return np.array(picks, dtype=np.int64).T
