"""What is known of each connected device, from its gateway's list and its telemetry."""

from dataclasses import dataclass
from math import isfinite
from typing import Self

import numpy as np

from regfleet.controllers.dispatch.dot import dot
from regfleet.controllers.settings import Settings
from regfleet.models.arrays import HOUR_S, Bools, Columns, Floats, Ints, clipped, rows_of
from regfleet.models.fleet.devices import Devices
from regfleet.models.fleet.envelope import BOUNDLESS_KWH, Flexibility
from regfleet.models.fleet.ratings import Fleet, stored_kw

STATES = ("charging", "discharging", "idle", "waiting", "silent", "benched", "full")
# Why a device is not believed. A row holds 1 + an index, so append only.
DOUBTS = (
    "entry_refused", "impossible_reading", "energy_disagrees", "meter_inverted", "meter_stuck",
    "meter_wrong",
)  # fmt: skip
_LONGEST_BENCH = 16  # times the first
_TIMERS = ("changed_at", "switched_at", "charged_at", "discharged_at", "benched_until")
_LAGGING_S = 10.0  # for which a vehicle that drew less than it was asked is taken to go on so


@dataclass(eq=False)
class State(Columns):
    heard_at: Floats
    power_kw: Floats
    energy_kwh: Floats
    reports_energy: Bools
    arrival_kwh: Floats
    setpoint_kw: Floats  # NaN while released
    changed_at: Floats
    switched_at: Floats  # last started or paused
    pauses: Floats
    charged_at: Floats
    discharged_at: Floats
    wrong_s: Floats  # evidence that it does not follow
    benched_until: Floats
    benchings: Floats
    doubt: Floats  # why it was last benched: 0 for not following, and otherwise see DOUBTS
    unmetered: Bools  # its meter is not believed, so `power_kw` is only its safe power
    lagged_at: Floats  # when it last charged at well under its setpoint
    full: Bools  # has stopped drawing by itself, and is left free to begin again

    @classmethod
    def new(cls, count: int) -> Self:
        def column(name: str) -> np.ndarray:
            if name in ("reports_energy", "full", "unmetered"):
                return np.zeros(count, dtype=bool)
            never = name.endswith(("_at", "_until"))
            return np.full(count, np.nan if name == "setpoint_kw" else -np.inf if never else 0.0)

        return cls(**{name: column(name) for name in cls.__dataclass_fields__})

    def bench(self, rows: Ints, now: float, bench_s: float) -> None:
        """Each time for twice as long."""
        repeat = np.minimum(2 ** self.benchings[rows], _LONGEST_BENCH)
        self.benched_until[rows] = now + bench_s * repeat
        self.benchings[rows] += 1
        self.wrong_s[rows] = self.doubt[rows] = 0


