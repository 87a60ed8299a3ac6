"""From what gateways report to what is believed. A doubted device goes to its safe power."""

from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from regfleet.controllers.dispatch.feedback import far_off
from regfleet.controllers.dispatch.state import FleetState
from regfleet.daemon.following.readings import energy, meters
from regfleet.models.arrays import HOUR_S, Bools, Columns, Floats, Ints
from regfleet.models.fleet.ratings import stored_kw

MAX_ENERGY_KWH = 1e6
_BEYOND_CAPACITY_SHARE = 0.1  # either way, since nominal and usable sizes differ
_USUAL_CAPACITY_KWH = 40.0  # the scale for a device that does not give its own
_HOLD_S = 30.0  # after an impossible reading

T = TypeVar("T", bound=Columns)


@dataclass(eq=False)
class Readings(Columns):
    """A reading each, of distinct rows of the fleet. NaN is unknown."""

    rows: Ints
    received: Floats
    clock_offset_s: Floats  # of its gateway
    power_kw: Floats
    energy_kwh: Floats
    delivered_kwh: Floats


@dataclass(eq=False)
class _Last(Columns):
    received: Floats
    power_kw: Floats


class ReadingCheck:
    """Rows are those of the fleet."""

    def __init__(self, fleet: FleetState) -> None:
        self.over_time = True  # whether to compare readings, which needs the devices' own pace
        self._fleet = fleet
        self._last = _Last.unknown(0)
        self._tally, self._evidence = energy.Tally.unknown(0), meters.Evidence.unknown(0)

    def reorder(self, old_rows: Ints) -> None:
        self._last = self._last.reordered(old_rows)
        self._tally = self._tally.reordered(old_rows)
        self._evidence = self._evidence.reordered(old_rows)

    def lasting(self) -> dict[str, Floats]:
        return vars(self._tally)

    def believed(self, readings: Readings, now: float) -> tuple[Readings, Ints]:
        """The readings as they are believed, and the rows that gave an impossible one."""
        impossible = self._drop_impossible(readings)
        if len(impossible):
            self._fleet.doubt(impossible, now, "impossible_reading", _HOLD_S)
        if np.isnan(readings.power_kw).any():
            readings = readings.take(~np.isnan(readings.power_kw))
        if self.over_time:
            self._compare(readings, now)
        return readings, impossible

    def _drop_impossible(self, readings: Readings) -> Ints:
        devices, rows = self._fleet.devices, readings.rows
        rating_kw = np.maximum(devices.max_charge_kw[rows], devices.max_discharge_kw[rows])
        half_kwh = devices.capacity_kwh[rows] / 2
        # Generous for power, since a true reading outside the limits matters. It catches watts.
        bad_power = np.abs(readings.power_kw) > 3 * rating_kw + 10
        bad_energy = np.abs(readings.energy_kwh) > MAX_ENERGY_KWH
        bad_energy |= (
            np.abs(readings.energy_kwh - half_kwh) > (1 + 2 * _BEYOND_CAPACITY_SHARE) * half_kwh
        )
        bad_counter = np.abs(readings.delivered_kwh) > MAX_ENERGY_KWH
        readings.power_kw[bad_power] = readings.energy_kwh[bad_energy] = np.nan
        readings.delivered_kwh[bad_counter] = np.nan
        return np.asarray(rows[bad_power | bad_energy | bad_counter])

    def _compare(self, readings: Readings, now: float) -> None:
        fleet, state, rows, last = self._fleet, self._fleet.state, readings.rows, self._last
        devices, defaults = fleet.devices, fleet.settings.devices
        seconds, before_kw = np.abs(readings.received - last.received[rows]), last.power_kw[rows]
        last.received[rows], last.power_kw[rows] = readings.received, readings.power_kw
        state.unmetered[rows] = unmetered = state.unmetered[rows] & (
            state.benched_until[rows] > now
        )

        counter = np.isnan(readings.energy_kwh) & ~state.reports_energy[rows]
        charging, discharging = (
            np.where(counter, 1.0, np.where(np.isnan(own), usual, own))
            for own, usual in (
                (devices.charge_efficiency[rows], defaults.charge_efficiency),
                (devices.discharge_efficiency[rows], defaults.discharge_efficiency),
            )
        )
        mean_kw = np.where(unmetered, np.nan, (before_kw + readings.power_kw) / 2)
        capacity_kwh = devices.capacity_kwh[rows]
        step = energy.Step(
            now=readings.received,
            seconds=seconds,
            shown_kwh=np.where(counter, readings.delivered_kwh, readings.energy_kwh),
            counter=counter,
            counted_kwh=stored_kw(mean_kw, charging, discharging) * seconds / HOUR_S,
            arrival=np.fmin(devices.arrival[rows] + readings.clock_offset_s, readings.received),
            capacity_kwh=np.where(np.isnan(capacity_kwh), _USUAL_CAPACITY_KWH, capacity_kwh),
            charge_kw=devices.max_charge_kw[rows],
            discharge_kw=devices.max_discharge_kw[rows],
            vehicle=(devices.vehicle[rows] == 1) | ~np.isnan(devices.departure[rows]),
        )
        tally = self._tally.take(rows)
        change_kwh, correction_kwh, apart = energy.compare(tally, step)
        _put(self._tally, rows, tally)
        readings.energy_kwh += correction_kwh
        readings.delivered_kwh += correction_kwh * counter
        if apart.any():
            fleet.doubt(rows[apart], now, "energy_disagrees")

        suspect = (state.wrong_s[rows] > 0) | (state.benched_until[rows] > now)
        # The feedback does not judge a device whose setpoint keeps moving.
        frozen, setpoint_kw = readings.power_kw == before_kw, state.setpoint_kw[rows]
        suspect |= frozen & (before_kw != 0) & far_off(before_kw - setpoint_kw, setpoint_kw)
        suspect &= seconds <= fleet.settings.control.setpoint_ttl_s
        cleared = rows[~suspect & ~np.isnan(self._evidence.off_s[rows])]
        if len(cleared):
            _put(self._evidence, cleared, meters.Evidence.unknown(len(cleared)))
        if suspect.any() and fleet.settings.control.feedback:
            drawn_kwh = np.where(change_kwh > 0, change_kwh / charging, change_kwh * discharging)
            self._judge_meters(
                readings.take(suspect), seconds[suspect], frozen[suspect], drawn_kwh[suspect], now
            )
        if (unmetered := state.unmetered[rows]).any():
            readings.power_kw[unmetered] = fleet.safe_kw[rows[unmetered]]

    def _judge_meters(
        self, readings: Readings, seconds: Floats, frozen: Bools, shown_kwh: Floats, now: float
    ) -> None:
        fleet, state, rows = self._fleet, self._fleet.state, readings.rows
        setpoint_kw, safe_kw = state.setpoint_kw[rows], fleet.safe_kw[rows]
        step = meters.Step(
            seconds=seconds,
            asked_kw=np.where(np.isnan(setpoint_kw), safe_kw, setpoint_kw),
            safe_kw=safe_kw,
            power_kw=readings.power_kw,
            frozen=frozen,
            shown_kwh=shown_kwh,
            wrong_s=np.where(state.benched_until[rows] > now, np.nan, state.wrong_s[rows]),
        )
        evidence = self._evidence.take(rows)
        for why, lies in meters.lying(evidence, step).items():
            if len(liars := rows[lies]):
                fleet.doubt(liars, now, why)
                state.unmetered[liars] = True
                self._tally.gap_kwh[liars] = self._tally.known_gap_kwh[liars]
        _put(self._evidence, rows, evidence)


def _put(table: T, rows: Ints, part: T) -> None:
    for name, column in vars(part).items():
        getattr(table, name)[rows] = column
