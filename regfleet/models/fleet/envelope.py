"""A fleet as one battery: its power and energy limits over time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import add
from typing import Self

import numpy as np

from regfleet.models.arrays import CHUNK_ROWS, HOUR_S, Bools, Columns, Floats
from regfleet.models.market.history import SLOT_S

BOUNDLESS_KWH = 1e9  # the ceiling of a device that gives neither its size nor its need
# The share of its rating at which a vehicle can move as far up as down. Lower takes longer over
# the same capacity; higher sells less of it.
PACE = 0.5
# A paced charge ends this long before it must. Less moves more of it to cheap hours, and lets
# the signal push more vehicles into charging flat out.
PACE_LEAD_S = 1800.0
_SLOT_H = SLOT_S / HOUR_S


@dataclass(eq=False)
class Flexibility(Columns):
    """What each device can do while connected. Energies are changes from its state at `arrival`."""

    arrival: Floats
    ready: Floats  # when the target is due
    departure: Floats  # infinite for a stationary device
    charge_kw: Floats
    discharge_kw: Floats
    charge_efficiency: Floats
    discharge_efficiency: Floats
    wear_usd_per_kwh: Floats
    to_ceiling_kwh: Floats
    to_floor_kwh: Floats
    to_target_kwh: Floats  # a stationary device's target is only where it is best left
    paced_from: Floats  # when it should begin to charge at PACE; infinite if it need not
    firm_share: Floats  # of `charge_kw`, which its target is planned on

    def shifted(self, seconds: float) -> Self:
        return replace(
            self,
            arrival=self.arrival + seconds,
            ready=self.ready + seconds,
            paced_from=self.paced_from + seconds,
            departure=self.departure + seconds,
        )

    def scaled(self, factor: float) -> Self:
        """Each row standing for `factor` devices like it."""
        sized = ("charge_kw", "discharge_kw", "to_ceiling_kwh", "to_floor_kwh", "to_target_kwh")
        return replace(self, **{name: getattr(self, name) * factor for name in sized})

    @property
    def one_way(self) -> Bools:
        return np.isfinite(self.departure) & (self.discharge_kw <= 0)

    @property
    def open_ended(self) -> Bools:
        return self.to_ceiling_kwh > BOUNDLESS_KWH / 2

    @property
    def charging_s(self) -> Floats:
        """How long each takes to reach its target at full power; below 0 if it is above that."""
        return HOUR_S * self.to_target_kwh / (self.charge_kw * self.charge_efficiency + 1e-9)

    @property
    def pace_in_time(self) -> Floats:
        """The last moment from which charging at PACE is enough."""
        return self.ready - PACE_LEAD_S - self.charging_s / PACE

    def thinned(self, rows: int) -> Self:
        """At most `rows` of them, scaled up to stand for all."""
        if len(self) <= rows:
            return self
        alike = np.lexsort((self.to_target_kwh, self.charge_kw))
        picks = ((np.arange(rows) + 0.5) * len(self) / rows).astype(np.int64)
        return self.take(alike[picks]).scaled(len(self) / rows)

    @classmethod
    def none(cls) -> Self:
        return cls(**{name: np.empty(0) for name in cls.__dataclass_fields__})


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
    grid, firsts = _Grid(start, end), range(0, max(len(stays), 1), CHUNK_ROWS)
    pieces = (stays.take(slice(first, first + CHUNK_ROWS)) for first in firsts)  # to spare memory
    return reduce(add, (_envelope(piece, grid, start) for piece in pieces))


def _envelope(stays: Flexibility, grid: "_Grid", start: float) -> Envelope:
    arrival_h, ready_h, departure_h, paced_h = (
        np.clip((ts - grid.origin) / HOUR_S, (start - grid.origin) / HOUR_S, 1e4)
        for ts in (stays.arrival, stays.ready, stays.departure, stays.paced_from)
    )
    departure_h = np.maximum(departure_h, arrival_h)
    stay_h = departure_h - arrival_h
    rise_kw = stays.charge_kw * stays.charge_efficiency
    fall_kw = stays.discharge_kw / stays.discharge_efficiency

    def reachable(kwh: Floats) -> Floats:
        return np.clip(kwh, -fall_kw * stay_h, rise_kw * stay_h)

    def hours_to(kwh: Floats) -> Floats:
        return np.maximum(kwh / (rise_kw + 1e-12), -kwh / (fall_kw + 1e-12))

    top_kwh = reachable(stays.to_ceiling_kwh)
    floor_kwh = np.minimum(stays.to_floor_kwh, top_kwh)
    target_kwh = np.clip(stays.to_target_kwh, floor_kwh, top_kwh)
    last_kwh = reachable(np.where(np.isinf(stays.departure), floor_kwh, target_kwh))
    due_h = np.clip(ready_h - arrival_h, hours_to(last_kwh), stay_h)

    def lower_limit_kwh(due_h: Floats, climb_kw: Floats) -> Floats:
        """It falls to a trough, waits, and climbs to end on the target."""
        trough_kwh = -fall_kw * (climb_kw * due_h - last_kwh) / (climb_kw + fall_kw + 1e-12)
        trough_kwh = np.minimum(np.maximum(floor_kwh, trough_kwh), last_kwh)
        climb_kwh = last_kwh - trough_kwh
        climb_h = climb_kwh / (climb_kw + 1e-12)
        falling_kwh = grid.ramps(arrival_h, hours_to(trough_kwh), trough_kwh)
        return falling_kwh + grid.ramps(arrival_h + due_h - climb_h, climb_h, climb_kwh)

    needed_kwh = np.maximum(last_kwh, 0)
    firm_share = np.clip(hours_to(needed_kwh) / np.maximum(due_h, 1e-9), stays.firm_share, 1)
    lower_kwh = lower_limit_kwh(due_h, firm_share * rise_kw)
    upper_kwh = grid.ramps(arrival_h, hours_to(top_kwh), top_kwh)
    # Nobody discharges a vehicle just to bring it down to its target.
    kept_kwh = np.clip(0, last_kwh, top_kwh)
    wanted_kwh = np.where(np.isinf(stays.departure), reachable(target_kwh), kept_kwh)
    needed_h = hours_to(needed_kwh)
    firm_h = needed_h / firm_share
    # A vehicle keeps PACE from its time on, or as much more as it takes to be ready.
    idle_h = np.maximum(paced_h - arrival_h, 0)
    pace = np.clip(needed_h / np.maximum(due_h - idle_h, 1e-9), PACE, 1)
    pace = np.where(np.isfinite(stays.paced_from), pace, firm_share)
    pace_kw, pacing_h = pace * rise_kw, needed_h / pace
    paced_due_h = np.clip(idle_h + pacing_h, hours_to(last_kwh), due_h)
    usable_h = np.where(stays.one_way, paced_due_h * (needed_kwh > 0), stay_h)
    hurry = (pace - PACE) / (1 - PACE) * np.isfinite(stays.paced_from)
    must_run_kwh = hurry * stays.charge_kw * pacing_h
    return Envelope(
        ts=np.maximum(grid.origin + grid.hours * HOUR_S, start),
        charge_kwh=grid.ramps(arrival_h, stay_h, stays.charge_kw * stay_h),
        discharge_kwh=grid.ramps(arrival_h, stay_h, stays.discharge_kw * stay_h),
        lower_kwh=np.minimum(lower_kwh, upper_kwh),
        upper_kwh=upper_kwh,
        gone_below_kwh=grid.steps(departure_h, kept_kwh - last_kwh),
        gone_above_kwh=grid.steps(departure_h, top_kwh - kept_kwh),
        needed_kwh=grid.ramps(arrival_h + due_h - firm_h, firm_h, needed_kwh),
        wanted_kwh=grid.ramps(arrival_h, hours_to(wanted_kwh), wanted_kwh),
        paced_kwh=np.minimum(lower_limit_kwh(paced_due_h, pace_kw), upper_kwh),
        usable_kwh=grid.ramps(arrival_h, usable_h, stays.charge_kw * usable_h),
        must_run_kwh=grid.ramps(arrival_h + paced_due_h - pacing_h, pacing_h, must_run_kwh),
    )


class _Grid:
    """Sums of steps and ramps at slot boundaries, in hours from the boundary before `start`."""

    def __init__(self, start: float, end: float) -> None:
        self.origin = start // SLOT_S * SLOT_S
        self.hours = np.arange(np.ceil((end - self.origin) / SLOT_S) + 1) * _SLOT_H

    def _cumulative(self, at_h: Floats, *amounts: Floats) -> list[Floats]:
        size = len(self.hours)
        slot = np.minimum(np.ceil(at_h / _SLOT_H), size).astype(np.int64)
        return [np.bincount(slot, a, size + 1)[:size].cumsum(dtype=float) for a in amounts]

    def steps(self, at_h: Floats, heights: Floats) -> Floats:
        return self._cumulative(at_h, heights)[0]

    def ramps(self, from_h: Floats, length_h: Floats, heights: Floats) -> Floats:
        slopes = heights / np.maximum(length_h, 1e-9)
        rising, began = self._cumulative(from_h, slopes, slopes * from_h)
        stopped, ended = self._cumulative(from_h + length_h, slopes, slopes * (from_h + length_h))
        return (rising - stopped) * self.hours - began + ended
