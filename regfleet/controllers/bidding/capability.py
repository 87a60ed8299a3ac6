"""The least and the most power that a fleet will have in the block being firmed up.

Ratings overstate both for vehicles that cannot discharge or may leave at any time: some will be
full, and some will have to charge flat out. So each scenario is followed vehicle by vehicle, under
a run of the signal, the offers already committed and the split's own order.
"""

from collections.abc import Callable
from dataclasses import dataclass
from math import hypot, sqrt
from typing import Self

import numpy as np

from regfleet.controllers.bidding.request import Request
from regfleet.models.arrays import HOUR_S, Floats, Ints
from regfleet.models.compiled import Floats2, clip, helper, kernel
from regfleet.models.fleet.drivers.model import DRAWS
from regfleet.models.fleet.envelope import PACE, Flexibility, Flexible
from regfleet.models.market.history import sides, slot_edges
from regfleet.models.records import Rows

# Deviations from the mean. Their tails are longer than a normal's, since the deviation is itself
# estimated from a few days; shorter ones would offer more, and be caught out more often.
_CASES = np.array([-3.4, -2.2, -1.4, -0.7, 0, 0.7, 1.4, 2.2, 3.4])
CASE_WEIGHTS = np.array([0.006, 0.03, 0.094, 0.22, 0.3, 0.22, 0.094, 0.03, 0.006])
_RUNS, _POOL = 2 * DRAWS, 15  # runs followed, each for this many; more steady an offer, and slow it
_LIKELY_OFFER = 0.7  # of the paced power: more expects the block itself to drift further
# The faster vehicles fill up, the more a block's most power hangs on what it draws itself. These
# shares of the fall over the block come off that power, and join its deviation. More offers less.
_FILLING_SHARE, _FILLING_DEVIATION = 0.4, 0.5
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
        fall_kw = max(float((high_kw[:, 0] - high_kw[:, -1]).mean()), 0.0)
        high_deviation = hypot(high_deviation, _FILLING_DEVIATION * fall_kw)
        return cls(low, high - _FILLING_SHARE * fall_kw, low_deviation, high_deviation)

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
    paced_from, found_kw = (
        np.minimum(stays.paced_from, stays.pace_in_time),
        np.zeros((2, len(edges) - 1)),
    )
    orders = np.lexsort((paced_from, stays.to_target_kwh <= 0)), stays.to_target_kwh.argsort()
    _follow(stays.rows, paced_from, edges, committed_kw, swing, *orders, found_kw)
    return found_kw


@kernel
def _follow(
    stays: Rows[Flexible],
    paced_from: Floats,
    edges: Floats,
    committed_kw: Floats,
    swing: Floats,
    charging_order: Ints,
    discharging_order: Ints,
    found_kw: Floats2,
) -> None:
    """The orders are given as they start out, and are kept sorted."""
    count = len(stays)
    stored_kwh, power_kw = np.zeros(count), np.zeros(count)
    bounds_kw, places = np.zeros((2, count)), np.zeros((2, count))
    for slot in range(len(edges) - 1):
        start, end = edges[slot], edges[slot + 1]
        hours, paced_kw, total_kw = (end - start) / HOUR_S, 0.0, 0.0
        for row in range(count):
            s, held_kwh = stays[row], stored_kwh[row]
            rise_kw, per_kwh = s.charge_kw * s.charge_efficiency, 1 / (s.charge_efficiency * hours)
            present = max(min(s.departure, end) - max(s.arrival, start), 0.0) / (end - start)
            high_kw = clip((s.to_ceiling_kwh - held_kwh) * per_kwh, 0.0, s.charge_kw * present)
            left_h = clip((s.ready - end) / HOUR_S, 0.0, 1e6)
            due_kwh = max(s.to_target_kwh - rise_kw * s.firm_share * left_h, s.to_floor_kwh)
            low_kw = clip((due_kwh - held_kwh) * per_kwh, -s.discharge_kw * present, high_kw)
            idle_h = (paced_from[row] - end) / HOUR_S + held_kwh / (PACE * rise_kw + 1e-9)
            wants = held_kwh < s.to_target_kwh
            places[0, row] = s.to_target_kwh - held_kwh
            places[1, row] = min(idle_h, 1e6) + (0.0 if wants else 1e7)
            bounds_kw[0, row], bounds_kw[1, row], power_kw[row] = low_kw, high_kw, max(low_kw, 0.0)
            found_kw[0, slot] += low_kw
            found_kw[1, slot] += high_kw
            paced_kw += PACE * high_kw * (wants and idle_h < 0)
            total_kw += power_kw[row]
        if slot < len(committed_kw):
            more_kw = committed_kw[slot] - total_kw
        else:
            more_kw = max(paced_kw - total_kw, 0.0) + paced_kw * swing[slot - len(committed_kw)]
        side, order = (1, charging_order) if more_kw > 0 else (0, discharging_order)
        _sort_again(order, places[side])
        for row in order:
            step_kw = clip(bounds_kw[side, row] - power_kw[row], -abs(more_kw), abs(more_kw))
            more_kw -= step_kw
            kw, s = power_kw[row] + step_kw, stays[row]
            stored_kwh[row] += hours * min(kw * s.charge_efficiency, kw / s.discharge_efficiency)


@helper
def _sort_again(order: Ints, key: Floats) -> None:
    """By insertion, which is quickest for an order that has barely changed."""
    for end in range(1, len(order)):
        row, place = order[end], end
        while place > 0 and key[order[place - 1]] > key[row]:
            order[place] = order[place - 1]
            place -= 1
        order[place] = row
