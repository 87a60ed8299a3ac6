"""A few seeded fault runs, and proof that their invariants can fail."""

import pytest

from regfleet.daemon.bidding.bidder import Bidder
from regfleet.daemon.daemon import Daemon
from regfleet.daemon.following.control_loop import ControlLoop
from regfleet.daemon.following.deltas import SetpointDeltas
from regfleet.daemon.store.write_queue import WriteQueue
from tests.faults.simulation import KINDS, Simulation, simulate

SEEDS = range(20)


@pytest.mark.parametrize("seed", SEEDS)
def test_no_invariant_breaks(seed):
    counts = simulate(seed)
    assert min(counts["tracked_ticks"], counts["partial_messages"], counts["offers"]) > 0


def test_the_seeds_hold_every_kind_of_fault_and_a_run_replays_from_its_seed():
    assert {fault.kind for seed in SEEDS for fault in Simulation(seed).faults} == set(KINDS)
    assert simulate(3) == simulate(3) != simulate(4)


def trusting(send):
    def sabotaged(self, now, seq, *rest):
        self.echo(now, seq - 1)
        return send(self, now, seq, *rest)

    return sabotaged


def forgetful(flush):
    async def sabotaged(self):
        if not await flush(self):
            self._pending.samples.clear()

    return sabotaged


def skipped(_):
    return lambda *_: None


@pytest.mark.parametrize(
    ("owner", "method", "sabotage", "kind", "caught"),
    [
        (SetpointDeltas, "next", trusting, "loss", "kW and not"),
        (WriteQueue, "flush", forgetful, "disk_full", "a tick was lost"),
        (ControlLoop, "_check_age", skipped, "bad_signals", "stale or false"),
        (Daemon, "_restore", skipped, "kill", "lost its score"),
        (Bidder, "count_missed", skipped, "broker_down", "missed in silence"),
    ],
)
def test_a_sabotaged_daemon_is_caught(monkeypatch, owner, method, sabotage, kind, caught):
    monkeypatch.setattr(owner, method, sabotage(getattr(owner, method)))
    long = (
        s
        for s in range(300)
        for f in Simulation(s).faults
        if f.kind == kind and f.end_s - f.start_s > 60
    )
    with pytest.raises(AssertionError, match=caught):
        list(map(simulate, long))
