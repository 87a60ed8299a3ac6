"""Devices with every default filled in, and their energy on one scale."""

from math import ceil, inf, isnan, nan
from typing import Any, Self

import numpy as np

from regfleet.models.arrays import Floats
from regfleet.models.compiled import clip, given, helper, kernel
from regfleet.models.fleet.devices import DeviceDefaults, Devices, Listed
from regfleet.models.fleet.envelope import BOUNDLESS_KWH, Flexibility, Flexible
from regfleet.models.market.costs import wear_per_kwh_fed
from regfleet.models.records import Rows, Table, row_of


class Rated:
    """Where a device hides its state of charge, its energy is what it has stored since arrival."""

    vehicle: bool = False
    open_ended: bool = False  # a vehicle whose need shows only when it stops drawing
    firm: bool = False  # its departure is known, and is not just the driver's guess
    shared_charge_kw: float = 0.0  # what its site can give it while all there charge
    shared_discharge_kw: float = 0.0
    floor_kwh: float = 0.0
    # Mid-range for a stationary device, which is never forced there. The floor where unknown.
    target_kwh: float = 0.0
    departure: float = inf  # also for a stationary device, and where nobody has said
    min_charge_kw: float = 0.0
    step_kw: float = 0.0
    min_interval_s: float = 0.0
    charge_efficiency: float = 1.0
    discharge_efficiency: float = 1.0
    wear_per_kwh_fed: float = 0.0
    charge_kw: float = 0.0
    discharge_kw: float = 0.0
    ceiling_kwh: float = 0.0


class Ratings(Table[Rated]):
    kind = Rated

    @classmethod
    def of(cls, devices: Devices, defaults: DeviceDefaults, arrival_kwh: Floats) -> Self:
        """Each as if alone at its site. `arrival_kwh` is NaN where the energy is hidden."""
        ratings = cls.blank(len(devices))
        _rate_all(ratings.rows, devices.rows, row_of(defaults), arrival_kwh)
        return ratings


@kernel
def _rate_all(
    ratings: Rows[Rated],
    devices: Rows[Listed],
    defaults_row: Rows[DeviceDefaults],
    arrival_kwh: Floats,
) -> None:
    defaults = defaults_row[0]
    for row in range(len(ratings)):
        kwh = arrival_kwh[row]
        rate(ratings[row], devices[row], defaults, not isnan(kwh), given(kwh, 0.0))


@helper
def rate(
    d: Rated, listed: Listed, defaults: DeviceDefaults, reports_energy: bool, arrival_kwh: float
) -> None:
    sized = reports_energy and not isnan(listed.capacity_kwh)
    guessed = listed.stated == 1 and listed.firm_departure != 1
    stated = listed.stated == 1 and listed.firm_need != 1
    d.vehicle = listed.vehicle == 1 or not isnan(listed.departure)
    d.departure, d.firm = given(listed.departure, inf), not (guessed or isnan(listed.departure))
    d.charge_efficiency = given(listed.charge_efficiency, defaults.charge_efficiency)
    d.discharge_efficiency = given(listed.discharge_efficiency, defaults.discharge_efficiency)
    wear_per_kwh = given(listed.wear_per_kwh, defaults.wear_per_kwh)
    d.wear_per_kwh_fed = wear_per_kwh_fed(wear_per_kwh, d.discharge_efficiency)

    target_kwh = arrival_kwh + d.charge_efficiency * listed.need_kwh
    by_size_kwh = defaults.target_share * listed.capacity_kwh if sized else nan
    if isnan(target_kwh) or (stated and by_size_kwh > target_kwh):
        target_kwh = by_size_kwh
    if reports_energy:
        target_kwh = given(listed.target_kwh, target_kwh)
    if sized:
        floor_kwh = given(listed.min_energy_kwh, defaults.floor_share * listed.capacity_kwh)
        d.floor_kwh, d.ceiling_kwh = min(floor_kwh, listed.capacity_kwh), listed.capacity_kwh
    else:  # Only a firm need stops a charge. Otherwise the vehicle itself says when it has enough.
        stops_kwh = target_kwh if d.vehicle and not stated else nan
        d.floor_kwh, d.ceiling_kwh = -BOUNDLESS_KWH, given(stops_kwh, BOUNDLESS_KWH)
    if not d.vehicle:
        target_kwh = (d.floor_kwh + d.ceiling_kwh) / 2
    d.target_kwh = clip(given(target_kwh, -BOUNDLESS_KWH), d.floor_kwh, d.ceiling_kwh)
    d.open_ended = d.vehicle and d.ceiling_kwh >= BOUNDLESS_KWH

    d.step_kw, d.min_interval_s = given(listed.step_kw, 0.0), given(listed.min_interval_s, 0.0)
    d.min_charge_kw = steps_up_kw(given(listed.min_charge_kw, 0.0), d.step_kw)
    d.shared_charge_kw = d.charge_kw = whole_kw(listed.max_charge_kw, d.min_charge_kw, d.step_kw)
    d.discharge_kw = whole_kw(listed.max_discharge_kw, 0.0, d.step_kw) if sized else 0.0
    d.shared_discharge_kw = d.discharge_kw


