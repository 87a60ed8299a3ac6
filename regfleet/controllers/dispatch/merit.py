"""The order in which devices charge and discharge.

Everything is put in hours at the device's own rating, so that large and small devices run out of
room together and the fleet keeps its full power for as long as it can.
"""

from dataclasses import dataclass

import numpy as np

from regfleet.models.arrays import HOUR_S, Bools, Columns, Floats, Ints, in_chunks
from regfleet.models.fleet import Fleet

TIERS = 512
_SPAN_H = 10.0  # tiers cover this much either side of zero

# Each of these gives up some evenness for something else, and more of it the larger it is.
_URGENT_H = 2.0  # for deadlines, which count from this little time to spare
_NEARLY_EMPTY_H = 1.0  # for keeping devices off their limits, where their power is lost
_NEARLY_FULL_H = 0.3
_SCARCITY_H = 3.0  # the handicap of a device that is quite empty or full
_STICKY_H = 0.5  # for fewer commands: slow chargers do not swap places at every ranking
_BEHIND = 2.0
_PAUSES_H = 0.7  # for finishing a vehicle that has used all its pauses
_WAKE_H, _WAKE_AFTER_S = 1.0, 900.0  # for ending a long pause on the signal, and not against it
_USD_PER_KWH_PER_H = 0.02  # the cost that is worth an hour of evenness; less spares more wear


@dataclass(eq=False)
class Merit(Columns):
    """Tier 0 goes first."""

    charge_tier: Ints
    discharge_tier: Ints
    pressed: (
        Bools  # worth starting, and so spending a pause, before running chargers are at their most
    )

    @classmethod
    def equal(cls, count: int) -> "Merit":
        tier = np.zeros(count, dtype=np.int64)
        return cls(tier, tier, np.ones(count, dtype=bool))

    @staticmethod
    @in_chunks
    def of(
        fleet: Fleet,
        energy_kwh: Floats,
        setpoint_kw: Floats,
        left_s: Floats,
        idle_s: Floats,
        rested_s: Floats,
        paused_share: Floats,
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
        # Energy cannot pass between one-way vehicles, so they go by how far behind they are. Of the
        # others, those that have begun go first, and finish before their pauses run out.
        idle_h = idle_s / HOUR_S
        ahead = 1 - 1 / (1 + np.abs(idle_h) / _URGENT_H)
        behind_h = _BEHIND * np.minimum(idle_h, 0) - _PAUSES_H * paused_share
        behind_h += (idle_h > 0) * np.where(np.isinf(rested_s), 0.5 + ahead, ahead / 10)
        drowsy = np.isfinite(rested_s) & (rested_s > _WAKE_AFTER_S)
        behind_h -= _WAKE_H * drowsy
        wants = fleet.one_way & (fleet.open_ended | (over_target_h < 0))
        fullness_h = np.where(wants, behind_h - _URGENT_H, fullness_h)

        wear_h = np.clip(dearer_usd / _USD_PER_KWH_PER_H, 0, _SPAN_H)
        slow = fleet.min_interval_s + fleet.min_charge_kw > 0
        return Merit(
            _tier(fullness_h - _STICKY_H * (slow & (setpoint_kw > fleet.min_charge_kw))),
            _tier(wear_h - fullness_h - _STICKY_H * (slow & (setpoint_kw < 0))),
            (idle_s < 0) | (drowsy & (wants | (over_target_h < 0))),
        )


def _tier(hours: Floats) -> Ints:
    return np.clip((hours + _SPAN_H) * (TIERS / 2 / _SPAN_H), 0, TIERS - 1).astype(np.int64)
