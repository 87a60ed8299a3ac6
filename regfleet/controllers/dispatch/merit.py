"""The order in which devices charge and discharge.

Everything is put in hours at the device's own rating, so that large and small devices run out of
room together and the fleet keeps its full power for as long as it can.
"""

from math import inf

from regfleet.controllers.dispatch.slot import Slot, one_way, unfinished
from regfleet.controllers.settings import Control
from regfleet.models.arrays import HOUR_S
from regfleet.models.compiled import clip, helper

TIERS = 512
_SPAN_H = 10.0  # tiers cover this much either side of zero

# Each of these gives up some evenness for something else, and more of it the larger it is.
_URGENT_H = 2.0  # for deadlines, which count from this little time to spare
_NEARLY_EMPTY_H = 1.0  # for keeping devices off their limits, where their power is lost
_NEARLY_FULL_H = 0.3
_SCARCITY_H = 3.0  # the handicap of a device that is quite empty or full
_STICKY_H = 0.5  # for fewer commands: slow chargers do not swap places at every ranking
_BEHIND = 2.0  # for drivers: each hour that a one-way vehicle is behind its pace counts so often
_PAUSES_H = 0.7  # for finishing a vehicle before its pauses run out
_UNSTARTED_H = 0.5  # for having fewer begun charges to keep awake
_WAKE_H = 1.0  # for ending a long pause with the signal, and not against it
_WAKE_SHARE = 0.6  # of the longest pause, from which that counts
_COST_PER_KWH_PER_H = 0.02  # the cost that is worth an hour of evenness; less spares more wear


@helper
def place(
    d: Slot,
    due_s: float,
    idle_s: float,
    buying: float,
    selling: float,
    stored_per_kwh: float,
    now: float,
    control: Control,
) -> None:
    """In `due_s` it must be at its target, and in `idle_s` it should charge at PACE.

    A kWh costs `buying` more than usual to charge, and `selling` more to discharge, in its bill and
    its wear. `stored_per_kwh` values stored energy.
    """
    drowsy = -inf < d.charged_at < now - _WAKE_SHARE * control.max_pause_s
    if one_way(d) and unfinished(d):
        paused_share = d.pauses / max(control.max_pauses, 1)
        ahead_h = _ahead_h(idle_s / HOUR_S, d.charged_at > -inf) - _PAUSES_H * paused_share
        fullness_h = ahead_h - _WAKE_H * drowsy - _URGENT_H
    else:
        fullness_h = _fullness_h(d, due_s / HOUR_S, stored_per_kwh)
    buying_h = clip(buying / _COST_PER_KWH_PER_H, -_SPAN_H / 2, _SPAN_H / 2)
    selling_h = clip(selling / _COST_PER_KWH_PER_H, -_SPAN_H / 2, _SPAN_H)
    sticky_h = _STICKY_H * (d.min_interval_s + d.min_charge_kw > 0)
    d.charge_tier = _tier(buying_h + fullness_h - sticky_h * (d.setpoint_kw > d.min_charge_kw))
    d.discharge_tier = _tier(selling_h - fullness_h - sticky_h * (d.setpoint_kw < 0))
    d.pressed = idle_s < 0 or (drowsy and unfinished(d))


@helper
def _fullness_h(d: Slot, left_h: float, stored_per_kwh: float) -> float:
    per_kw = 1 / max(d.shared_charge_kw, d.shared_discharge_kw, 1e-6)
    hours = clip((d.energy_kwh - d.target_kwh) * per_kw, -_SPAN_H, _SPAN_H)
    urgency_h = clip(_URGENT_H - left_h - min(hours, 0.0), 0.0, _URGENT_H)
    if hours < 0:
        hours -= urgency_h
    else:  # Energy over the target of a vehicle about to leave is given away, so is worth nothing.
        hours += urgency_h * min(stored_per_kwh / _COST_PER_KWH_PER_H / _URGENT_H, 1.0)
    emptiness = max(1 - (d.energy_kwh - d.floor_kwh) * per_kw / _NEARLY_EMPTY_H, 0.0)
    fullness = max(1 - (d.ceiling_kwh - d.energy_kwh) * per_kw / _NEARLY_FULL_H, 0.0)
    return hours + _SCARCITY_H * (fullness - emptiness)


@helper
def _ahead_h(idle_h: float, begun: bool) -> float:
    """Energy cannot pass between one-way vehicles, so those furthest behind their pace go first.

    Of those that are ahead, the ones that have begun go first.
    """
    if idle_h <= 0:
        return _BEHIND * idle_h
    lead = 1 - 1 / (1 + idle_h / _URGENT_H)  # from 0 to 1
    return lead / 10 if begun else _UNSTARTED_H + lead


@helper
def _tier(hours: float) -> int:
    return int(clip((hours + _SPAN_H) * (TIERS / 2 / _SPAN_H), 0.0, TIERS - 1.0))
