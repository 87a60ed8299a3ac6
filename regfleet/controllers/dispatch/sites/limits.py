"""Shared fuses and feeders. Import and export are limited apart: none counts on a neighbour."""

from math import inf, isinf

import numpy as np

from regfleet.controllers.dispatch.sites.site import Rate, Site
from regfleet.controllers.dispatch.slot import Slot, metered, unfinished
from regfleet.models.arrays import HOUR_S, Floats, Ints
from regfleet.models.compiled import clip, helper, kernel
from regfleet.models.fleet.ratings import whole_kw
from regfleet.models.records import Rows, Table

URGENT_MINUTES = 120  # with less than this to spare, the most pressed vehicle goes first
OVERLOAD_SETTLES = 2  # one to be sure of an excess, and one for the answer to it
_OVER_SHARE, _OVER_KW = 0.02, 0.2  # beyond a limit, which meters' noise can explain
_FADING_SHARE = 0.1  # so a site that is over its limit for more of the time than this is overloaded
_EASING_S = 300.0  # of a margin that is no longer needed; shorter lets an overload return sooner
_CATCHING_UP_S = 240.0  # with the mean that a peak allows; shorter swings the site further
_CATCHING_UP_SHARE = 0.1  # over its peak, where there is no signal to follow
_STEERED_EVERY_S = 60.0  # likewise; sooner sends more commands
_BORROWED_SHARE = 0.3  # of the rest of an interval's energy, which the signal may take early
_CLAIMS = 5


class Limit:
    site: int = -1
    sign: int = 1  # -1 for export
    limit_kw: float = inf
    first: int = 0  # its part of the queue
    end: int = 0
    fullest_kw: float = 0.0  # the most ever plugged in. Tonight's may not have come yet
    wanting_kw: float = 0.0  # for sums over its devices
    margin_kw: float = 0.0  # kept free, for what meters show on top
    over_s: float = 0.0  # for which the measured power has been too high
    strain_s: float = 0.0  # the same, but fading slowly between bursts
    load_kw: float = 0.0  # when it was last too high
    phases: int = 1  # the most of any device that has been there
    # From the site's meter: meters.py
    metered: bool = False
    outside_kw: float = 0.0  # other load, in its direction
    room_kw: float = inf  # for our devices
    phase_kw: float = inf  # the same on one phase, by its fuse
    least_kw: float = inf  # of those two, since `held_at`
    least_phase_kw: float = inf
    best_kw: float = inf  # the most room lately; it fades
    held_at: float = -inf
    free_kw: float = inf  # what the last tick could grant


class Limits(Table[Limit]):
    kind = Limit


@helper
def firm_kw(d: Slot, limits: Rows[Limit]) -> float:
    """Its share of its site when that is at its fullest, with one more like it.

    Behind a meter, one that has always been alone is taken for a house's only car.
    """
    if d.import_limit < 0:
        return d.charge_kw
    limit = limits[d.import_limit]
    limit_kw = max(min(limit.limit_kw, limit.room_kw, limit.phase_kw * d.wired_phases), 0.0)
    alone = limit.metered and limit.fullest_kw <= d.listed_kw * d.wired_phases / d.phases + 1e-6
    more_kw = 0.0 if alone else d.charge_kw / d.site_gain
    return d.charge_kw * min(1.0, limit_kw / max(limit.fullest_kw + more_kw, 1e-9))


@kernel
def crowded_out(
    slots: Rows[Slot], limits: Rows[Limit], rows: Ints, left_h: Floats, short_kwh: Floats
) -> None:
    """Raise `short_kwh` to what their sites cannot give. `rows` are in the order of departure."""
    promised_kwh = np.zeros(len(limits))
    for row in rows:
        d = slots[row]
        stored, wanted_kwh = d.site_gain * d.charge_efficiency, d.target_kwh - d.energy_kwh
        if wanted_kwh > 0:
            room_kwh = max(limits[d.import_limit].best_kw, 0.0) * max(left_h[row], 1e-9)
            left_kwh = max(room_kwh - promised_kwh[d.import_limit], 0.0)
            short_kwh[row] = max(short_kwh[row], wanted_kwh - left_kwh * stored)
            promised_kwh[d.import_limit] += (wanted_kwh - short_kwh[row]) / stored


