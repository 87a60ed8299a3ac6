"""All that is known of one device. It keeps its row of the table from its listing to its leaving.

Throughout dispatch, `d` is one such row.
"""

from math import inf, nan

from regfleet.controllers.settings import Control
from regfleet.models.arrays import HOUR_S
from regfleet.models.compiled import helper
from regfleet.models.fleet.ratings import Rated
from regfleet.models.records import Table

# Why a device is not believed. A slot holds 1 + an index, and is stored, so append only.
DOUBTS = (
    "entry_refused", "impossible_reading", "energy_disagrees", "meter_inverted", "meter_stuck",
    "meter_wrong",
)  # fmt: skip
REFUSED, IMPOSSIBLE, ENERGY_DISAGREES, METER_INVERTED, METER_STUCK, METER_WRONG = range(1, 7)
# The columns that a stay keeps through a restart of the daemon or its gateway. They are stored.
LASTING = (
    "energy_kwh", "arrival_kwh", "reports_energy", "pauses", "benched_until", "benchings", "doubt",
    "unmetered", "began", "withheld_kwh", "shown_kwh", "shown_at", "counter", "moved_kwh",
    "gap_kwh", "known_gap_kwh", "tried", "listed_kw", "most_kw", "gain", "taken_kw", "offered_kw",
)  # fmt: skip
LAGGING_S = 10.0  # for which a vehicle that drew less than it was asked is taken to go on so
_MOST_DOUBLINGS = 4.0  # of the first bench


class Slot(Rated):
    """What every tick touches comes first, to share cache lines."""

    used: bool = False

    # Its bounds between rankings: bounds.py
    must_hold_kwh: float = -inf
    charge_kw_per_kwh: float = 0.0  # the power that closes a gap within the guard time
    discharge_kw_per_kwh: float = 0.0
    enough_kwh: float = 0.0  # the ceiling, less any room from which energy could never come back

    # What is believed of it: readings/intake.py
    heard_at: float = -inf
    power_kw: float = 0.0
    energy_kwh: float = 0.0
    reports_energy: bool = False
    unmetered: bool = False  # its meter is not believed, so `power_kw` is only its safe power
    wrong_s: float = 0.0  # evidence that it does not follow
    benched_until: float = -inf

    # The last tick: tick.py, sites/limits.py and split.py
    setpoint_kw: float = nan  # NaN while released
    planned_kw: float = 0.0
    low_kw: float = 0.0
    high_kw: float = 0.0
    released: bool = True
    held: bool = False  # its setpoint could not be changed
    cut_low: bool = False  # its site narrowed its discharging
    cut_high: bool = False

    # Its place in the order, where tier 0 goes first: merit.py
    charge_tier: int = 0
    discharge_tier: int = 0
    waits: bool = False  # for cheaper energy, so it is the last resort
    pressed: bool = False  # worth a start, and so a pause, before the running are at their most

    # Its energy against its power, NaN until the first reading: readings/energy.py
    metered_kw: float = nan  # the last power as it was read
    possible_kw: float = 0.0  # the most that a reading can be
    capacity_kwh: float = nan
    shown_kwh: float = nan  # the last stored or delivered energy
    shown_at: float = nan  # since when it has shown that
    counter: float = nan  # 1 where that is delivered energy
    moved_kwh: float = nan  # either way, since `shown_at`
    gap_kwh: float = nan  # counted less shown
    known_gap_kwh: float = nan  # the part that has already raised a doubt

    # What it has been told: bounds.py and feedback.py
    replaced_in: int = 0  # the span in which its setpoint last changed
    resumed_in: int = 0  # and that in which it was last taken from release
    keep_kw: float = 0.0  # the least that keeps a running charger from pausing
    needed_kw: float = 0.0  # the least that its energy calls for
    changed_at: float = -inf
    switched_at: float = -inf  # last started or paused
    pauses: float = 0.0
    charged_at: float = -inf
    discharged_at: float = -inf
    lagged_at: float = -inf  # when it last charged at well under its setpoint
    benchings: float = 0.0
    doubt: int = 0  # why it was last benched: 0 for not following, and otherwise see DOUBTS

    # Whether it has filled up: stops.py
    watched: bool = False
    full: bool = False  # has stopped drawing by itself, and is left free to begin again
    drew_at: float = nan
    stopped_at: float = nan  # since when it draws nothing although it may
    peak_kw: float = 0.0
    tapered_kw: float = nan  # what it last took when offered more, if well under its peak

    # How much it can take: weak.py
    relearned: bool = False  # since it was last rated
    tried: bool = False  # it has been seen at full power, now or on its driver's last stays
    on_trial: bool = False
    spare_kw: float = 0.0  # what its site has room to add to its command when it is at its most
    sent_kw: float = nan  # its last command
    rescaled_at: float = -inf  # when, at a site, that last changed though its setpoint did not
    listed_kw: float = 0.0  # its charger's, as the next two
    listed_min_kw: float = 0.0
    listed_step_kw: float = 0.0
    most_kw: float = inf  # its own, if that is well under the charger's
    gain: float = 1.0  # its power for each kW of a command
    taken_kw: float = 0.0  # the most so far
    offered_kw: float = 0.0
    watched_kw: float = 0.0  # its power when last looked at

    # Its stay: progress.py
    began: float = nan  # until first heard
    arrival_kwh: float = 0.0
    withheld_kwh: float = nan  # what it could have drawn, had it not been held back
    hurried: bool = False  # it is to charge at once
    uncertain: bool = False  # its departure or need is a guess
    timed: bool = False  # by its tariff
    estimated: bool = False  # either of those, and so the rest hold
    estimated_at: float = nan
    estimated_kwh: float = nan  # what it held then
    latest_start: float = nan  # of charging flat out, from `estimated_kwh`
    paced_from: float = nan  # the same for charging at PACE
    leg_from: float = -inf  # the span in which it is to take its next energy
    leg_until: float = inf
    leg_kwh: float = inf  # what it will then hold
    steady_kw: float = inf  # the constant power that is likely enough

    # Its bill, if it has no site: accounting/bills.py
    tariff: int = -1  # while it has none, it is not steered
    bill_money: float = 0.0
    imported_kwh: float = 0.0

    # Its site: sites/
    site: int = -1  # a row of the sites
    phases: int = 1  # as listed
    wired_phases: int = 1  # its charger's
    site_gain: float = 1.0  # its power for each kW that it takes of its site's limit
    crowded: bool = False  # what it puts off may raise the peak when others come
    room_kw: float = inf  # its part of what other load and the peak leave
    import_limit: int = -1  # a row of the limits
    export_limit: int = -1
    safe_kw: float = 0.0  # where it goes when nobody commands it
    reserved_kw: float = 0.0  # what it may draw out of our hands
    capped_kw: float = nan  # its setpoint though it is released
    granted_kw: float = 0.0
    urgency: int = 0  # minutes to spare

    # Since its meter came under suspicion: readings/meters.py
    suspect: bool = False
    asked_kwh: float = 0.0
    metered_kwh: float = 0.0
    witnessed_kwh: float = 0.0
    changes: float = 0.0
    off_s: float = 0.0
    mirrored_s: float = 0.0
    frozen_s: float = 0.0


