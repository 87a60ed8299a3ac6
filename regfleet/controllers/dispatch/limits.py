"""The power that each device may take, given its ratings, its energy and its departure."""

from dataclasses import dataclass

import numpy as np

from regfleet.controllers.dispatch.progress import Schedule
from regfleet.controllers.dispatch.split import Bounds
from regfleet.models.arrays import HOUR_S, Bools, Columns, Floats, clipped, in_chunks
from regfleet.models.fleet.ratings import Fleet


@dataclass(eq=False)
class Limits(Columns):
    """The slow-moving part of the bounds, which holds until `Limits.of` is next due."""

    charge_kw: Floats
    least_kw: Floats  # the discharge rating, negative
    must_hold_kwh: Floats
    ceiling_kwh: Floats
    enough_kwh: Floats  # the ceiling, less any room from which energy could never come back
    charge_kw_per_kwh: Floats  # the power that closes a gap within the guard time
    discharge_kw_per_kwh: Floats

    @staticmethod
    @in_chunks
    def of(
        fleet: Fleet, firm_kw: Floats, until: float, guard_s: float, margin_s: float
    ) -> "Limits":
        """A setpoint within these limits is safe for `guard_s` plus the device's write interval.

        `firm_kw` is the charging power that a departure can count on.
        """
        hold_s = guard_s + fleet.min_interval_s
        left_h = clipped(fleet.departure - (until + margin_s) - hold_s, 0, 1e9) / HOUR_S
        rate_kw = firm_kw * fleet.charge_efficiency
        on_time_kwh = np.where(
            np.isinf(fleet.departure), -np.inf, fleet.target_kwh - rate_kw * left_h
        )
        return Limits(
            charge_kw=fleet.charge_kw,
            least_kw=-fleet.discharge_kw,
            must_hold_kwh=np.maximum(fleet.floor_kwh, on_time_kwh),
            ceiling_kwh=fleet.ceiling_kwh,
            enough_kwh=np.where(
                fleet.one_way & ~fleet.open_ended, fleet.target_kwh, fleet.ceiling_kwh
            ),
            charge_kw_per_kwh=HOUR_S / (hold_s * fleet.charge_efficiency),
            discharge_kw_per_kwh=HOUR_S * fleet.discharge_efficiency / hold_s,
        )

    def keep_to(self, schedule: Schedule, fleet: Fleet, until: float) -> None:
        """Also hold each vehicle to the line on which its chance of leaving short is reached."""
        rows, efficiency = schedule.rows, fleet.charge_efficiency[schedule.rows]
        hold_h = 1 / (self.charge_kw_per_kwh[rows] * efficiency)
        late_h = (until - schedule.latest_start) / HOUR_S + hold_h
        line_kwh = schedule.held_kwh + late_h * self.charge_kw[rows] * efficiency
        line_kwh = np.minimum(line_kwh, _wanted_kwh(fleet)[rows])
        self.must_hold_kwh[rows] = np.maximum(self.must_hold_kwh[rows], line_kwh)

    def buy_no_surplus(self, fleet: Fleet) -> None:
        """With no regulation to keep room for, no vehicle is charged beyond its target."""
        self.enough_kwh = np.where(fleet.vehicle, _wanted_kwh(fleet), self.enough_kwh)

    def charge_at_once(self, fleet: Fleet, rows: Bools) -> None:
        self.must_hold_kwh = np.where(rows, _wanted_kwh(fleet), self.must_hold_kwh)

    @in_chunks
    def bounds(self, energy_kwh: Floats, *, binding: bool = True) -> Bounds:
        """The lowest and highest power. A device out of its range is steered back into it."""
        lack_kwh = self.must_hold_kwh - energy_kwh
        low_kw = lack_kwh * self.charge_kw_per_kwh
        lack_kwh *= self.discharge_kw_per_kwh
        np.maximum(low_kw, lack_kwh, out=low_kw)
        np.maximum(low_kw, self.least_kw, out=low_kw)
        np.minimum(low_kw, self.charge_kw, out=low_kw)
        top_kwh = (
            self.ceiling_kwh
            if binding
            else np.maximum(self.enough_kwh, np.minimum(energy_kwh, self.ceiling_kwh))
        )
        high_kw = np.subtract(top_kwh, energy_kwh, out=lack_kwh)
        high_kw *= self.charge_kw_per_kwh
        np.minimum(high_kw, self.charge_kw, out=high_kw)
        np.maximum(high_kw, low_kw, out=high_kw)
        return Bounds(low_kw, high_kw)


def _wanted_kwh(fleet: Fleet) -> Floats:
    return np.where(fleet.open_ended, fleet.ceiling_kwh, fleet.target_kwh)
