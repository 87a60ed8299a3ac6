"""When a vehicle on a tariff should charge.

In each half-hour it waits, keeps PACE and so regulates, or charges flat out. A kWh that is planned
for some time counts only with the chance that the vehicle is still there and still wants it, and is
then worth its value to the driver, less its price. Dynamic programming finds the best schedule.
That is handed on as legs: spans of about one price, each with its energy.
"""

from dataclasses import dataclass
from math import ceil, inf

import numpy as np

from regfleet.models.arrays import HOUR_S, Bools, Floats, Ints
from regfleet.models.compiled import Floats2, Floats3, clip, helper
from regfleet.models.fleet.drivers.stays import OpenStay
from regfleet.models.fleet.envelope import PACE

STEP_S = 1800.0
STEPS = 49  # that a vehicle looks ahead
UNITS = 64  # of energy, each a step at PACE. A larger need is planned as it comes into view
LEGS = 3  # the last takes all that is left
# A leg's hours count from the time of the estimate. `IDLE` and `SLACK` are as in `Estimates`.
OPENS, CLOSES, IDLE, SLACK, KWH = range(5)
_STEP_H = STEP_S / HOUR_S
_AWAKE_SHARE = 0.05  # of its rate, which a begun charge draws while it waits, not to fall asleep
_SAME_PRICE = 0.04  # of the dearest: prices nearer than this belong to one leg
_SOONER = 1e-5  # of the dearest price for each step, which settles ties
# A delay may cost this many times the step's pay, and the day's mean pay, before the vehicle must
# charge. The signal seldom uses it all, and an error in a cheap block still lowers the score.
# More sells more, and pushes more energy into dear hours.
_DELAY_PAYS, _DELAY_USUAL_PAYS = 1.5, 3.0
_PRICE, _PACED_PRICE, _PAY = range(3)


@dataclass(frozen=True, eq=False)
class Outlook:
    """What energy will cost and regulation pay, for each step from `origin`."""

    origin: float
    per_kwh: Floats  # [tariff, import or export, step]; NaN for wholesale
    spot_per_kwh: Floats  # [step]
    pay_per_kwh: Floats  # [step]: for a kW of regulation held for an hour
    surplus_kw: Floats  # [site, hour of the UTC day]: solar that would be exported
    margin_s: float  # before a known departure
    levelled: tuple[int, ...] = ()  # the tariffs with a demand charge

    @classmethod
    def none(cls) -> "Outlook":
        return cls(0.0, np.empty((0, 2, 0)), np.empty(0), np.empty(0), np.empty((0, 24)), 0.0)

    def mean_over(self, by_step: Floats, edges: Floats) -> Floats:
        ts = self.origin + STEP_S * np.arange(len(by_step) + 1)
        totals = np.interp(edges, ts, np.append(0, by_step.cumsum()) * STEP_S)
        return np.asarray(np.diff(totals) / np.diff(edges))

    def bills(self, tariffs: Ints) -> Bools:
        """Whether each of these numbers is that of a tariff with a bill."""
        return np.isin(tariffs, np.flatnonzero(~np.isnan(self.per_kwh[:, 0, :1]).any(axis=1)))

    @property
    def stake_per_kwh(self) -> float:
        """What good timing can be worth."""
        day = self.per_kwh[self.bills(np.arange(len(self.per_kwh))), 0, :STEPS]
        if not day.size:
            return 0.0
        spread = day.mean(axis=1) - day.min(axis=1)
        return float(spread.mean() + self.pay_per_kwh[:STEPS].mean() + 0.01 * np.abs(day).mean())


class Terms:
    origin: float = 0.0
    margin_h: float = 0.0
    penalty_per_kwh: float = 0.0  # that goes undelivered, beyond its price
    sure_per_kwh: float = 0.0  # the same where the stay's end is known


@helper
def workspace() -> tuple[Floats2, Floats2, Floats2]:
    shape = STEPS + 2, UNITS + 4
    return np.zeros((3, STEPS)), np.zeros(shape), np.zeros(shape)


