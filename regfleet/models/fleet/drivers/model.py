"""The chance constraint on the driver: how long each vehicle can still be held back.

A stay's slack is the time that it has left, less the time that its remaining need takes at full
power. Holding back a kWh costs the driver that kWh exactly when the slack is used up, so a vehicle
waits only while the chance of that is small. The chance is counted over its analogs, among those
that had neither left nor filled up by this point.
"""

from dataclasses import dataclass
from math import exp, inf, isnan, log, nan, sin
from typing import Self
from zoneinfo import ZoneInfo

import numpy as np

from regfleet.models.arrays import DAY_S, HOUR_S, Columns, Floats, Ints
from regfleet.models.compiled import Floats2, Floats3, Ints2, clip, given, helper, kernel
from regfleet.models.fleet.drivers.analogs import (
    FLEET_ANALOGS,
    FLEET_WEIGHT,
    OWN_ANALOGS,
    Analog,
    Analogs,
    Trust,
    outcomes,
)
from regfleet.models.fleet.drivers.risk import allowed_chance, penalty
from regfleet.models.fleet.drivers.stays import FinishedStays, OpenStay, OpenStays
from regfleet.models.fleet.drivers.timing import (
    IDLE,
    KWH,
    LEGS,
    OPENS,
    SLACK,
    STEP_S,
    Outlook,
    Terms,
    schedule,
    workspace,
)
from regfleet.models.fleet.envelope import PACE
from regfleet.models.records import Rows, row_of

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
_STEADY_CHANCE_SHARE = 0.5  # the same for charging more slowly, which lowers a peak
_SURE_STAKES = 1000.0  # the penalty where no risk is to be taken
_IDLE_ANALOGS = 0.75 * FLEET_ANALOGS  # fewer cannot show that a chance is as small as that
# Early departures beyond the risk that may put this much at stake before firm times are doubted.
# Less learns sooner, and lets a morning's first few leavers send the whole fleet to full power.
_BAD_LUCK_KWH = 40.0
# A stay under this share of an analog's length was cut short, and says nothing of a smaller need.
_LIKE_LENGTH = 0.2
_GUESSED_STAY_H = 8.0  # for plans, where no analog is left
_ANALOGS = FLEET_ANALOGS + OWN_ANALOGS


