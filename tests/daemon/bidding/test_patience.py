"""A gate's time is used: to wait for the fleet, and to try again."""

import pytest
from msgspec.structs import replace

from regfleet.errors import SolveError
from tests.support.bench import NOON, Bench, QuickSolver, battery
from tests.support.depot import Depot

pytestmark = pytest.mark.usefixtures("quiet")


class Recording(QuickSolver):
    """Notes when the real day-ahead gate is solved and for what fleet, and fails on demand."""

    def __init__(self, fails_until=0, how=None):
        super().__init__()
        self.tries, self._fails_until, self._how = [], fails_until, how

    async def solve(self, request, limit_s):
        offer, gate = await super().solve(request, limit_s), request.gate
        if gate.stage == "day-ahead" and not gate.provisional:
            self.tries.append((request.now - NOON, request.connected.flexible.charge_kw.sum()))
            if request.now < NOON + self._fails_until:
                if self._how == "crash":
                    raise SolveError("the solver process was lost")
                return replace(offer, fallback="out of time")
        return offer


def run(depot, until_s, *others):
    while depot.bench.now < NOON + until_s:
        depot.run(2, 0, *others)
        depot.bench.bid()


def two_depots(store, solver):
    bench = Bench(store, NOON - 60, solver)
    return [Depot(bench, [battery(1), battery(2)], name, started=1) for name in "ab"]


def test_a_gap_in_telemetry_is_waited_out(store):
    a, b = two_depots(store, solver := Recording())
    run(a, -12, b)
    b.reporting = False
    run(a, 10, b)
    b.reporting = True
    run(a, 60, b)
    assert solver.tries == [(12, 40)]
    assert a.bench.problems() == []


def test_a_gateway_that_stays_away_costs_only_itself_and_is_named(store):
    a, _ = two_depots(store, solver := Recording())
    run(a, 600)
    assert solver.tries == [(420, 20)]
    assert "without 20 kW of devices" in a.bench.problems("bid_without_fleet")[0]


def test_a_gateway_that_is_restarting_is_waited_for(store):
    a, b = two_depots(store, solver := Recording())
    run(a, -4, b)
    a.bench.send("gw/b/devices", {"devices": []})
    run(a, 30)
    b.list(b.devices)
    run(a, 60, b)
    assert solver.tries == [(32, 40)]


@pytest.mark.parametrize("remembered", [True, False])
def test_gateways_that_start_after_the_daemon_are_waited_for(store, remembered):
    solver = Recording()
    if remembered:
        a, b = two_depots(store, None)
        run(a, -40, b)
        bench = a.restart_daemon(store, 40, solver=solver)
        run(a, 100)
    else:
        bench = Bench(store, NOON, solver)
        for bench.now in range(int(NOON), int(NOON) + 101, 5):
            bench.bid()
        a = Depot(bench, [battery(1), battery(2)], "a")
    run(a, 120, Depot(bench, [battery(1), battery(2)], "b"))
    assert solver.tries == [(102, 40)]


@pytest.mark.parametrize("how", ["crash", "safe offer"])
def test_a_failed_solve_is_tried_again_and_holds_up_no_other_gate(store, how):
    a, b = two_depots(store, solver := Recording(20, how))
    run(a, 10, b)
    assert a.bench.sent("offer/hour-ahead")
    assert a.bench.kinds() == {"solver_failing"}
    run(a, 600, b)
    assert [at for at, _ in solver.tries] == [0, 4, 12, 28]
    assert (a.bench.problems(), a.bench.metric("fallbacks_total")) == ([], 0)


@pytest.mark.parametrize("how", ["crash", "safe offer"])
def test_the_fallback_goes_only_near_the_close(store, how):
    a, b = two_depots(store, solver := Recording(9999, how))
    run(a, 538, b)
    assert a.bench.sent("offer/day-ahead")[-1]["id"].startswith("provisional")
    run(a, 610, b)
    assert a.bench.sent("offer/day-ahead")[-1]["id"].startswith("day-ahead")
    assert (solver.tries[-1][0], a.bench.kinds()) == (540, {"bid_fallback"})


def test_a_provisional_offer_falls_back_soon_and_is_solved_again_later(store):
    class Flaky(QuickSolver):
        async def solve(self, request, limit_s):
            if request.now < NOON + 1500:
                raise SolveError("the solver process was lost")
            return await super().solve(request, limit_s)

    depot = Depot(Bench(store, NOON + 1200, Flaky()), [battery(1)])
    run(depot, 1900)
    made = [(s.offer.gate.opens - NOON, bool(s.offer.fallback)) for s in store.offers(0)]
    assert made == [(1218, True), (1818, False)]


def test_a_gateway_that_has_stopped_is_still_waited_for_after_a_restart(store):
    a, b = two_depots(store, None)
    run(a, -40, b)
    a.bench.send("gw/b/devices", {"devices": []})
    run(a, -30)
    b.bench = a.restart_daemon(store, solver=(solver := Recording()))
    a.bench.send("gw/b/devices", {"devices": []}, retained=True)
    run(a, 30)
    assert a.bench.problems() == ["20 kW are away with b"]
    b.list(b.devices)
    run(a, 60, b)
    assert solver.tries == [(32, 40)]
