"""Charging sessions, recorded or drawn from a driving pattern."""

from dataclasses import dataclass, field
from datetime import date, datetime, time, timedelta
from typing import Annotated
from zoneinfo import ZoneInfo

import msgspec
import numpy as np
from msgspec import Meta

from regfleet.models.arrays import HOUR_S, Columns, Floats

Positive = Annotated[float, Meta(gt=0, le=1e6)]
NonNegative = Annotated[float, Meta(ge=0, le=1e6)]
Share = Annotated[float, Meta(ge=0, le=1)]
Hour = Annotated[float, Meta(ge=0, le=24)]

FASTEST_CHARGER_KW = 1000


def _left_out() -> Floats:
    return np.empty(0)


@dataclass(eq=False)
class Sessions(Columns):
    """A row per plug-in. All but the first three columns are NaN where the source does not say."""

    arrival: Floats
    departure: Floats
    energy_kwh: Floats  # drawn from the grid to reach the driver's target
    max_charge_kw: Floats
    max_discharge_kw: Floats
    capacity_kwh: Floats
    driver: Floats = field(default_factory=_left_out)  # see `drivers.stays.driver_number`
    stated_departure: Floats = field(default_factory=_left_out)  # by the driver, at plug-in
    stated_kwh: Floats = field(default_factory=_left_out)
    site: Floats = field(default_factory=_left_out)  # its name, as a number like the driver's

    def __post_init__(self) -> None:
        for name, column in vars(self).items():
            if not len(column):
                setattr(self, name, np.full(len(self), np.nan))


class Pattern(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """Vehicles that plug in once a day. The defaults are the paper's fleet, charged at home."""

    # With 0, bids count only on those plugged in
    vehicles: Annotated[int, Meta(ge=0, le=10_000_000)] = 0
    arrival_hour: Hour = 17.5  # The mean, in the market's time zone
    arrival_deviation_hours: Hour = 2.5  # Its standard deviation
    departure_hour: Hour = 7.5  # The mean
    departure_deviation_hours: Hour = 1.3  # Its standard deviation
    need_kwh: Positive = 6.0  # The median energy to store
    need_sigma: NonNegative = 0.6  # Its lognormal shape
    capacity_kwh: Positive = 24.0  # Each vehicle's battery
    # Ratings, in equal shares
    charger_kw: Annotated[tuple[Positive, ...], Meta(min_length=1)] = (3.3, 6.6)
    bidirectional_share: Share = 1.0  # The share that can discharge

    def draw(self, day: date, zone: ZoneInfo, seed: int, efficiency: float) -> Sessions:
        """Row i is vehicle i's stay that begins on `day`. No day depends on another."""
        rng = np.random.default_rng([seed, day.toordinal()])
        count = self.vehicles
        leaves = day + timedelta(days=int(self.departure_hour <= self.arrival_hour))

        def around(on: date, hour: float, deviation_hours: float) -> Floats:
            centre = (datetime.combine(on, time(), zone) + timedelta(hours=hour)).timestamp()
            return centre + rng.normal(0, deviation_hours * HOUR_S, count)

        arrival = around(day, self.arrival_hour, self.arrival_deviation_hours)
        departure = around(leaves, self.departure_hour, self.departure_deviation_hours)
        charge_kw = np.resize(np.array(self.charger_kw, dtype=float), count)
        bidirectional = np.random.default_rng(seed).random(count) < self.bidirectional_share
        return Sessions(
            arrival=arrival,
            departure=np.maximum(departure, arrival + HOUR_S),
            energy_kwh=rng.lognormal(np.log(self.need_kwh), self.need_sigma, count) / efficiency,
            max_charge_kw=charge_kw,
            max_discharge_kw=charge_kw * bidirectional,
            capacity_kwh=np.full(count, self.capacity_kwh),
            driver=np.arange(count, dtype=float),
        )
