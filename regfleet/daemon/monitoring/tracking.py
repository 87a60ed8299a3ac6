"""Whether the fleet is keeping to its target, sooner than a block's score can tell."""

from collections import deque
from itertools import takewhile

import numpy as np

from regfleet.protocol import Response

ASTRAY_S = 30.0  # over which the distance is averaged
_ASTRAY_SHARE = 0.15  # of the award; a fleet that scores well stays within a few per cent
_NOISE_KW = 0.5


def astray(recent: deque[Response], now: float, settle_s: float) -> float | None:
    """The mean distance in kW from every target that it may still be on its way to, if too far."""
    if not recent or now - recent[0].ts < ASTRAY_S + settle_s:
        return None
    newest = takewhile(lambda tick: now - tick.ts <= ASTRAY_S + 2 * settle_s, reversed(recent))
    ticks = [(t.ts, t.target_kw, t.measured_kw, max(t.up_kw, t.down_kw)) for t in newest]
    ts, target_kw, measured_kw, award_kw = np.reshape(ticks, (-1, 4)).T
    judged = np.flatnonzero((now - ts <= ASTRAY_S) & (award_kw > 0))
    if not len(judged):
        return None
    # A reading answers the tick before at the earliest, however long ago that was.
    answered = np.abs(ts[judged, None] - ts - settle_s / 2) <= settle_s / 2
    answered[np.arange(len(judged)), np.minimum(judged + 1, len(ts) - 1)] = True
    least_kw = np.where(answered, target_kw, np.inf).min(axis=1)
    most_kw = np.where(answered, target_kw, -np.inf).max(axis=1)
    error_kw = np.abs(measured_kw[judged] - np.clip(measured_kw[judged], least_kw, most_kw))
    allowed_kw = _NOISE_KW + _ASTRAY_SHARE * award_kw[judged].mean()
    return float(error_kw.mean()) if error_kw.mean() > allowed_kw else None