class Slots(Table[Slot]):
    kind = Slot


@helper
def unfinished(d: Slot) -> bool:
    """A vehicle that may still need energy."""
    return d.open_ended or (d.vehicle and d.energy_kwh < d.target_kwh)


@helper
def one_way(d: Slot) -> bool:
    return d.vehicle and d.discharge_kw <= 0


@helper
def following(d: Slot, now: float, silent_before: float) -> bool:
    return d.heard_at >= silent_before and d.benched_until <= now and not d.full


@helper
def metered(d: Slot, silent_before: float) -> bool:
    return d.heard_at >= silent_before and not d.unmetered


@helper
def wear_per_h(d: Slot) -> float:
    return max(-d.power_kw, 0.0) * d.wear_per_kwh_fed


@helper
def bench(d: Slot, now: float, control: Control) -> None:
    """Release it to its safe power, each time for twice as long."""
    d.benched_until = now + control.bench_s * (1 << int(min(d.benchings, _MOST_DOUBLINGS)))
    d.benchings += 1
    d.wrong_s, d.doubt = 0.0, 0


@helper
def doubt(d: Slot, why: int, until: float) -> None:
    if d.benched_until < inf:  # and otherwise it is listed wrongly
        d.benched_until, d.doubt = max(d.benched_until, until), why


@helper
def room_kwh(d: Slot, usual_need_kwh: float) -> float:
    """A vehicle of unknown need is guessed to want the usual one, less as it draws less."""
    if d.full:
        return 0.0
    if not d.open_ended:
        return d.ceiling_kwh - d.energy_kwh
    share = min(max(d.power_kw / max(d.charge_kw, 1e-9), 0.0), 1.0)
    return usual_need_kwh * share * share


@helper
def assumed_kw(
    d: Slot, now: float, silent_before: float, control: Control, usual_need_kwh: float
) -> float:
    """A silent device holds its power until its setpoint lapses, and then its safe power."""
    lapses_at = d.heard_at + control.setpoint_ttl_s
    if d.heard_at >= silent_before or now < lapses_at:
        return d.power_kw
    filling_s = HOUR_S * room_kwh(d, usual_need_kwh) / max(d.safe_kw * d.charge_efficiency, 1e-9)
    return d.safe_kw if now < min(d.departure, lapses_at + filling_s) else 0.0
