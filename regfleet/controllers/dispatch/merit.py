"""The order in which devices charge and discharge.

Everything is put in hours at the device's own rating, so that large and small devices run out of
room together and the fleet keeps its full power for as long as it can.
"""

from dataclasses import dataclass

import numpy as np

from regfleet.controllers.dispatch.state import State
from regfleet.controllers.dispatch.times import Times
from regfleet.controllers.settings import Control
from regfleet.models.arrays import HOUR_S, Bools, Columns, Floats, Ints, clipped, in_chunks, rows_of
from regfleet.models.fleet.ratings import Fleet

TIERS = 512
_SPAN_H = 10.0  # tiers cover this much either side of zero

# Each of these gives up some evenness for something else, and more of it the larger it is.
_URGENT_H = 2.0  # for deadlines, which count from this little time to spare
_NEARLY_EMPTY_H = 1.0  # for keeping devices off their limits, where their power is lost
_NEARLY_FULL_H = 0.3
_SCARCITY_H = 3.0  # the handicap of a device that is quite empty or full
_STICKY_H = 0.5  # for fewer commands: slow chargers do not swap places at every ranking
_BEHIND = (
    2.0  # for the drivers: each hour that a one-way vehicle is behind its pace counts so often
)
_PAUSES_H = 0.7  # for finishing a vehicle before its pauses run out
_UNSTARTED_H = 0.5  # for having fewer begun charges to keep awake
_WAKE_H = 1.0  # for ending a long pause with the signal, and not against it
_WAKE_SHARE = 0.6  # of the longest pause, from which that counts
_USD_PER_KWH_PER_H = 0.02  # the cost that is worth an hour of evenness; less spares more wear


@dataclass(eq=False)
class Merit(Columns):
    """Tier 0 goes first."""

    charge_tier: Ints
    discharge_tier: Ints
    pressed: Bools  # worth a start, and so a pause, before running chargers are at their most

    @classmethod
    def equal(cls, count: int) -> "Merit":
        tier = np.zeros(count, dtype=np.int64)
        return cls(tier, tier, np.ones(count, dtype=bool))

    @staticmethod
    @in_chunks
    def of(
        fleet: Fleet,
        state: State,
        times: Times,
        dearer_usd: Floats,
        usd_per_kwh: float,
        control: Control,
        now: float,
    ) -> "Merit":
        """`dearer_usd` is wear above the least in the fleet; `usd_per_kwh` values stored energy."""
        energy_kwh, setpoint_kw = state.energy_kwh, state.setpoint_kw
        per_kw = 1 / np.maximum(np.maximum(fleet.shared_charge_kw, fleet.shared_discharge_kw), 1e-6)
        over_target_h = clipped((energy_kwh - fleet.target_kwh) * per_kw, -_SPAN_H, _SPAN_H)
        left_h = times.due_s / HOUR_S
        urgency_h = clipped(_URGENT_H - left_h - np.minimum(over_target_h, 0), 0, _URGENT_H)
        # Energy over the target of a vehicle about to leave is given away, so it is worth nothing.
        surplus_h = urgency_h * min(usd_per_kwh / _USD_PER_KWH_PER_H / _URGENT_H, 1)
        fullness_h = over_target_h + np.where(over_target_h < 0, -urgency_h, surplus_h)
        to_empty_h = (energy_kwh - fleet.floor_kwh) * per_kw
        to_full_h = (fleet.ceiling_kwh - energy_kwh) * per_kw
        fullness_h -= _SCARCITY_H * np.maximum(1 - to_empty_h / _NEARLY_EMPTY_H, 0)
        fullness_h += _SCARCITY_H * np.maximum(1 - to_full_h / _NEARLY_FULL_H, 0)
        unfinished, rested_s = fleet.unfinished(energy_kwh), now - state.charged_at
        drowsy = np.isfinite(rested_s) & (rested_s > _WAKE_SHARE * control.max_pause_s)
        if len(rows := rows_of(fleet.one_way & unfinished)):
            paused_share = state.pauses[rows] / max(control.max_pauses, 1)
            ahead_h = _ahead_h(times.idle_s[rows], np.isfinite(rested_s[rows]), paused_share)
            fullness_h[rows] = ahead_h - _WAKE_H * drowsy[rows] - _URGENT_H

        wear_h = clipped(dearer_usd / _USD_PER_KWH_PER_H, 0, _SPAN_H)
        slow = fleet.min_interval_s + fleet.min_charge_kw > 0
        return Merit(
            _tier(fullness_h - _STICKY_H * (slow & (setpoint_kw > fleet.min_charge_kw))),
            _tier(wear_h - fullness_h - _STICKY_H * (slow & (setpoint_kw < 0))),
            (times.idle_s < 0) | (drowsy & unfinished),
        )


def _ahead_h(idle_s: Floats, begun: Bools, paused_share: Floats) -> Floats:
    """Energy cannot pass between one-way vehicles, so those furthest behind their pace go first.

    Of those that are ahead, the ones that have begun go first.
    """
    idle_h = idle_s / HOUR_S
    lead = 1 - 1 / (1 + np.abs(idle_h) / _URGENT_H)  # from 0 to 1
    ahead_h: Floats = _BEHIND * np.minimum(idle_h, 0) - _PAUSES_H * paused_share
    ahead_h += (idle_h > 0) * np.where(begun, lead / 10, _UNSTARTED_H + lead)
    return ahead_h


def _tier(hours: Floats) -> Ints:
    return clipped((hours + _SPAN_H) * (TIERS / 2 / _SPAN_H), 0, TIERS - 1).astype(np.int64)
