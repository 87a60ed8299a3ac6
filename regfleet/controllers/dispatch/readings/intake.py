"""From what gateways report to what is believed. A doubted device goes to its safe power."""

from math import isinf, isnan, nan

from regfleet.controllers.dispatch.readings.energy import (
    LONGEST_STEP_S,
    begin_tally,
    tally,
)
from regfleet.controllers.dispatch.readings.meters import lie, under_suspicion
from regfleet.controllers.dispatch.slot import ENERGY_DISAGREES, IMPOSSIBLE, Slot, bench, doubt
from regfleet.controllers.settings import Control
from regfleet.models.arrays import HOUR_S
from regfleet.models.compiled import given, helper, kernel
from regfleet.models.fleet.devices import Listed
from regfleet.models.fleet.readings import Reading
from regfleet.models.records import Rows

MAX_ENERGY_KWH = 1e6
_BEYOND_CAPACITY_SHARE = 0.1  # either way, since nominal and usable sizes differ
_HOLD_S = 30.0  # after an impossible reading
_LONGEST_COUNTED_S = 360.0  # over a longer silence nothing is credited, which is safer for drivers


@kernel
def take_in(
    slots: Rows[Slot],
    devices: Rows[Listed],
    readings: Rows[Reading],
    control_row: Rows[Control],
    compares: bool,
) -> bool:
    """Marks each reading with what came of it. True if any is `first` or `rerates`."""
    control = control_row[0]
    news = False
    for reading in readings:
        reading.first = reading.rerates = False
        if reading.slot < 0:
            continue
        d = slots[reading.slot]
        reading.impossible = _drop_impossible(d, reading)
        if reading.impossible:
            doubt(d, IMPOSSIBLE, reading.received + _HOLD_S)
        if isnan(reading.power_kw):
            continue
        if compares:
            _compare(d, devices[reading.slot], reading, control)
        _believe(d, reading)
        news |= reading.first or reading.rerates
    return news


@helper
def _drop_impossible(d: Slot, reading: Reading) -> bool:
    found, half_kwh = False, d.capacity_kwh / 2
    if abs(reading.power_kw) > d.possible_kw:
        reading.power_kw, found = nan, True
    beyond = abs(reading.energy_kwh - half_kwh) > (1 + 2 * _BEYOND_CAPACITY_SHARE) * half_kwh
    if beyond or abs(reading.energy_kwh) > MAX_ENERGY_KWH:
        reading.energy_kwh, found = nan, True
    if abs(reading.delivered_kwh) > MAX_ENERGY_KWH:
        reading.delivered_kwh, found = nan, True
    return found


@helper
def _compare(d: Slot, listed: Listed, reading: Reading, control: Control) -> None:
    """With the reading before. It corrects this one."""
    now, power_kw = reading.received, reading.power_kw
    seconds = max(now - d.heard_at, 0.0)
    d.unmetered = d.unmetered and d.benched_until > now
    counter = isnan(reading.energy_kwh) and not d.reports_energy
    shown_kwh = reading.delivered_kwh if counter else reading.energy_kwh
    change_kwh, counted_kwh = given(shown_kwh - d.shown_kwh, 0.0), nan
    if d.counter != counter and not isnan(shown_kwh):
        arrival = min(given(listed.arrival + reading.clock_offset_s, now), now)
        begin_tally(d, shown_kwh, counter, arrival)
        change_kwh = 0.0
    elif seconds <= LONGEST_STEP_S and not d.unmetered:
        mean_kw = (d.metered_kw + power_kw) / 2
        counted_kwh = (mean_kw if counter else _stored_kw(d, mean_kw)) * seconds * (1 / HOUR_S)
    if not isnan(d.counter):
        correction_kwh, apart = tally(d, listed, now, shown_kwh, counter, counted_kwh)
        reading.energy_kwh += correction_kwh
        reading.delivered_kwh += correction_kwh if counter else 0.0
        if apart:
            _accuse(d, ENERGY_DISAGREES, now, control)

    suspect = seconds <= control.setpoint_ttl_s and under_suspicion(d, power_kw, now)
    if suspect and control.feedback:
        if not counter:
            change_kwh /= d.charge_efficiency if change_kwh > 0 else 1 / d.discharge_efficiency
        why = lie(d, power_kw, change_kwh, now, seconds)
        if why > 0:
            _accuse(d, why, now, control)
            d.unmetered, d.gap_kwh = True, d.known_gap_kwh
    d.suspect, d.metered_kw = suspect, power_kw
    if d.unmetered:
        reading.power_kw = d.safe_kw


@helper
def _accuse(d: Slot, why: int, now: float, control: Control) -> None:
    if d.benched_until <= now:
        bench(d, now, control)
    doubt(d, why, now + control.bench_after_s)


@helper
def _believe(d: Slot, reading: Reading) -> None:
    energy_kwh = reading.energy_kwh
    if isnan(energy_kwh) or not d.reports_energy:
        counted_kwh = d.arrival_kwh + d.charge_efficiency * reading.delivered_kwh
        if isnan(counted_kwh) or d.reports_energy:
            counted_kwh, seconds = d.energy_kwh, reading.received - d.heard_at
            if 0 <= seconds <= _LONGEST_COUNTED_S:
                counted_kwh += _stored_kw(d, (d.power_kw + reading.power_kw) / 2) * seconds / HOUR_S
        if isnan(energy_kwh):
            energy_kwh = counted_kwh
        else:
            d.arrival_kwh, d.reports_energy, reading.rerates = energy_kwh - counted_kwh, True, True
    reading.first = isinf(d.heard_at)
    d.energy_kwh, d.power_kw, d.heard_at = energy_kwh, reading.power_kw, reading.received


@helper
def _stored_kw(d: Slot, power_kw: float) -> float:
    return min(power_kw * d.charge_efficiency, power_kw / d.discharge_efficiency)
