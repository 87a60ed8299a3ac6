"""Simulated devices, as drawn from sessions and a behaviour."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from regfleet.gateways.sim.behaviour import Behaviour
from regfleet.gateways.sim.disclosure import EVERYTHING, Disclosure
from regfleet.gateways.sim.physics import Cells, tapered
from regfleet.gateways.sim.premises import NOWHERE, Premises
from regfleet.models.arrays import HOUR_S, Bools, Floats, Ints
from regfleet.models.fleet.arrivals import plugged_in
from regfleet.models.fleet.devices import DeviceDefaults, Devices, allowed_kw
from regfleet.models.fleet.sessions import Sessions

BATTERY_KW, BATTERY_KWH = 5.0, 13.5


@dataclass(eq=False)
class Population:
    devices: Devices
    cells: Cells

    def take(self, rows: Ints | Bools | slice) -> "Population":
        return Population(self.devices.take(rows), self.cells.take(rows))

    def __add__(self, other: "Population") -> "Population":
        devices = Devices.join([self.devices, other.devices])
        return Population(devices, Cells.join([self.cells, other.cells]))

    @classmethod
    def batteries(
        cls, count: int, behaviour: Behaviour, rng: np.random.Generator, at: Premises = NOWHERE
    ) -> Self:
        """So many small ones, and those of the sites."""
        own = np.flatnonzero(at.places.battery_kw > 0)
        power_kw = np.append(np.full(count, BATTERY_KW), at.places.battery_kw[own])
        size_kwh = np.append(np.full(count, BATTERY_KWH), at.places.battery_kwh[own])
        devices = Devices.blank(
            len(power_kw), max_charge_kw=power_kw, max_discharge_kw=power_kw, capacity_kwh=size_kwh
        )
        at.place(
            devices,
            np.append(at.battery_sites if len(at.battery_sites) else np.full(count, -1), own),
        )
        which = np.full(len(devices), len(behaviour.vehicles))
        return cls._of(devices, size_kwh / 2, which, behaviour, rng)

    @classmethod
    def vehicles(
        cls,
        sessions: Sessions,
        defaults: DeviceDefaults,
        behaviour: Behaviour,
        start: float,
        rng: np.random.Generator,
        disclosure: Disclosure = EVERYTHING,
        at: Premises = NOWHERE,
    ) -> Self:
        """Times fall on whole minutes. One already connected at `start` is partly charged."""
        devices, energy_kwh = plugged_in(sessions, defaults)
        if disclosure.recorded:  # it takes what its driver took, and is then full
            devices.capacity_kwh = devices.target_kwh
        devices.arrival = np.ceil(devices.arrival / 60) * 60
        devices.departure = np.maximum(np.ceil(devices.departure / 60) * 60, devices.arrival + 60)
        passed = np.clip((start - devices.arrival) / (devices.departure - devices.arrival), 0, 1)
        charged_kwh = passed * (devices.target_kwh - energy_kwh)
        if disclosure.knows != "all":  # it charged on arrival, which says nothing of its departure
            could_kwh = devices.max_charge_kw * np.maximum(start - devices.arrival, 0) / HOUR_S
            could_kwh *= defaults.charge_efficiency
            charged_kwh = np.minimum(could_kwh, devices.target_kwh - energy_kwh)
        energy_kwh += charged_kwh

        # A driver, or else a row, is the same vehicle every day. A row is at the same site.
        row = np.arange(len(devices))
        shares = np.cumsum([c.share for c in behaviour.vehicles])
        car = np.where(np.isnan(sessions.driver), row, sessions.driver % 2**20)
        which = np.searchsorted(shares / shares[-1], (car * 0.618033988749895) % 1, side="right")
        if behaviour.site_size:
            devices.site = len(at.places) + row // behaviour.site_size
            devices.site_import_kw[:] = behaviour.site_size * behaviour.site_kw_per_vehicle
            devices.site_export_kw[:] = devices.site_import_kw
        at.place(devices, at.sites_of(sessions))
        self = cls._of(devices, energy_kwh, which, behaviour, rng)

        cells = self.cells
        hours = (devices.departure - np.maximum(devices.arrival, start)) / HOUR_S
        share = devices.site_share(devices.max_charge_kw, devices.site_import_kw)
        rate_kw = allowed_kw(devices.max_charge_kw * share, devices.min_charge_kw, devices.step_kw)
        # A timer's driver knows what a charge takes, though not what others at the site will do.
        most_kw = np.clip(devices.max_charge_kw * cells.draw, 1e-9, cells.car_kw)
        charging_s = HOUR_S * sessions.energy_kwh / most_kw
        devices.timer = at.timer_starts(devices, charging_s)
        if not behaviour.obedient:
            # Its start is late by its delay, and the last of its charge is slow.
            past = devices.target_kwh / cells.capacity_kwh - cells.taper_from
            past = np.clip(past / np.maximum(1 - cells.taper_from, 1e-9), 0, 1)
            rate_kw = np.minimum(rate_kw * cells.draw, cells.car_kw) * tapered(past)
            hours = np.maximum(hours - (cells.delay_s + 20) / HOUR_S, 0)
        cells.promised_kwh = np.minimum(
            devices.target_kwh, energy_kwh + hours * rate_kw * defaults.charge_efficiency
        )
        early_s = (rng.random(len(row)) < behaviour.leaves_early) * rng.uniform(
            0, behaviour.early_by_s, len(row)
        )
        cells.leaves = np.maximum(
            devices.departure - np.ceil(early_s / 60) * 60, devices.arrival + 60
        )
        cells.arrived_kwh -= charged_kwh
        cells.hidden |= disclosure.hides_energy(devices)
        cells.full_kwh[cells.hidden] = devices.target_kwh[cells.hidden]
        need_kwh = (devices.target_kwh - energy_kwh) / defaults.charge_efficiency
        if disclosure.knows != "all":
            cells.delivered_kwh = charged_kwh / defaults.charge_efficiency
            need_kwh += cells.delivered_kwh
        disclosure.tell(devices, sessions, need_kwh, cells.hidden)
        return self

    @classmethod
    def _of(
        cls,
        devices: Devices,
        energy_kwh: Floats,
        which: Ints,
        behaviour: Behaviour,
        rng: np.random.Generator,
    ) -> Self:
        classes = [*behaviour.vehicles, behaviour.batteries]
        count = len(devices)

        def trait(name: str) -> Floats:
            values: Floats = np.array([getattr(c, name) for c in classes], dtype=float)[which]
            return rng.uniform(values[:, 0], values[:, 1]) if values.ndim == 2 else values

        devices.max_charge_kw = np.where(kw := trait("charger_kw"), kw, devices.max_charge_kw)
        devices.max_discharge_kw *= trait("discharges")
        cells = Cells.blank(count, used=True, hidden=trait("reports_energy") == 0)
        cells.arrived_kwh = cells.energy_kwh = energy_kwh
        cells.capacity_kwh = cells.full_kwh = devices.capacity_kwh
        cells.max_charge_kw, cells.max_discharge_kw = (
            devices.max_charge_kw,
            devices.max_discharge_kw,
        )
        for name in ("min_charge_kw", "step_kw", "min_interval_s"):
            cells.rows[name] = devices.rows[name] = trait(name)
        if not behaviour.obedient:
            for name in ("delay_s", "ramp_kw_per_s", "draw", "car_kw", "taper_from", "noise_kw"):
                cells.rows[name] = trait(name)
            cells.draw *= trait("car_phases") / 3
            sleeps = rng.random(count) < trait("sleeps")
            cells.sleeps_after_s = np.where(sleeps, trait("sleeps_after_s"), np.inf)
            cells.deaf = rng.random(count) < behaviour.deaf
        cells.safe_kw, cells.site = devices.safe_power_kw(), devices.site
        return cls(devices, cells)