class FleetState:
    """Rows are in the order of the last `set_devices`."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.devices = Devices.of([])
        self.state = State.new(0)
        self.ticked_at = -np.inf
        self.doubted_until = -np.inf  # of the last doubt to end
        self._resolved: Fleet | None = None
        self._safe_kw: Floats | None = None
        self._charging: Floats = np.empty(0)  # each device's efficiency
        self._all_report_energy = True

    @property
    def resolved(self) -> Fleet:
        """The devices with defaults filled in. A new object whenever any of them changes."""
        if self._resolved is None:
            state = self.state
            defaults = self.settings.devices
            self._resolved = Fleet.of(
                self.devices, defaults, state.reports_energy, state.arrival_kwh
            )
        return self._resolved

    @property
    def safe_kw(self) -> Floats:
        if self._safe_kw is None:
            self._safe_kw = self.devices.safe_power_kw()
        return self._safe_kw

    def old_rows(self, devices: Devices) -> Ints:
        """Each device's present row, or the present row count for a new one."""
        old_keys = self.devices.key
        order = np.append(np.argsort(old_keys, kind="stable"), len(old_keys))
        rows = order[np.searchsorted(old_keys[order[:-1]], devices.key)]
        rows[np.append(old_keys, 0)[rows] != devices.key] = len(old_keys)
        return rows

    def set_devices(self, devices: Devices, rows: Ints) -> None:
        """Take a new list, whose `old_rows` are given."""
        self.state = self.state.reordered(rows, State.new(1))
        self.devices, self._safe_kw = devices, None
        given = devices.charge_efficiency
        self._charging = np.where(np.isnan(given), self.settings.devices.charge_efficiency, given)
        self.changed()

    def changed(self) -> None:
        """Call it after a change to who has been heard, or to what they held on arrival."""
        self._resolved, state = None, self.state
        self._all_report_energy = bool((state.reports_energy & np.isfinite(state.heard_at)).all())

    def doubt(self, rows: Ints, now: float, why: str, hold_s: float | None = None) -> None:
        """Release devices to their safe power: for `hold_s`, or else as for not following."""
        state = self.state
        if hold_s is None:
            state.bench(rows[state.benched_until[rows] <= now], now, self.settings.control.bench_s)
            hold_s = self.settings.control.bench_after_s
        rows = rows[state.benched_until[rows] < np.inf]
        state.benched_until[rows] = np.maximum(state.benched_until[rows], now + hold_s)
        state.doubt[rows] = 1 + DOUBTS.index(why)
        self.doubted_until = float(state.benched_until[rows].max(initial=self.doubted_until))

    def refuse(self, rows: Ints, now: float) -> None:
        """These, and no others, are listed wrongly. They stay released until that is mended."""
        benched_until = self.state.benched_until
        benched_until[benched_until == np.inf] = -np.inf
        self.doubted_until = float(benched_until.max(initial=-np.inf))
        self.doubt(rows, now, "entry_refused", np.inf)

    def observe(
        self,
        now: float | Floats,
        rows: Ints | slice,
        power_kw: Floats,
        energy_kwh: Floats,
        delivered_kwh: Floats | None = None,
    ) -> Ints | None:
        """Take telemetry. Returns the rows heard for the first time, if there can be any."""
        state = self.state
        if self._all_report_energy and not np.isnan(dot(power_kw, energy_kwh)):
            state.power_kw[rows], state.energy_kwh[rows] = power_kw, energy_kwh
            state.heard_at[rows] = now
            return None

        index = np.arange(*rows.indices(len(state))) if isinstance(rows, slice) else rows
        counted_kwh = np.full(len(index), np.nan)
        if delivered_kwh is not None:
            counted_kwh = state.arrival_kwh[index] + self._charging[index] * delivered_kwh
        if np.count_nonzero(unheard := np.isnan(power_kw)):
            heard = ~unheard
            index, power_kw, energy_kwh = index[heard], power_kw[heard], energy_kwh[heard]
            now, counted_kwh = (
                now[heard] if isinstance(now, np.ndarray) else now,
                counted_kwh[heard],
            )
        reported = state.reports_energy[index]
        if np.count_nonzero(by_power := np.isnan(counted_kwh) | reported):
            counted_kwh = np.where(
                by_power, self._integrated_kwh(now, index, power_kw), counted_kwh
            )
        reports = ~np.isnan(energy_kwh)
        if len(newly := rows_of(reports & ~reported)):
            state.arrival_kwh[index[newly]] = energy_kwh[newly] - counted_kwh[newly]
            state.reports_energy[index[newly]] = True
        first = index[np.isinf(state.heard_at[index])]
        state.energy_kwh[index] = np.where(reports, energy_kwh, counted_kwh)
        state.power_kw[index] = power_kw
        state.heard_at[index] = now
        if len(newly) or len(first):
            self.changed()
        return first

    def _integrated_kwh(self, now: float | Floats, rows: Ints, power_kw: Floats) -> Floats:
        """The energy that each holds by now, if its power moved evenly since its last reading."""
        state = self.state
        hours = (now - state.heard_at[rows]) / HOUR_S
        # Over a long silence nothing is credited: too little counted is safer for the driver.
        hours[(hours < 0) | (hours > 0.1)] = 0
        mean_kw = (state.power_kw[rows] + power_kw) / 2
        discharging = self.settings.devices.discharge_efficiency
        return state.energy_kwh[rows] + hours * stored_kw(
            mean_kw, self._charging[rows], discharging
        )

    def follow_clock(self, now: float) -> None:
        """Before a tick. A clock that steps back must not hide silence or prolong any wait."""
        if now < self.ticked_at:
            state = self.state
            np.minimum(state.heard_at, now, out=state.heard_at)
            for name in _TIMERS:
                getattr(state, name)[:] -= self.ticked_at - now

    def silent_before(self, now: float) -> float:
        """A device last heard before this is silent. A slow tick is no fault of the device's."""
        quiet_s = self.settings.control.silent_after_s
        return min(now - quiet_s, self.ticked_at) if isfinite(self.ticked_at) else now - quiet_s

    def following(self, now: float) -> Bools:
        state = self.state
        return (
            (state.heard_at >= self.silent_before(now)) & (state.benched_until <= now) & ~state.full
        )

    def steerable(self, now: float) -> Bools:
        return np.asarray(self.following(now) & (self.devices.charge_now != 1))

    def lagging(self, now: float) -> Bools:
        return np.abs(now - self.state.lagged_at) <= _LAGGING_S

    def metered(self, now: float) -> Bools:
        """The devices whose power is measured, and not assumed."""
        return (self.state.heard_at >= self.silent_before(now)) & ~self.state.unmetered

    def unheard_kw(self, now: float, rows: Ints) -> Floats:
        """What these devices draw if their setpoints lapsed when they fell silent."""
        fleet, state, safe_kw = self.resolved, self.state, self.safe_kw[rows]
        room_kwh = self._room_kwh(rows)
        filling_s = HOUR_S * room_kwh / np.maximum(safe_kw * fleet.charge_efficiency[rows], 1e-9)
        full_at = state.heard_at[rows] + self.settings.control.setpoint_ttl_s + filling_s
        return np.where(now < np.minimum(fleet.departure[rows], full_at), safe_kw, 0.0)

    def classes(self, now: float) -> Ints:
        """Each device's index into STATES."""
        state = self.state
        return np.select(
            [
                np.isinf(state.heard_at),
                state.heard_at < self.silent_before(now),
                state.full,
                state.benched_until > now,
                state.power_kw > 0.1,
                state.power_kw < -0.1,
            ],
            [
                STATES.index(s)
                for s in ("waiting", "silent", "full", "benched", "charging", "discharging")
            ],
            STATES.index("idle"),
        )

    def states(self, now: float) -> dict[str, int]:
        counts = np.bincount(self.classes(now), minlength=len(STATES))
        return dict(zip(STATES, counts.tolist(), strict=True))

    def short_kwh(self, now: float) -> Floats:
        """How far under its target each vehicle will leave, even at the most that it draws."""
        fleet, state = self.resolved, self.state
        rows = np.isfinite(fleet.departure) & np.isfinite(state.heard_at) & ~state.full
        left_h = np.where(rows, np.maximum(fleet.departure - now, 0), 0) / HOUR_S
        able = self.following(now) & ~self.lagging(now)
        rate_kw = np.where(able, fleet.charge_kw, np.maximum(state.power_kw, 0))
        best_kwh = state.energy_kwh + left_h * rate_kw * fleet.charge_efficiency
        return np.where(rows, np.maximum(fleet.target_kwh - best_kwh, 0), 0.0)

    def as_arrived(self, rows: Ints) -> tuple[Devices, Fleet]:
        """Some devices, without the cost of resolving them all."""
        site = self.devices.site
        # Only their neighbours are needed to work out their share of a site.
        sited = site[rows][site[rows] >= 0]
        near = np.union1d(rows, rows_of(np.isin(site, sited))) if len(sited) else np.sort(rows)
        devices, arrival_kwh = self.devices.take(near), self.state.arrival_kwh[near]
        fleet = Fleet.of(
            devices, self.settings.devices, self.state.reports_energy[near], arrival_kwh
        )
        return self.devices.take(rows), fleet.take(np.searchsorted(near, rows))

    def flexible(self, now: float) -> Bools:
        """The devices that a plan can move."""
        fleet = self.resolved
        bounded = fleet.vehicle | (fleet.ceiling_kwh < BOUNDLESS_KWH)
        return self.steerable(now) & bounded & (fleet.departure > now)

    def uncontrolled(self, now: float) -> Flexibility:
        """The charging that goes on whatever a plan says."""
        state, rows = self.state, rows_of(~self.steerable(now))
        margin_s = self.settings.control.ready_before_s
        fleet = self.resolved.take(rows)
        stays = fleet.stays(np.full(len(rows), now), state.energy_kwh[rows], margin_s)
        heard = state.heard_at[rows] >= self.silent_before(now)
        drawn_kw = np.where(heard, state.power_kw[rows], self.unheard_kw(now, rows))
        stays.charge_kw, stays.discharge_kw = np.maximum(drawn_kw, 0), np.zeros(len(rows))
        to_target = (self.devices.charge_now[rows] == 1) & ~fleet.open_ended
        wanted_kwh = np.maximum(stays.to_target_kwh, 0)
        stays.to_ceiling_kwh = np.where(to_target, wanted_kwh, self._room_kwh(rows))
        return stays

    def _room_kwh(self, rows: Ints) -> Floats:
        """A vehicle of unknown need is guessed to want the usual one, less as it draws less."""
        fleet, state = self.resolved, self.state
        power_share = clipped(state.power_kw[rows] / np.maximum(fleet.charge_kw[rows], 1e-9), 0, 1)
        guess_kwh = self.settings.devices.need_kwh * power_share**2
        room_kwh = fleet.ceiling_kwh[rows] - state.energy_kwh[rows]
        open_ended = fleet.vehicle[rows] & (fleet.ceiling_kwh[rows] >= BOUNDLESS_KWH)
        return np.where(open_ended, guess_kwh, room_kwh) * ~state.full[rows]
