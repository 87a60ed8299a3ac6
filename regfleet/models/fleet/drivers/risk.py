"""From the share of energy that may go undelivered, to the chance that one stay may run."""

from math import inf, sqrt

import numpy as np

from regfleet.models.arrays import DAY_S
from regfleet.models.fleet.drivers.stays import FinishedStays

# The chance allowed for the first kWh held back, for each unit of undelivered share. It only sets
# where the feedback starts: higher earns more at first, and may have to be paid back.
_CHANCE_PER_SHARE = 13.0
_MOST_CHANCE = 0.5
_LUMP_KWH = 14.0  # what a short stay lacks, weighted by its lack: larger leaves more margin
_DEVIATIONS = 2.0  # of a week's share, kept under the risk: more is surer, and earns less
_TIMED_DEVIATIONS = 1.3  # on a tariff, where the feedback has more hold on the outcome
_LEAST_AIM = 0.2  # of the risk; a fleet too small for even that would never be controlled
_MEMORY_S, _MEMORY_STAYS = 14 * DAY_S, 2000  # whichever holds more; longer repays a bad week later
# The budget of this many stays, or of this part of a day's, halves or doubles the chance.
# Less corrects sooner, and takes more of luck for a lesson.
_DOUBLING_STAYS, _DOUBLING_DAYS = 400.0, 2 / 3
_LEAST_DOUBLINGS, _MOST_DOUBLINGS, _MOST_TIMED_DOUBLINGS = -6.0, 1.0, 1.5
# The penalty at which the feedback starts, times the share aimed at. Lower saves more at first.
_PENALTY_SHARE = 0.09
_LEAST_PENALTY = 1.0


def allowed_chance(log: FinishedStays, risk: float) -> float:
    """The chance of leaving unfinished at which a vehicle is no longer held back."""
    return min(
        _CHANCE_PER_SHARE * _corrected_aim(log, risk, _DEVIATIONS, _MOST_DOUBLINGS), _MOST_CHANCE
    )


def penalty(log: FinishedStays, risk: float) -> float:
    """What an undelivered kWh is taken to cost on a tariff, in what good timing is worth."""
    aim = _corrected_aim(log, risk, _TIMED_DEVIATIONS, _MOST_TIMED_DOUBLINGS)
    return max(_PENALTY_SHARE / aim, _LEAST_PENALTY) if aim else inf


def _corrected_aim(
    log: FinishedStays, risk: float, deviations: float, most_doublings: float
) -> float:
    """Raised while less has gone undelivered than was aimed at, and lowered while more has."""
    if not len(log) or not risk:
        return 0.0
    newest = log.departure[-1]
    week = log.departure > newest - 7 * DAY_S
    aim = _aim(risk, deviations, float(log.need_kwh[week].sum()))

    first = min(np.searchsorted(log.departure, newest - _MEMORY_S), len(log) - _MEMORY_STAYS)
    ours = log.take(slice(max(int(first), 0), None))
    ours = ours.take(ours.controlled)
    credit_kwh = aim * ours.need_kwh.sum() - ours.lack_kwh.sum()
    stays = max(_DOUBLING_STAYS, _DOUBLING_DAYS * week.sum() / 7)
    doubling_kwh = stays * risk * max(float(log.need_kwh[week].mean()), 1e-3)
    return aim * 2 ** float(np.clip(credit_kwh / doubling_kwh, _LEAST_DOUBLINGS, most_doublings))


def _aim(risk: float, deviations: float, week_kwh: float) -> float:
    """The mean share whose ups and downs over a week still keep under the risk."""
    spread = deviations * sqrt(_LUMP_KWH / max(week_kwh, 1e-3))
    return max(((sqrt(spread**2 + 4 * risk) - spread) / 2) ** 2, _LEAST_AIM * risk)
