"""Devices as their gateways describe them."""

from math import nan
from typing import Annotated

import msgspec
import numpy as np
from msgspec import Meta
from numpy.typing import NDArray

from regfleet.models.arrays import Bools, Floats
from regfleet.models.market.currency import Currency
from regfleet.models.records import Table

Labels = NDArray[np.object_]  # `gateway/id`, which names a device across stays and restarts
Share = Annotated[float, Meta(ge=0, le=1)]
Efficiency = Annotated[float, Meta(ge=0.3, le=1)]


class DeviceDefaults(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """What a device gets where its gateway does not say."""

    charge_efficiency: Efficiency = 0.92  # One way, not the round trip
    discharge_efficiency: Efficiency = 0.92  # Also one way
    # The cost of a kWh discharged. The key names the market's currency
    wear_per_kwh: Annotated[float, Meta(ge=0, le=10)] = 0.02
    floor_share: Share = 0.1  # The lowest energy, as a share of capacity
    target_share: Share = 0.9  # The same at departure
    # A guess for plans, until needs are learned. It never stops a charge
    need_kwh: Annotated[float, Meta(ge=0, le=10_000)] = 10.0
    currency: Currency | None = None  # of the wear, where it was given


class Listed:
    """The protocol's device fields, and an override's. NaN is left out."""

    site: int = -1  # any number shared by the devices behind one limit; -1 for none
    site_import_kw: float = nan
    site_export_kw: float = nan
    tariff: int = 0  # its number among the `Tariffs`; -1 for none
    phases: float = nan
    wired_phases: float = nan
    max_charge_kw: float = 0.0
    max_discharge_kw: float = 0.0
    capacity_kwh: float = nan
    min_energy_kwh: float = nan
    charge_efficiency: float = nan
    discharge_efficiency: float = nan
    wear_per_kwh: float = nan
    arrival: float = nan
    departure: float = nan
    target_kwh: float = nan
    need_kwh: float = nan
    min_charge_kw: float = nan
    step_kw: float = nan
    min_interval_s: float = nan
    safe_kw: float = nan
    vehicle: float = nan  # 1 for a vehicle, which one with a departure is anyway
    stated: float = nan  # 1 where the departure and the need are only the driver's own guess
    firm_departure: float = nan  # 1 where an override has made a fact of it, as of the next
    firm_need: float = nan
    driver: float = nan  # see `drivers.stays.driver_number`
    charge_now: float = nan  # 1 where an operator or the driver wants it charged at once
    timer: float = nan  # for the strategy of that name: when its charge begins


class Devices(Table[Listed]):
    kind = Listed

    @property
    def is_vehicle(self) -> Bools:
        return np.asarray((self.vehicle == 1) | ~np.isnan(self.departure))

    @property
    def rated_kw(self) -> Floats:
        return np.asarray(np.maximum(self.max_charge_kw, self.max_discharge_kw))

    def site_share(self, rating_kw: Floats, limit_kw: Floats) -> Floats:
        """The part of its rating that each device can use while all at its site do the same."""
        share = np.ones(len(self))
        rows = np.flatnonzero((self.site >= 0) & ~np.isnan(limit_kw))
        if len(rows):
            _, site = np.unique(self.site[rows], return_inverse=True)
            total_kw = np.bincount(site, rating_kw[rows])[site]
            share[rows] = np.minimum(1, limit_kw[rows] / np.maximum(total_kw, 1e-9))
        return share

    def safe_power_kw(self) -> Floats:
        """Where a device goes when nobody commands it: a vehicle charges, a battery idles."""
        default_kw = np.where(self.is_vehicle, self.max_charge_kw, 0.0)
        wanted_kw = np.where(np.isnan(self.safe_kw), default_kw, self.safe_kw)
        wanted_kw = np.clip(wanted_kw, -self.max_discharge_kw, self.max_charge_kw)
        counted_kw = np.maximum(wanted_kw, 0) * np.fmax(self.wired_phases / self.phases, 1)
        share = self.site_share(counted_kw, self.site_import_kw)
        return allowed_kw(
            np.minimum(wanted_kw, wanted_kw * share),
            np.nan_to_num(self.min_charge_kw),
            np.nan_to_num(self.step_kw),
        )


def allowed_kw(power_kw: Floats, min_charge_kw: Floats, step_kw: Floats) -> Floats:
    """The nearest power toward zero that is a whole step and not under the charging minimum."""
    steps = np.trunc(power_kw / np.maximum(step_kw, 1e-12) * (1 + 1e-9))
    whole_kw = np.where(step_kw > 0, steps * step_kw, power_kw)
    return np.where((whole_kw > 0) & (whole_kw < min_charge_kw - 1e-9), 0.0, whole_kw)