@helper
def schedule(
    stay: OpenStay,
    ends: Floats2,
    caution: float,
    penalty_per_kwh: float,
    now: float,
    terms: Terms,
    outlook: tuple[Floats3, Floats, Floats2],
    room: tuple[Floats2, Floats2, Floats2],
    legs: Floats2,
) -> None:
    """Fill its `legs`. `ends[analog]` are the running total of the weights, the hours left and
    the energy wanted. Imagined analogs that weigh `caution` leave evenly over the steps.
    """
    (per_kwh, pay_per_kwh, surplus_kw), (steps, wanted, worth) = outlook, room
    rate_kw, first = max(stay.rate_kw, 1e-3), max(int((now - terms.origin) // STEP_S), 0)
    for t in range(STEPS):
        at = min(first + t, per_kwh.shape[2] - 1)
        price, hour = per_kwh[stay.tariff, 0, at], int((now // STEP_S + t) * _STEP_H) % 24
        # Its site's surplus costs only what exporting it would earn.
        saving = max(price - per_kwh[stay.tariff, 1, at], 0.0)
        share = surplus_kw[stay.site, hour] / rate_kw if 0 <= stay.site < len(surplus_kw) else 0.0
        steps[_PRICE, t] = price - saving * min(share, 1.0)
        steps[_PACED_PRICE, t] = price - saving * min(share / PACE, 1.0)
        steps[_PAY, t] = 0.0 if stay.crowded else pay_per_kwh[at]
    unit_kwh, first_h = PACE * rate_kw * _STEP_H, _STEP_H - now % STEP_S / HOUR_S
    units = _chances(ends, caution, unit_kwh, first_h, wanted)
    least, most = steps[_PACED_PRICE].min(), steps[_PRICE].max()
    bounds, begun = (least, most, most + penalty_per_kwh), stay.delivered_kwh > 0
    _look_back(wanted, units, steps, bounds, begun, worth)
    _walk(wanted, units, steps, bounds, begun, worth, first_h, unit_kwh, legs)


@helper
def _chances(
    ends: Floats2, caution: float, unit_kwh: float, first_h: float, wanted: Floats2
) -> int:
    """`wanted[step, unit]` becomes the chance that the vehicle is there, and takes that unit.

    Returns how many units count.
    """
    count = len(ends)
    units, total, before = 1, ends[count - 1, 0], 0.0
    for place in range(count):
        units = max(units, ceil(min(ends[place, 2] / unit_kwh, UNITS)))
    for t in range(STEPS + 2):
        for k in range(units + 4):
            wanted[t, k] = 0.0
    for place in range(count):
        weight, before = (ends[place, 0] - before) / total, ends[place, 0]
        hours = max(ends[place, 1], 0.0)
        at = hours / first_h if hours < first_h else min(1 + (hours - first_h) / _STEP_H, STEPS)
        upto = clip(ends[place, 2] / unit_kwh, 0.0, units)
        t, k, later, more = int(at), int(upto), at % 1, upto % 1
        wanted[t, k] += weight * later * more
        wanted[t, max(k - 1, 0)] += weight * later * (1 - more) * (k > 0)
        wanted[max(t - 1, 0), k] += weight * (1 - later) * more * (t > 0)
        wanted[max(t - 1, 0), max(k - 1, 0)] += weight * (1 - later) * (1 - more) * (t * k > 0)
    for t in range(STEPS - 1, -1, -1):
        beyond = 0.0
        for k in range(units - 1, -1, -1):
            beyond += wanted[t, k]
            wanted[t, k] = beyond + wanted[t + 1, k]
    for t in range(STEPS - 1, -1, -1):
        imagined = caution / total * (1 - t / STEPS)
        for k in range(units):
            wanted[t, k] += imagined * wanted[0, k]
    return units


@helper
def _look_back(
    wanted: Floats2,
    units: int,
    steps: Floats2,
    bounds: tuple[float, float, float],
    begun: bool,
    worth: Floats2,
) -> None:
    """`worth[step, unit]` becomes the most that all that follows can bring, for each kWh a unit."""
    for t in range(STEPS - 1, 0, -1):
        flat_out, paced, idle = _gains(steps, t, bounds)
        worth[t, units] = worth[t, units + 1] = worth[t, units + 2] = 0.0
        for k in range(units):
            here = wanted[t, k]
            worth[t, k] = max(
                worth[t + 1, k] + here * idle * (begun or k > 0),
                worth[t + 1, k + 1] + here * paced,
                worth[t + 1, k + 2] + (here + wanted[t, k + 1]) * flat_out,
            )


@helper
def _walk(
    wanted: Floats2,
    units: int,
    steps: Floats2,
    bounds: tuple[float, float, float],
    begun: bool,
    worth: Floats2,
    first_h: float,
    unit_kwh: float,
    legs: Floats2,
) -> None:
    """Take the best choice at each step, and gather the charging into legs."""
    same_per_kwh = max(_SAME_PRICE * abs(bounds[1]), steps[_PAY].mean())
    done, at_h, leg, level, opens_h, before = 0.0, 0.0, -1, inf, 0.0, 0.0
    for t in range(STEPS):
        if done >= units or _at(wanted, t, done) <= 0:
            break
        hours, price = _STEP_H if t else first_h, steps[_PACED_PRICE, t]
        if abs(price - level) > same_per_kwh:
            level, opens_h = price, at_h
            if 0 <= leg < LEGS - 1 and legs[leg, CLOSES] == inf:
                legs[leg, CLOSES] = at_h
        flat_out, paced, idle = _gains(steps, t, bounds)
        part = hours / _STEP_H
        here, next_ = _at(wanted, t, done) * part, _at(wanted, t, done + part) * part
        waiting = _at(worth, t + 1, done) + here * idle * (begun or done > 0)
        pacing = _at(worth, t + 1, done + part) + here * paced
        racing = _at(worth, t + 1, done + 2 * part) + (here + next_) * flat_out
        taken = 0 if waiting > max(pacing, racing) else 1 if pacing > racing else 2
        if taken:
            if leg < 0 or legs[leg, CLOSES] < inf:
                leg, before = leg + 1, done
                legs[leg, OPENS], legs[leg, CLOSES] = opens_h, inf
                legs[leg, IDLE] = at_h
                legs[leg, SLACK] = _slack_h(wanted, steps, bounds, worth, t, done, first_h)
            done += taken * part
            legs[leg, KWH] = (done - before) * unit_kwh
        at_h += hours
    if leg >= 0:
        legs[leg, CLOSES] = legs[leg, KWH] = inf


@helper
def _slack_h(
    wanted: Floats2,
    steps: Floats2,
    bounds: tuple[float, float, float],
    worth: Floats2,
    first: int,
    done: float,
    first_h: float,
) -> float:
    """When holding it back any longer would cost more than the regulation that this allows."""
    before, usual_pay = 0.0, steps[_PAY].mean()
    for t in range(first, STEPS):
        here, at_h = _at(wanted, t, done), first_h + (t - 1) * _STEP_H if t else 0.0
        later = _at(worth, t + 1, done) - _at(worth, t + 1, done + 1)
        borne = _DELAY_PAYS * steps[_PAY, t] + _DELAY_USUAL_PAYS * usual_pay * (steps[_PAY, t] > 0)
        excess = _gains(steps, t, bounds)[0] - later / max(here, 1e-9) - borne
        if excess >= 0 and t == first:
            return at_h
        if excess >= 0:
            return float(at_h - (_STEP_H if t > 1 else first_h) * excess / (excess - before))
        before = excess
    return STEPS * _STEP_H


@helper
def _gains(
    steps: Floats2, t: int, bounds: tuple[float, float, float]
) -> tuple[float, float, float]:
    """For a kWh flat out and at PACE, and for a begun charge's wait."""
    (least, most, value), price, pay = bounds, steps[_PACED_PRICE, t], steps[_PAY, t]
    value -= _SOONER * t * abs(most)
    return (
        value - steps[_PRICE, t],
        value - price + pay,
        _AWAKE_SHARE / PACE * (least - price),
    )


@helper
def _at(table: Floats2, t: int, unit: float) -> float:
    k = int(unit)
    return float(table[t, k] + (unit - k) * (table[t, k + 1] - table[t, k]))
