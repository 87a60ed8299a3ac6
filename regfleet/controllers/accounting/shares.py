"""What each tick adds to each device's energy, wear, claim on the pay, billed energy and bill."""

from regfleet.controllers.dispatch.sites.site import Rate, Site
from regfleet.controllers.dispatch.slot import Slot, following, metered, wear_per_h
from regfleet.models.arrays import Floats
from regfleet.models.compiled import Floats2, helper, kernel
from regfleet.models.records import Rows

_ROOM_KWH = 0.1  # with less than this to go, a device is full or empty


@kernel
def add_to_shares(
    slots: Rows[Slot],
    sites: Rows[Site],
    rates: Rows[Rate],
    totals: Floats2,
    now: float,
    silent_before: float,
    hours: float,
    claim_kwh: float,
) -> None:
    for slot in range(len(slots)):
        d = slots[slot]
        if metered(d, silent_before):
            totals[0, slot] += d.power_kw * hours
            totals[1, slot] += wear_per_h(d) * hours
            if len(totals) > 3:
                _add_bill(d, sites, rates, totals[3:, slot], hours)
        if following(d, now, silent_before):
            range_kw = d.shared_charge_kw * (d.energy_kwh < d.ceiling_kwh - _ROOM_KWH)
            range_kw += d.shared_discharge_kw * (d.energy_kwh > d.floor_kwh + _ROOM_KWH)
            totals[2, slot] += range_kw * claim_kwh


@helper
def _add_bill(d: Slot, sites: Rows[Site], rates: Rows[Rate], totals: Floats, hours: float) -> None:
    """At the price of the way in which its site's meter turns."""
    if d.tariff >= 0 and rates[d.tariff].billed:
        rate = rates[d.tariff]
        per_kwh = rate.export_per_kwh if exporting(d, sites) else rate.per_kwh
        totals[1] += d.power_kw * hours * per_kwh
    if d.tariff < 0 or not rates[d.tariff].wholesale:
        totals[0] += d.power_kw * hours


@helper
def exporting(d: Slot, sites: Rows[Site]) -> bool:
    return (sites[d.site].devices_kw + sites[d.site].other_kw if d.site >= 0 else d.power_kw) < 0
