"""What a site's meter leaves for our devices, and what its other load usually is."""

from math import inf, isinf, isnan

from regfleet.controllers.dispatch.sites.limits import Limit
from regfleet.controllers.dispatch.sites.site import Site
from regfleet.controllers.dispatch.slot import Slot, metered
from regfleet.models.arrays import DAY_S, HOUR_S, Ints
from regfleet.models.compiled import Floats3, given, helper, kernel
from regfleet.models.records import Rows

_UNSEEN_SHARE = 0.5  # of an import limit, which other load is taken to use behind a silent meter
_FADING_S = 30 * DAY_S  # of the highest other load that was seen
_BROKEN_SHARE = 0.04  # over a fuse, which noise and a charger's rounding can explain
_USUAL_DAYS = 5.0  # more is steadier, and slower to follow the weather


@kernel
def read_meters(
    slots: Rows[Slot],
    sites: Rows[Site],
    limits: Rows[Limit],
    queue: Ints,
    usual: Floats3,
    now: float,
    elapsed_s: float,
    silent_before: float,
    settle_s: float,
) -> None:
    for site in sites:
        site.devices_kw = 0.0
    for d in slots:
        if d.site >= 0 and metered(d, silent_before):
            sites[d.site].devices_kw += d.power_kw
    for row in range(len(sites)):
        site = sites[row]
        heard = site.metered and site.meter_at >= silent_before
        if not heard:
            site.other_kw = 0.0
        elif site.fresh:
            site.other_kw = site.meter_kw - site.devices_kw
        if heard:
            _learn(site, usual, row, now, elapsed_s)
        for place in (site.import_limit, site.export_limit):
            if place >= 0:
                limit = limits[place]
                limit.metered, limit.outside_kw = site.metered, limit.sign * site.other_kw
                if not site.metered:
                    limit.room_kw, limit.phase_kw = limit.limit_kw, inf
                elif heard and site.fresh:
                    members = queue[limit.first : limit.end]
                    _take_reading(site, limit, slots, members, now, silent_before, settle_s)
                elif not heard:
                    limit.room_kw = limit.least_kw = _blind_room_kw(site, limit)
                    fused = limit.sign > 0 and not isnan(site.fuse_a)
                    phase_kw = limit.room_kw / limit.phases if fused else inf
                    limit.phase_kw = limit.least_phase_kw = phase_kw
                if site.metered and not isinf(limit.best_kw + limit.room_kw):
                    limit.best_kw -= (limit.best_kw - limit.room_kw) * min(elapsed_s / HOUR_S, 1.0)
                    limit.best_kw = max(limit.best_kw, limit.room_kw)
                else:
                    limit.best_kw = limit.room_kw
        site.fresh = False


@helper
def _learn(site: Site, usual: Floats3, row: int, now: float, elapsed_s: float) -> None:
    fading, hours, hour = 1 - elapsed_s / _FADING_S, elapsed_s / HOUR_S, int(now // HOUR_S) % 24
    site.most_other_kw = max(site.most_other_kw * fading, site.other_kw)
    site.least_other_kw = min(site.least_other_kw * fading, site.other_kw)
    seen_h = usual[row, hour, 1] = min(usual[row, hour, 1] + hours, _USUAL_DAYS)
    usual[row, hour, 0] += (site.other_kw - usual[row, hour, 0]) * hours / max(seen_h, 1e-9)


@helper
def _take_reading(
    site: Site,
    limit: Limit,
    slots: Rows[Slot],
    members: Ints,
    now: float,
    silent_before: float,
    settle_s: float,
) -> None:
    """Less room counts at once, and more only when it has lasted.

    A meter and the devices behind it are not read at the same instant.
    """
    room_kw, phase_kw = limit.limit_kw - limit.outside_kw, inf
    if limit.sign > 0 and not isnan(site.fuse_a):
        phase_kw, most = _phase_kw(site, limit, slots, members, now, silent_before, settle_s), 1
        for slot in members:
            most = max(most, slots[slot].wired_phases)
        room_kw = min(room_kw, phase_kw * (most if len(members) else 3))
    limit.least_kw, limit.room_kw = min(limit.least_kw, room_kw), min(limit.room_kw, room_kw)
    limit.least_phase_kw = min(limit.least_phase_kw, phase_kw)
    limit.phase_kw = min(limit.phase_kw, phase_kw)
    if now - limit.held_at >= settle_s:
        limit.room_kw, limit.phase_kw = limit.least_kw, limit.least_phase_kw
        limit.least_kw, limit.least_phase_kw, limit.held_at = inf, inf, now


@helper
def _phase_kw(
    site: Site,
    limit: Limit,
    slots: Rows[Slot],
    members: Ints,
    now: float,
    silent_before: float,
    settle_s: float,
) -> float:
    """What the fuse leaves. Which phases a device loads is not known, so each loads the fullest.

    A car may use fewer than it is known to, or its own reading may be late. So room is gained by
    the least current that can be ours. While the fuse holds, it is lost only by the most.
    """
    fuse_kw = site.fuse_a * site.volts / 1000
    if isnan(site.amps):  # all the other load may be on one phase
        return fuse_kw - max(site.other_kw, 0.0)
    least_kw = most_kw = 0.0
    for slot in members:
        d = slots[slot]
        drawn_kw = d.power_kw if metered(d, silent_before) else 0.0
        told_kw = given(d.sent_kw, d.safe_kw) / d.phases
        own_kw = min(drawn_kw / (d.gain * d.phases), max(told_kw, drawn_kw / d.phases))
        steady_s = now - max(d.changed_at, d.rescaled_at, given(d.began, now))
        lagging = steady_s < settle_s + d.min_interval_s
        # With no earlier reading to go by, a meter under its devices may just be late.
        least_kw += 0.0 if lagging and isinf(limit.phase_kw) and site.other_kw < 0 else own_kw
        most_kw += max(own_kw, told_kw if lagging else min(told_kw, drawn_kw))
    spare_kw = fuse_kw - site.amps * site.volts / 1000
    room_kw = max(least_kw, 0.0) + spare_kw
    if spare_kw < -_BROKEN_SHARE * fuse_kw or isinf(limit.phase_kw):
        return room_kw
    return max(room_kw, min(most_kw + spare_kw, limit.phase_kw))


@helper
def _blind_room_kw(site: Site, limit: Limit) -> float:
    if limit.sign < 0:
        return limit.limit_kw + site.least_other_kw
    limit_kw = limit.limit_kw
    if not isnan(site.fuse_a):
        limit_kw = min(limit_kw, site.fuse_a * site.volts / 1000 * limit.phases)
    return inf if isinf(limit_kw) else limit_kw - max(site.most_other_kw, _UNSEEN_SHARE * limit_kw)
