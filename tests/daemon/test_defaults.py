"""With default settings, nothing made up moves a device or reaches an offer or the accounts."""

import json

import pytest

from regfleet.daemon.accounting.statement import statement
from regfleet.daemon.host.config import Config, PricesConfig
from regfleet.daemon.monitoring.prices import stopped_prices
from regfleet.daemon.startup.inputs import load_prices
from regfleet.daemon.web.routes import overview
from regfleet.models.market.offer import Interval, Offer
from regfleet.models.market.prices import Prices
from regfleet.models.market.rules import Market
from tests.support.bench import NOON, Bench, battery
from tests.support.depot import Depot, car
from tests.support.earning import SLOW, earn_an_hour
from tests.support.prices import steady_prices

USUAL = Config().bidding
BATTERIES = [battery(n) for n in range(4)]


def with_defaults(store, **changes):
    config = Config(**changes)
    return Bench(store, known=load_prices(config, None), **{"bidding": USUAL} | changes)


def offer(bench, baseline_kw=0.0, kw=20.0):
    gate = bench.daemon.aggregator.market.firm_gate(NOON)
    bench.daemon.aggregator.accept(Offer(gate, (Interval(NOON, NOON + 3600, baseline_kw, kw, kw),)))


def test_an_offer_with_no_award_is_not_followed_and_says_so(store):
    bench = with_defaults(store, prices=PricesConfig(built_in=True))
    depot = Depot(bench, BATTERIES)
    offer(bench)
    assert depot.run(40, 0.5)[-1] == 0
    assert bench.kinds() == {"award_missing"}
    bench.award(20)
    assert depot.run(4, 0.5)[-1] == pytest.approx(-10)
    assert not bench.kinds()


def test_without_prices_it_offers_nothing_charges_cars_and_rests_batteries(store):
    bench = with_defaults(store)
    depot = Depot(bench, [*BATTERIES, car("car", NOON, need_kwh=20)])
    offer(bench, baseline_kw=-30)  # as a store may hold from a time of built-in prices
    depot.run(30)
    bench.bid()
    assert depot.power_kw == {0: 0, 1: 0, 2: 0, 3: 0, "car": 11}
    assert not bench.solver.gates
    assert "energy_rt, capability, performance" in bench.problems("no_prices")[0]
    assert overview(bench.daemon).level == "critical"

    bench.award(20)
    assert depot.run(6, 0.5)[-1] == pytest.approx(-10)

    bench.daemon.accounts.take_prices(steady_prices(energy_rt=30, capability=20, performance=1))
    bench.bid()
    assert bench.solver.gates
    assert "no_prices" not in bench.kinds()


def test_a_strategy_that_sells_nothing_needs_only_energy_prices(store):
    energy = steady_prices(energy_rt=30)
    assert Bench(store, known=energy).daemon.aggregator.lacking_prices(NOON) == (
        "capability",
        "performance",
    )
    quiet = Bench(store, known=energy, bidding=type(USUAL)("no-regulation"))
    assert quiet.daemon.aggregator.lacking_prices(NOON) == ()


def test_money_without_prices_is_nothing_until_they_come(store):
    bench = Bench(store, known=Prices({}), **SLOW)
    earn_an_hour(bench)
    bench.flush()
    (block,) = statement(store, 0, 1e10, shadow=False).blocks
    assert (block.basis, block.regulation_money, block.energy_money) == ("unpriced", 0, 0)
    assert block.energy_kwh == pytest.approx(-5)

    bench.daemon.accounts.take_prices(steady_prices(energy_rt=100, capability=20, performance=0))
    bench.settle_again()
    (block,) = statement(store, 0, 1e10, shadow=False).blocks
    assert (block.basis, block.regulation_money, block.energy_money) == ("published", 0.2, -0.5)


def test_practice_follows_its_own_offers_and_says_what_it_is(store):
    bench = with_defaults(store, practice=True)
    depot = Depot(bench, BATTERIES, simulated=True)
    offer(bench)
    assert depot.run(30, 0.5)[-1] == pytest.approx(-10)
    bench.bid()
    assert all(sent["practice"] for sent in bench.sent("offer/day-ahead"))
    view = overview(bench.daemon)
    assert (view.level, view.headline) == ("ok", "Practice. Following the signal")
    assert bench.metric("practice") == 1
    assert "at practice prices" in bench.command("pause")["detail"]
    assert Config(practice=True).own_folder("state").parts == ("state", "practice")


def test_a_live_daemon_does_not_take_up_an_offer_that_practice_left_at_the_broker(store):
    bench = Bench(store)
    hour = {"start": NOON + 3600, "end": NOON + 7200, "baseline_kw": 0, "up_kw": 9, "down_kw": 9}
    left = {"id": f"hour-ahead-{NOON + 3600:.0f}", "epoch": 1, "intervals": [hour]}
    bench.send("offer/hour-ahead", left | {"practice": True}, retained=True)
    assert not bench.daemon.aggregator.book.offers
    bench.send("offer/hour-ahead", left, retained=True)
    assert bench.daemon.aggregator.book.offers


@pytest.mark.parametrize("first", ["real", "simulated"])
def test_simulated_devices_are_never_counted_beside_real_ones(store, first):
    bench = Bench(store)
    fleets = {"real": BATTERIES[:1], "simulated": [*BATTERIES, car("car", NOON + 1)]}
    depots = {}
    for name in sorted(fleets, key=first.__ne__):
        depots[name] = Depot(bench, fleets[name], name, simulated=name == "simulated")
        depots[name].run(30)
        bench.bid()
    depots["real"].run(30, 0.0, depots["simulated"])
    bench.bid()
    aggregator = bench.daemon.aggregator
    assert bench.daemon.device_table.labels.tolist() == ["real/0"]
    assert max(aggregator.book.ahead(bench.now).rated_kw) == 10
    assert not aggregator.arrivals
    assert not len(aggregator.drivers.log)
    assert bench.kinds() == {"simulator_left_out"}

    # Nor while the real ones are away, as vehicles are by day.
    again = depots["simulated"].restart_daemon(store)
    depots["simulated"].run(4)
    assert not len(again.daemon.device_table.labels)


def test_a_simulated_fleet_outside_practice_is_a_problem(store):
    bench = Bench(store)
    listing = {"devices": [*BATTERIES, {"id": "bad"}], "simulated": True}
    bench.send("gw/sim/devices", json.dumps(listing).encode())
    assert "practice_fleet" in bench.kinds()


def test_price_files_that_have_grown_old_are_a_problem():
    prices = steady_prices(energy_rt=30, capability=20, performance=1)
    for days, count in ((28, 0), (30, 3)):
        found = stopped_prices(Config(), Market(), prices, Prices({}), NOON + days * 86_400)
        assert len(list(found)) == count
