"""What each tick adds to the sites' bills. Import and export are counted apart, never netted."""

from regfleet.controllers.dispatch.sites.site import Rate, Site
from regfleet.controllers.dispatch.slot import Slot, metered
from regfleet.models.compiled import helper, kernel
from regfleet.models.records import Rows


@kernel
def add_to_bills(
    slots: Rows[Slot], sites: Rows[Site], rates: Rows[Rate], hours: float, silent_before: float
) -> tuple[float, float, float]:
    """Gives our devices' power that is billed, the money less its spot part, and the kWh at spot.

    The spot price is not final yet, so it is settled with the block.
    """
    billed_kw = money = spot_kwh = 0.0
    for d in slots:
        if (d.tariff >= 0 and not rates[d.tariff].billed) or not metered(d, silent_before):
            continue
        billed_kw += d.power_kw
        if d.site < 0 <= d.tariff and d.power_kw != 0:
            rate, kwh = rates[d.tariff], d.power_kw * hours
            own, at_spot_kwh = _cost(rate, kwh)
            money, spot_kwh = money + own - at_spot_kwh * rate.spot_per_kwh, spot_kwh + at_spot_kwh
            d.bill_money += own
            d.imported_kwh += max(kwh, 0.0)
    for site in sites:
        if site.tariff >= 0 and rates[site.tariff].billed:
            rate, kwh = rates[site.tariff], (site.devices_kw + site.other_kw) * hours
            own, at_spot_kwh = _cost(rate, kwh)
            money, spot_kwh = money + own - at_spot_kwh * rate.spot_per_kwh, spot_kwh + at_spot_kwh
            site.bill_money += own
            site.imported_kwh += max(kwh, 0.0)
            site.net_kwh += kwh
    return billed_kw, money, spot_kwh


@helper
def _cost(rate: Rate, kwh: float) -> tuple[float, float]:
    if kwh > 0:
        return kwh * rate.per_kwh, kwh * rate.spot_share
    return kwh * rate.export_per_kwh, kwh * rate.export_spot_share
