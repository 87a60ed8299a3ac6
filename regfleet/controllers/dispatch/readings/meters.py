"""Whether a device that seems not to follow has a meter that lies.

There are three witnesses: the setpoint, the meter, and the stored or delivered energy. Where the
energy bears the meter out, the device really does disobey, and its power still counts.
"""

from math import exp

from regfleet.controllers.dispatch.feedback import far_off
from regfleet.controllers.dispatch.slot import METER_INVERTED, METER_STUCK, METER_WRONG, Slot
from regfleet.models.arrays import HOUR_S
from regfleet.models.compiled import clip, given, helper

_MEMORY_S = 120.0  # longer is surer, and slower to believe a meter that has been mended
_MIRRORED_S = 8.0
_WRONG_S = 20.0
_CHANGES = 5  # of the energy within the memory; one that changes less often can bear no witness
_AGREED_SHARE = 0.3


@helper
def under_suspicion(d: Slot, power_kw: float, now: float) -> bool:
    if d.wrong_s > 0 or d.benched_until > now:
        return True
    # The feedback does not judge a device whose setpoint keeps moving.
    frozen = power_kw == d.metered_kw and power_kw != 0
    return frozen and far_off(power_kw - d.setpoint_kw, d.setpoint_kw)


@helper
def lie(d: Slot, power_kw: float, witnessed_kwh: float, now: float, seconds: float) -> int:
    """Its doubt, or 0. `witnessed_kwh` is the change in its energy, at the grid side."""
    if not d.suspect:
        d.asked_kwh = d.metered_kwh = d.witnessed_kwh = d.changes = 0.0
        d.off_s = d.mirrored_s = d.frozen_s = 0.0
    asked_kw = given(d.setpoint_kw, d.safe_kw)
    kept, hours = exp(-seconds / _MEMORY_S), seconds / HOUR_S
    off = far_off(power_kw - asked_kw, asked_kw)
    # A device that ignores us sits at its safe power, which can look like any of these faults.
    odd = off and far_off(power_kw - d.safe_kw, d.safe_kw / 3)
    mirrored = odd and power_kw * asked_kw < 0 and not far_off(power_kw + asked_kw, 2 * asked_kw)
    beyond = odd and power_kw * (power_kw - asked_kw) > 0
    d.asked_kwh = kept * d.asked_kwh + asked_kw * hours
    d.metered_kwh = kept * d.metered_kwh + power_kw * hours
    d.witnessed_kwh = kept * d.witnessed_kwh + witnessed_kwh
    d.changes = kept * d.changes + (witnessed_kwh != 0)
    d.off_s = clip(d.off_s + (seconds if off else -seconds), 0.0, 2 * _WRONG_S)
    d.mirrored_s = max(d.mirrored_s + seconds * (mirrored - 0.25 * (not off)), 0.0)
    d.frozen_s = d.frozen_s + seconds if power_kw == d.metered_kw else 0.0

    apart_kwh = _AGREED_SHARE * abs(d.asked_kwh - d.metered_kwh)
    if abs(d.witnessed_kwh - d.metered_kwh) < min(apart_kwh, _AGREED_SHARE * abs(d.metered_kwh)):
        return 0
    wrong_s = d.off_s if d.benched_until > now else d.wrong_s
    if mirrored and min(d.mirrored_s, wrong_s) >= _MIRRORED_S:
        return METER_INVERTED
    if not off or max(wrong_s, min(d.frozen_s, d.off_s)) < _WRONG_S:
        return 0
    if beyond and d.frozen_s >= _WRONG_S:
        return METER_STUCK
    obeys = abs(d.witnessed_kwh - d.asked_kwh) < apart_kwh
    return METER_WRONG if obeys and d.changes >= _CHANGES else 0
