"""What a site's meter leaves for our devices, and what its other load usually is."""

from math import inf, isinf, isnan

from regfleet.controllers.dispatch.sites.limits import Limit
from regfleet.controllers.dispatch.sites.site import Site
from regfleet.controllers.dispatch.slot import Slot, metered
from regfleet.models.arrays import DAY_S, HOUR_S, Ints
from regfleet.models.compiled import Floats3, helper, kernel
from regfleet.models.records import Rows

_UNSEEN_SHARE = 0.5  # of an import limit, which other load is taken to use behind a silent meter
_FADING_S = 30 * DAY_S  # of the highest other load that was seen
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
                    limit.room_kw = limit.limit_kw
                elif heard and site.fresh:
                    _hold(limit, _room_kw(site, limit, slots, queue), now, settle_s)
                elif not heard:
                    limit.room_kw = limit.least_kw = _blind_room_kw(site, limit)
        site.fresh = False


@helper
def _learn(site: Site, usual: Floats3, row: int, now: float, elapsed_s: float) -> None:
    fading, hours, hour = 1 - elapsed_s / _FADING_S, elapsed_s / HOUR_S, int(now // HOUR_S) % 24
    site.most_other_kw = max(site.most_other_kw * fading, site.other_kw)
    site.least_other_kw = min(site.least_other_kw * fading, site.other_kw)
    seen_h = usual[row, hour, 1] = min(usual[row, hour, 1] + hours, _USUAL_DAYS)
    usual[row, hour, 0] += (site.other_kw - usual[row, hour, 0]) * hours / max(seen_h, 1e-9)


@helper
def _room_kw(site: Site, limit: Limit, slots: Rows[Slot], queue: Ints) -> float:
    """Which phases a device loads is not known, so each is taken to load the fullest.

    More power is allowed as if it went on the fewest phases, and less asked as if on the most.
    """
    room_kw = limit.limit_kw - limit.outside_kw
    if limit.sign < 0 or isnan(site.fuse_a):
        return room_kw
    fewest, most = 3, 1
    for slot in queue[limit.first : limit.end]:
        fewest, most = min(fewest, slots[slot].phases), max(most, slots[slot].phases)
    if isnan(site.amps):  # all the other load may be on one phase
        return min(room_kw, (site.fuse_a * site.volts / 1000 - max(site.other_kw, 0.0)) * fewest)
    spare_kw = (site.fuse_a - site.amps) * site.volts / 1000
    return min(room_kw, max(site.devices_kw, 0.0) + spare_kw * (fewest if spare_kw > 0 else most))


@helper
def _hold(limit: Limit, room_kw: float, now: float, settle_s: float) -> None:
    """Less room counts at once, and more only when it has lasted.

    A meter and the devices behind it are not read at the same instant.
    """
    limit.least_kw = min(limit.least_kw, room_kw)
    limit.room_kw = min(limit.room_kw, room_kw)
    if now - limit.held_at >= settle_s:
        limit.room_kw, limit.least_kw, limit.held_at = limit.least_kw, inf, now


@helper
def _blind_room_kw(site: Site, limit: Limit) -> float:
    if limit.sign < 0:
        return limit.limit_kw + site.least_other_kw
    limit_kw = limit.limit_kw
    if not isnan(site.fuse_a):
        limit_kw = min(limit_kw, site.fuse_a * site.volts / 1000 * limit.phases)
    return inf if isinf(limit_kw) else limit_kw - max(site.most_other_kw, _UNSEEN_SHARE * limit_kw)
