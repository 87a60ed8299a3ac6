"""Vehicles that are weaker than their chargers.

One may stop at a power of its own, or take only a share of each command, as a one-phase car does of
amps that were meant for three. Its slot holds the powers that it really has, so that the rest of
dispatch and the bids need not know. Only the command that goes out is in the charger's terms.
"""

from math import inf, isinf, nan

from regfleet.controllers.dispatch.bounds import SAME_KW
from regfleet.controllers.dispatch.feedback import at_an_edge, far_off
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
    # It was offered more and took it. To wait until that is steady would let it be blamed.
    scaled_kw = d.listed_kw * d.gain * (1 + _SAME_SHARE)
    if d.gain < 1 and d.charge_kw < kw <= scaled_kw and far_off(kw - d.charge_kw, d.charge_kw):
        d.taken_kw = max(d.taken_kw, kw)
        return _rate_as(d, kw, d.gain)
    steady_s = now - max(d.changed_at, d.rescaled_at)
    settled = least_kw > 0 and steady_s >= control.settle_s + d.min_interval_s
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
        crowded = d.shared_charge_kw < d.charge_kw and kw > d.listed_min_kw * (1 - _SAME_SHARE)
        share = 1.0 if crowded else share
    elif kw > WEAK_SHARE * most_kw:  # it may have stopped at a power of its own
        share = max(share, d.gain)
    return _rate_as(d, most_kw, _gain(d, most_kw, share))


@helper
def _rate_as(d: Slot, most_kw: float, gain: float) -> bool:
    if max(abs(most_kw / d.most_kw - 1), abs(gain / d.gain - 1)) <= _SAME_SHARE:
        return False
    d.most_kw, d.gain, d.wrong_s, d.relearned = most_kw, gain, 0.0, True
    _weaken(d, 1.0)  # at once, or this tick's command would mix the old terms with the new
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
def take_listing(d: Slot, phases: int, stated: bool) -> None:
    """Right after it has been rated as listed. A gateway that lists another power knows better."""
    ratio = phases / d.phases if stated else 1.0
    relisted = d.charge_kw != d.listed_kw or ratio != 1
    rescaled = ratio != 1 or (relisted and not isinf(d.most_kw))
    if relisted:
        d.listed_kw, d.most_kw, d.gain, d.taken_kw, d.offered_kw = d.charge_kw, inf, 1.0, 0.0, 0.0
    d.listed_min_kw, d.listed_step_kw, d.phases = d.min_charge_kw, d.step_kw, phases
    _weaken(d, min(ratio, 1.0) if rescaled else nan)  # so that it gains no amps
    d.relearned = False


@helper
def _weaken(d: Slot, kept: float) -> None:
    """Rate it as it is known. Unless NaN, `kept` of its last command becomes its setpoint."""
    d.step_kw, d.min_charge_kw = d.listed_step_kw * d.gain, d.listed_min_kw * d.gain
    d.charge_kw, d.site_gain = d.listed_kw, d.gain * (d.phases / d.wired_phases)
    if not isinf(d.most_kw):
        nearest_kw = whole_kw(d.most_kw + d.step_kw / 2, 0.0, d.step_kw)
        d.charge_kw = clip(nearest_kw, d.min_charge_kw, d.listed_kw * d.gain)
    d.shared_charge_kw = d.charge_kw
    if kept * d.setpoint_kw > 0 and not d.released:
        carried_kw = whole_kw(d.sent_kw * kept * d.gain, 0.0, d.step_kw)
        d.setpoint_kw = clip(carried_kw, d.min_charge_kw, d.charge_kw)
        d.sent_kw = max(d.sent_kw * kept, d.listed_min_kw)


@helper
def command_kw(d: Slot, setpoint_kw: float) -> float:
    """At its most it is offered all that the charger and the site have, and may take more."""
    if isinf(d.most_kw) or d.released or not setpoint_kw > 0:
        return setpoint_kw
    kw = setpoint_kw / d.gain
    if setpoint_kw >= d.charge_kw - SAME_KW:
        kw += inf if d.import_limit < 0 else d.spare_kw
    return max(whole_kw(min(kw, d.listed_kw), 0.0, d.listed_step_kw), d.listed_min_kw)


@helper
def needs_trial(d: Slot, left_s: float) -> bool:
    """Whether it must show its power now, since on one phase it would have no time to spare."""
    if d.tried or round(d.phases * d.gain) < 3 or d.listed_kw > _MOST_AC_KW or not d.vehicle:
        return False
    least_kw = _LEAST_GAIN * d.listed_kw * d.charge_efficiency
    return d.target_kwh - d.energy_kwh > least_kw * max(left_s, 0.0) / HOUR_S