@dataclass(eq=False)
class Estimates(Columns):
    """Hours and energy count from the time of the estimate."""

    slack_h: Floats  # how long it may go without charging; at most 0, it charges flat out
    idle_h: Floats  # how long before it should charge at PACE; below 0 it is behind
    left_h: Floats  # [stay, draw]: until it leaves
    wanted_kwh: Floats  # [stay, draw]
    legs: Floats  # [stay, leg, term]: see `timing`. Those that it does not have never open
    steady_kw: Floats  # if it is `levelled`, the constant power that is likely enough

    @classmethod
    def cautious(cls, stays: OpenStays, need_kwh: float) -> Self:
        wanted_kwh = np.where(np.isnan(stays.wanted_kwh), need_kwh, stays.wanted_kwh)
        slack_h, idle_h = np.full((2, len(stays)), -1.0)
        left_h = np.full((len(stays), DRAWS), _GUESSED_STAY_H)
        wanted_kwh = np.repeat(wanted_kwh[:, None], DRAWS, axis=1)
        legs = np.full((len(stays), LEGS if (stays.tariff >= 0).any() else 0, 5), inf)
        return cls(slack_h, idle_h, left_h, wanted_kwh, legs, np.full(len(stays), inf))

    @property
    def first_leg(self) -> Floats:
        """[stay, term]. One that is not timed has a single leg, with no bounds."""
        whole = np.column_stack(
            [0 * self.idle_h, inf + self.idle_h, self.idle_h, self.slack_h, inf + self.idle_h]
        )
        if not self.legs.size:
            return whole
        return np.where(np.isfinite(self.legs[:, 0, :1]), self.legs[:, 0], whole)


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
        self.outlook = Outlook.none()
        self._penalty_stakes = inf  # what an undelivered kWh costs, in what timing can be worth

    @property
    def log(self) -> FinishedStays:
        """The stays that are remembered, in order of departure."""
        if not self._newer:
            return self._log
        newer = FinishedStays.join(self._newer)
        # One that ended before any of them began is no other record of theirs, and stays in front.
        old = int(self._log.departure.searchsorted(np.fmin(newer.arrival, newer.departure).min()))
        recent = FinishedStays.join([self._log.take(slice(old, None)), newer]).distinct()
        log = FinishedStays.join([self._log.take(slice(old)), recent])
        first = np.searchsorted(log.departure, log.departure[-1] - MEMORY_S)
        return log.take(slice(max(int(first), len(log) - MEMORY_STAYS), None))

    def add(self, stays: FinishedStays) -> None:
        if len(stays):
            self._newer.append(stays)
            self._newer_count += len(stays)

    def learn(self, now: float) -> None:
        """Take in the stays that were added, once they are many or have waited."""
        waited = now - self._learned_at >= _LEARN_EVERY_S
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
        self.chance, self._penalty_stakes = (
            allowed_chance(log, self._risk),
            penalty(log, self._risk),
        )
        firm = log.take(log.firm & (log.departure > now - 28 * DAY_S))
        early_kwh = firm.rate_kw * np.maximum(firm.stated_departure - firm.departure, 0) / HOUR_S
        exposed_kwh = np.minimum(early_kwh, firm.need_kwh).sum()
        borne_kwh = self._risk * firm.need_kwh.sum() + _BAD_LUCK_KWH
        self.trusts_firm_departures = bool(exposed_kwh <= borne_kwh)

    def estimate(self, stays: OpenStays, now: Floats | float) -> Estimates:
        found, now = (
            Estimates.cautious(stays, self._usual_need_kwh),
            np.full(len(stays), now, float),
        )
        sure = stays.firm & self.trusts_firm_departures
        told_h = np.where(sure, (stays.stated_departure - now) / HOUR_S, np.nan)
        found.left_h[sure] = np.maximum(told_h[sure, None], 0)
        if len(stays) and (analogs := self._located(stays)):
            elapsed_h = (now - stays.arrival) / HOUR_S
            _estimate(
                stays.rows, *analogs, elapsed_h, told_h, self.chance, found.slack_h, found.idle_h,
                found.left_h, found.wanted_kwh, found.steady_kw, now, *self._timing(), found.legs,
            )  # fmt: skip
        if (known := sure & (stays.tariff >= 0) & ~np.isnan(stays.wanted_kwh)).any():
            rows = np.flatnonzero(known)
            _time_known(stays.rows, rows, told_h, now, *self._timing(), found.legs)
        if found.legs.size:
            found.slack_h, found.idle_h = found.first_leg[:, [SLACK, IDLE]].T
        return found

    def _timing(self) -> tuple[Rows[Terms], Floats, Floats, Floats]:
        outlook, terms = self.outlook, Terms()
        terms.origin, terms.margin_h = outlook.origin, outlook.margin_s / HOUR_S
        terms.penalty_per_kwh = min(self._penalty_stakes, _SURE_STAKES) * outlook.stake_per_kwh
        terms.sure_per_kwh = _SURE_STAKES * outlook.stake_per_kwh
        return row_of(terms), outlook.per_kwh, outlook.pay_per_kwh, outlook.surplus_kw

    def lack_kwh(self, stays: OpenStays, now: float, withheld_kwh: Floats) -> Floats:
        """What vehicles that left still drawing would have taken, of what was withheld."""
        lack_kwh = np.minimum(np.maximum(self._usual_need_kwh, withheld_kwh / 2), withheld_kwh)
        if analogs := self._located(stays):
            _weigh_lack(stays.rows, *analogs, now, withheld_kwh, lack_kwh)
        return np.asarray(lack_kwh)

    def usual_rate_kw(self, drivers: Floats) -> Floats:
        """At which each one's vehicle charges, where that is remembered."""
        analogs = self._indexed()
        return analogs.usual_rate_kw(drivers) if analogs else np.full(len(drivers), nan)

    def _indexed(self) -> Analogs | None:
        """A driver who asked for a charge at once would ask again, so that stay is no analog."""
        if not self._analogs and not self._log.hurried.all():
            self._analogs = Analogs(self._log, np.flatnonzero(~self._log.hurried), self._zone)
        return self._analogs

    def _located(
        self, stays: OpenStays
    ) -> tuple[Rows[Analog], Rows[Analog], Ints2, Rows[Trust]] | None:
        if not (analogs := self._indexed()):
            return None
        return analogs.locate(stays).rows, analogs.past.rows, analogs.nearest, analogs.trust


