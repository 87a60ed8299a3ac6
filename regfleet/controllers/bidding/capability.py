"""The least and the most power that a fleet will have in the block being firmed up.

Ratings overstate both for vehicles that cannot discharge or may leave at any time: some will be
full, and some will have to charge flat out. So each scenario is followed vehicle by vehicle, under
a run of the signal, the offers already committed and the split's own order.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from math import sqrt
from typing import Self

import numpy as np

from regfleet.controllers.bidding.request import Request
from regfleet.controllers.dispatch.split import in_order
from regfleet.models.arrays import HOUR_S, Floats
from regfleet.models.fleet.drivers.model import DRAWS
from regfleet.models.fleet.envelope import PACE, Flexibility
from regfleet.models.fleet.ratings import stored_kw
from regfleet.models.market.history import sides, slot_edges

# Deviations from the mean. Their tails are longer than a normal's, since the deviation is itself
# estimated from a few days; shorter ones would offer more, and be caught out more often.
_CASES = np.array([-3.4, -2.2, -1.4, -0.7, 0, 0.7, 1.4, 2.2, 3.4])
CASE_WEIGHTS = np.array([0.006, 0.03, 0.094, 0.22, 0.3, 0.22, 0.094, 0.03, 0.006])
_RUNS, _POOL = 2 * DRAWS, 15  # runs followed, each for this many; more steady an offer, and slow it
_LIKELY_OFFER = 0.7  # of the paced power: more expects the block itself to drift further
_MOST_ROWS = 2000  # beyond this a sample stands for all; more is steadier, and slower


@dataclass(frozen=True)
class Capability:
    """At the grid side."""

    low_kw: float
    high_kw: float
    low_deviation_kw: float
    high_deviation_kw: float

    @classmethod
    def of(cls, low_kw: Floats, high_kw: Floats, up: Floats, down: Floats) -> Self:
        """From [scenario, slot]. Each limit counts as much as the signal there presses on it."""

        def fitted(kw: Floats, pressure: Floats) -> tuple[float, float]:
            weight, scenarios = pressure + 1e-3, len(kw)
            mean_kw = float(np.average(kw, weights=weight))
            variance = float(np.average((kw - mean_kw) ** 2, weights=weight))
            return mean_kw, sqrt(variance * (scenarios + 1) / max(scenarios - 1, 1))

        (low, low_deviation), (high, high_deviation) = fitted(low_kw, up), fitted(high_kw, down)
        return cls(low, high, low_deviation, high_deviation)

    def cases(self) -> tuple[Floats, Floats]:
        """Lows and highs, each as likely as its entry in CASE_WEIGHTS."""
        return (
            self.low_kw + _CASES * self.low_deviation_kw,
            self.high_kw + _CASES * self.high_deviation_kw,
        )


def first_block(
    request: Request,
    scenario: Callable[[int], Flexibility],
    fixed_kw: Callable[[Floats], Floats],
    rng: np.random.Generator,
) -> Capability:
    """`scenario` gives the vehicles of each run, and `fixed_kw` the other load between edges."""
    start, end = request.edges[:2]
    before = slot_edges(request.now, float(start))
    edges, count = np.append(before[:-1], slot_edges(start, end)), len(before) - 1
    up, down = _runs_by_drift(request, len(edges) - 1, rng)
    baseline_kw, up_kw, down_kw = request.committed_at(before[:-1])
    committed_kw = baseline_kw - up[:, :count] * up_kw + down[:, :count] * down_kw
    committed_kw -= fixed_kw(edges)[:count]
    up, down = up[:, count:], down[:, count:]
    swing = _LIKELY_OFFER * (down - up - (down - up).mean())
    found_kw = [limits_kw(scenario(n), edges, committed_kw[n], swing[n]) for n in range(_RUNS)]
    low_kw, high_kw = np.stack(found_kw, axis=1)[:, :, count:]
    return Capability.of(low_kw, high_kw, up, down)


def _runs_by_drift(request: Request, slots: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """[run, slot]: the mean up and down signal of runs that span its likely drift evenly."""
    runs = request.history.paths(_RUNS * _POOL, slots, rng, request.recent_signal).levels
    up, down = sides(runs[runs.sum(axis=(1, 2)).argsort()[_POOL // 2 :: _POOL]])
    return up.mean(axis=2), down.mean(axis=2)


def limits_kw(stays: Flexibility, edges: Floats, committed_kw: Floats, swing: Floats) -> Floats:
    """[low or high, slot], over the slots between `edges`.

    The fleet draws `committed_kw` in the first slots. In the rest its vehicles keep their pace,
    moved by `swing`: the signal there, as a share of that pace.
    """
    stays = stays.take(stays.arrival < edges[-1]).thinned(_MOST_ROWS)
    rise_kw = stays.charge_kw * stays.charge_efficiency
    firm_kw = rise_kw * stays.firm_share
    paced_from = np.minimum(stays.paced_from, stays.pace_in_time)
    stored_kwh, found_kw = np.zeros(len(stays)), np.zeros((2, len(edges) - 1))
    for slot, (start, end) in enumerate(pairwise(edges.tolist())):
        hours = (end - start) / HOUR_S
        present_s = np.minimum(stays.departure, end) - np.maximum(stays.arrival, start)
        present = np.maximum(present_s, 0) / (end - start)
        room_kw = (stays.to_ceiling_kwh - stored_kwh) / stays.charge_efficiency / hours
        high_kw = np.clip(room_kw, 0, stays.charge_kw * present)
        due_kwh = stays.to_target_kwh - firm_kw * np.clip((stays.ready - end) / HOUR_S, 0, 1e6)
        lack_kw = (np.maximum(due_kwh, stays.to_floor_kwh) - stored_kwh) / hours
        low_kw = np.clip(lack_kw / stays.charge_efficiency, -stays.discharge_kw * present, high_kw)
        found_kw[:, slot] = low_kw.sum(), high_kw.sum()

        idle_h = (paced_from - end) / HOUR_S + stored_kwh / (PACE * rise_kw + 1e-9)
        wants = stored_kwh < stays.to_target_kwh
        power_kw = np.maximum(low_kw, 0)
        if slot < len(committed_kw):
            target_kw = committed_kw[slot]
        else:
            paced_kw = PACE * (high_kw * (wants & (idle_h < 0))).sum()
            target_kw = max(paced_kw, power_kw.sum()) + paced_kw * swing[slot - len(committed_kw)]
        if (more_kw := target_kw - power_kw.sum()) > 0:
            order = np.lexsort((idle_h, ~wants))
            power_kw[order] += in_order(more_kw, (high_kw - power_kw)[order])
        else:
            order = np.argsort(stays.to_target_kwh - stored_kwh)
            power_kw[order] -= in_order(-more_kw, (power_kw - low_kw)[order])
        stored_kwh += hours * stored_kw(
            power_kw, stays.charge_efficiency, stays.discharge_efficiency
        )
    return found_kw
