"""What is wrong with each device. It takes one pass, since numpy would need one for each column."""

from math import isfinite

import numpy as np

from regfleet.controllers.dispatch.fleet import BENCHED, SILENT, WAITING, Fleet, state_of
from regfleet.controllers.dispatch.sites.limits import crowded_out
from regfleet.controllers.dispatch.slot import LAGGING_S, Slot, following
from regfleet.models.arrays import HOUR_S
from regfleet.models.compiled import kernel
from regfleet.models.records import Rows, Table

_SHORT_KWH = 0.1
_IDLE_KW = 0.1
# Of `bench_after_s`. A device is named before it is benched, since it does harm meanwhile.
_STRAYING_SHARE = 0.4


class Troubled:
    asleep: bool = False
    departure_at_risk: bool = False
    doubted: bool = False
    benched: bool = False
    silent: bool = False
    straying: bool = False
    shares_limit: bool = False  # with the others at its site that are owed energy
    left_h: float = 0.0
    short_kwh: float = 0.0  # that it will still want from the grid when it leaves, at best


class Troubles(Table[Troubled]):
    kind = Troubled


def troubles(fleet: Fleet, now: float) -> Troubles:
    """A row for each slot."""
    slots, found = fleet.slots, Troubles.blank(len(fleet.slots))
    straying_s = _STRAYING_SHARE * fleet.settings.control.bench_after_s
    _survey(slots.rows, now, fleet.silent_before(now), straying_s, found.rows)
    sited = np.flatnonzero(found.shares_limit)
    sited = sited[np.lexsort((slots.urgency[sited], found.left_h[sited]))]
    crowded_out(slots.rows, fleet.sites.limits.rows, sited, found.left_h, found.short_kwh)
    found.departure_at_risk = short = found.short_kwh > _SHORT_KWH
    found.short_kwh[~short] = 0.0
    found.short_kwh[short] /= slots.charge_efficiency[short]
    return found


@kernel
def _survey(
    slots: Rows[Slot], now: float, silent_before: float, straying_s: float, found: Rows[Troubled]
) -> None:
    """It leaves `short_kwh` as stored energy, and as if no site had a limit."""
    for row in range(len(slots)):
        d, own = slots[row], found[row]
        state = state_of(d, now, silent_before)
        obeys = following(d, now, silent_before)
        own.doubted = d.benched_until > now and d.doubt > 0
        own.benched = state == BENCHED and not own.doubted
        own.silent = state in (SILENT, WAITING)
        own.straying = obeys and d.wrong_s >= straying_s
        # A benched vehicle has been released to charge, so one that draws nothing has not woken.
        wants = d.open_ended or (d.vehicle and d.energy_kwh < d.target_kwh - _SHORT_KWH)
        own.asleep = own.benched and wants and abs(d.power_kw) < _IDLE_KW and d.safe_kw > 0
        # A target can be missed if it is a fact, or is stated and has a firm departure.
        owed = not d.open_ended or (d.firm and d.target_kwh > d.energy_kwh)
        if owed and isfinite(d.departure) and isfinite(d.heard_at) and not d.full:
            able = obeys and now - d.lagged_at > LAGGING_S
            stored_kw = (d.charge_kw if able else max(d.power_kw, 0.0)) * d.charge_efficiency
            own.left_h, own.shares_limit = max(d.departure - now, 0.0) / HOUR_S, d.import_limit >= 0
            own.short_kwh = max(d.target_kwh - d.energy_kwh - own.left_h * stored_kw, 0.0)
