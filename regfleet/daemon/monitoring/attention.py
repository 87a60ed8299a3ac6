"""The devices that somebody should look at."""

from typing import Literal, get_args

import msgspec
import numpy as np

from regfleet.controllers.dispatch.fleet import Fleet
from regfleet.controllers.dispatch.slot import DOUBTS
from regfleet.controllers.dispatch.troubles import troubles
from regfleet.daemon.host.config import Allowed
from regfleet.models.fleet.devices import Labels

# The most pressing first.
Trouble = Literal["asleep", "departure_at_risk", "doubted", "benched", "silent"]

MAX_LISTED = 50


class Troubled(msgspec.Struct, frozen=True):
    gateway: str
    id: str
    reasons: tuple[Trouble, ...]
    short_kwh: float  # that it will still want to draw when it leaves, at best
    departure: float | None
    doubt: str | None = None  # why it is doubted


class Attention(msgspec.Struct, frozen=True):
    counts: dict[Trouble, int]  # a device counts under each of its reasons
    short_kwh: float
    devices: tuple[Troubled, ...]  # the most pressing, up to MAX_LISTED


def too_many(fleet: Fleet, allowed: Allowed, count: int, rated_kw: float) -> bool:
    """Whether trouble with some devices is the fleet's problem, by their number or their power."""
    return bool(count or rated_kw) and (
        count >= allowed.devices * len(fleet)
        or rated_kw >= allowed.devices * float(fleet.listed.rated_kw.sum())
    )


def attention(fleet: Fleet, labels: Labels, now: float) -> Attention:
    slots, found, reasons = fleet.slots, troubles(fleet, now), get_args(Trouble)
    flags, short_kwh = np.array([getattr(found, reason) for reason in reasons]), found.short_kwh
    rows = np.flatnonzero(flags.any(axis=0))
    rows = rows[np.lexsort((slots.departure[rows], flags[:, rows].argmax(axis=0)))]

    def troubled(row: int) -> Troubled:
        gateway, _, id_ = labels[row].partition("/")
        own = tuple(reason for reason, flag in zip(reasons, flags[:, row], strict=True) if flag)
        departure = float(slots.departure[row]) if np.isfinite(slots.departure[row]) else None
        doubt = DOUBTS[int(slots.doubt[row]) - 1] if "doubted" in own else None
        return Troubled(gateway, id_, own, float(short_kwh[row]), departure, doubt)

    return Attention(
        counts=dict(zip(reasons, flags.sum(axis=1).tolist(), strict=True)),
        short_kwh=float(short_kwh.sum()),
        devices=tuple(map(troubled, rows[:MAX_LISTED].tolist())),
    )
