"""Devices as their gateways describe them."""

from dataclasses import dataclass, fields
from typing import Annotated, Self

import msgspec
import numpy as np
from msgspec import Meta
from numpy.typing import ArrayLike, NDArray

from regfleet.models.arrays import Bools, Columns, Floats, Ints

Labels = NDArray[np.object_]  # `gateway/id`, which names a device across stays and restarts
Share = Annotated[float, Meta(ge=0, le=1)]
Efficiency = Annotated[float, Meta(ge=0.3, le=1)]


class DeviceDefaults(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """What a device gets where its gateway does not say."""

    charge_efficiency: Efficiency = 0.92
    discharge_efficiency: Efficiency = 0.92
    wear_usd_per_kwh: Annotated[float, Meta(ge=0, le=10)] = 0.02
    floor_share: Share = 0.1
    target_share: Share = 0.9
    need_kwh: Annotated[float, Meta(ge=0, le=10_000)] = 10.0  # for plans, until one is learned


@dataclass(eq=False)
class Devices(Columns):
    """The protocol's device fields, and an override's, a column each. NaN is left out."""

    key: Ints  # unique, and the same for as long as the device stays plugged in
    site: Ints  # any number shared by the devices behind one limit; -1 for none
    site_import_kw: Floats
    site_export_kw: Floats
    max_charge_kw: Floats
    max_discharge_kw: Floats
    capacity_kwh: Floats
    min_energy_kwh: Floats
    charge_efficiency: Floats
    discharge_efficiency: Floats
    wear_usd_per_kwh: Floats
    arrival: Floats
    departure: Floats
    target_kwh: Floats
    need_kwh: Floats
    min_charge_kw: Floats
    step_kw: Floats
    min_interval_s: Floats
    safe_kw: Floats
    vehicle: Floats  # 1 for a vehicle, which one with a departure is anyway
    stated: Floats  # 1 where the departure and the need are only the driver's own guess
    driver: Floats  # see `drivers.stays.driver_number`
    charge_now: Floats  # 1 where an operator or the driver wants it charged at once

    @classmethod
    def of(cls, key: ArrayLike, site: ArrayLike = -1, **given: ArrayLike) -> Self:
        """A table from some of its columns. A single number fills its column."""
        keys = np.asarray(key, dtype=np.int64)
        columns = {field.name: np.nan for field in fields(cls)[2:]} | given
        return cls(
            keys,
            np.full(len(keys), site, dtype=np.int64),
            **{name: np.full(len(keys), value, dtype=float) for name, value in columns.items()},
        )

    @property
    def is_vehicle(self) -> Bools:
        return np.asarray((self.vehicle == 1) | ~np.isnan(self.departure))

    @property
    def rated_kw(self) -> Floats:
        return np.maximum(self.max_charge_kw, self.max_discharge_kw)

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
        share = self.site_share(np.maximum(wanted_kw, 0), self.site_import_kw)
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
