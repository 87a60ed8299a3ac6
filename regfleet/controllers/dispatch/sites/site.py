"""All that is known of one grid connection, and of its tariff's present prices."""

from math import inf, nan

from regfleet.models.records import Table


class Site:
    """Other load is what its meter shows beyond our devices. Solar makes it negative."""

    number: int = -1  # as its devices are listed with it
    tariff: int = -1
    metered: bool = False
    fuse_a: float = nan  # on each phase
    volts: float = 230.0
    import_limit: int = -1  # a row of the limits
    export_limit: int = -1

    # Its meter: meters.py
    meter_at: float = -inf
    meter_kw: float = nan
    amps: float = nan  # on the fullest phase
    fresh: bool = False  # that reading has not been used yet
    devices_kw: float = 0.0  # of those whose own meters are believed
    other_kw: float = 0.0  # 0 while the meter is silent
    most_other_kw: float = 0.0  # lately; it fades
    least_other_kw: float = 0.0

    # Its bill: accounting/bills.py
    imported_kwh: float = 0.0
    net_kwh: float = 0.0
    bill_money: float = 0.0  # for energy
    demand_money: float = 0.0

    # The demand charge that binds now: peaks.py
    window_end: float = -inf  # of the interval whose mean counts
    window_s: float = 0.0  # 0 while none counts
    window_kwh: float = 0.0  # what it had imported when that began
    paid_kw: float = 0.0  # the mean that this month's bill already covers
    per_kw: float = 0.0
    cheaper_at: float = inf  # when a peak next costs less
    month_end: float = inf
    peak_kw: float = inf  # the mean that it is held to: levelling.py
    more_kw: float = 0.0  # beyond that for now, for the interval's mean to come right: limits.py
    steered_at: float = -inf


class SiteTable(Table[Site]):
    kind = Site


class Rate:
    """A tariff as it stands. Prices are for a kWh, with the best guess of the spot price."""

    billed: bool = False
    wholesale: bool = False  # with neither, nothing is known of what its energy costs
    per_kwh: float = nan
    export_per_kwh: float = nan
    spot_per_kwh: float = 0.0
    spot_share: float = 0.0
    export_spot_share: float = 0.0
    usual_per_kwh: float = nan  # over the coming day, as the next three
    least_per_kwh: float = nan
    usual_export_per_kwh: float = nan
    pay_per_kwh: float = 0.0  # for a kW of regulation held for an hour


class Rates(Table[Rate]):
    kind = Rate
