"""How far runs of the signal push stored energy away from its expected path.

Arrays name their axes. A `side` is up, then down. A `checkpoint` is a part of a block. A `case`
is one of TAIL_CASES, AT_EPSILON or NO_DRIFT.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from regfleet.controllers.bidding.forecast import Forecast
from regfleet.controllers.bidding.strategies.linear import Linear
from regfleet.models.arrays import HOUR_S, Floats, Ints
from regfleet.models.market.history import SLOT_S, Slots, sides

# Of probability, worst first. More bins price the tail better, and each adds a row for every block.
_TAIL_BINS = np.array([0, 0.03, 0.1, 0.22, 0.45, 1])
_CHECKPOINTS = 2  # more would catch a peak nearer its time, at the same cost
_NEAR_EPSILON = np.array([0.7, 1.3])  # a wider band is steadier, and further from the quantile

TAIL_WEIGHTS = np.diff(_TAIL_BINS)
TAIL_CASES = np.arange(len(TAIL_WEIGHTS))
AT_EPSILON = len(TAIL_CASES)  # the drift that is exceeded with chance epsilon
NO_DRIFT = AT_EPSILON + 1
_CASES = NO_DRIFT + 1


@dataclass(frozen=True, eq=False)
class EnergyLimit:
    """Stored energy against one limit, signed so that more is nearer to it:

    earlier_h @ last block's offer + own_h @ this block's offer + sign * energy <= limit_kwh
    """

    sign: int
    elapsed: Floats  # [checkpoint]: the share of the block that has passed
    earlier_h: Floats  # [side, checkpoint, case, block]: kWh of drift for each kW offered
    own_h: Floats
    limit_kwh: Floats  # [checkpoint, case, block]

    def beyond(self, up: Linear, down: Linear, energy: Linear, unit_kw: float) -> Linear:
        """[checkpoint, case, block]: the left side less the right. `energy` is at each edge."""
        before, elapsed = np.arange(up.shape[0]) - 1, self.elapsed[:, None, None]
        drift = self.own_h[0] * up + self.own_h[1] * down
        drift += self.earlier_h[0] * up[before] + self.earlier_h[1] * down[before]
        stored = (1 - elapsed) * energy[:-1] + elapsed * energy[1:]
        found: Linear = drift + self.sign * stored - self.limit_kwh / unit_kw
        return found


def energy_limit(
    forecast: Forecast, start_kwh: Floats, first_block: Slots, sign: int, epsilon: float
) -> EnergyLimit:
    """The upper limit for `sign` 1, the lower for -1.

    `start_kwh` is where each run of the signal leaves the fleet, and `first_block` how it goes on.
    """
    market, edges = forecast.market, forecast.edges
    runs, slots = first_block.mileage.shape
    gate_slots = round(market.firm_lead_s / SLOT_S)

    # A later block inherits the drift since its gate. Older drift is undone by its own baseline.
    later = forecast.request.history.paths(runs, gate_slots + slots, forecast.rng).levels
    inherited_h = _drift_h(forecast, later[:, :gate_slots], sign).sum(axis=2)
    later_h = _drift_h(forecast, later[:, gate_slots:], sign).cumsum(axis=2)
    # What the first block inherits is already committed, so it is in kWh and moves the limit.
    committed_kwh = sign * (start_kwh - start_kwh.mean())
    first_h = _drift_h(forecast, first_block.levels, sign).cumsum(axis=2)
    likely_kw = max(float(forecast.most_up_kw[0] + forecast.most_down_kw[0]) / 3, 1e-6)

    parts = np.array_split(np.arange(slots), min(_CHECKPOINTS, slots))
    elapsed = np.array([(part[-1] + 1) / slots for part in parts])
    limit_kwh = np.zeros((len(parts), _CASES, len(forecast.hours)))
    earlier_h, own_h = np.zeros((2, 2, *limit_kwh.shape))
    for checkpoint, part in enumerate(parts):
        ts = edges[:-1] + elapsed[checkpoint] * np.diff(edges)
        lower_kwh, upper_kwh = forecast.energy_limits_kwh(forecast.envelope, ts)
        limit_kwh[checkpoint] = upper_kwh if sign > 0 else -lower_kwh
        gates = edges[:-1] - gate_slots * SLOT_S
        leaving_kwh = forecast.surplus_range_kwh(forecast.envelope, gates, ts, sign)
        limit_kwh[checkpoint, :NO_DRIFT] += leaving_kwh

        peak_h = _at_peak(later_h[:, :, part])
        order = np.argsort(-(inherited_h + peak_h).sum(axis=0))
        earlier_h[:, checkpoint, :, 1:] = _cases(inherited_h, order, epsilon)[..., None]
        own_h[:, checkpoint, :, 1:] = _cases(peak_h, order, epsilon)[..., None]

        peak_h = _at_peak(first_h[:, :, part])
        order = np.argsort(-(committed_kwh + likely_kw * peak_h.sum(axis=0)))
        own_h[:, checkpoint, :, 0] = _cases(peak_h, order, epsilon)
        limit_kwh[checkpoint, :, 0] -= _cases(committed_kwh[None], order, epsilon)[0]
    return EnergyLimit(sign, elapsed, earlier_h, own_h, limit_kwh)


def bin_means(ordered: Floats, edges: Floats) -> Floats:
    """The mean of `ordered` between each pair of shares of its length."""
    total = np.interp(
        edges * len(ordered), np.arange(len(ordered) + 1), np.append(0, ordered.cumsum())
    )
    return np.asarray(np.diff(total) / np.diff(edges) / len(ordered))


def _drift_h(forecast: Forecast, levels: Floats, sign: int) -> Floats:
    """[side, run, slot]: the kWh that a kW of offer stores, beyond what it does on average."""
    usual = np.array([side.mean() for side in sides(forecast.request.history.slots.levels)])
    stored = sign * np.array([-1 / forecast.discharge_efficiency, forecast.charge_efficiency])
    means: Floats = np.stack(sides(levels)) @ np.full(levels.shape[2], 1 / levels.shape[2])
    return np.asarray((means - usual[:, None, None]) * stored[:, None, None] * SLOT_S / HOUR_S)


def _at_peak(drift_h: Floats) -> Floats:
    """[side, run], from [side, run, slot]: the drift where its two sides together go furthest."""
    slot = drift_h.sum(axis=0).argmax(axis=1)
    return np.asarray(drift_h[:, np.arange(len(slot)), slot])


def _cases(by_run: Floats, worst_first: Ints, epsilon: float) -> Floats:
    """[side, case], from [side, run]."""
    ranks = np.arange(len(worst_first))[:, None]
    edges = [*pairwise(_TAIL_BINS), _NEAR_EPSILON * epsilon]
    first, last = np.array(edges).T * len(ranks)
    weights = (np.clip(last - ranks, 0, 1) - np.clip(first - ranks, 0, 1)) / (last - first)
    return np.asarray(by_run[:, worst_first] @ np.hstack([weights, 0 * ranks]))
