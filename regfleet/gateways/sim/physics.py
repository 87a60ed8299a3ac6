"""How one simulated device answers its commands: late, in steps, weakly, or not at all.

`queue[row, place]` is a ring of the commands on their way: the power, and when it is due. `luck`
has uniform draws in its first column and normal ones in its second, and is read on from `draw`.
"""

from math import inf, isnan, nan
from typing import TypeVar

from regfleet.models.arrays import HOUR_S, Floats
from regfleet.models.compiled import Floats2, Floats3, clip, helper, kernel
from regfleet.models.fleet.ratings import whole_kw
from regfleet.models.fleet.readings import Reading
from regfleet.models.records import Rows, Table

DRAWS = 2**16

Share = TypeVar("Share", float, Floats)


class Cell:
    """The truth about a device, which its gateway may not tell."""

    used: bool = False
    hidden: bool = False  # its state of charge is not reported
    address: int = 0  # its place among the setpoints, and its readings' slot
    energy_kwh: float = 0.0
    power_kw: float = 0.0
    full_kwh: float = 0.0  # where it stops drawing
    max_charge_kw: float = 0.0
    max_discharge_kw: float = 0.0
    delivered_kwh: float = 0.0

    # Its own draw from its class, and the command that it is working on
    deaf: bool = False
    asleep: bool = False
    wanted_kw: float = 0.0
    next_due: float = inf
    drew_at: float = inf
    sleeps_after_s: float = inf
    capacity_kwh: float = 1.0
    taper_from: float = 1.0
    ramp_kw_per_s: float = 0.0
    noise_kw: float = 0.0
    accepted_kw: float = nan
    accepted_at: float = -inf
    min_interval_s: float = 0.0
    safe_kw: float = 0.0
    delay_s: float = 0.0
    draw: float = 1.0
    car_kw: float = inf
    min_charge_kw: float = 0.0
    step_kw: float = 0.0
    queued: int = 0  # commands so far
    obeyed: int = 0

    site: int = -1
    stay: int = 0  # counts the devices as they come
    arrived_kwh: float = 0.0
    promised_kwh: float = nan  # its target, or as near as it could get; NaN if stationary
    leaves: float = inf


class Cells(Table[Cell]):
    kind = Cell


@kernel
def advance(
    cells: Rows[Cell],
    queue: Floats3,
    now: float,
    seconds: float,
    charge_efficiency: float,
    discharge_efficiency: float,
    obedient: bool,
) -> None:
    hours = seconds / HOUR_S
    charging_h, discharging_h = hours * charge_efficiency, hours / discharge_efficiency
    for row in range(len(cells)):
        c = cells[row]
        stored_kwh = min(c.power_kw * charging_h, c.power_kw * discharging_h)
        c.energy_kwh = clip(c.energy_kwh + stored_kwh, 0.0, c.full_kwh)
        c.delivered_kwh += hours * c.power_kw
        if obedient or not c.used:
            continue
        while c.next_due <= now:
            c.wanted_kw = _drawn_kw(c, queue[row, c.obeyed % queue.shape[1], 0])
            c.obeyed += 1
            c.next_due = queue[row, c.obeyed % queue.shape[1], 1] if c.obeyed < c.queued else inf
        wanted_kw = _drawn_kw(c, c.safe_kw) if c.deaf else c.wanted_kw
        if c.power_kw > 0:
            c.drew_at = now
        c.asleep |= now - c.drew_at > c.sleeps_after_s
        if c.asleep:
            wanted_kw = 0.0
        elif wanted_kw > 0 and c.energy_kwh > c.taper_from * c.capacity_kwh:
            past = (c.energy_kwh / c.capacity_kwh - c.taper_from) / max(1 - c.taper_from, 1e-9)
            wanted_kw = min(wanted_kw, c.max_charge_kw * tapered(min(past, 1.0)))
        reach_kw = c.ramp_kw_per_s * seconds
        _draw(c, clip(wanted_kw, c.power_kw - reach_kw, c.power_kw + reach_kw))


@kernel
def command(
    cells: Rows[Cell],
    queue: Floats3,
    setpoint_kw: Floats,
    now: float,
    obedient: bool,
    loss: float,
    luck: Floats2,
    draw: int,
) -> int:
    """Gives the number of commands that a device of its own pace had to be sent."""
    commands, places = 0, queue.shape[1]
    for row in range(len(cells)):
        c = cells[row]
        if not c.used:
            continue
        kw = c.safe_kw if isnan(setpoint_kw[c.address]) else setpoint_kw[c.address]
        if obedient:
            _draw(c, clip(kw, -c.max_discharge_kw, c.max_charge_kw))
        elif not abs(kw - c.accepted_kw) < 1e-3 and now - c.accepted_at >= c.min_interval_s:
            commands += 1
            if luck[(draw + row) % DRAWS, 0] >= loss:
                c.accepted_kw, c.accepted_at = kw, now
                c.queued = min(c.queued + 1, c.obeyed + places)  # or it replaces the last
                place, due = (c.queued - 1) % places, now + c.delay_s
                queue[row, place, 0], queue[row, place, 1] = kw, due
                c.next_due = min(c.next_due, due)
    return commands


@kernel
def read(
    cells: Rows[Cell],
    readings: Rows[Reading],
    now: float,
    obedient: bool,
    loss: float,
    luck: Floats2,
    draw: int,
) -> None:
    """A reading for each row. One that is lost, or of a free row, has no slot."""
    for row in range(len(cells)):
        c, reading = cells[row], readings[row]
        reading.slot, reading.received = c.address if c.used else -1, now
        reading.power_kw, reading.energy_kwh = c.power_kw, nan if c.hidden else c.energy_kwh
        reading.delivered_kwh = nan if obedient and not c.hidden else c.delivered_kwh
        if not obedient:
            if luck[(draw + row) % DRAWS, 0] < loss:
                reading.slot = -1
            if c.power_kw != 0:
                reading.power_kw += c.noise_kw * luck[(draw + row) % DRAWS, 1]


@helper
def tapered(past: Share) -> Share:
    """The share of its rating that a battery accepts, that far from its taper's start to full."""
    return 1 - 0.9 * past


@helper
def _drawn_kw(c: Cell, setpoint_kw: float) -> float:
    if c.step_kw > 0 and setpoint_kw != 0:  # one that arrives rounded is still that whole step
        setpoint_kw += 1e-3 if setpoint_kw > 0 else -1e-3
    kw = clip(setpoint_kw, -c.max_discharge_kw, c.max_charge_kw)
    kw = whole_kw(kw, c.min_charge_kw, c.step_kw)
    return min(kw, kw * c.draw, c.car_kw)


@helper
def _draw(c: Cell, power_kw: float) -> None:
    least_kw = 0.0 if c.energy_kwh <= 0 else -inf
    c.power_kw = clip(power_kw, least_kw, 0.0 if c.energy_kwh >= c.full_kwh else inf)
