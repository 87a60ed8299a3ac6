"""The faults of a run, drawn from its seed."""

from math import inf
from typing import NamedTuple

from tests.support.bench import NOON

START, TICKS, PERIOD_S = NOON - 20, 220, 2.0
LATE_AWARD_S = 200  # into the run, when the award that can be cancelled is sent

OUTAGES = (
    *("kill", "kill_in_bid", "freeze", "broker_down", "gateway_offline", "gateway_restart"),
    *("loss", "delay", "signal_stop", "bad_signals", "rubbish", "solver", "disk_full", "clock"),
    *("offers_dropped", "signal_flood", "huge_award"),
)
WITH_A_KILL = ("award_cancelled", "awards_while_down", "lists_dropped")
DEATHS = ("gateway_dies", "power_cut")
GATEWAY_LIES = ("old_stamps", "replay")
DEVICE_LIES = (
    *("bad_entry", "unknown_site", "overdraw", "deaf", "weak_car", "energy_over_capacity"),
    *("old_counter", "stuck_energy", "stuck_meter", "inverted_meter"),
)
KINDS = (*OUTAGES, *WITH_A_KILL, *DEATHS, *GATEWAY_LIES, *DEVICE_LIES)
_AT_THE_SITE = ("unknown_site", "overdraw", "deaf")


class Fault(NamedTuple):
    kind: str
    start_s: float
    end_s: float
    gateway: str
    size: float  # from 0 to 1

    def between(self, least, most):
        return least + self.size * (most - least)


def draw_faults(rng):
    """Many runs have a single fault, since the alert for one would hide the harm of another."""
    count = rng.choice([0, 1, 2, 3, 4, 6], p=[0.1, 0.35, 0.15, 0.15, 0.15, 0.1])
    return [fault for kind in rng.choice(KINDS, count).tolist() for fault in _draw(kind, rng)]


def _draw(kind, rng):
    start_s = 2 * rng.integers(6, 130).item()
    lengths_s = [2, 6, 14, 40, 90] if kind in OUTAGES + WITH_A_KILL else [14, 40, 90, 160, inf]
    length_s = rng.choice(lengths_s).item()
    gateway = "b" if kind in _AT_THE_SITE else "ab"[rng.integers(2)]
    if kind == "old_counter":  # for the whole of a stay
        start_s, length_s = 0, inf
    elif kind == "offers_dropped":  # near the gates
        start_s, length_s = start_s // 2, 2 * length_s
    elif kind == "award_cancelled":
        start_s = LATE_AWARD_S + 2 * rng.integers(1, 30).item()
    fault = Fault(kind, start_s, start_s + length_s, gateway, rng.random())
    if kind == "award_cancelled":
        return [fault, fault._replace(kind="kill", start_s=start_s + 4, end_s=fault.end_s + 4)]
    if kind in WITH_A_KILL:
        return [fault._replace(end_s=fault.end_s + 2), fault._replace(kind="kill")]
    return [fault]
