"""What changes slowly, worked out once a minute and when the fleet changes."""

from math import isnan

from regfleet.controllers.dispatch.bounds import limit
from regfleet.controllers.dispatch.merit import place
from regfleet.controllers.dispatch.sites.limits import URGENT_MINUTES, Limit, firm_kw
from regfleet.controllers.dispatch.sites.site import Rate, Site
from regfleet.controllers.dispatch.slot import Slot
from regfleet.controllers.dispatch.weak import needs_trial
from regfleet.controllers.settings import Control
from regfleet.models.arrays import HOUR_S
from regfleet.models.compiled import clip, helper, kernel
from regfleet.models.fleet.devices import Listed
from regfleet.models.fleet.envelope import PACE, PACE_LEAD_S
from regfleet.models.records import Rows

_DONE_KWH = 0.05  # of a leg; so little is not worth a start


class Ranking:
    """The terms on which the fleet is ranked."""

    now: float = 0.0
    until: float = 0.0
    guard_s: float = 0.0
    margin_s: float = 0.0  # by which a target is due before the departure
    stored_per_kwh: float = 0.0  # the value of stored energy
    by_merit: bool = True  # or else all are equal
    defers: bool = True  # or else vehicles charge at once
    on_timers: bool = False  # or as soon as their timers let them
    binding: bool = False  # a market holds us to the target
    regulates: bool = True  # or else no vehicle is charged beyond its target


@kernel
def rank(
    slots: Rows[Slot],
    devices: Rows[Listed],
    limits: Rows[Limit],
    sites: Rows[Site],
    rates: Rows[Rate],
    terms_row: Rows[Ranking],
    control_row: Rows[Control],
) -> tuple[float, float, bool]:
    """Gives the fleet's ratings to charge and discharge, and whether any device is slow."""
    terms, control = terms_row[0], control_row[0]
    charge_kw = discharge_kw = 0.0
    slow, least_wear = False, 1e9
    for site in limits:
        site.wanting_kw = 0.0
    for d in slots:
        charge_kw += d.shared_charge_kw
        discharge_kw += d.shared_discharge_kw
        slow |= d.min_charge_kw + d.step_kw + d.min_interval_s > 0
        if d.discharge_kw > 0:
            least_wear = min(least_wear, d.wear_per_kwh_fed)
        if d.import_limit >= 0:
            site = limits[d.import_limit]
            site.wanting_kw += d.charge_kw / d.site_gain
            site.fullest_kw = max(site.fullest_kw, site.wanting_kw)
    for slot in range(len(slots)):
        d = slots[slot]
        if not d.used:
            continue
        counted_kw = control.departure_power_share * firm_kw(d, limits)
        limit(d, counted_kw, terms.until, terms.guard_s, terms.margin_s)
        wanted_kwh = d.ceiling_kwh if d.open_ended else d.target_kwh
        due_s, slack_s, idle_s = _keep_time(d, wanted_kwh, terms)
        d.waits = d.timed and (terms.now < d.leg_from or d.energy_kwh >= d.leg_kwh - _DONE_KWH)
        if d.hurried if terms.defers else d.vehicle:
            d.must_hold_kwh, d.waits = wanted_kwh, False
        d.on_trial = needs_trial(d, d.departure - terms.until - terms.margin_s)
        if d.on_trial:
            d.must_hold_kwh, d.waits = wanted_kwh, False
        if d.vehicle and (d.timed or not terms.regulates):
            d.enough_kwh = wanted_kwh
        if terms.on_timers and terms.now < devices[slot].timer:
            d.must_hold_kwh = d.enough_kwh = d.floor_kwh
        d.urgency = 0 if d.hurried else int(clip(slack_s / 60, 0.0, URGENT_MINUTES))
        if terms.by_merit:
            buying, selling = _dearer(d, sites, rates)
            selling += d.wear_per_kwh_fed - least_wear
            place(d, due_s, idle_s, buying, selling, terms.stored_per_kwh, terms.now, control)
        else:
            d.pressed = True
    return charge_kw, discharge_kw, slow


@helper
def _dearer(d: Slot, sites: Rows[Site], rates: Rows[Rate]) -> tuple[float, float]:
    """What a kWh charged, and one discharged, does to its bill now beyond the usual price.

    A timed vehicle's legs have allowed for the first.
    """
    if d.tariff < 0 or not rates[d.tariff].billed:
        return 0.0, 0.0
    rate, other_kw = rates[d.tariff], sites[d.site].other_kw if d.site >= 0 else 0.0
    buying = (rate.export_per_kwh if other_kw < 0 else rate.per_kwh) - rate.usual_per_kwh
    selling = rate.usual_per_kwh - (rate.per_kwh if other_kw > 0 else rate.export_per_kwh)
    return 0.0 if d.timed else buying, selling


@helper
def _keep_time(d: Slot, wanted_kwh: float, terms: Ranking) -> tuple[float, float, float]:
    """Seconds until it must be at its target, must charge flat out, and should charge at PACE.

    An estimated one is also held to the line on which its chance of leaving short is reached.
    """
    now, rise_kw = terms.now, d.charge_kw * d.charge_efficiency
    s_per_kwh = HOUR_S / max(rise_kw, 1e-9)
    to_target_s = s_per_kwh * (d.target_kwh - d.energy_kwh)
    due_s, charging_s = d.departure - now, max(to_target_s, 0.0)
    slack_s, idle_s = due_s - charging_s, due_s - terms.margin_s - PACE_LEAD_S - charging_s / PACE
    if not d.estimated or (isnan(d.estimated_at) and not d.uncertain):
        return due_s, slack_s, idle_s
    if isnan(d.estimated_at):  # with no estimate yet it is an hour behind, and so charges at once
        d.estimated_kwh, d.latest_start, d.paced_from = d.energy_kwh, now - HOUR_S, now - HOUR_S
    late_h = (terms.until - d.latest_start + terms.guard_s + d.min_interval_s) / HOUR_S
    line_kwh = min(d.estimated_kwh + late_h * rise_kw, wanted_kwh, d.leg_kwh)
    if d.uncertain or not terms.binding:  # a known stay's line is only about its bill
        d.must_hold_kwh = max(d.must_hold_kwh, line_kwh)
    gained_s = s_per_kwh * (d.energy_kwh - d.estimated_kwh)
    own_slack_s = d.latest_start - now + gained_s
    if not d.open_ended:
        due_s = min(due_s, own_slack_s + to_target_s)
    own_idle_s = d.paced_from - now + gained_s / PACE
    if not d.uncertain:
        return due_s, slack_s, own_idle_s
    return due_s, min(slack_s, own_slack_s), min(idle_s, own_idle_s)
