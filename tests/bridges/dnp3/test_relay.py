"""The relay against the real daemon, on a virtual clock."""

import json

import msgspec
import pytest

from regfleet.bridges.dnp3.relay import Relay, Report
from regfleet.bridges.dnp3.settings import BridgeSettings
from regfleet.controllers.settings import Bidding
from regfleet.models.market.offer import Gate, Interval, Offer
from regfleet.protocol import Topics
from regfleet.transport import Message
from tests.support.bench import NOON, Bench, battery, memory_store, no_logs
from tests.support.bus import RecordingBus
from tests.support.depot import Depot

SETTINGS = {
    "address": 1024,
    "links": [{"listen": f"127.0.0.1:{port}", "master_address": 1} for port in (20001, 20002)],
    "outputs": {"signal_mw": {"index": 0, "scale": 0.001}},
    "inputs": {},
}
OPTIONS = {"bidding": Bidding(require_award=True)}


class Chain:
    def __init__(self, now=NOON):
        self.store, self.sent = memory_store(), RecordingBus()
        bench = Bench(self.store, now, **OPTIONS)
        self.depot = Depot(bench, [battery(n) for n in range(10)])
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
        settings, clock = msgspec.convert(SETTINGS, BridgeSettings), lambda: self.bench.now
        self.relay = Relay(settings, self, Topics(), clock, clock)

    def publish(self, topic, payload, *, retain=False):
        self.sent.publish(topic, payload, retain=retain)
        self.bench.daemon.receive(Message(topic, payload))

    def run(self, seconds, signal_mw=None, assignment_mw=None):
        """Returns the capacity that the daemon held at each step."""
        held_kw = []
        for step in range(seconds // 2):
            self.bench.now += 2
            for link in (0, 1):
                if assignment_mw is not None and step % 5 == 0:
                    self.relay.write(link, "assignment_mw", assignment_mw)
                if signal_mw is not None:
                    self.relay.write(link, "signal_mw", signal_mw)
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
    assert report[1:] == pytest.approx((0.03, -0.01, -0.04, True, False), abs=1e-4)
    assert 0 < 1000 * report.capability_mw == pytest.approx(response["capability_down_kw"])
    assert response["capability_down_kw"] < response["capability_up_kw"]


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
    dead = live._replace(capability_mw=0, live=False)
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
