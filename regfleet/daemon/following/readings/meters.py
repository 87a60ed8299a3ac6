"""Whether a device that seems not to follow has a meter that lies.

There are three witnesses: the setpoint, the meter, and the stored or delivered energy. Where the
energy bears the meter out, the device really does disobey, and its power still counts.
"""

from dataclasses import dataclass

import numpy as np

from regfleet.controllers.dispatch.feedback import far_off
from regfleet.models.arrays import HOUR_S, Bools, Columns, Floats

_MEMORY_S = 120.0  # longer is surer, and slower to believe a meter that has been mended
_MIRRORED_S = 8.0
_WRONG_S = 20.0
_CHANGES = 5  # of the energy within the memory; one that changes less often can bear no witness
_AGREED_SHARE = 0.3


@dataclass(eq=False)
class Evidence(Columns):
    """Since a device came under suspicion. NaN for any other."""

    asked_kwh: Floats
    metered_kwh: Floats
    shown_kwh: Floats
    changes: Floats
    off_s: Floats
    mirrored_s: Floats
    frozen_s: Floats


@dataclass(eq=False)
class Step(Columns):
    """From each suspect's last reading to this one."""

    seconds: Floats
    asked_kw: Floats  # its setpoint, or once released its safe power
    safe_kw: Floats
    power_kw: Floats
    frozen: Bools  # the very same power as before
    shown_kwh: Floats  # the change in its energy, at the grid side
    wrong_s: Floats  # as the feedback counts it; NaN once benched


def lying(evidence: Evidence, step: Step) -> dict[str, Bools]:
    """Updates `evidence`. Returns the meters that lie, by how."""
    past = {name: np.nan_to_num(column) for name, column in vars(evidence).items()}
    seconds, asked_kw, power_kw = step.seconds, step.asked_kw, step.power_kw
    kept, hours = np.exp(-seconds / _MEMORY_S), seconds / HOUR_S
    off = far_off(power_kw - asked_kw, asked_kw)
    # A device that ignores us sits at its safe power, which can look like any of these faults.
    odd = off & far_off(power_kw - step.safe_kw, step.safe_kw / 3)
    mirrored = odd & (power_kw * asked_kw < 0) & ~far_off(power_kw + asked_kw, 2 * asked_kw)
    beyond = odd & (np.abs(power_kw) > asked_kw * np.sign(power_kw))
    evidence.asked_kwh = kept * past["asked_kwh"] + asked_kw * hours
    evidence.metered_kwh = kept * past["metered_kwh"] + power_kw * hours
    evidence.shown_kwh = kept * past["shown_kwh"] + np.nan_to_num(step.shown_kwh)
    evidence.changes = kept * past["changes"] + (np.abs(step.shown_kwh) > 0)
    evidence.off_s = np.clip(past["off_s"] + np.where(off, seconds, -seconds), 0, 2 * _WRONG_S)
    evidence.mirrored_s = np.maximum(past["mirrored_s"] + seconds * (mirrored - 0.25 * ~off), 0)
    evidence.frozen_s = (past["frozen_s"] + seconds) * step.frozen

    apart_kwh = _AGREED_SHARE * np.abs(evidence.asked_kwh - evidence.metered_kwh)
    borne_out = np.abs(evidence.shown_kwh - evidence.metered_kwh) < np.minimum(
        apart_kwh, _AGREED_SHARE * np.abs(evidence.metered_kwh)
    )
    obeys = np.abs(evidence.shown_kwh - evidence.asked_kwh) < apart_kwh
    wrong_s = np.where(np.isnan(step.wrong_s), evidence.off_s, step.wrong_s)
    stuck_s = np.minimum(evidence.frozen_s, evidence.off_s)
    accused = off & ~borne_out & (np.maximum(wrong_s, stuck_s) >= _WRONG_S)
    return {
        "meter_wrong": accused & obeys & (evidence.changes >= _CHANGES),
        "meter_stuck": accused & beyond & (evidence.frozen_s >= _WRONG_S),
        "meter_inverted": mirrored
        & ~borne_out
        & (np.minimum(evidence.mirrored_s, wrong_s) >= _MIRRORED_S),
    }
