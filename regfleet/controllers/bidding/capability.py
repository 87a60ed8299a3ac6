"""The least and the most power that a fleet will have in the block being firmed up.

Ratings overstate both for vehicles that cannot discharge or may leave at any time: some will be
full, and some will have to charge flat out. So each scenario is followed vehicle by vehicle, under
the baselines already committed and the split's own order.
"""

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from regfleet.controllers.dispatch.split import in_order
from regfleet.models.arrays import HOUR_S, Floats
from regfleet.models.envelope import PACE, Stays
from regfleet.models.fleet import stored_kw

MOST_ROWS = 2000  # beyond this a sample stands for all; more is steadier, and slower


@dataclass(frozen=True, eq=False)
class Capability:
    """[scenario, slot], at the grid side."""

    low_kw: Floats
    high_kw: Floats

    def cases(self, count: int) -> tuple[Floats, Floats]:
        """Equally likely lows and highs, from a normal fit that allows for having few scenarios."""
        z = np.array([NormalDist().inv_cdf((n + 0.5) / count) for n in range(count)])
        z /= z.std()

        def fitted(kw: Floats) -> Floats:
            scenarios = len(kw)
            between = kw.var(axis=0).mean() * (scenarios + 1) / max(scenarios - 1, 1)
            return np.asarray(kw.mean() + z * np.sqrt(between + kw.mean(axis=0).var()))

        return fitted(self.low_kw), fitted(self.high_kw)


def capability(scenarios: list[Stays], edges: Floats, baseline_kw: Floats) -> Capability:
    """Over the slots between `edges`. Where the baseline is NaN, each vehicle keeps its pace."""
    found = [_follow(stays.thinned(MOST_ROWS), edges, baseline_kw) for stays in scenarios]
    low_kw, high_kw = np.stack(found, axis=1)
    return Capability(low_kw, high_kw)


def _follow(stays: Stays, edges: Floats, baseline_kw: Floats) -> Floats:
    stays = stays.take(stays.arrival < edges[-1])
    rise_kw = stays.charge_kw * stays.charge_efficiency
    firm_kw = rise_kw * stays.firm_share
    paced_from = np.minimum(stays.paced_from, stays.pace_in_time)
    stored_kwh, limits_kw = np.zeros(len(stays)), np.zeros((2, len(baseline_kw)))
    for slot, target_kw in enumerate(baseline_kw.tolist()):
        start, end = edges[slot : slot + 2]
        hours = (end - start) / HOUR_S
        present_s = np.minimum(stays.departure, end) - np.maximum(stays.arrival, start)
        present = np.maximum(present_s, 0) / (end - start)
        room_kw = (stays.to_ceiling_kwh - stored_kwh) / stays.charge_efficiency / hours
        high_kw = np.clip(room_kw, 0, stays.charge_kw * present)
        due_kwh = stays.to_target_kwh - firm_kw * np.clip((stays.ready - end) / HOUR_S, 0, 1e6)
        lack_kw = (np.maximum(due_kwh, stays.to_floor_kwh) - stored_kwh) / hours
        low_kw = np.clip(lack_kw / stays.charge_efficiency, -stays.discharge_kw * present, high_kw)
        limits_kw[:, slot] = low_kw.sum(), high_kw.sum()

        idle_h = (paced_from - end) / HOUR_S + stored_kwh / (PACE * rise_kw + 1e-9)
        wants = stored_kwh < stays.to_target_kwh
        power_kw = np.maximum(low_kw, 0)
        if np.isnan(target_kw):
            paced_kw = np.minimum(PACE * stays.charge_kw * present, high_kw) * (
                wants & (idle_h < 0)
            )
            power_kw = np.maximum(power_kw, paced_kw)
        elif (more_kw := target_kw - power_kw.sum()) > 0:
            order = np.lexsort((idle_h, ~wants))
            power_kw[order] += in_order(more_kw, (high_kw - power_kw)[order])
        else:
            order = np.argsort(stays.to_target_kwh - stored_kwh)
            power_kw[order] -= in_order(-more_kw, (power_kw - low_kw)[order])
        stored_kwh += hours * stored_kw(
            power_kw, stays.charge_efficiency, stays.discharge_efficiency
        )
    return limits_kw
