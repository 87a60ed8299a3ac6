"""Proof that the invariants of the fault runs can fail: each case disables a part of the daemon."""

from math import inf

import pytest

from regfleet.controllers.dispatch import fleet, tick
from regfleet.controllers.dispatch.fleet import Fleet
from regfleet.daemon.accounting.accounts import Accounts
from regfleet.daemon.accounting.awards import Awards
from regfleet.daemon.bidding.bidder import Bidder
from regfleet.daemon.bidding.delivery import Delivery
from regfleet.daemon.daemon import Daemon
from regfleet.daemon.following.control_loop import ControlLoop
from regfleet.daemon.following.deltas import Echoes
from regfleet.daemon.monitoring import findings
from regfleet.daemon.store.write_queue import WriteQueue
from tests.faults.plan import Fault
from tests.faults.simulation import simulate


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
    return lambda *_: ()


def unchecked(take_in):
    return lambda *arguments: take_in(*arguments[:-1], False)


def without_assumed_load(rest):
    return lambda *arguments: (rest(*arguments)[0], 0.0)


def blind_to_the_award(find):
    kinds = ("not_following", "beyond_fleet", "score_low")
    return lambda *arguments: (f for f in find(*arguments) if f.kind not in kinds)


def fault(kind, start_s, end_s=inf, size=1.0):
    return Fault(kind, start_s, end_s, "b", size)


CANCELLED = [fault("award_cancelled", 220, 222), fault("kill", 224, 230)]
DROPPED = [fault("offers_dropped", 70, 136), fault("broker_down", 136, 150)]
CASES = [
    (Echoes, "next", trusting, 0, [fault("loss", 20)], "kW and not"),
    (WriteQueue, "flush", forgetful, 0, [fault("disk_full", 20, 40)], "a tick was lost"),
    (ControlLoop, "_check_age", skipped, 0, [fault("bad_signals", 20)], "stale or false"),
    (Daemon, "_restore", skipped, 0, [fault("kill", 20, 26)], "lost its score"),
    (Bidder, "count_missed", skipped, 0, [fault("broker_down", 60, 150)], "harm: .'gate"),
    (Delivery, "_withhold", skipped, 0, DROPPED, "sent after its gate"),
    (Accounts, "record_absence", skipped, 0, [fault("kill", 40, 70)], "s booked"),
    (Awards, "load", skipped, 0, CANCELLED, "cancelled one revived"),
    (Fleet, "refuse", skipped, 0, [fault("bad_entry", 20)], "not at its safe power"),
    (fleet, "take_in", unchecked, 0, [fault("stuck_energy", 20)], "under its floor"),
    (fleet, "take_in", unchecked, 0, [fault("old_counter", 0)], "harm: .'driver|left short"),
    (tick, "rest", without_assumed_load, 0, [fault("power_cut", 30)], "silent load"),
    (findings, "of_fleet", skipped, 0, [fault("weak_car", 30, size=0)], "harm: .'driver"),
    (findings, "of_fleet", skipped, 0, [fault("deaf", 20)], "harm: .'floor"),
    (findings, "of_fleet", skipped, 4, [fault("overdraw", 120)], "harm: .'site"),
    (Daemon, "_findings", blind_to_the_award, 0, [fault("huge_award", 30, 200)], "harm: .'award"),
    (findings, "_SCORED_S", lambda _: 0.0, 4, [], "not green with no fault"),
]


@pytest.mark.parametrize(("owner", "name", "sabotage", "seed", "faults", "caught"), CASES)
def test_a_sabotaged_daemon_is_caught(monkeypatch, owner, name, sabotage, seed, faults, caught):
    monkeypatch.setattr(owner, name, sabotage(getattr(owner, name)))
    with pytest.raises(AssertionError, match=caught):
        simulate(seed, faults)
