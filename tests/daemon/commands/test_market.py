"""Pause, resume and rebid. At NOON, the gates for tomorrow and for 13:00 have just opened."""

import math

import numpy as np
import pytest
from msgspec.structs import replace

from regfleet.controllers.bidding.solve import solve
from regfleet.controllers.settings import Bidding
from regfleet.errors import SolveError
from regfleet.models.market.offer import Interval
from regfleet.models.market.prices import Prices, Series
from tests.support.bench import NOON, Bench, QuickSolver, battery, memory_store
from tests.support.core import market_with
from tests.support.depot import Depot, car

TOMORROW, NEXT_HOUR = f"day-ahead-{NOON + 12 * 3600:.0f}", f"hour-ahead-{NOON + 3600:.0f}"


class Seller(QuickSolver):
    """Offers 8 kW wherever it may."""

    failing, meanwhile = False, None

    async def solve(self, request, limit_s):
        if self.failing:
            raise SolveError("it crashed")
        if meanwhile := self.meanwhile:
            self.meanwhile = None
            await meanwhile()
        offer = await super().solve(request, limit_s)
        most_kw = dict(zip(request.edges[1:].tolist(), request.most_up_kw.tolist(), strict=True))
        sizes = ((i, min(most_kw[i.end], 8.0)) for i in offer.intervals)
        intervals = tuple(replace(i, up_kw=kw, down_kw=kw) for i, kw in sizes)
        return replace(offer, intervals=intervals, ladders=())


def bid(depot):
    """And read each offer back, as a broker would have it."""
    for _ in range(3):
        depot.report()
        depot.bench.bid()
        for stage in ("day-ahead", "hour-ahead"):
            for offer in depot.bench.sent(f"offer/{stage}"):
                depot.bench.send(f"offer/{stage}", offer)


def offered(bench):
    """The largest block of each real offer that went out."""
    offers = (*bench.sent("offer/day-ahead"), *bench.sent("offer/hour-ahead"))
    real = (offer for offer in offers if not offer["id"].startswith("provisional"))
    return {offer["id"]: max(i["up_kw"] for i in offer["intervals"]) for offer in real}


def selling(store=None, solver=None, **options):
    bench = Bench(store or memory_store(), solver=solver or Seller(), warm_up_s=0, **options)
    bench.echoes = False
    bid(depot := Depot(bench, [battery("a"), battery("b")]))
    return depot


def wave(now):
    return math.sin(now / 20)


def test_a_pause_holds_from_the_next_tick_through_a_kill_until_it_is_resumed():
    depot = Depot(Bench(store := memory_store()), [battery("a")])
    depot.bench.award(10)
    assert depot.run(6, 0.5)[-1] == pytest.approx(-5)
    depot.bench.command("pause", reason="smoke")
    assert depot.run(2, 0.5) == [0]
    bench = depot.restart_daemon(store, cleanly=False)
    assert set(depot.run(120, wave)) == {0}
    assert bench.problems("paused") == ["regulation is paused until resumed: smoke"]
    assert bench.kinds() <= {"paused", "time_lost"}
    assert (bench.sent("response")[-1]["up_kw"], bench.sent("response")[-1]["target_kw"]) == (0, 0)
    bench.command("resume")
    assert depot.run(2, 0.5) == [pytest.approx(-5)]
    assert not bench.problems("paused")


def test_a_timed_pause_ends_by_itself():
    depot = Depot(Bench(memory_store()), [battery("a")])
    depot.bench.award(10)
    depot.run(4, 0.5)
    assert "Paused until Tue 12:01." in depot.bench.command("pause", minutes=1)["detail"]
    assert depot.run(62, 0.5) == pytest.approx([0] * 29 + [-5] * 2)


def test_in_a_pause_vehicles_still_charge_within_their_site_and_nothing_discharges():
    late = {"departure": NOON + 3600, "need_kwh": 10, "site": "s"}
    devices = [car("x", NOON, **late), car("y", NOON, **late), battery("a")]
    depot = Depot(Bench(memory_store()), devices, sites=[{"id": "s", "import_kw": 15}])
    span = {"start": NOON, "end": NOON + 3600}
    depot.bench.send("award", span | {"baseline_kw": -5, "up_kw": 5, "down_kw": 5})
    depot.bench.command("pause")
    assert depot.run(60, wave)[2:] == pytest.approx([15] * 28)
    assert depot.power_kw["a"] == 0