@kernel
def _estimate(
    stays: Rows[OpenStay],
    located: Rows[Analog],
    past: Rows[Analog],
    nearest: Ints2,
    trust_row: Rows[Trust],
    elapsed_h: Floats,
    told_h: Floats,
    chance: float,
    slack_h: Floats,
    idle_h: Floats,
    left_h: Floats2,
    wanted_kwh: Floats2,
    steady_kw: Floats,
    now: Floats,
    terms_row: Rows[Terms],
    per_kwh: Floats3,
    pay_per_kwh: Floats,
    surplus_kw: Floats2,
    legs: Floats3,
) -> None:
    """It fills the `Estimates`, which stay as they are where no analog is left."""
    trust, terms, room = trust_row[0], terms_row[0], workspace()
    found, heap = np.empty((_ANALOGS, 3)), np.empty((_ANALOGS, 2))
    for row in range(len(stays)):
        stay, count, total, charging_h = stays[row], 0, 0.0, 0.0
        h_per_kwh = 1 / max(stay.rate_kw, 1e-3)
        # What each analog says is still to come, unless it would be over by now.
        for place in range(outcomes(located[row], past, nearest, trust, stay.tariff >= 0, found)):
            weight, hours = found[place, 0], given(told_h[row], found[place, 1] - elapsed_h[row])
            kwh = given(stay.wanted_kwh, found[place, 2] - stay.delivered_kwh)
            if hours > 0 and (kwh > 0 or not isnan(stay.wanted_kwh)):
                total, charging_h = total + weight, charging_h + weight * kwh * h_per_kwh
                found[count, 0], found[count, 1], found[count, 2] = total, hours, kwh
                heap[count, 0], heap[count, 1] = hours - kwh * h_per_kwh, weight
                count += 1
        if not count:
            continue
        # Evenly spaced picks, from a start that differs between stays and holds for each.
        start = sin(stay.arrival) * 1e4
        for draw in range(DRAWS):
            place = _first_over(found, count, (start + draw * 3 / DRAWS) % 1 * total)
            left_h[row, draw], wanted_kwh[row, draw] = found[place, 1], found[place, 2]
        if chance * (total + _CAUTION) <= _CAUTION:  # they are too few to allow any wait
            continue
        if stay.tariff < 0:
            slack_h[row], cheap_h = _waits_h(stay, elapsed_h[row], heap, count, total, chance)
            paced_h = slack_h[row] - max(charging_h / total, 0.0) * (1 / PACE - 1)
            idle_h[row] = min(max(cheap_h, 0.0) * (count >= _IDLE_ANALOGS), paced_h)
        elif isnan(told_h[row] + stay.wanted_kwh):
            # A stated need is due by the stated departure, whatever the analogs say.
            due_h = (stay.stated_departure - now[row]) / HOUR_S - terms.margin_h
            if due_h > 0 and not isnan(stay.stated_kwh):
                for place in range(count):
                    found[place, 1] = min(found[place, 1], due_h)
            prices = per_kwh, pay_per_kwh, surplus_kw
            penalty_per_kwh = terms.penalty_per_kwh
            ends = found[:count]
            schedule(
                stay, ends, _CAUTION, penalty_per_kwh, now[row], terms, prices, room, legs[row]
            )
            if legs[row, 0, OPENS] <= 0:
                hours = min(max(charging_h / total, 0.0), legs[row, 0, KWH] * h_per_kwh)
                legs[row, 0, IDLE] = min(legs[row, 0, IDLE], legs[row, 0, SLACK] - hours)
        if stay.levelled:
            steady_kw[row] = _steady_kw(found, heap, count, chance)


@kernel
def _time_known(
    stays: Rows[OpenStay],
    rows: Ints,
    told_h: Floats,
    now: Floats,
    terms_row: Rows[Terms],
    per_kwh: Floats3,
    pay_per_kwh: Floats,
    surplus_kw: Floats2,
    legs: Floats3,
) -> None:
    """A stay whose departure and need are known is its own only analog."""
    terms, room, end = terms_row[0], workspace(), np.ones((1, 3))
    for row in rows:
        # A part of a step would read as a chance of leaving. So it stays for all of its last one,
        # and wants what it would take in the rest.
        due_h = told_h[row] - terms.margin_h
        rest_h = -(now[row] + due_h * HOUR_S) % STEP_S / HOUR_S
        end[0, 1], end[0, 2] = due_h + rest_h, stays[row].wanted_kwh + rest_h * stays[row].rate_kw
        prices = per_kwh, pay_per_kwh, surplus_kw
        schedule(stays[row], end, 0.0, terms.sure_per_kwh, now[row], terms, prices, room, legs[row])


