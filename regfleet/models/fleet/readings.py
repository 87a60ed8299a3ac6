"""What meters say."""

from math import nan

from regfleet.models.records import Table


class Reading:
    """NaN is unknown."""

    slot: int = -1  # which is passed over
    received: float = nan
    clock_offset_s: float = 0.0  # of its gateway
    power_kw: float = nan
    energy_kwh: float = nan
    delivered_kwh: float = nan
    # What came of it:
    impossible: bool = False
    first: bool = False  # of its device
    rerates: bool = False  # its device's first state of charge


class Readings(Table[Reading]):
    kind = Reading