def test_in_a_pause_a_battery_rests_whatever_the_baseline_and_a_lost_signal_is_still_named():
    depot = Depot(Bench(memory_store()), [car("x", NOON, need_kwh=20), battery("a")])
    span = {"start": NOON, "end": NOON + 3600}
    depot.bench.send("award", span | {"baseline_kw": 18, "up_kw": 2, "down_kw": 2})
    assert depot.run(6)[-1] == pytest.approx(18)
    depot.bench.command("pause")
    depot.run(2)
    assert depot.power_kw == {"x": 11, "a": 0}
    assert depot.bench.daemon.aggregator.explain(1, depot.bench.now).why == "paused"
    for _ in range(30):
        depot.bench.now += 2
        depot.answer()
        depot.bench.daemon.beat()
    assert depot.bench.kinds() >= {"paused", "signal_stale"}


def test_a_bid_for_blocks_that_are_all_paused_plans_nothing_for_batteries():
    depot = selling()
    aggregator = depot.bench.daemon.aggregator
    depot.bench.command("pause")
    for gate in aggregator.due(depot.bench.now):
        offer = solve(aggregator.request(gate, depot.bench.now))
        assert offer.fallback is None
        assert {(i.baseline_kw, i.up_kw) for i in offer.intervals} == {(0, 0)}
    assert gate.stage == "hour-ahead"


def test_what_was_sold_is_scored_as_the_market_would_and_the_rest_not_at_all():
    depot = selling()  # a provisional offer, which no market has
    depot.bench.command("pause")
    depot.run(120, wave)
    assert depot.bench.daemon.aggregator.score() is None
    depot.bench.award(10)
    depot.run(240, wave)
    assert depot.bench.daemon.aggregator.score() == pytest.approx(0, abs=0.01)


def test_a_second_pause_prolongs_the_first_but_never_cuts_it_short():
    bench = selling().bench
    bench.command("pause", minutes=10, reason="smoke")
    bench.command("pause", reason="an electrician")
    said = bench.command("pause", minutes=1, reason="a meter")
    assert (said["ok"], "an electrician), and that stands" in said["detail"]) == (True, True)
    pause = bench.daemon.aggregator.interventions.pause_at(bench.now + 86_400)
    assert (pause.until, pause.reason) == (None, "smoke; an electrician")


def test_a_pause_says_what_it_costs_in_firm_offers_and_awards():
    hours = NOON + 3600 * np.arange(-24, 24.0)
    known = Prices({"capability": Series(hours, hours + 3600, np.full(48, 500.0))}, built_in=True)
    bench = selling(rules=market_with(mileage="none"), known=known).bench
    assert "Nothing that is firm" in bench.command("pause", minutes=1)["detail"]
    bench.now += 900  # 13:00 is now firm at 8 kW, and 14:00 is not
    assert "8 kW are firm or awarded until Tue 13:30" in (said := pause(bench, minutes=75))
    assert "about $2.00 at built-in prices" in said
    bench.daemon.aggregator.award([Interval(NOON + 9000, NOON + 9900, 0, 40, 40)])
    assert "about $9.00" in (said := pause(bench))  # 8 kW for an hour, and 40 for a quarter
    assert "Unless resumed by Wed 12:10, the paused hours from Thu 00:00 are bid at 0 kW" in said


def pause(bench, **fields):
    return bench.command("pause", **fields)["detail"]


def test_a_pause_withdraws_open_offers_and_a_resume_makes_them_again():
    depot = selling()
    assert offered(depot.bench) == {TOMORROW: 8, NEXT_HOUR: 8}
    for command in ("pause", "resume"):
        depot.bench.command(command)
        bid(depot)
    assert offered(depot.bench) == {
        f"{gate}{revision}": kw
        for gate in (TOMORROW, NEXT_HOUR)
        for revision, kw in (("", 8), ("-r1", 0), ("-r2", 8))
    }


def test_a_short_pause_costs_only_the_blocks_that_it_touches():
    depot = selling()
    depot.bench.command("pause", minutes=61)
    bid(depot)
    depot.bench.now += 3600
    bid(depot)
    after_next = f"hour-ahead-{NOON + 7200:.0f}"
    assert offered(depot.bench) == {TOMORROW: 8, NEXT_HOUR: 8, f"{NEXT_HOUR}-r1": 0, after_next: 8}