@helper
def _steady_kw(found: Floats2, heap: Floats2, count: int, chance: float) -> float:
    """That of the analog with which too many would have needed more."""
    before = 0.0
    for place in range(count):
        heap[place, 0] = -found[place, 2] / max(found[place, 1], 1e-3)
        heap[place, 1], before = found[place, 0] - before, found[place, 0]
    for place in range(count // 2 - 1, -1, -1):
        _sift(heap, place, count)
    short = heap[0, 1]
    while count > 1 and short < _STEADY_CHANCE_SHARE * chance * before:
        count -= 1
        heap[0, 0], heap[0, 1] = heap[count, 0], heap[count, 1]
        _sift(heap, 0, count)
        short += heap[0, 1]
    return float(-heap[0, 0])


@helper
def _waits_h(
    stay: OpenStay, elapsed_h: float, heap: Floats2, count: int, total: float, chance: float
) -> tuple[float, float]:
    """The longest wait for regulation's sake, and for cheaper energy alone.

    Each is the slack of the analog with which too many would have left short. Those are among the
    first few, so the analogs' slacks and weights are taken from a heap, and not sorted.
    """
    for place in range(count // 2 - 1, -1, -1):
        _sift(heap, place, count)
    short, slack_h, cheap_h = 0.0, nan, nan
    while count and (isnan(slack_h) or isnan(cheap_h)):
        hours, short, count = heap[0, 0], short + heap[0, 1], count - 1
        behind_kwh = stay.rate_kw * (elapsed_h + hours) - stay.delivered_kwh
        at_stake_kwh = clip(behind_kwh, 0.0, max(given(stay.wanted_kwh, inf), 0.0))
        if short > chance / (1 + at_stake_kwh / _HALVING_KWH) * (total + _CAUTION) - _CAUTION:
            slack_h = given(slack_h, hours)
        if short > _IDLE_CHANCE_SHARE * chance * total:
            cheap_h = given(cheap_h, hours)
        heap[0, 0], heap[0, 1] = heap[count, 0], heap[count, 1]
        _sift(heap, 0, count)
    return slack_h, cheap_h


@helper
def _sift(heap: Floats2, place: int, count: int) -> None:
    key, weight = heap[place, 0], heap[place, 1]
    while 2 * place + 1 < count:
        child = 2 * place + 1
        child += child + 1 < count and heap[child + 1, 0] < heap[child, 0]
        if heap[child, 0] >= key:
            break
        heap[place, 0], heap[place, 1] = heap[child, 0], heap[child, 1]
        place = child
    heap[place, 0], heap[place, 1] = key, weight


@helper
def _first_over(found: Floats2, count: int, mark: float) -> int:
    first, last = 0, count - 1
    while first < last:
        middle = (first + last) // 2
        first, last = (first, middle) if found[middle, 0] > mark else (middle + 1, last)
    return first


@kernel
def _weigh_lack(
    stays: Rows[OpenStay],
    located: Rows[Analog],
    past: Rows[Analog],
    nearest: Ints2,
    trust_row: Rows[Trust],
    now: float,
    withheld_kwh: Floats,
    lack_kwh: Floats,
) -> None:
    """From a guess. Analogs of a like length that needed more than these got show how much more.

    A somewhat shorter stay is taken to need less in proportion, as top-ups do.
    """
    trust = trust_row[0]
    found = np.empty((_ANALOGS, 3))
    for row in range(len(stays)):
        stay, total, lacked_kwh = stays[row], _CAUTION, _CAUTION * lack_kwh[row]
        for place in range(outcomes(located[row], past, nearest, trust, False, found)):
            longer = max(now - stay.arrival, 60.0) / HOUR_S / found[place, 1]
            need_kwh = found[place, 2] * (1.0 if longer < _LIKE_LENGTH else longer)
            if need_kwh > stay.delivered_kwh:
                weight = found[place, 0] * exp(-0.5 * log(longer) ** 2)
                total += weight
                lacked_kwh += weight * min(need_kwh - stay.delivered_kwh, withheld_kwh[row])
        lack_kwh[row] = lacked_kwh / total
