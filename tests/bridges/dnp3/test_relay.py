"""The relay against the real daemon, on a virtual clock."""

import json

import msgspec
import pytest

from regfleet.bridges.dnp3.relay import Relay, Report
from regfleet.bridges.dnp3.settings import BridgeSettings
from regfleet.controllers.settings import Bidding
from regfleet.models.market.offer import Gate, Interval, Ladder, Offer
from regfleet.protocol import Topics
from regfleet.readers.market import read_market
from regfleet.transport import Message
from tests.support.bench import NOON, Bench, battery, memory_store, no_logs
from tests.support.bus import RecordingBus
from tests.support.depot import Depot, car

SETTINGS = {
    "address": 1024,
    "links": [{"listen": f"127.0.0.1:{port}", "master_address": 1} for port in (20001, 20002)],
    "inputs": {},
}
TOGETHER = ("signal_mw", "assignment_mw")
APART = ("assignment_up_mw", "assignment_down_mw", "signal_up_mw", "signal_down_mw")
OPTIONS = {"bidding": Bidding(require_award=True)}


class Chain:
    def __init__(self, now=NOON, outputs=TOGETHER, devices=None):
        self.store, self.sent, self.outputs = memory_store(), RecordingBus(), outputs
        rules = None if outputs == TOGETHER else read_market("pjm-up-down")
        bench = Bench(self.store, now, rules=rules, **OPTIONS)
        self.depot = Depot(bench, devices or [battery(n) for n in range(10)])
        self.start_bridge()

    @property
    def bench(self):
        return self.depot.bench

    @property
    def awards(self):
        return self.sent.sent["regfleet/award"]

    @property
    def response(self):
        return self.bench.sent("response")[-1]

    def start_bridge(self):
        outputs = {name: {"index": n, "scale": 0.001} for n, name in enumerate(self.outputs)}
        settings = msgspec.convert(SETTINGS | {"outputs": outputs}, BridgeSettings)
        self.relay = Relay(settings, self, Topics(), lambda: self.bench.now, lambda: self.bench.now)

    def publish(self, topic, payload, *, retain=False):
        self.sent.publish(topic, payload, retain=retain)
        self.bench.daemon.receive(Message(topic, payload))

    def run(self, seconds, signal_mw=None, assignment_mw=None, **apart):
        """Returns the capacity that the daemon held at each step."""
        held_kw, points = [], {"assignment_mw": assignment_mw, "signal_mw": signal_mw} | apart
        for step in range(seconds // 2):
            self.bench.now += 2
            for link in (0, 1):
                for name, mw in points.items():
                    if mw is not None and (name.startswith("signal") or step % 5 == 0):
                        self.relay.write(link, name, mw)
            self.relay.beat({})
            self.bench.daemon.beat()
            self.depot.answer()
            self.relay.receive(Message("regfleet/response", json.dumps(self.response).encode()))
            held_kw.append(self.response["up_kw"])
        return held_kw


@pytest.fixture(autouse=True)
def quiet():
    with no_logs():
        yield


def plan(chain, start, baseline_kw):
    gate = Gate("hour-ahead", start, start + 3600, start - 3600, start - 3000)
    interval = Interval(start, start + 3600, baseline_kw, 70, 70)
    chain.bench.daemon.aggregator.book.add(Offer(gate, (interval,)))


def test_the_assignment_holds_over_a_blocks_end_around_each_blocks_baseline_with_few_awards():
    chain = Chain(NOON - 300)
    plan(chain, NOON - 3600, 20)
    plan(chain, NOON, -10)
    held_kw = chain.run(290, 0.03, 0.05)
    assert chain.depot.total_kw == pytest.approx(20 - 30, abs=0.1)
    held_kw += chain.run(310, 0.03, 0.05)
    assert chain.depot.total_kw == pytest.approx(-10 - 30, abs=0.1)
    assert set(held_kw) == {50}
    assert len(chain.awards) == 3


def test_a_fleet_that_charges_less_than_planned_has_negative_power_and_positive_regulation():
    chain = Chain()
    plan(chain, NOON, 40)
    chain.run(20, 0.03, 0.05)
    report, response = chain.relay.report(), chain.response
    assert report[2:] == pytest.approx((0.03, -0.01, -0.04, True, False), abs=1e-4)
    assert 0 < 1000 * report.capability_mw == pytest.approx(response["capability_down_kw"])
    assert report._replace(capability_up_mw=0.01).capability_mw == 0.01


def test_masters_that_disagree_on_the_assignment_are_a_fault():
    chain = Chain()
    for _ in range(10):
        chain.bench.now += 10
        for link, mw in enumerate((0.15, 0.3)):
            chain.relay.write(link, "assignment_mw", mw)
    chain.relay.beat({})
    assert chain.sent.sent["regfleet/bridge/dnp3/faults"][-1]["faults"] == [
        {"id": "assignment_mw", "cause": "the masters write different values"}
    ]


def test_a_change_of_assignment_counts_from_that_instant_also_to_zero():
    chain = Chain()
    held_kw = [chain.run(10, 0.01, mw) for mw in (0.05, 0.02, 0, 0.05)]
    assert held_kw == [[kw] * 5 for kw in (50, 20, 0, 50)]


def test_a_stale_assignment_ends_and_is_a_problem_until_it_is_written_again():
    chain = Chain()
    chain.run(2, 0.01, 0.05)
    assert chain.run(400, 0.01) == [50] * 16 + [0] * 184
    assert [award["up_kw"] for award in chain.awards] == [50, 0]
    assert chain.relay.report().regulation_mw == 0
    assert "assignment_mw: no master has written it" in chain.bench.problems("link_lost")[0]
    assert chain.run(4, 0.01, 0.05) == [50, 50]
    assert not chain.bench.problems("link_lost")


def test_a_signal_that_is_not_refreshed_is_not_passed_on_and_the_fleet_returns():
    chain = Chain()
    chain.run(10, 0.03, 0.05)
    assert chain.depot.total_kw == pytest.approx(-30, abs=0.1)
    chain.run(30, None, 0.05)
    assert len(chain.sent.sent["regfleet/signal"]) == 5
    assert chain.depot.total_kw == pytest.approx(0, abs=0.1)


def test_the_award_outlasts_a_restart_of_the_bridge_but_not_its_lease():
    chain = Chain()
    chain.run(10, 0.03, 0.05)
    chain.start_bridge()
    held_kw = chain.run(400, 0.03)
    assert held_kw == [50] * 145 + [0] * 55


@pytest.mark.parametrize("keeps_store", [True, False])
def test_the_award_outlasts_a_restart_of_the_daemon(keeps_store):
    chain = Chain()
    chain.run(10, 0.03, 0.05)
    chain.run(10, 0.03, 0.04)
    chain.depot.restart_daemon(chain.store if keeps_store else memory_store(), **OPTIONS)
    chain.bench.send("award", chain.sent.retained["regfleet/award"], retained=True)
    assert chain.run(10, 0.03, 0.04) == [40] * 5


def test_a_silent_or_stopped_daemon_has_no_capability():
    chain = Chain()
    chain.run(10, 0.03, 0.05)
    live, response = chain.relay.report(), json.dumps(chain.response).encode()
    dead = live._replace(capability_up_mw=0, capability_down_mw=0, live=False)
    assert live.capability_mw > 0
    chain.bench.now += 7
    chain.relay.receive(Message("regfleet/response", response, retained=True))
    chain.relay.receive(Message("regfleet/response", b'{"ts": NaN}'))
    assert chain.relay.report() == dead
    chain.relay.receive(Message("regfleet/response", response))
    assert chain.relay.report() == live
    chain.relay.receive(Message("regfleet/status", b"offline"))
    assert chain.relay.report() == dead
    chain.start_bridge()
    assert chain.relay.report() == Report()


def at_rating(outputs=TOGETHER, expected_kw=110, **fields):
    """Ten cars of 11 kW, planned at all that they can draw, by an offer that sold nothing."""
    chain = Chain(NOON, outputs, [car(f"c{n}", NOON, need_kwh=40, **fields) for n in range(10)])
    gate = Gate("hour-ahead", NOON, NOON + 1800, NOON - 3600, NOON - 3000)
    ladder = Ladder((), expected_kw, 0, expected_kw)
    offer = Offer(gate, (Interval(NOON, NOON + 1800, expected_kw),), ladders=(ladder,))
    chain.bench.daemon.aggregator.book.add(offer)
    chain.run(80, **dict.fromkeys(outputs, 0))  # new cars first show what they can draw
    assert chain.depot.total_kw == pytest.approx(110)
    return chain


@pytest.mark.parametrize("expected_kw", [110, 200])
def test_a_fleet_planned_at_its_rating_has_a_capability_and_follows_both_ways(expected_kw):
    chain = at_rating(expected_kw=expected_kw)
    assert chain.relay.report().capability_mw == pytest.approx(0.055)
    for signal_mw, total_kw in ((0, 70), (0.04, 30), (-0.04, 110)):
        chain.run(10, signal_mw, 0.04)
        assert chain.depot.total_kw == pytest.approx(total_kw, abs=0.1)
        assert chain.relay.report().capability_mw == pytest.approx(0.055)
    assert not any("baseline_kw" in award for award in chain.awards)


def test_a_moved_baseline_also_leaves_room_for_chargers_that_start_and_pause():
    chain = at_rating(min_charge_kw=2)
    chain.run(10, 0, 0.03)
    assert chain.response["baseline_kw"] == pytest.approx(110 - 30 - 2 * 10**0.5, abs=0.01)


def test_under_an_assignment_the_baseline_does_not_chase_a_fleet_that_shrinks():
    chain = at_rating()
    chain.run(10, 0, 0.04)
    chain.depot.list(chain.depot.devices[:8])
    chain.run(300, 0, 0.04)  # over a renewal
    assert chain.response["baseline_kw"] == 70
    assert chain.relay.report().capability_mw == pytest.approx(0.018)


def test_after_a_restart_an_assignment_gets_its_room_once_the_fleet_is_heard():
    chain = Chain(NOON, TOGETHER, [car(f"c{n}", NOON, need_kwh=40) for n in range(10)])
    chain.run(10, 0, 0.04)
    cars = chain.depot.devices
    chain.depot.list([])
    chain.depot.restart_daemon(chain.store, **OPTIONS)
    chain.bench.now += 60
    chain.run(10, 0, 0.04)
    chain.depot.list(cars)
    chain.run(80, -0.01, 0.04)
    assert len(chain.awards) == 1
    assert chain.depot.total_kw == pytest.approx(40 + 10, abs=0.1)


def apart(up=(0, 0), down=(0, 0)):
    """Each is an assignment and a signal."""
    return dict(zip(APART, (up[0], down[0], up[1], down[1]), strict=True))


@pytest.mark.parametrize(
    ("points", "baseline_kw", "total_kw", "capability_mw"),
    [
        (apart(), 110, 110, (0.055, 0.055)),
        (apart(up=(0.09, 0.06)), 110, 50, (0.1, 0.01)),
        (apart(up=(0.09, 0), down=(0, 0.06)), 110, 110, (0.1, 0.01)),
        (apart(down=(0.09, 0.06)), 20, 80, (0.01, 0.1)),
        (apart(up=(0.02, 0.03), down=(0.07, 0)), 40, 20, (0.03, 0.08)),
    ],
)
def test_up_and_down_are_assigned_followed_and_reported_apart(
    points, baseline_kw, total_kw, capability_mw
):
    chain = at_rating(APART)
    chain.run(10, **points)
    assert chain.response["baseline_kw"] == baseline_kw
    assert chain.depot.total_kw == pytest.approx(total_kw, abs=0.1)
    assert chain.relay.report()[:2] == pytest.approx(capability_mw)
    assert len(chain.sent.sent["regfleet/signal"]) == 45  # one for each period


def test_a_fleet_that_sells_one_way_needs_only_that_ways_points():
    chain = Chain(NOON, ("assignment_down_mw", "signal_down_mw"))
    assert chain.run(10, assignment_down_mw=0.05, signal_down_mw=0.03) == [0] * 5
    assert chain.depot.total_kw == pytest.approx(30, abs=0.1)
    assert not chain.relay.accepts("signal_down_mw", -0.03)


def test_one_directions_points_go_stale_while_the_others_carry_on():
    chain = Chain(NOON, APART)
    chain.run(10, **apart(up=(0.05, 0.03), down=(0.04, 0)))
    chain.run(60, assignment_down_mw=0.04, signal_down_mw=0.02)
    assert (chain.response["up_kw"], chain.response["down_kw"]) == (0, 40)
    assert chain.depot.total_kw == pytest.approx(20, abs=0.1)
    faults = chain.sent.sent["regfleet/bridge/dnp3/faults"][-1]["faults"]
    assert [fault["id"] for fault in faults] == ["signal_up_mw", "assignment_up_mw"]
