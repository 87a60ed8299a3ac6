"""How far runs of the signal push stored energy away from its expected path."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from regfleet.controllers.outlook import Outlook
from regfleet.models.arrays import HOUR_S, Floats, Ints
from regfleet.models.history import SLOT_S, Slots, sides

_BINS = np.array([0, 0.03, 0.1, 0.22, 0.45, 1])  # of probability, worst first
WEIGHTS = np.diff(_BINS)
_STRETCHES = 2


@dataclass(frozen=True, eq=False)
class Rows:
    """Stored energy against one limit, with the axes [stretch of a block, case, block].

    The cases are the pushes weighted by WEIGHTS, then the push that is exceeded with chance
    epsilon, and last no push at all.
    """

    factors: Floats  # [..., 6]: on the last block's up and down, this one's, and its two energies
    limit_kwh: Floats

    def inequalities(self, cases: Ints) -> tuple[csr_array, Floats]:
        """`matrix @ [up, down, energy at each edge] <= limit_kwh`, a row for each of `cases`."""
        factors, limit_kwh = self.factors[:, cases], self.limit_kwh[:, cases].ravel()
        blocks = factors.shape[2]
        columns = np.arange(blocks)[:, None] + [
            -1,
            blocks - 1,
            0,
            blocks,
            2 * blocks,
            2 * blocks + 1,
        ]
        columns = np.broadcast_to(columns, factors.shape)
        row = np.broadcast_to(
            np.arange(len(limit_kwh)).reshape(*factors.shape[:3], 1), factors.shape
        )
        used = factors != 0
        shape = (len(limit_kwh), 3 * blocks + 1)
        return csr_array((factors[used], (row[used], columns[used])), shape=shape), limit_kwh


def rows(outlook: Outlook, start_kwh: Floats, first: Slots, sign: int, epsilon: float) -> Rows:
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
    blocks = len(outlook.hours)
    pushed = np.append(np.ones(len(WEIGHTS) + 1), 0)
    stretches = np.array_split(np.arange(slots), min(_STRETCHES, slots))
    shape = (len(stretches), len(pushed), blocks)
    found = Rows(np.zeros((*shape, 6)), np.zeros(shape))
    for stretch, factors, limit_kwh in zip(stretches, found.factors, found.limit_kwh, strict=True):
        share = (stretch[-1] + 1) / slots
        factors[..., 4:] = sign * (1 - share), sign * share
        ts = outlook.edges[:-1] + share * np.diff(outlook.edges)
        give_kwh = outlook.give_kwh(outlook.envelope, outlook.edges[:-1] - lead * SLOT_S, ts, sign)
        limit_kwh += sign * outlook.energy_limits_kwh(outlook.envelope, ts)[sign > 0]
        limit_kwh += np.outer(pushed, give_kwh)

        peak = _at_peak(within_later[:, :, stretch])
        cases = _worst_first(np.concatenate([before, peak]), (before + peak).sum(axis=0), epsilon)
        factors[:, 1:, :4] = cases.T[:, None]
        # What comes before the first block is already committed, and is no longer a choice.
        peak = _at_peak(within_first[:, :, stretch])
        total_kwh = committed_kwh + likely_kw * peak.sum(axis=0)
        cases = _worst_first(np.vstack([committed_kwh, peak]), total_kwh, epsilon)
        factors[:, 0, 2:4] = cases[1:].T
        limit_kwh[:, 0] -= cases[0]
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
    return np.array([[*bin_means(p, _BINS), *bin_means(p, near_epsilon), 0] for p in ordered])