@kernel
def hold_to_limits(
    slots: Rows[Slot],
    sites: Rows[Site],
    limits: Rows[Limit],
    queue: Ints,
    rates: Rows[Rate],
    now: float,
    elapsed_s: float,
    silent_before: float,
    settle_s: float,
    binding: bool,
    thrifty: bool,
) -> None:
    """Narrow the bounds so that any setpoints within them fit every site.

    A `thrifty` site, which no award binds, exports nothing that it would have to buy back dearer.
    """
    for sign in (1, -1):
        for limit in limits:
            if limit.sign != sign or limit.site < 0:
                continue
            site, members = sites[limit.site], queue[limit.first : limit.end]
            load_kw = limit.outside_kw
            for slot in members:
                d = slots[slot]
                load_kw += sign * d.power_kw * metered(d, silent_before)
            if not isinf(limit.limit_kw):
                _measure(limit, load_kw, elapsed_s, settle_s)
            free_kw = limit.room_kw - limit.margin_kw
            saves = thrifty and site.metered and site.tariff >= 0 and rates[site.tariff].billed
            rate = rates[site.tariff]
            if sign > 0 and not isinf(site.peak_kw) and site.window_s > 0:
                free_kw = min(free_kw, max(_peak_room_kw(site, now, binding), 0.0))
            elif sign < 0 and saves and rate.export_per_kwh < rate.per_kwh:
                free_kw = min(free_kw, site.other_kw)
            limit.free_kw = max(free_kw, 0.0)
            _grant(slots, members, limit, site.metered)
            if sign > 0 and free_kw < 0:
                _relieve(slots, members, -free_kw)
            elif sign > 0 and saves and rate.export_per_kwh < rate.least_per_kwh:
                _take_surplus(slots, members, -site.other_kw)


@helper
def _peak_room_kw(site: Site, now: float, binding: bool) -> float:
    """It is the interval's mean that is billed, so the power may swing around that."""
    if binding or now >= site.steered_at + _STEERED_EVERY_S:
        left_s = clip(site.window_end - now, 1.0, site.window_s)
        used_kw_s = (site.imported_kwh - site.window_kwh) * HOUR_S
        spare_kw_s = site.peak_kw * (site.window_s - left_s * (1 - _BORROWED_SHARE * binding))
        most_kw = site.peak_kw * (1.0 if binding else _CATCHING_UP_SHARE)
        site.more_kw = min((spare_kw_s - used_kw_s) / _CATCHING_UP_S, most_kw)
        site.steered_at = now
    return site.peak_kw + site.more_kw - site.other_kw


@helper
def _relieve(slots: Rows[Slot], members: Ints, excess_kw: float) -> None:
    """Other load alone is over the limit, so whatever can discharge does."""
    for slot in members[::-1]:
        d = slots[slot]
        if not (d.released or d.held) and d.low_kw < 0:
            d.high_kw, d.cut_high = min(max(-excess_kw, d.low_kw), d.high_kw), True
            excess_kw = max(excess_kw + d.high_kw, 0.0)


@helper
def _take_surplus(slots: Rows[Slot], members: Ints, surplus_kw: float) -> None:
    for slot in members:
        surplus_kw -= max(slots[slot].low_kw, 0.0)
    for slot in members:
        d = slots[slot]
        if surplus_kw > 0 and not d.released and (unfinished(d) or not d.vehicle):
            before_kw = max(d.low_kw, 0.0)
            low_kw = whole_kw(min(before_kw + surplus_kw, d.high_kw), d.min_charge_kw, d.step_kw)
            d.low_kw = max(d.low_kw, low_kw)
            surplus_kw -= max(d.low_kw, 0.0) - before_kw


@helper
def _measure(limit: Limit, load_kw: float, elapsed_s: float, settle_s: float) -> None:
    """Hold it against what its devices really draw, whatever they were told.

    An excess is taken off the limit once for each span in which devices can answer.
    """
    excess_kw, counted_s = load_kw - limit.limit_kw, min(elapsed_s, settle_s)
    over = excess_kw > _OVER_KW + _OVER_SHARE * limit.limit_kw
    if over:
        limit.load_kw = load_kw
    strain_s = limit.strain_s + counted_s * (1.0 if over else -_FADING_SHARE)
    limit.strain_s = clip(strain_s, 0.0, (OVERLOAD_SETTLES + 0.5) * settle_s)
    over_s = limit.over_s + counted_s if over else 0.0
    due = int(over_s / settle_s) > int(limit.over_s / settle_s)
    change_kw = excess_kw if due else min(excess_kw, 0.0) * elapsed_s / _EASING_S
    limit.margin_kw, limit.over_s = clip(limit.margin_kw + change_kw, 0.0, limit.limit_kw), over_s


