"""The order in which devices charge and discharge.

Everything is put in hours at the device's own rating, so that large and small devices run out of
room together and the fleet keeps its full power for as long as it can.
"""

from dataclasses import dataclass

import numpy as np

from regfleet.models.arrays import HOUR_S, Columns, Floats, Ints, in_chunks
from regfleet.models.fleet import Fleet

TIERS = 512
_SPAN_H = 10.0  # tiers cover this much either side of zero

# Each of these gives up some evenness for something else, and more of it the larger it is.
_URGENT_H = 2.0  # for deadlines, which count from this little time to spare
_NEARLY_EMPTY_H = 1.0  # for keeping devices off their limits, where their power is lost
_NEARLY_FULL_H = 0.3
_SCARCITY_H = 3.0  # the handicap of a device that is quite empty or full
_STICKY_H = 0.5  # for fewer commands: slow chargers do not swap places at every ranking
_USD_PER_KWH_PER_H = 0.02  # the cost that is worth an hour of evenness; less spares more wear


@dataclass(eq=False)
class Merit(Columns):
    """Tier 0 goes first."""

    charge_tier: Ints
    discharge_tier: Ints

    @classmethod
    def equal(cls, count: int) -> "Merit":
        return cls(np.zeros(count, dtype=np.int64), np.zeros(count, dtype=np.int64))

    @staticmethod
    @in_chunks
    def of(
        fleet: Fleet,
        energy_kwh: Floats,
        setpoint_kw: Floats,
        left_s: Floats,
        idle_s: Floats,
        dearer_usd: Floats,
        usd_per_kwh: float,
    ) -> "Merit":
        """`left_s` is the time to each deadline, and `idle_s` to when each should keep its pace.

        `dearer_usd` is wear above the least in the fleet; `usd_per_kwh` values stored energy.
        """
        per_kw = 1 / np.maximum(np.maximum(fleet.shared_charge_kw, fleet.shared_discharge_kw), 1e-6)
        over_target_h = np.clip((energy_kwh - fleet.target_kwh) * per_kw, -_SPAN_H, _SPAN_H)
        left_h = left_s / HOUR_S
        urgency_h = np.clip(_URGENT_H - left_h - np.minimum(over_target_h, 0), 0, _URGENT_H)
        # Energy over the target of a vehicle about to leave is given away, so it is worth nothing.
        surplus_h = urgency_h * min(usd_per_kwh / _USD_PER_KWH_PER_H / _URGENT_H, 1)
        fullness_h = over_target_h + np.where(over_target_h < 0, -urgency_h, surplus_h)
        to_empty_h = (energy_kwh - fleet.floor_kwh) * per_kw
        to_full_h = (fleet.ceiling_kwh - energy_kwh) * per_kw
        fullness_h -= _SCARCITY_H * np.maximum(1 - to_empty_h / _NEARLY_EMPTY_H, 0)
        fullness_h += _SCARCITY_H * np.maximum(1 - to_full_h / _NEARLY_FULL_H, 0)
        # Energy cannot pass between one-way vehicles, so they charge by how far behind they are.
        idle_h = idle_s / HOUR_S
        behind_h = np.where(
            idle_h < 0, idle_h, _URGENT_H * (1 - 1 / (1 + np.abs(idle_h) / _URGENT_H))
        )
        wants = fleet.one_way & (fleet.open_ended | (over_target_h < 0))
        fullness_h = np.where(wants, behind_h - _URGENT_H, fullness_h)

        wear_h = np.clip(dearer_usd / _USD_PER_KWH_PER_H, 0, _SPAN_H)
        slow = fleet.min_interval_s + fleet.min_charge_kw > 0
        return Merit(
            _tier(fullness_h - _STICKY_H * (slow & (setpoint_kw > fleet.min_charge_kw))),
            _tier(wear_h - fullness_h - _STICKY_H * (slow & (setpoint_kw < 0))),
        )


def _tier(hours: Floats) -> Ints:
    return np.clip((hours + _SPAN_H) * (TIERS / 2 / _SPAN_H), 0, TIERS - 1).astype(np.int64)
