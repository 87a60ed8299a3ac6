"""The devices that somebody should look at."""

from typing import Literal, NamedTuple, get_args

import msgspec
import numpy as np

from regfleet.controllers.dispatch.fleet import STATES, Fleet
from regfleet.controllers.dispatch.slot import DOUBTS
from regfleet.daemon.host.config import Allowed
from regfleet.models.arrays import Bools, Floats
from regfleet.models.fleet.devices import Labels

# The most pressing first.
Trouble = Literal["asleep", "departure_at_risk", "doubted", "benched", "silent"]

MAX_LISTED = 50
_SHORT_KWH = 0.1
_IDLE_KW = 0.1


class Troubled(msgspec.Struct, frozen=True):
    gateway: str
    id: str
    reasons: tuple[Trouble, ...]
    short_kwh: float  # under its target at departure, at best
    departure: float | None
    doubt: str | None = None  # why it is doubted


class Attention(msgspec.Struct, frozen=True):
    counts: dict[Trouble, int]  # a device counts under each of its reasons
    short_kwh: float
    devices: tuple[Troubled, ...]  # the most pressing, up to MAX_LISTED


class Troubles(NamedTuple):
    """A row for each device."""

    flags: dict[Trouble, Bools]
    short_kwh: Floats


def too_many(fleet: Fleet, allowed: Allowed, count: int, rated_kw: float) -> bool:
    """Whether trouble with some devices is the fleet's problem, by their number or their power."""
    all_kw = float(fleet.listed.rated_kw.sum())
    by_number = count >= allowed.devices * len(fleet)
    return bool(count or rated_kw) and (by_number or rated_kw >= allowed.devices * all_kw)


def lacking_kwh(fleet: Fleet, now: float) -> Floats:
    short_kwh = fleet.short_kwh(now) * fleet.owed()
    return np.asarray(short_kwh * (short_kwh > _SHORT_KWH))


def troubles(fleet: Fleet, now: float) -> Troubles:
    slots, classes = fleet.slots, fleet.classes(now)
    short_kwh = lacking_kwh(fleet, now)
    benched = classes == STATES.index("benched")
    # A benched vehicle has been released to charge, so one that draws nothing has not woken.
    idle = (np.abs(slots.power_kw) < _IDLE_KW) & (slots.safe_kw > 0)
    under_target = slots.energy_kwh < slots.target_kwh - _SHORT_KWH
    asleep = benched & idle & (slots.open_ended | (slots.vehicle & under_target))
    doubted = (slots.benched_until > now) & (slots.doubt > 0)
    silent = (classes == STATES.index("silent")) | (classes == STATES.index("waiting"))
    flags = (asleep & ~doubted, short_kwh > 0, doubted, benched & ~doubted, silent)
    return Troubles(dict(zip(get_args(Trouble), flags, strict=True)), short_kwh)


def attention(fleet: Fleet, labels: Labels, now: float) -> Attention:
    slots, (by_reason, short_kwh) = fleet.slots, troubles(fleet, now)
    reasons, flags = tuple(by_reason), np.array(list(by_reason.values()))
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
