"""A simulated fleet, for the simulated gateway and the backtest alike."""

import random
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from regfleet.gateways.sim import physics
from regfleet.gateways.sim.behaviour import IDEAL, Behaviour
from regfleet.gateways.sim.disclosure import EVERYTHING, Disclosure
from regfleet.gateways.sim.physics import DRAWS, Cells
from regfleet.gateways.sim.population import Population
from regfleet.gateways.sim.premises import NOWHERE, Premises
from regfleet.models.arrays import DAY_S, HOUR_S, Floats, Ints
from regfleet.models.fleet.devices import DeviceDefaults, Devices
from regfleet.models.fleet.envelope import Flexibility
from regfleet.models.fleet.readings import Readings
from regfleet.models.fleet.sessions import Sessions
from regfleet.models.records import Vacancies

_LOOK_AHEAD_S = DAY_S  # a day's earliest arrivals can come before the last of the day before


class Change(NamedTuple):
    gone: Ints  # the addresses that they had
    came: Ints  # their rows, whose `address` is still to be set


class SimFleet:
    """Each connected device keeps a row of `devices` and `cells`. A free one is blank."""

    def __init__(
        self,
        days: Iterator[Sessions],
        defaults: DeviceDefaults,
        start: float,
        *,
        batteries: int = 0,
        behaviour: Behaviour = IDEAL,
        seed: int = 0,
        disclosure: Disclosure = EVERYTHING,
        uncontrolled: bool = False,
        premises: Premises = NOWHERE,
        tick_s: float = 2.0,
    ) -> None:
        """An `uncontrolled` vehicle stops at its target by itself. `tick_s` is the shortest."""
        self.devices, self.cells = Devices.blank(0), Cells.blank(0)
        self.departures = 0
        self.commands = 0
        self.device_hours = 0.0
        self.site_overloads = 0  # commands that added up to more than a site's limit
        # [stay, arrival, departure, gained kWh, driver, tariff or site, vehicle that left], if set
        self.left: list[Floats] | None = None

        self._days, self._defaults, self._behaviour = days, defaults, behaviour
        self._disclosure, self._uncontrolled, self._premises = disclosure, uncontrolled, premises
        self._obedient = behaviour.obedient
        self._start = self._now = start
        self._draws, luck = np.random.default_rng([seed, 1]), np.random.default_rng([seed, 2])
        # Drawn once and read from a new place each time, since a tick would spend most on draws.
        self._luck = np.column_stack([luck.random(DRAWS), luck.standard_normal(DRAWS)])
        self._place = random.Random(seed)
        self._vacancies, self._readings = Vacancies(self.devices, self.cells), Readings.blank(0)
        delay_s = max(max(c.delay_s) for c in (*behaviour.vehicles, behaviour.batteries))
        self._queue = np.zeros((0, 2 + int(delay_s // tick_s), 2))
        self._coming = Population.batteries(batteries, behaviour, self._draws, premises)
        self._due = np.full(len(self._coming.cells), -np.inf)  # when each of those comes
        self._stays = 0
        self._drawn_until = self._next_change = -np.inf

    def __len__(self) -> int:
        return self._vacancies.taken

    def advance(self, now: float) -> Change | None:
        if (seconds := now - self._now) > 0:
            self._now, defaults = now, self._defaults
            self.device_hours += seconds / HOUR_S * self._vacancies.taken
            efficiencies = defaults.charge_efficiency, defaults.discharge_efficiency
            physics.advance(
                self.cells.rows, self._queue, now, seconds, *efficiencies, self._obedient
            )
        return self._come_and_go() if now >= self._next_change else None

    def command(self, now: float, setpoint_kw: Floats) -> None:
        """Give every device the setpoint at its address. NaN puts it at its safe power."""
        if self._behaviour.site_size:
            self._check_sites(setpoint_kw)
        luck = self._behaviour.message_loss, self._luck, self._place.getrandbits(32)
        self.commands += physics.command(
            self.cells.rows, self._queue, setpoint_kw, now, self._obedient, *luck
        )

    def read(self, now: float, reports: float = 1) -> Readings:
        """What the meters say in that many reports, a row each. The next call writes over it."""
        luck = self._behaviour.message_loss**reports, self._luck, self._place.getrandbits(32)
        physics.read(self.cells.rows, self._readings.rows, now, self._obedient, *luck)
        return self._readings

    def stays(self, arrived_after: float = -np.inf) -> Flexibility:
        """The truth about what the connected devices can do from now, for hindsight."""
        arrival = np.nan_to_num(self.devices.arrival, nan=self._start)
        cells, defaults = (
            self.cells.take(self.cells.used & (arrival > arrived_after)),
            self._defaults,
        )
        return Flexibility.blank(
            len(cells),
            arrival=self._now,
            ready=cells.leaves,
            departure=cells.leaves,
            charge_kw=cells.max_charge_kw,
            discharge_kw=cells.max_discharge_kw,
            charge_efficiency=defaults.charge_efficiency,
            discharge_efficiency=defaults.discharge_efficiency,
            wear_per_kwh=defaults.wear_per_kwh,
            to_ceiling_kwh=cells.full_kwh - cells.energy_kwh,
            to_floor_kwh=defaults.floor_share * cells.capacity_kwh - cells.energy_kwh,
            to_target_kwh=np.nan_to_num(cells.promised_kwh) - cells.energy_kwh,
        )

    def _check_sites(self, setpoint_kw: Floats) -> None:
        limit_kw = self._behaviour.site_size * self._behaviour.site_kw_per_vehicle + 1e-2
        sited = self.devices.site >= len(self._premises.places)  # those have meters to tell
        site, kw = self.devices.site[sited], setpoint_kw[self.cells.address[sited]]
        for side_kw in (np.fmax(kw, 0), np.fmax(-kw, 0)):
            self.site_overloads += int((np.bincount(site, side_kw) > limit_kw).sum())

    def _come_and_go(self) -> Change | None:
        now, cells = self._now, self.cells
        self._draw_ahead()
        gone = np.flatnonzero(cells.leaves <= now)
        addresses, came = cells.address[gone], gone[:0]
        if len(gone):
            self._see_off(gone)
        if count := int(self._due.searchsorted(now, side="right")):
            came = self._welcome(self._coming.take(slice(count)))
            self._coming, self._due = self._coming.take(slice(count, None)), self._due[count:]
        self._next_change = min(cells.leaves.min(initial=now + HOUR_S), *self._due[:1], np.inf)
        if self._behaviour.site_size or len(self._premises.places):
            cells.safe_kw = self._premises.safe_power_kw(self.devices)
        self._readings.resize(len(cells))
        return Change(addresses, came) if len(gone) or len(came) else None

    def _welcome(self, arrived: Population) -> Ints:
        count = len(arrived.cells)
        arrived.cells.stay, self._stays = self._stays + np.arange(count), self._stays + count
        arrived = arrived.take(arrived.cells.leaves > self._now)
        rows = self._vacancies.take(len(arrived.cells))
        self.devices.put(rows, arrived.devices)
        self.cells.put(rows, arrived.cells)
        if (more := len(self.cells) - len(self._queue)) > 0:
            self._queue = np.pad(self._queue, ((0, more + len(self._queue)), (0, 0), (0, 0)))
        return rows

    def _see_off(self, rows: Ints) -> None:
        if self.left is not None:
            gone, listed = self.cells.take(rows), self.devices.take(rows)
            stay = gone.stay, listed.arrival, gone.leaves, gone.energy_kwh - gone.arrived_kwh
            self.left.append(np.array([*stay, listed.driver, listed.tariff, listed.site]))
        self.departures += len(rows)
        self._vacancies.free(rows)

    def _draw_ahead(self) -> None:
        while self._drawn_until < self._now + _LOOK_AHEAD_S:
            sessions = next(self._days, None)
            if sessions is None or not len(sessions):
                self._drawn_until = np.inf
                return
            self._drawn_until = float(sessions.arrival.min())
            terms = self._defaults, self._behaviour, self._start, self._draws, self._disclosure
            day = Population.vehicles(sessions, *terms, self._premises)
            if self._uncontrolled:
                day.cells.full_kwh = np.fmin(day.cells.full_kwh, day.devices.target_kwh)
            due = np.append(self._due, day.devices.arrival)
            order = np.argsort(due, kind="stable")
            self._coming, self._due = (self._coming + day).take(order), due[order]
