"""Vehicles that are weaker than their chargers.

One may stop at a power of its own, or take only a share of each command, as a one-phase car does of
amps that were meant for three. Its slot holds the powers that it really has, so that the rest of
dispatch and the bids need not know. Only the command that goes out is in the charger's terms.
"""

from math import inf, isinf

from regfleet.controllers.dispatch.bounds import SAME_KW
from regfleet.controllers.dispatch.feedback import at_an_edge
from regfleet.controllers.dispatch.slot import Slot
from regfleet.controllers.dispatch.stops import IDLE_KW
from regfleet.controllers.settings import Control
from regfleet.models.arrays import HOUR_S
from regfleet.models.compiled import clip, helper
from regfleet.models.fleet.ratings import whole_kw

WEAK_SHARE = 0.75  # of the most that it was offered; two phases of three are under this
_LEAST_GAIN = 0.3  # one phase of three, at a low voltage
_SAME_SHARE = 0.05
_MOST_AC_KW = 22.5


@helper
def learn(d: Slot, least_kw: float, highest_kw: float, now: float, control: Control) -> bool:
    """From a steady power under setpoints in that range. True if it is to be rated again.

    It goes by the most that it has taken, so a taper does not make it weak.
    """
    kw, before_kw, d.watched_kw = d.power_kw, d.watched_kw, d.power_kw
    settled = least_kw > 0 and now - d.changed_at >= control.settle_s + d.min_interval_s
    if not settled or kw < IDLE_KW or abs(kw - before_kw) > _SAME_SHARE * kw + IDLE_KW:
        return False
    asked_kw, share = command_kw(d, least_kw), kw / command_kw(d, highest_kw)
    d.tried |= least_kw >= d.charge_kw - SAME_KW or d.on_trial
    d.taken_kw = max(d.taken_kw, kw)
    if not at_an_edge(d, kw - asked_kw, asked_kw):
        d.offered_kw = max(d.offered_kw, asked_kw)
    most_kw = d.most_kw if d.taken_kw <= d.most_kw * (1 + _SAME_SHARE) else inf
    if d.taken_kw < WEAK_SHARE * d.offered_kw:
        most_kw = d.taken_kw
    if isinf(most_kw) and isinf(d.most_kw):
        return False
    weaker = most_kw < d.most_kw * (1 - _SAME_SHARE)
    if weaker:  # Either kind would show this. A crowded site cannot spare amps on a guess.
        share = 1.0 if d.shared_charge_kw < d.charge_kw else share
    elif kw > WEAK_SHARE * most_kw:  # it may have stopped at a power of its own
        share = max(share, d.gain)
    gain = _gain(d, most_kw, share)
    if max(abs(most_kw / d.most_kw - 1), abs(gain / d.gain - 1)) <= _SAME_SHARE:
        return False
    d.most_kw, d.gain, d.wrong_s, d.relearned = most_kw, gain, 0.0, True
    return True


@helper
def recall(d: Slot, usual_kw: float) -> None:
    """A vehicle is taken to be as it was on its driver's last stays, until it shows otherwise."""
    d.tried = True
    if usual_kw < WEAK_SHARE * d.shared_charge_kw and not d.taken_kw:
        d.most_kw, d.relearned = usual_kw, True
        d.gain = _gain(d, usual_kw, usual_kw / d.listed_kw)


@helper
def _gain(d: Slot, most_kw: float, share: float) -> float:
    """A step is the same both ways, so a two-way vehicle's commands are never scaled."""
    return 1.0 if isinf(most_kw) or d.discharge_kw > 0 else clip(share, _LEAST_GAIN, 1.0)


@helper
def weaken(d: Slot) -> None:
    """Right after it has been rated as listed. A gateway that lists another power knows better."""
    if d.charge_kw != d.listed_kw:
        d.listed_kw, d.most_kw, d.gain, d.taken_kw, d.offered_kw = d.charge_kw, inf, 1.0, 0.0, 0.0
    d.relearned = False
    if not isinf(d.most_kw):
        d.step_kw, d.min_charge_kw = d.step_kw * d.gain, d.min_charge_kw * d.gain
        nearest_kw = whole_kw(d.most_kw + d.step_kw / 2, 0.0, d.step_kw)
        d.charge_kw = clip(nearest_kw, d.min_charge_kw, d.listed_kw * d.gain)
        d.shared_charge_kw = d.charge_kw
        d.phases = max(round(d.phases * d.gain), 1)


@helper
def command_kw(d: Slot, setpoint_kw: float) -> float:
    """At its most it is offered all that the charger has, if the fuse allows, and may take more."""
    if isinf(d.most_kw) or d.released or not setpoint_kw > 0:
        return setpoint_kw
    if setpoint_kw >= d.charge_kw - SAME_KW and (d.import_limit < 0 or d.uncapped):
        return d.listed_kw
    return min(setpoint_kw / d.gain, d.listed_kw)


@helper
def needs_trial(d: Slot, left_s: float) -> bool:
    """Whether it must show its power now, since on one phase it would have no time to spare."""
    if d.tried or d.phases < 3 or d.listed_kw > _MOST_AC_KW or not d.vehicle:
        return False
    least_kw = _LEAST_GAIN * d.listed_kw * d.charge_efficiency
    return d.target_kwh - d.energy_kwh > least_kw * max(left_s, 0.0) / HOUR_S
