"""The physics of a simulated fleet, for the simulated gateway and the backtest alike."""

from collections.abc import Iterator

import numpy as np

from regfleet.gateways.sim.behaviour import IDEAL, Behaviour
from regfleet.gateways.sim.disclosure import EVERYTHING, Disclosure
from regfleet.gateways.sim.population import Population, taper
from regfleet.gateways.sim.quirks import Quirks
from regfleet.models.arrays import DAY_S, HOUR_S, Floats, Ints, clipped, rows_of
from regfleet.models.fleet.devices import DeviceDefaults, Devices, allowed_kw
from regfleet.models.fleet.envelope import Flexibility
from regfleet.models.fleet.ratings import stored_kw
from regfleet.models.fleet.sessions import Sessions

_LOOK_AHEAD_S = DAY_S  # a day's earliest arrivals can come before the last of the day before
_EVERY_ROW = slice(None)


class SimFleet:
    """Rows are the connected devices. They change only when `advance` says so."""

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
    ) -> None:
        """An `uncontrolled` vehicle stops at its target by itself."""
        self.departures = 0
        self.commands = 0
        self.device_hours = 0.0
        self.site_overloads = 0  # commands that added up to more than a site's limit
        self.gained_kwh: dict[int, float] | None = None  # by key, at departure; set it to keep them
        self.stayed: dict[int, tuple[float, float]] = {}  # arrival and departure, kept with those

        self._days, self._defaults, self._behaviour = days, defaults, behaviour
        self._disclosure = disclosure
        self._uncontrolled = uncontrolled
        self._start = self._now = start
        self._draws, self._luck = np.random.default_rng([seed, 1]), np.random.default_rng([seed, 2])
        self._here = Population.batteries(batteries, behaviour, self._draws)
        self._coming = self._here.take(slice(0))
        self._next_key = batteries
        self._drawn_until = -np.inf
        self._next_change = -np.inf
        self._derive_from_devices()

    @property
    def devices(self) -> Devices:
        return self._here.devices

    @property
    def power_kw(self) -> Floats:
        return self._here.cells.power_kw

    @property
    def energy_kwh(self) -> Floats:
        return self._here.cells.energy_kwh

    @property
    def delivered_kwh(self) -> Floats:
        return self._here.cells.delivered_kwh

    @property
    def reported_kwh(self) -> Floats:
        return np.where(self._here.cells.hidden, np.nan, self.energy_kwh)

    def read(
        self, now: float, reports: float = 1
    ) -> tuple[Ints | slice, Floats, Floats, Floats | None]:
        """What the meters say in that many reports: rows, power, stored and delivered energy."""
        quirks = self._here.quirks
        if quirks is None and self._any_hidden:
            return _EVERY_ROW, self.power_kw, self.reported_kwh, self.delivered_kwh
        if quirks is None:
            return _EVERY_ROW, self.power_kw, self.energy_kwh, None
        loss, count = self._behaviour.message_loss**reports, len(quirks.noise_kw)
        rows = rows_of(self._luck.random(count) >= loss)
        noise_kw = quirks.noise_kw * self._luck.standard_normal(count, dtype=np.float32)
        power_kw = self.power_kw + noise_kw * (self.power_kw != 0)
        return rows, power_kw[rows], self.reported_kwh[rows], self.delivered_kwh[rows]

    def stays(self, arrived_after: float = -np.inf) -> Flexibility:
        """The truth about what the connected devices can do from now, for hindsight."""
        arrival = np.nan_to_num(self.devices.arrival, nan=self._start)
        here = self._here.take(np.flatnonzero(arrival > arrived_after))
        devices, cells, defaults = here.devices, here.cells, self._defaults
        same = np.ones(len(devices))
        return Flexibility(
            arrival=self._now * same,
            ready=cells.leaves,
            departure=cells.leaves,
            charge_kw=devices.max_charge_kw,
            discharge_kw=devices.max_discharge_kw,
            charge_efficiency=defaults.charge_efficiency * same,
            discharge_efficiency=defaults.discharge_efficiency * same,
            wear_usd_per_kwh=defaults.wear_usd_per_kwh * same,
            to_ceiling_kwh=cells.full_kwh - cells.energy_kwh,
            to_floor_kwh=defaults.floor_share * cells.capacity_kwh - cells.energy_kwh,
            to_target_kwh=np.nan_to_num(cells.promised_kwh) - cells.energy_kwh,
            paced_from=np.inf * same,
            firm_share=same,
        )

    def advance(self, now: float) -> bool:
        """Move on to `now`. True if any device has come or gone."""
        seconds, cells = now - self._now, self._here.cells
        if seconds > 0:
            self._now = now
            hours = seconds / HOUR_S
            self.device_hours += hours * len(cells.power_kw)
            defaults = self._defaults
            cells.energy_kwh += stored_kw(
                cells.power_kw,
                defaults.charge_efficiency * hours,
                defaults.discharge_efficiency / hours,
            )
            np.minimum(cells.energy_kwh, cells.full_kwh, out=cells.energy_kwh)
            np.maximum(cells.energy_kwh, 0, out=cells.energy_kwh)
            if self._here.quirks is not None or self._any_hidden:
                cells.delivered_kwh += hours * cells.power_kw
            if self._here.quirks is not None:
                self._respond(self._here.quirks, seconds)
        return now >= self._next_change and self._come_and_go()

    def command(self, now: float, setpoint_kw: Floats) -> None:
        """Give every device its setpoint. NaN puts it at its safe power."""
        devices, cells, quirks = self._here.devices, self._here.cells, self._here.quirks
        if self._behaviour.site_size:
            self._check_sites(setpoint_kw)
        if np.count_nonzero(released := np.isnan(setpoint_kw)):
            setpoint_kw = np.where(released, self._safe(), setpoint_kw)
        if quirks is None:
            power_kw = np.minimum(setpoint_kw, devices.max_charge_kw, out=cells.power_kw)
            np.maximum(power_kw, self._least_kw, out=power_kw)
            self._stop_at_the_ends(power_kw)
            return
        if len(rows := rows_of(~(np.abs(setpoint_kw - quirks.accepted_kw) < 1e-3))):
            rows = rows[now - quirks.accepted_at[rows] >= devices.min_interval_s[rows]]
            self.commands += len(rows)
            rows = rows[self._luck.random(len(rows)) >= self._behaviour.message_loss]
            quirks.accept(now, rows, setpoint_kw[rows])

    def _derive_from_devices(self) -> None:
        """All that is kept about the connected devices, so that it always fits their rows."""
        self._safe_kw: Floats | None = None
        self._wanted_kw: Floats | None = None
        self._any_hidden = bool(self._here.cells.hidden.any())
        self._least_kw = -self.devices.max_discharge_kw

    def _respond(self, quirks: Quirks, seconds: float) -> None:
        devices, cells, now = self._here.devices, self._here.cells, self._now
        if quirks.obey(now) or self._wanted_kw is None:
            self._wanted_kw = self._drawn_kw(quirks)
        np.putmask(quirks.drew_at, cells.power_kw > 0, now)
        quirks.asleep |= now - quirks.drew_at > quirks.sleeps_after_s
        most_kw = devices.max_charge_kw * taper(
            cells.energy_kwh / cells.capacity_kwh, quirks.taper_from
        )
        wanted_kw = np.minimum(self._wanted_kw, most_kw) * ~quirks.asleep
        reach_kw = quirks.ramp_kw_per_s * seconds
        cells.power_kw = clipped(wanted_kw, cells.power_kw - reach_kw, cells.power_kw + reach_kw)
        self._stop_at_the_ends(cells.power_kw)

    def _drawn_kw(self, quirks: Quirks) -> Floats:
        """What each makes of the command that it is obeying."""
        devices = self._here.devices
        setpoint_kw = np.where(quirks.deaf, self._safe(), quirks.obeying_kw)
        # A setpoint that arrives rounded is still that whole step.
        nudged_kw = setpoint_kw + 1e-3 * (devices.step_kw > 0) * np.sign(setpoint_kw)
        within_kw = clipped(nudged_kw, self._least_kw, devices.max_charge_kw)
        whole_kw = allowed_kw(within_kw, devices.min_charge_kw, devices.step_kw)
        return np.minimum(whole_kw, whole_kw * quirks.draw)

    def _stop_at_the_ends(self, power_kw: Floats) -> None:
        cells = self._here.cells
        if np.count_nonzero(full := cells.energy_kwh >= cells.full_kwh):
            np.putmask(power_kw, full & (power_kw > 0), 0)
        if np.count_nonzero(empty := cells.energy_kwh <= 0):
            np.putmask(power_kw, empty & (power_kw < 0), 0)

    def _safe(self) -> Floats:
        if self._safe_kw is None:
            self._safe_kw = self.devices.safe_power_kw()
        return self._safe_kw

    def _check_sites(self, setpoint_kw: Floats) -> None:
        limit_kw = self._behaviour.site_size * self._behaviour.site_kw_per_vehicle + 1e-2
        for side_kw in (np.fmax(setpoint_kw, 0), np.fmax(-setpoint_kw, 0)):
            self.site_overloads += int(
                (np.bincount(self.devices.site + 1, side_kw)[1:] > limit_kw).sum()
            )

    def _come_and_go(self) -> bool:
        now, first = self._now, np.isinf(self._next_change)
        self._draw_ahead()
        gone = self._here.cells.leaves <= now
        count = int(np.searchsorted(self._coming.devices.arrival, now, side="right"))
        if gone.any():
            self._see_off(self._here.take(np.flatnonzero(gone)))
            self._here = self._here.take(np.flatnonzero(~gone))
        if count:
            arrived = self._coming.take(slice(count))
            arrived.devices.key = self._next_key + np.arange(count)
            self._next_key += count
            self._here += arrived.take(arrived.cells.leaves > now)
            self._coming = self._coming.take(slice(count, None))
        self._next_change = min(
            self._here.cells.leaves.min(initial=np.inf),
            self._coming.devices.arrival[:1].min(initial=now + HOUR_S),
        )
        self._derive_from_devices()
        return bool(first or count or gone.any())

    def _draw_ahead(self) -> None:
        while self._drawn_until < self._now + _LOOK_AHEAD_S:
            sessions = next(self._days, None)
            if sessions is None or not len(sessions):
                self._drawn_until = np.inf
                return
            self._drawn_until = float(sessions.arrival.min())
            day = Population.vehicles(
                sessions,
                self._defaults,
                self._behaviour,
                self._start,
                self._draws,
                self._disclosure,
            )
            if self._uncontrolled:
                day.cells.full_kwh = np.fmin(day.cells.full_kwh, day.devices.target_kwh)
            coming = self._coming + day
            self._coming = coming.take(np.argsort(coming.devices.arrival, kind="stable"))

    def _see_off(self, gone: Population) -> None:
        if self.gained_kwh is not None:
            gained_kwh = gone.cells.energy_kwh - gone.cells.arrived_kwh
            self.gained_kwh.update(zip(gone.devices.key.tolist(), gained_kwh.tolist(), strict=True))
            spans = zip(gone.devices.arrival.tolist(), gone.cells.leaves.tolist(), strict=True)
            self.stayed.update(zip(gone.devices.key.tolist(), spans, strict=True))
        self.departures += len(gone.devices)