def flexibility(
    of: Table[Any], since: Floats | float, energy_kwh: Floats, margin_s: float
) -> Flexibility:
    """What each `Rated` device can do from `since`, when it holds `energy_kwh`."""
    stays = Flexibility.blank(len(of), arrival=since, min_interval_s=of.min_interval_s)
    _fill(
        stays.rows, of.departure, of.shared_charge_kw, of.shared_discharge_kw, of.charge_efficiency,
        of.discharge_efficiency, of.wear_per_kwh_fed, of.ceiling_kwh, of.floor_kwh, of.target_kwh,
        energy_kwh, margin_s,
    )  # fmt: skip
    return stays


@kernel
def _fill(
    stays: Rows[Flexible],
    departure: Floats,
    charge_kw: Floats,
    discharge_kw: Floats,
    charge_efficiency: Floats,
    discharge_efficiency: Floats,
    wear_per_kwh_fed: Floats,
    ceiling_kwh: Floats,
    floor_kwh: Floats,
    target_kwh: Floats,
    energy_kwh: Floats,
    margin_s: float,
) -> None:
    """It takes columns to serve any table. numpy would fetch every row again for each of them."""
    for row in range(len(stays)):
        s, kwh = stays[row], energy_kwh[row]
        s.ready, s.departure = departure[row] - margin_s, departure[row]
        s.charge_kw, s.discharge_kw = charge_kw[row], discharge_kw[row]
        s.charge_efficiency = charge_efficiency[row]
        s.discharge_efficiency = discharge_efficiency[row]
        s.wear_per_kwh = wear_per_kwh_fed[row] * discharge_efficiency[row]
        s.to_ceiling_kwh, s.to_floor_kwh = ceiling_kwh[row] - kwh, floor_kwh[row] - kwh
        s.to_target_kwh = target_kwh[row] - kwh


@helper
def whole_kw(power_kw: float, min_charge_kw: float, step_kw: float) -> float:
    """The nearest power toward zero that is a whole step and not under the charging minimum."""
    if step_kw > 0:
        power_kw = np.trunc(power_kw / step_kw * (1 + 1e-9)) * step_kw
    return 0.0 if 0 < power_kw < min_charge_kw - 1e-9 else power_kw


@helper
def steps_up_kw(power_kw: float, step_kw: float) -> float:
    return ceil(power_kw / step_kw - 1e-6) * step_kw if step_kw > 0 else power_kw


def stored_kw(power_kw: Floats, charging: Floats | float, discharging: Floats | float) -> Floats:
    """The rate at which grid-side power changes stored energy, given the two efficiencies."""
    return np.minimum(power_kw * charging, power_kw / discharging)
