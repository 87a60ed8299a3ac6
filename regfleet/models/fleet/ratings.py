"""Devices with every default filled in, and their energy on one scale."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from regfleet.models.arrays import Bools, Columns, Floats
from regfleet.models.fleet.devices import DeviceDefaults, Devices, allowed_kw
from regfleet.models.fleet.envelope import BOUNDLESS_KWH, Flexibility


@dataclass(eq=False)
class Fleet(Columns):
    """Where a device hides its state of charge, its energy is what it has stored since arrival."""

    vehicle: Bools
    charge_kw: Floats
    discharge_kw: Floats
    shared_charge_kw: Floats  # what its site can give it while all there charge
    shared_discharge_kw: Floats
    charge_efficiency: Floats
    discharge_efficiency: Floats
    wear_usd_per_kwh: Floats
    floor_kwh: Floats
    # Mid-range for a stationary device, which is never forced there. The floor where unknown.
    target_kwh: Floats
    ceiling_kwh: Floats
    departure: Floats  # infinite for a stationary device, and where nobody has said
    min_charge_kw: Floats
    step_kw: Floats
    min_interval_s: Floats

    @classmethod
    def of(
        cls, devices: Devices, defaults: DeviceDefaults, reports_energy: Bools, arrival_kwh: Floats
    ) -> Self:
        """A device that `reports_energy` held `arrival_kwh` on arrival."""
        d = devices
        vehicle, stated = d.is_vehicle, d.stated == 1
        sized = reports_energy & ~np.isnan(d.capacity_kwh)
        charge_efficiency = _given(d.charge_efficiency, defaults.charge_efficiency)

        floor_kwh = _given(d.min_energy_kwh, defaults.floor_share * d.capacity_kwh)
        floor_kwh = np.where(sized, np.fmin(floor_kwh, d.capacity_kwh), -BOUNDLESS_KWH)
        by_need_kwh = arrival_kwh + charge_efficiency * d.need_kwh
        by_size_kwh = np.where(sized, defaults.target_share * d.capacity_kwh, np.nan)
        target_kwh = np.where(stated, np.fmax(by_need_kwh, by_size_kwh), by_need_kwh)
        target_kwh = _given(target_kwh, by_size_kwh)
        target_kwh = np.where(reports_energy, _given(d.target_kwh, target_kwh), target_kwh)
        # Only a firm need stops a charge. Otherwise the vehicle itself says when it has enough.
        stops_kwh = _given(np.where(vehicle & ~stated, target_kwh, np.nan), BOUNDLESS_KWH)
        ceiling_kwh = np.where(sized, d.capacity_kwh, stops_kwh)
        target_kwh = _given(target_kwh, -BOUNDLESS_KWH)
        target_kwh = np.where(vehicle, target_kwh, (floor_kwh + ceiling_kwh) / 2)

        step_kw = _given(d.step_kw, 0.0)
        min_charge_kw = whole_steps_up(_given(d.min_charge_kw, 0.0), step_kw)
        charge_kw, discharge_kw = d.max_charge_kw, d.max_discharge_kw * sized
        if step_kw.any() or min_charge_kw.any():
            charge_kw = allowed_kw(charge_kw, min_charge_kw, step_kw)
            discharge_kw = -allowed_kw(-discharge_kw, min_charge_kw, step_kw)
        return cls(
            vehicle=vehicle,
            charge_kw=charge_kw,
            discharge_kw=discharge_kw,
            shared_charge_kw=charge_kw * d.site_share(charge_kw, d.site_import_kw),
            shared_discharge_kw=discharge_kw * d.site_share(discharge_kw, d.site_export_kw),
            charge_efficiency=charge_efficiency,
            discharge_efficiency=_given(d.discharge_efficiency, defaults.discharge_efficiency),
            wear_usd_per_kwh=_given(d.wear_usd_per_kwh, defaults.wear_usd_per_kwh),
            floor_kwh=floor_kwh,
            target_kwh=np.minimum(np.maximum(target_kwh, floor_kwh), ceiling_kwh),
            ceiling_kwh=ceiling_kwh,
            departure=_given(d.departure, np.inf),
            min_charge_kw=min_charge_kw,
            step_kw=step_kw,
            min_interval_s=_given(d.min_interval_s, 0.0),
        )

    @property
    def open_ended(self) -> Bools:
        """The vehicles whose need shows only when they stop drawing."""
        return self.vehicle & (self.ceiling_kwh >= BOUNDLESS_KWH)

    @property
    def one_way(self) -> Bools:
        return self.vehicle & (self.discharge_kw <= 0)

    @property
    def stationary(self) -> Bools:
        """The batteries that are no vehicles."""
        return ~self.vehicle & (self.discharge_kw > 0)

    def unfinished(self, energy_kwh: Floats) -> Bools:
        """The vehicles that may still need energy."""
        return self.open_ended | (self.vehicle & (energy_kwh < self.target_kwh))

    def stays(self, since: Floats, energy_kwh: Floats, margin_s: float) -> Flexibility:
        """What each device can do from `since`, when it holds `energy_kwh`."""
        return Flexibility(
            arrival=since,
            ready=self.departure - margin_s,
            departure=self.departure,
            charge_kw=self.shared_charge_kw,
            discharge_kw=self.shared_discharge_kw,
            charge_efficiency=self.charge_efficiency,
            discharge_efficiency=self.discharge_efficiency,
            wear_usd_per_kwh=self.wear_usd_per_kwh,
            to_ceiling_kwh=self.ceiling_kwh - energy_kwh,
            to_floor_kwh=self.floor_kwh - energy_kwh,
            to_target_kwh=self.target_kwh - energy_kwh,
            paced_from=np.full(len(self), np.inf),
            firm_share=np.ones(len(self)),
        )


def whole_steps_up(power_kw: Floats, step_kw: Floats) -> Floats:
    steps = np.ceil(power_kw / np.maximum(step_kw, 1e-12) - 1e-6)
    return np.where(step_kw > 0, steps * step_kw, power_kw)


def stored_kw(power_kw: Floats, charging: Floats | float, discharging: Floats | float) -> Floats:
    """The rate at which grid-side power changes stored energy, given the two efficiencies."""
    return np.minimum(power_kw * charging, power_kw / discharging)


def _given(column: Floats, default: Floats | float) -> Floats:
    return np.where(np.isnan(column), default, column)
