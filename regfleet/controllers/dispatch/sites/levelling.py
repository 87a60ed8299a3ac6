"""How high a site's peak may go, and what each device there can count on.

A peak that the month's bill already covers is free. It is raised as far as the departures need, and
further only where regulation would pay for that by the end of the month.
"""

from math import inf, isinf

from regfleet.controllers.dispatch.sites.limits import Limit
from regfleet.controllers.dispatch.sites.site import Rate, Site
from regfleet.controllers.dispatch.slot import Slot, unfinished
from regfleet.models.arrays import DAY_S, HOUR_S, Ints
from regfleet.models.compiled import Floats2, helper, kernel
from regfleet.models.records import Rows

_AHEAD_H = 8  # over which other load is averaged, about the length of a night's charging
_DEADLINES = 48  # that are tried at a site; more finds its level sooner, and takes longer
_SOONEST_S = 900.0  # for a deadline; the last of a charge may run into the margin before leaving
_SHARED = 1.5  # times one device's rating, from which a site is taken to have several
_FED_SHARE = 0.25  # of the capacity that a battery holds, which the signal has it feed back


@kernel
def level(
    slots: Rows[Slot],
    sites: Rows[Site],
    limits: Rows[Limit],
    queue: Ints,
    rates: Rows[Rate],
    usual_kw: Floats2,
    now: float,
    margin_s: float,
    draw: float,
    levels: bool,
) -> None:
    """Set each site's `peak_kw`, and the `room_kw` of its devices."""
    for limit in limits:
        if limit.sign < 0 or limit.first == limit.end:
            continue
        site, members, other_kw = sites[limit.site], queue[limit.first : limit.end], 0.0
        for hour in range(_AHEAD_H):
            other_kw += usual_kw[limit.site, int(now // HOUR_S + hour) % 24] / _AHEAD_H
        site.peak_kw, steady_kw, crowded = inf, 0.0, False
        for slot in members:
            steady_kw += _steady_kw(slots[slot], now, margin_s)
        if levels and site.window_s > 0:
            needed_kw = _needed_kw(slots, members, now, margin_s, site.cheaper_at, draw)
            paying_kw = _paying_kw(slots, members, site, rates, needed_kw, now)
            site.peak_kw = max(
                needed_kw + other_kw + paying_kw, site.paid_kw, usual_kw[limit.site].max()
            )
            shared = limit.fullest_kw > _SHARED * slots[members[0]].charge_kw
            crowded = shared and limit.fullest_kw + other_kw > site.peak_kw and not paying_kw
        room_kw = min(site.peak_kw, limit.limit_kw) - other_kw
        spare_kw = 0.0
        for slot in members:
            spare_kw += max(slots[slot].charge_kw - _steady_kw(slots[slot], now, margin_s), 0.0)
        for slot in members:
            d = slots[slot]
            d.room_kw, d.crowded = inf, crowded
            if site.metered or not isinf(site.peak_kw):
                own_kw = _steady_kw(d, now, margin_s)
                if room_kw < steady_kw:
                    d.room_kw = own_kw * max(room_kw, 0.0) / max(steady_kw, 1e-9)
                else:
                    share = min((room_kw - steady_kw) / max(spare_kw, 1e-9), 1.0)
                    d.room_kw = own_kw + share * (d.charge_kw - own_kw)


@helper
def _lacking_kwh(d: Slot) -> float:
    return max(d.target_kwh - d.energy_kwh, 0.0) / d.charge_efficiency


@helper
def _known(d: Slot) -> bool:
    return d.firm and not (d.uncertain or d.hurried)


@helper
def _steady_kw(d: Slot, now: float, margin_s: float) -> float:
    """The constant power that brings it to its target."""
    if d.full or not unfinished(d):
        return 0.0
    if not _known(d):
        return d.charge_kw if d.hurried else min(d.steady_kw, d.charge_kw)
    return min(
        _lacking_kwh(d)
        * HOUR_S
        / max(d.departure - margin_s - now, min(_SOONEST_S, d.departure - now), 1.0),
        d.charge_kw,
    )


@helper
def _needed_kw(
    slots: Rows[Slot], members: Ints, now: float, margin_s: float, until: float, draw: float
) -> float:
    """The lowest level that meets every deadline, if from `until` each may charge flat out."""
    guessed_kw = known_kw = 0.0
    for slot in members:
        if not _known(slots[slot]):
            guessed_kw += _steady_kw(slots[slot], now, margin_s)
    for last in members[:: len(members) // _DEADLINES + 1]:
        if not _known(slots[last]):
            continue
        deadline, due_kwh = max(min(slots[last].departure - margin_s, until), now + _SOONEST_S), 0.0
        for slot in members:
            d = slots[slot]
            if _known(d) and not d.full:
                later_kwh = (
                    draw * d.charge_kw * max(d.departure - margin_s - deadline, 0.0) / HOUR_S
                )
                most_kwh = d.charge_kw * (deadline - now) / HOUR_S
                due_kwh += min(max(_lacking_kwh(d) - later_kwh, 0.0), most_kwh)
        known_kw = max(known_kw, due_kwh * HOUR_S / (deadline - now))
    return guessed_kw + known_kw


@helper
def _paying_kw(
    slots: Rows[Slot], members: Ints, site: Site, rates: Rows[Rate], needed_kw: float, now: float
) -> float:
    """A kW more is a kW of capacity: all day at a battery, and at vehicles while they charge."""
    rate, days = rates[site.tariff], (site.month_end - now) / DAY_S
    fed_per_kwh = _FED_SHARE * (rate.usual_per_kwh - rate.usual_export_per_kwh)
    batteries_kw = lacking_kwh = 0.0
    for slot in members:
        d = slots[slot]
        if not d.vehicle:
            batteries_kw += d.charge_kw
        elif _known(d):
            lacking_kwh += _lacking_kwh(d)
    charging_h = min(lacking_kwh / max(needed_kw, 1e-9), 24.0)
    paying_kw = batteries_kw * ((rate.pay_per_kwh - fed_per_kwh) * 24 * days > site.per_kw)
    return paying_kw + needed_kw * (rate.pay_per_kwh * charging_h * days > site.per_kw)
