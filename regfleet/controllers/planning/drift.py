"""How far runs of the signal push stored energy away from its expected path."""

from dataclasses import dataclass

import numpy as np

from regfleet.controllers.outlook import Outlook
from regfleet.models.arrays import HOUR_S, Floats
from regfleet.models.history import SLOT_S, Slots, sides

_BINS = np.array([0, 0.03, 0.1, 0.22, 0.45, 1])  # of probability, worst first
WEIGHTS = np.diff(_BINS)
_STRETCHES = 2


@dataclass(frozen=True, eq=False)
class Tail:
    """The furthest push toward one limit during one stretch of each block.

    There is a row for each of WEIGHTS, and a last one for the push exceeded with chance epsilon.
    """

    share: float  # of the block that has passed when the stretch ends
    hours: Floats  # [4, row, block]: kWh per kW of the last block's up and down, then this one's
    start_kwh: Floats  # [row, block]: the push that is already committed, in the first block only


def tails(
    outlook: Outlook, start_kwh: Floats, first: Slots, sign: int, epsilon: float
) -> list[Tail]:
    """Toward the upper limit for `sign` 1, the lower for -1. `first` spans the first block."""
    market, history = outlook.market, outlook.request.history
    runs, slots = first.mileage.shape
    lead = round(60 * (market.offer_close_minutes + market.solve_lead_minutes) / SLOT_S)
    later = history.paths(runs, lead + slots, outlook.rng).levels
    usual = np.array([side.mean() for side in sides(history.slots.levels)])
    per_kw = sign * np.array([-1 / outlook.discharge_efficiency, outlook.charge_efficiency])

    def pushes(levels: Floats) -> Floats:
        """[side, run, slot]"""
        means: Floats = np.stack([side.mean(axis=2) for side in sides(levels)])
        return np.asarray((means - usual[:, None, None]) * per_kw[:, None, None] * SLOT_S / HOUR_S)

    before = pushes(later[:, :lead]).sum(axis=2)
    within_later, within_first = (pushes(x).cumsum(axis=2) for x in (later[:, lead:], first.levels))
    committed_kwh = sign * (start_kwh - start_kwh.mean())
    likely_kw = max(float(outlook.most_up_kw[0] + outlook.most_down_kw[0]) / 3, 1e-6)
    found = []
    for stretch in np.array_split(np.arange(slots), min(_STRETCHES, slots)):
        peak = _at_peak(within_later[:, :, stretch])
        rows = _worst_first(np.concatenate([before, peak]), (before + peak).sum(axis=0), epsilon)
        hours = np.repeat(rows[:, :, None], len(outlook.hours), axis=2)
        peak = _at_peak(within_first[:, :, stretch])
        total_kwh = committed_kwh + likely_kw * peak.sum(axis=0)
        rows = _worst_first(np.vstack([committed_kwh, peak]), total_kwh, epsilon)
        fixed_kwh = np.zeros(hours.shape[1:])
        fixed_kwh[:, 0], hours[2:, :, 0] = rows[0], rows[1:]
        found.append(Tail(float(stretch[-1] + 1) / slots, hours, fixed_kwh))
    return found


def bin_means(ordered: Floats, edges: Floats) -> Floats:
    """The mean of `ordered` between each pair of shares of its length."""
    total = np.interp(
        edges * len(ordered), np.arange(len(ordered) + 1), np.append(0, ordered.cumsum())
    )
    return np.asarray(np.diff(total) / np.diff(edges) / len(ordered))


def _at_peak(within: Floats) -> Floats:
    slot = within.sum(axis=0).argmax(axis=1)
    return np.asarray(within[:, np.arange(len(slot)), slot])


def _worst_first(parts: Floats, total: Floats, epsilon: float) -> Floats:
    near_epsilon = np.array([0.7, 1.3]) * epsilon
    ordered = parts[:, np.argsort(-total)]
    return np.array([np.append(bin_means(p, _BINS), bin_means(p, near_epsilon)) for p in ordered])
