"""How much time each vehicle has, whether its departure was told or estimated."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from regfleet.controllers.dispatch.progress import Schedule
from regfleet.models.arrays import HOUR_S, Columns, Floats
from regfleet.models.fleet.envelope import PACE, PACE_LEAD_S
from regfleet.models.fleet.ratings import Fleet


@dataclass(eq=False)
class Times(Columns):
    """Seconds from now, and infinite for a stationary device."""

    due_s: Floats  # until it must be at its target
    slack_s: Floats  # until it must charge flat out
    idle_s: Floats  # until it should charge at PACE

    @classmethod
    def of(
        cls, fleet: Fleet, energy_kwh: Floats, schedule: Schedule, now: float, margin_s: float
    ) -> Self:
        s_per_kwh = HOUR_S / np.maximum(fleet.charge_kw * fleet.charge_efficiency, 1e-9)
        charging_s = s_per_kwh * np.maximum(fleet.target_kwh - energy_kwh, 0)
        left_s = fleet.departure - now
        idle_s = left_s - margin_s - PACE_LEAD_S - charging_s / PACE
        times = cls(left_s, left_s - charging_s, idle_s)
        rows = schedule.rows
        gained_s = s_per_kwh[rows] * (energy_kwh[rows] - schedule.held_kwh)
        slack_s = schedule.latest_start - now + gained_s
        to_target_s = s_per_kwh[rows] * (fleet.target_kwh[rows] - energy_kwh[rows])
        due_s = np.where(fleet.open_ended[rows], np.inf, slack_s + to_target_s)
        times.due_s[rows] = np.minimum(times.due_s[rows], due_s)
        times.slack_s[rows] = np.minimum(times.slack_s[rows], slack_s)
        times.idle_s[rows] = np.minimum(times.idle_s[rows], schedule.paced_from - now)
        return times
