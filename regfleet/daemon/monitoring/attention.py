"""The devices that somebody should look at."""

from typing import Literal, get_args

import msgspec
import numpy as np

from regfleet.controllers.dispatch.state import STATES, FleetState
from regfleet.models.devices import Labels

Trouble = Literal["asleep", "departure_at_risk", "benched", "silent"]  # the most pressing first

MAX_LISTED = 50
_SHORT_KWH = 0.1
_IDLE_KW = 0.1


class Troubled(msgspec.Struct, frozen=True):
    gateway: str
    id: str
    reasons: tuple[Trouble, ...]
    short_kwh: float  # under its target at departure, at best
    departure: float | None


class Attention(msgspec.Struct, frozen=True):
    counts: dict[Trouble, int]  # a device counts under each of its reasons
    short_kwh: float
    devices: tuple[Troubled, ...]  # the most pressing, up to MAX_LISTED


def attention(fleet: FleetState, labels: Labels, now: float) -> Attention:
    state, devices, classes = fleet.state, fleet.resolved, fleet.classes(now)
    staying = devices.vehicle & (devices.departure > now)
    short_kwh = fleet.short_kwh(now) * (staying & ~devices.open_ended)
    short_kwh *= short_kwh > _SHORT_KWH
    benched = classes == STATES.index("benched")
    # A benched vehicle has been released to charge, so one that draws nothing has not woken.
    idle = (np.abs(state.power_kw) < _IDLE_KW) & (fleet.devices.safe_power_kw() > 0)
    staying |= devices.vehicle & (fleet.devices.stated == 1)  # its driver's guess may have passed
    under_target = state.energy_kwh < devices.target_kwh - _SHORT_KWH
    asleep = benched & idle & (devices.open_ended | (staying & under_target))
    flags = np.array([asleep, short_kwh > 0, benched, classes == STATES.index("silent")])

    reasons: tuple[Trouble, ...] = get_args(Trouble)
    rows = np.flatnonzero(flags.any(axis=0))
    rows = rows[np.lexsort((devices.departure[rows], flags[:, rows].argmax(axis=0)))]

    def troubled(row: int) -> Troubled:
        gateway, _, id_ = labels[row].partition("/")
        own = tuple(reason for reason, flag in zip(reasons, flags[:, row], strict=True) if flag)
        departure = float(devices.departure[row]) if np.isfinite(devices.departure[row]) else None
        return Troubled(gateway, id_, own, float(short_kwh[row]), departure)

    return Attention(
        counts=dict(zip(reasons, flags.sum(axis=1).tolist(), strict=True)),
        short_kwh=float(short_kwh.sum()),
        devices=tuple(map(troubled, rows[:MAX_LISTED].tolist())),
    )