@helper
def _grant(slots: Rows[Slot], members: Ints, limit: Limit, has_meter: bool) -> None:
    """Each claim is met in full before the next.

    A safe power does not allow for other load, so behind a meter even the released are capped.
    A car on fewer phases loads the limit and the fuse by its amps, and the peak only by its power.
    """
    sign, free_kw, wire_kw = limit.sign, limit.free_kw, limit.room_kw - limit.margin_kw
    phase_kw = limit.phase_kw
    for slot in members:
        d = slots[slot]
        d.granted_kw = 0.0
        if d.released:
            used = d.phases / d.wired_phases  # its command is not scaled, so it has no gain
            room_kw = min(free_kw, wire_kw * used, phase_kw * d.phases)
            if has_meter and sign > 0 and d.reserved_kw > room_kw and not d.full:
                d.capped_kw = whole_kw(max(room_kw, 0.0), d.listed_min_kw, d.listed_step_kw)
            kw = max(sign * d.reserved_kw, 0.0)
            free_kw, wire_kw, phase_kw = free_kw - kw, wire_kw - kw / used, phase_kw - kw / d.phases
    for claim in range(_CLAIMS):
        left_kw, wire_left_kw, phase_left_kw = free_kw, wire_kw, phase_kw
        for slot in members:
            d = slots[slot]
            more_kw, phase_gain = _claim_kw(d, claim, sign) - d.granted_kw, d.gain * d.phases
            room_kw = min(left_kw, wire_left_kw * d.site_gain, phase_left_kw * phase_gain)
            if more_kw > 0 and room_kw > 0:
                least_kw = d.min_charge_kw if sign > 0 else 0.0
                granted_kw = whole_kw(d.granted_kw + min(more_kw, room_kw), least_kw, d.step_kw)
                left_kw, wire_left_kw = left_kw - more_kw, wire_left_kw - more_kw / d.site_gain
                phase_left_kw -= more_kw / phase_gain
                more_kw, d.granted_kw = granted_kw - d.granted_kw, granted_kw
                free_kw, wire_kw = free_kw - more_kw, wire_kw - more_kw / d.site_gain
                phase_kw -= more_kw / phase_gain
    for slot in members:
        d = slots[slot]
        if sign > 0:
            d.spare_kw = 0.0
            if not (isinf(d.most_kw) or d.released) and d.granted_kw >= d.charge_kw - 1e-6:
                room_kw = min(wire_kw * d.phases / d.wired_phases, phase_kw * d.phases)
                rest_kw = min(d.listed_kw - d.granted_kw / d.gain, room_kw)
                d.spare_kw = whole_kw(max(rest_kw, 0.0), 0.0, d.listed_step_kw)
                wire_kw -= d.spare_kw * d.wired_phases / d.phases
                phase_kw -= d.spare_kw / d.phases
            limit.phases = max(limit.phases, d.wired_phases)
            d.cut_high = d.granted_kw < d.high_kw - 1e-6
            d.low_kw, d.high_kw = min(d.low_kw, d.granted_kw), min(d.high_kw, d.granted_kw)
        else:
            d.cut_low = d.granted_kw < -d.low_kw - 1e-6
            d.low_kw, d.high_kw = max(d.low_kw, -d.granted_kw), max(d.high_kw, -d.granted_kw)


@helper
def _claim_kw(d: Slot, claim: int, sign: int) -> float:
    """Setpoints that cannot be changed yet, what departures need, and then the rest by merit."""
    if claim == 0:
        return sign * d.setpoint_kw if d.held else 0.0
    if sign < 0:
        return -d.high_kw if claim == 1 else -d.low_kw
    if claim == 1:
        return min(d.needed_kw, d.high_kw, max(d.room_kw, d.min_charge_kw))
    if claim == 2:
        return d.low_kw
    return min(d.keep_kw, d.high_kw) if claim == 3 else d.high_kw
