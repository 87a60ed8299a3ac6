"""A few seeded fault runs."""

import asyncio

import pytest

from tests.faults.plan import KINDS, Fault
from tests.faults.simulation import Simulation, simulate
from tests.support.bench import no_logs

SEEDS = (4, 10, 93, 101, 119, 128, 215, 289)


@pytest.mark.parametrize("seed", SEEDS)
def test_no_invariant_breaks(seed):
    counts = simulate(seed).counts
    assert min(counts["ticks"], counts["partial_messages"], counts["offers"]) > 0


def test_the_seeds_hold_every_kind_of_fault_and_a_run_replays_from_its_seed():
    assert {fault.kind for seed in SEEDS for fault in Simulation(seed).faults} == set(KINDS)
    assert simulate(10) == simulate(10) != simulate(4)


@pytest.mark.parametrize("seed", [0, 4])  # in 4, a car plugs in during the first scored seconds
def test_a_run_with_no_fault_is_green_and_tracks_throughout(seed):
    counts = simulate(seed, faults=[]).counts
    assert counts["tracked_ticks"] > 200


@pytest.mark.parametrize(
    ("seed", "kind", "start_s"), [(1003, "deaf", 94), (1002, "stuck_meter", 84)]
)
def test_a_nearly_full_battery_that_discharges_when_told_to_charge_is_shown(seed, kind, start_s):
    simulate(seed, [Fault(kind, start_s, 300, "b", 0.5)])


def test_a_stuck_meter_is_shown_while_its_setpoint_keeps_moving():
    simulate(1010, [Fault("stuck_meter", 78, 400, "a", 0.5)])


def test_departures_stamped_by_a_clock_that_is_an_hour_ahead_do_no_harm():
    simulation = Simulation(5, faults=[])
    for gateway in simulation.gateways:
        gateway.offset_s = gateway.departure_offset_s = 3600
    with no_logs():
        asyncio.run(simulation.run())


def test_late_readings_from_a_gateway_that_does_not_echo_break_no_floor():
    simulate(40)


@pytest.mark.parametrize("seed", [22, 970], ids=["when it steps back", "through a restart"])
def test_a_gateways_clock_is_remembered(seed):
    simulate(seed)
