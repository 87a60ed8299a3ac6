"""A fleet as one battery: its power and energy limits over time."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil, inf, isinf, nan
from typing import Self

import numpy as np

from regfleet.models.arrays import HOUR_S, Bools, Floats
from regfleet.models.compiled import Floats3, clip, helper, kernel
from regfleet.models.market.history import SLOT_S
from regfleet.models.records import Rows, Table

BOUNDLESS_KWH = 1e9  # the ceiling of a device that gives neither its size nor its need
# The share of its rating at which a vehicle can move as far up as down. Lower takes longer over
# the same capacity; higher sells less of it.
PACE = 0.5
# A paced charge ends this long before it must. Less moves more of it to cheap hours, and lets
# the signal push more vehicles into charging flat out.
PACE_LEAD_S = 1800.0
_SLOT_H = SLOT_S / HOUR_S
# The curves of an envelope, in its order.
_CHARGE, _DISCHARGE, _LOWER, _UPPER, _BELOW, _ABOVE, _NEEDED, _WANTED, _PACED, _USABLE, _MUST = (
    range(11)
)


class Flexible:
    """What a device can do while connected. Energies are changes from its state at `arrival`."""

    arrival: float = 0.0
    ready: float = inf  # when the target is due
    departure: float = inf  # also for a stationary device
    charge_kw: float = 0.0
    discharge_kw: float = 0.0
    charge_efficiency: float = 1.0
    discharge_efficiency: float = 1.0
    wear_per_kwh: float = 0.0
    to_ceiling_kwh: float = 0.0
    to_floor_kwh: float = 0.0
    to_target_kwh: float = 0.0  # a stationary device's target is only where it is best left
    paced_from: float = inf  # when it should begin to charge at PACE, if it need
    firm_share: float = 1.0  # of `charge_kw`, which its target is planned on
    min_interval_s: float = 0.0
    # For one leg of a stay that a tariff has split:
    plugged: float = nan  # from when the vehicle waits for it
    later_kwh: float = 0.0  # of the legs after it
    # For an arrival that is logged, what it takes to estimate the rest of its stay:
    driver: float = nan
    stated_kwh: float = nan
    stated: float = nan  # 1 where the departure was only the driver's own guess
    rate_kw: float = nan  # `charge_kw` of one vehicle, however many the row stands for
    tariff: int = 0
    hurried: bool = False  # it was to charge at once


class Flexibility(Table[Flexible]):
    kind = Flexible

    def shifted(self, seconds: float) -> Self:
        stays = self.copy()
        for name in ("arrival", "ready", "paced_from", "departure", "plugged"):
            stays.rows[name] += seconds
        return stays

    def scaled(self, factor: float) -> Self:
        """Each row standing for `factor` devices like it."""
        stays = self.copy()
        for name in (
            "charge_kw",
            "discharge_kw",
            "to_ceiling_kwh",
            "to_floor_kwh",
            "to_target_kwh",
            "later_kwh",
        ):
            stays.rows[name] *= factor
        return stays

    @property
    def one_way(self) -> Bools:
        return np.asarray(np.isfinite(self.departure) & (self.discharge_kw <= 0))

    @property
    def open_ended(self) -> Bools:
        return self.to_ceiling_kwh > BOUNDLESS_KWH / 2

    @property
    def charging_s(self) -> Floats:
        """How long each takes to reach its target at full power; below 0 if it is above that."""
        rise_kw = self.charge_kw * self.charge_efficiency
        return np.asarray(HOUR_S * self.to_target_kwh / (rise_kw + 1e-9))

    @property
    def pace_in_time(self) -> Floats:
        """The last moment from which charging at PACE is enough."""
        return np.asarray(self.ready - PACE_LEAD_S - self.charging_s / PACE)

    def thinned(self, rows: int) -> Self:
        """At most `rows` of them, scaled up to stand for all."""
        if len(self) <= rows:
            return self
        alike = np.lexsort((self.to_target_kwh, self.charge_kw))
        picks = ((np.arange(rows) + 0.5) * len(self) / rows).astype(np.int64)
        return self.take(alike[picks]).scaled(len(self) / rows)


@dataclass(frozen=True, eq=False)
class Envelope:
    """Sums over devices, at each of `ts`. Stored energy is counted from the first arrival.

    The sums promise more than single devices can do, so every solve starts from a new envelope.
    """

    ts: Floats
    charge_kwh: Floats  # the grid-side ratings, integrated over the time connected
    discharge_kwh: Floats
    lower_kwh: Floats  # a departed vehicle keeps its last values
    upper_kwh: Floats
    gone_below_kwh: Floats  # the part of the band that lies below departed vehicles' targets
    gone_above_kwh: Floats  # and the part above them
    needed_kwh: Floats  # the charging that must have happened, whatever else was discharged
    wanted_kwh: Floats  # brings every device that has arrived to its target
    paced_kwh: Floats  # the lower limit, with each vehicle keeping its pace
    usable_kwh: Floats  # `charge_kwh`, without the one-way vehicles that this has filled
    must_run_kwh: Floats  # the integral of the power under which a hurried vehicle cannot go

    def __add__(self, other: Self) -> "Envelope":
        sums = {name: value + getattr(other, name) for name, value in vars(self).items()}
        return Envelope(**sums | {"ts": self.ts})

    @classmethod
    def mean(cls, several: Sequence[Self]) -> "Envelope":
        names = vars(several[0])
        means = {name: np.mean([getattr(e, name) for e in several], axis=0) for name in names}
        return Envelope(**means | {"ts": several[0].ts})

    def at(self, curve: Floats, ts: Floats) -> Floats:
        return np.interp(ts, self.ts, curve)

    def mean_kw(self, curve: Floats, edges: Floats) -> Floats:
        return np.maximum(np.diff(self.at(curve, edges)) / (np.diff(edges) / HOUR_S), 0)

    def ratings_kw(self, edges: Floats) -> tuple[Floats, Floats]:
        """The charge and discharge ratings, each weighted by its connected share of an interval."""
        return self.mean_kw(self.charge_kwh, edges), self.mean_kw(self.discharge_kwh, edges)


def envelope(stays: Flexibility, start: float, end: float) -> Envelope:
    """The envelope of stays that arrive from `start` on, every five minutes until `end`.

    Each device's limits are a few straight ramps, so the cost is linear in devices plus slots.
    """
    origin = start // SLOT_S * SLOT_S
    hours = np.arange(ceil((end - origin) / SLOT_S) + 1) * _SLOT_H
    changes = np.zeros((_MUST + 1, len(hours) + 1, 2))
    _add_devices(stays.rows, origin, (start - origin) / HOUR_S, changes)
    lines = changes[:, :-1].cumsum(axis=1)
    curves = lines[..., 0] * hours + lines[..., 1]
    curves[[_LOWER, _PACED]] = np.minimum(curves[[_LOWER, _PACED]], curves[_UPPER])
    return Envelope(np.maximum(origin + hours * HOUR_S, start), *curves)


@kernel
def _add_devices(stays: Rows[Flexible], origin: float, start_h: float, changes: Floats3) -> None:
    """`changes[curve, slot]` are those of its slope and intercept. Hours count from `origin`."""
    for s in stays:
        arrival_h = clip((s.arrival - origin) / HOUR_S, start_h, 1e4)
        stay_h = clip((s.departure - origin) / HOUR_S, arrival_h, 1e4) - arrival_h
        rise_kw, fall_kw = (
            s.charge_kw * s.charge_efficiency,
            s.discharge_kw / s.discharge_efficiency,
        )
        least_kwh, most_kwh, stationary = -fall_kw * stay_h, rise_kw * stay_h, isinf(s.departure)
        top_kwh = clip(s.to_ceiling_kwh, least_kwh, most_kwh)
        floor_kwh = min(s.to_floor_kwh, top_kwh)
        target_kwh = clip(clip(s.to_target_kwh, floor_kwh, top_kwh), least_kwh, most_kwh)
        last_kwh = clip(floor_kwh, least_kwh, most_kwh) if stationary else target_kwh
        soonest_h = _hours_to(last_kwh, rise_kw, fall_kw)
        due_h = clip((s.ready - origin) / HOUR_S - arrival_h, soonest_h, stay_h)
        needed_kwh = max(last_kwh, 0.0)
        needed_h = _hours_to(needed_kwh, rise_kw, fall_kw)
        firm_share = clip(needed_h / max(due_h, 1e-9), s.firm_share, 1.0)
        # Nobody discharges a vehicle just to bring it down to its target.
        kept_kwh = clip(0.0, last_kwh, top_kwh)
        wanted_kwh = target_kwh if stationary else kept_kwh
        # A vehicle keeps PACE from its time on, or as much more as it takes to be ready.
        idle_h = clip((s.paced_from - origin) / HOUR_S, arrival_h, 1e4) - arrival_h
        pace, hurry = firm_share, 0.0
        if not isinf(s.paced_from):
            pace = clip(needed_h / max(due_h - idle_h, 1e-9), PACE, 1.0)
            hurry = (pace - PACE) / (1 - PACE)
        firm_h, pacing_h = needed_h / firm_share, needed_h / pace
        paced_due_h = clip(idle_h + pacing_h, soonest_h, due_h)
        usable_h = stay_h if stationary or s.discharge_kw > 0 else paced_due_h * (needed_kwh > 0)

        for curve, by_h, share in ((_LOWER, due_h, firm_share), (_PACED, paced_due_h, pace)):
            # It falls to a trough, waits, and climbs to end on the target.
            climb_kw = share * rise_kw
            trough_kwh = -fall_kw * (climb_kw * by_h - last_kwh) / (climb_kw + fall_kw + 1e-12)
            trough_kwh = clip(trough_kwh, floor_kwh, last_kwh)
            climb_h = (last_kwh - trough_kwh) / (climb_kw + 1e-12)
            _ramp(changes, curve, arrival_h, _hours_to(trough_kwh, rise_kw, fall_kw), trough_kwh)
            _ramp(changes, curve, arrival_h + by_h - climb_h, climb_h, last_kwh - trough_kwh)
        for curve, after_h, length_h, kwh in (
            (_CHARGE, 0.0, stay_h, s.charge_kw * stay_h),
            (_DISCHARGE, 0.0, stay_h, s.discharge_kw * stay_h),
            (_UPPER, 0.0, _hours_to(top_kwh, rise_kw, fall_kw), top_kwh),
            (_BELOW, stay_h, 0.0, kept_kwh - last_kwh),
            (_ABOVE, stay_h, 0.0, top_kwh - kept_kwh),
            (_NEEDED, due_h - firm_h, firm_h, needed_kwh),
            (_WANTED, 0.0, _hours_to(wanted_kwh, rise_kw, fall_kw), wanted_kwh),
            (_USABLE, 0.0, usable_h, s.charge_kw * usable_h),
            (_MUST, paced_due_h - pacing_h, pacing_h, hurry * s.charge_kw * pacing_h),
        ):
            _ramp(changes, curve, arrival_h + after_h, length_h, kwh)


@helper
def _hours_to(kwh: float, rise_kw: float, fall_kw: float) -> float:
    return kwh / (rise_kw + 1e-12) if kwh >= 0 else -kwh / (fall_kw + 1e-12)


@helper
def _ramp(changes: Floats3, curve: int, from_h: float, length_h: float, kwh: float) -> None:
    """One of no length is a step. At the edge of a slot, that has yet to be taken."""
    last = changes.shape[1] - 1
    begin = min(max(ceil(from_h / _SLOT_H + 1e-9), 0), last)
    end = min(max(ceil((from_h + length_h) / _SLOT_H + 1e-9), 0), last)
    changes[curve, end, 1] += kwh
    if begin < end:
        slope = kwh / length_h
        changes[curve, begin, 0] += slope
        changes[curve, begin, 1] -= slope * from_h
        changes[curve, end, 0] -= slope
        changes[curve, end, 1] += slope * from_h
