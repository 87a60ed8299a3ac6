"""An offer is sent once it has been read back."""

import pytest

from regfleet.models.market.offer import Interval, Offer
from tests.support.bench import NOON, Bench, battery, memory_store
from tests.support.depot import Depot

pytestmark = pytest.mark.usefixtures("quiet")
NEXT_HOUR = f"hour-ahead-{NOON + 3600:.0f}"


class Selling:
    """Offers 5 kW a day ahead, and 3 kW an hour ahead."""

    def __init__(self):
        self.gates = []

    async def solve(self, request, limit_s):
        gate = request.gate
        self.gates.append(gate.id)
        kw = 5 if gate.stage == "day-ahead" else 3
        return Offer(gate, (Interval(gate.start, gate.end, 0, kw, kw),), rated_kw=(10,) * 48)


def started(store, now=NOON - 20, **options):
    bench = Bench(store, now, Selling(), **options)
    return Depot(bench, [battery(1)])


def run(depot, until_s, echoed=("day-ahead", "hour-ahead")):
    """The broker sends back the offers of the `echoed` stages."""
    bench = depot.bench
    bench.echoes = False
    while bench.now < NOON + until_s:
        depot.run(2)
        before = {stage: len(bench.sent(f"offer/{stage}")) for stage in echoed}
        bench.bid()
        for stage in echoed:
            for offer in bench.sent(f"offer/{stage}")[max(before[stage] - 1, 0) :]:
                bench.send(f"offer/{stage}", offer)
    bench.flush()


def unsent(store):
    return [stored.offer.id for stored in store.offers(0) if not stored.sent]


def held_kw(bench):
    return bench.daemon.aggregator.book.at(NOON + 3600).up_kw


def test_an_offer_that_is_dropped_at_first_is_sent_until_it_is_read_back(store):
    depot = started(store)
    run(depot, 30, echoed=["day-ahead"])
    assert len(depot.bench.sent("offer/hour-ahead")) == 6
    assert (unsent(store), depot.bench.kinds()) == ([NEXT_HOUR], {"offer_unconfirmed"})
    run(depot, 700)
    assert (unsent(store), depot.bench.problems(), held_kw(depot.bench)) == ([], [], 3)


def test_one_that_is_never_read_back_is_missed_and_not_followed_even_after_a_restart(store):
    depot = started(store)
    run(depot, 610, echoed=["day-ahead"])
    assert depot.bench.bus.forgotten == ["regfleet/offer/hour-ahead"]
    assert depot.bench.metric("missed_gates_total", stage="hour-ahead") == 1
    for _ in range(2):
        (cause,) = depot.bench.problems()
        assert (held_kw(depot.bench), "hour-ahead gate for Tue 13:00" in cause) == (5, True)
        depot.restart_daemon(store)
        run(depot, depot.bench.now - NOON + 20)
        assert not depot.bench.sent("offer/hour-ahead")


def test_one_that_the_broker_turns_out_to_hold_was_sent_after_all(store):
    depot = started(store)
    run(depot, 4, echoed=["day-ahead"])
    (offer,) = depot.bench.sent("offer/hour-ahead")
    bench = depot.restart_daemon(store, 700)
    assert held_kw(bench) == 5
    bench.send("offer/hour-ahead", offer, retained=True)
    run(depot, 730)
    assert (held_kw(bench), unsent(store), bench.problems("gate_missed")) == (3, [], [])


def test_one_whose_file_was_written_is_still_followed(store, tmp_path):
    depot = started(store, offers_dir=str(tmp_path))
    run(depot, 610, echoed=["day-ahead"])
    assert (held_kw(depot.bench), depot.bench.kinds()) == (3, {"gate_missed"})


def test_a_login_that_cannot_read_offers_follows_them_and_says_so(store):
    depot = started(store)
    run(depot, 610, echoed=[])
    assert (held_kw(depot.bench), depot.bench.kinds()) == (3, {"offer_unconfirmed"})


def test_a_provisional_offer_never_displaces_the_real_one(store):
    depot = started(store)
    run(depot, 70)
    depot.energy_kwh[2] = 50
    depot.list([battery(1), battery(2)])
    run(depot, 90)
    assert depot.bench.sent("offer/day-ahead")[-1]["id"].startswith("provisional")
    for bench in (depot.bench, depot.restart_daemon(store)):
        assert bench.bus.retained["regfleet/offer/day-ahead"]["id"].startswith("day-ahead")


def test_a_new_store_takes_up_the_offers_at_the_broker_and_says_so(store):
    first = started(memory_store())
    run(first, 10)
    depot = started(store, NOON + 20)
    for topic, offer in first.bench.bus.retained.items():
        depot.bench.send(topic.removeprefix("regfleet/"), offer, retained=True)
    run(depot, 60)
    assert [id_.split("-")[0] for id_ in depot.bench.solver.gates] == ["provisional"]
    assert depot.bench.bus.retained == first.bench.bus.retained
    assert (len(store.offers(0)), unsent(store), depot.bench.kinds()) == (3, [], {"store_reset"})


def test_gates_that_are_missed_in_a_row_are_one_problem(store):
    depot = started(store)
    run(depot, 10)
    depot.restart_daemon(store, 10 * 3600).bid()
    cause = "9 hour-ahead gates in a row were missed, from that for Tue 14:00 on"
    assert depot.bench.problems("gate_missed") == [cause]
    assert depot.bench.metric("missed_gates_total", stage="hour-ahead") == 9