def test_a_day_planned_in_a_pause_is_planned_again_at_its_end():
    bench = Bench(memory_store(), NOON + 1800, Seller(), warm_up_s=0)
    bench.command("pause")
    bid(depot := Depot(bench, [battery("a")]))
    assert bench.daemon.aggregator.book.at(NOON + 9000).up_kw == 0
    bench.command("resume")
    bid(depot)
    assert bench.daemon.aggregator.book.at(NOON + 9000).up_kw == 8


@pytest.mark.parametrize("max_kw", [0, 3])
def test_a_rebid_takes_the_place_of_its_offer_also_across_a_kill(max_kw):
    depot = selling(store := memory_store())
    answer = depot.bench.command("rebid", stage="hour-ahead", max_kw=max_kw)
    assert f"{NEXT_HOUR}-r1" in answer["detail"]
    for _ in range(2):
        bench = depot.restart_daemon(store, cleanly=False, solver=Seller(), warm_up_s=0)
        bid(depot)
        assert bench.bus.retained["regfleet/offer/hour-ahead"]["id"] == f"{NEXT_HOUR}-r1"
        assert bench.daemon.aggregator.book.at(NOON + 3600).up_kw == max_kw
    assert bench.solver.gates == []
    bench.command("rebid", stage="hour-ahead")
    bid(depot)
    assert offered(bench)[f"{NEXT_HOUR}-r2"] == 8
    bench.now += 900
    bid(depot)
    assert "gate_missed" not in bench.kinds()


@pytest.mark.parametrize("strategy", ["empirical", "chance"])
def test_the_real_solver_keeps_to_a_cap(strategy):
    depot = selling(bidding=Bidding(strategy=strategy, scenarios=3))
    aggregator, largest_kw = depot.bench.daemon.aggregator, []
    for cap in ({}, {"max_kw": 2.5}):
        depot.bench.command("rebid", stage="day-ahead", **cap)
        gate = next(gate for gate in aggregator.due(NOON) if gate.name == TOMORROW)
        offer = solve(aggregator.request(gate, NOON))
        assert offer.fallback is None
        largest_kw.append(max(interval.up_kw for interval in offer.intervals))
    assert largest_kw[0] > 3
    assert largest_kw[1] == pytest.approx(2.5, abs=0.01)


def test_a_rebid_is_refused_where_no_gate_is_open():
    bench = selling().bench
    bench.now += 1200
    answer = bench.command("rebid", stage="hour-ahead")
    assert (answer["ok"], answer["detail"]) == (
        False,
        "No hour-ahead gate is open. The next, for Tue 14:00, opens Tue 13:00.",
    )


def test_an_offer_that_is_withdrawn_while_it_is_solved_never_goes_out():
    depot = selling()
    bench = depot.bench

    async def withdraw():
        order = {"id": "w", "ts": bench.now, "command": "rebid", "stage": "hour-ahead", "max_kw": 0}
        bench.send("control", order)
        await bench.daemon.commands.carry_out()

    bench.command("rebid", stage="hour-ahead")
    bench.solver.meanwhile = withdraw
    bid(depot)
    assert offered(bench) == {TOMORROW: 8, NEXT_HOUR: 8, f"{NEXT_HOUR}-r2": 0}


@pytest.mark.parametrize(("cap", "held_kw"), [({}, 8), ({"max_kw": 9}, 8), ({"max_kw": 3}, 0)])
def test_a_rebid_that_cannot_be_solved_leaves_the_offer_unless_that_breaks_the_cap(cap, held_kw):
    depot = selling()
    depot.bench.command("rebid", stage="hour-ahead", **cap)
    depot.bench.solver.failing = True
    for _ in range(20):
        bid(depot)
        depot.bench.now += 29
    assert depot.bench.daemon.aggregator.book.at(NOON + 3600).up_kw == held_kw
    assert len(depot.bench.problems("bid_fallback")) == 1


def test_a_rebid_that_the_broker_never_had_leaves_the_earlier_offer_in_force():
    depot = selling()
    bench = depot.bench
    bench.command("rebid", stage="hour-ahead", max_kw=0)
    bench.bid()
    bench.now += 610
    bench.daemon.beat()
    assert bench.daemon.aggregator.book.at(NOON + 3600).up_kw == 8
    assert "before the broker had its rebid" in bench.problems("gate_missed")[0]
