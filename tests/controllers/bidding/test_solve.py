import pickle

import numpy as np
import pytest

from regfleet.controllers.bidding.fallback import fallback
from regfleet.controllers.bidding.forecast import Forecast, Plan
from regfleet.controllers.bidding.offer import validate
from regfleet.controllers.bidding.solve import solve
from regfleet.controllers.bidding.strategies import STRATEGIES, convex, strategies_of
from regfleet.controllers.bidding.strategies.paper import day_ahead
from regfleet.controllers.bidding.strategies.paper.forecast import PaperForecast
from regfleet.errors import SolveError
from regfleet.models.market.offer import Interval
from regfleet.readers.market import read_market
from tests.support.core import (
    HOUR,
    MARKET,
    MIDNIGHT,
    NOON,
    aggregator,
    bid,
    connect,
    flat_prices,
    report,
)

EVENING = NOON + 9 * HOUR


def column(offer, name):
    return np.array([getattr(interval, name) for interval in offer.intervals])


@pytest.mark.parametrize("strategy", strategies_of(MARKET))
def test_noon_brings_three_offers_within_the_caps(strategy):
    agg = connect(aggregator(strategy=strategy), NOON, [20] * 10)
    provisional, tomorrow, firm = bid(agg, NOON)
    assert [o.fallback for o in (provisional, tomorrow, firm)] == [None] * 3
    assert (provisional.gate.start, provisional.gate.end) == (NOON, NOON + 12 * HOUR)
    assert provisional.intervals[0].up_kw == 0  # the running hour's gate has closed
    assert column(tomorrow, "start").tolist() == (NOON + HOUR * np.arange(12, 36)).tolist()
    assert column(tomorrow, "up_kw").max() <= 100
    (hour,) = firm.intervals
    assert (hour.start, hour.end) == (NOON + HOUR, NOON + 2 * HOUR)
    assert hour.up_kw == hour.down_kw <= provisional.intervals[1].up_kw
    assert (hour.up_kw > 30) == STRATEGIES[strategy].sells_capacity
    assert agg.book.at(NOON + HOUR) == hour
    assert bid(agg, NOON + 60) == []


def test_more_risk_offers_more():
    def firm_kw(**bidding):
        agg = connect(aggregator(**bidding), EVENING, [8] * 10, capacity_kwh=15)
        return bid(agg, EVENING)[-1].intervals[0].up_kw

    ladder = [firm_kw(strategy="chance", epsilon=e) for e in (0.05, 0.2, 0.4)]
    assert ladder[0] < ladder[1] < ladder[2] <= firm_kw(strategy="deterministic")


@pytest.mark.parametrize("strategy", ["chance", "empirical"])
def test_vehicles_that_have_not_arrived_are_bid_for_and_charged(strategy):
    tomorrow = bid(aggregator(strategy=strategy, vehicles=1000), NOON)[1]
    up_kw = column(tomorrow, "up_kw")
    assert up_kw[2] > 4000  # the night
    assert up_kw[11] < 200
    assert up_kw[23] > 4000  # and the next night, which ends after the operating day


@pytest.mark.parametrize("strategy", ["chance", "empirical"])
def test_vehicles_plugged_in_over_the_last_midnight_are_not_drained(strategy):
    """Energy is dearest in the morning, so the evening must buy it: a short horizon would sell."""
    energy = [300] * 12 + [30] * 12
    prices = flat_prices(energy_da=energy, capability=0, performance=0)
    tomorrow = bid(aggregator(strategy=strategy, vehicles=1000, prices=prices, wear=0.3), NOON)[1]
    assert column(tomorrow, "baseline_kw")[12:].sum() > 3000


@pytest.mark.parametrize("strategy", ["chance", "empirical"])
def test_one_impossible_device_does_not_stop_the_rest_from_bidding(strategy):
    agg = aggregator(EVENING, strategy=strategy)
    nan = [np.nan] * 8
    connect(
        agg,
        EVENING,
        [1, 45, 5, 30] + [20] * 6,
        departure=[np.nan, np.nan, EVENING + 1200, EVENING + 9 * HOUR, *nan[:6]],
        target_kwh=[np.nan, np.nan, 40, 40 + 1e-9, *nan[:6]],
    )
    offers = bid(agg, EVENING)
    assert [o.fallback for o in offers] == [None, None]
    assert offers[-1].intervals[0].up_kw > 30


@pytest.mark.parametrize("strategy", ["chance", "empirical"])
def test_a_fleet_a_thousand_times_larger_offers_a_thousand_times_more(strategy):
    def firm_kw(size):
        agg = aggregator(EVENING, strategy=strategy)
        kw = 10 * size
        connect(
            agg,
            EVENING,
            [8 * size] * 3,
            max_charge_kw=kw,
            max_discharge_kw=kw,
            capacity_kwh=15 * size,
        )
        return bid(agg, EVENING)[-1].intervals[0].up_kw

    assert firm_kw(1000) == pytest.approx(1000 * firm_kw(1), rel=0.01)


@pytest.mark.parametrize("strategy", ["chance", "empirical"])
def test_a_solver_out_of_time_gives_the_safe_offer(strategy):
    offers = bid(aggregator(strategy=strategy, vehicles=500, time_limit_s=1e-7), NOON)
    tomorrow = offers[1]
    assert tomorrow.fallback
    assert not column(tomorrow, "up_kw").any()
    assert column(tomorrow, "baseline_kw").min() >= 0
    assert column(tomorrow, "baseline_kw").sum() == pytest.approx(500 * 7.7, rel=0.25)


def test_a_failed_solve_leaves_nothing_behind():
    def request(**bidding):
        agg = aggregator(vehicles=100, **bidding)
        return pickle.loads(pickle.dumps(agg.request(agg.due(NOON)[0], NOON)))

    first = solve(request())
    assert solve(request(time_limit_s=1e-7)).fallback
    assert solve(request()) == first


@pytest.mark.parametrize("price", [-1000, 9000])
@pytest.mark.parametrize("strategy", ["chance", "empirical"])
def test_charge_only_vehicles_are_never_scheduled_to_discharge(strategy, price):
    agg = aggregator(EVENING, strategy=strategy, prices=flat_prices(energy_rt=[price, 20, 20]))
    connect(agg, EVENING, [20] * 5, max_discharge_kw=0, departure=EVENING + 10 * HOUR)
    safe = fallback(agg.request(agg.due(EVENING)[0], EVENING), "asked")
    for offer in [safe, *bid(agg, EVENING)]:
        assert 0 <= column(offer, "baseline_kw").min() <= column(offer, "baseline_kw").max() <= 50


@pytest.mark.parametrize("energy", [[30, 60, 45], [-100], [-100, 40, 40, 40, 40, 40]])
def test_the_day_ahead_shortcut_matches_the_full_integer_program(energy):
    now = MIDNIGHT + 9 * HOUR
    agg = aggregator(
        now, strategy="chance", scenarios=1, prices=flat_prices(energy_da=energy), wear=0.001
    )
    forecast = PaperForecast(connect(agg, now, [40] * 3).request(agg.due(now)[0], now))
    model, profit = day_ahead.build(forecast)
    _, value = day_ahead.solve(forecast, model, profit)
    assert not model.overlap().any()
    binaries = model.one_way(np.ones(model.overlap().shape, dtype=bool))
    exact = convex.Solver(60).maximise(profit, model.constraints + binaries, "HIGHS")
    assert value == pytest.approx(exact, rel=1e-3)
    loose, tight = (
        convex.Solver(60).maximise(profit, model.constraints + more, "HIGHS")
        for more in ([], model.shared())
    )
    assert exact - 1e-6 <= tight <= loose + 1e-6
    assert tight < loose - 1e-6 or max(energy) > 0


@pytest.mark.parametrize("strategy", ["empirical", "chance", "deterministic"])
@pytest.mark.parametrize("market", ["pjm", "hourly"])
@pytest.mark.parametrize("discharge_kw", [100, 0])
def test_no_offer_outside_the_paper_s_market_passes_a_rating(strategy, market, discharge_kw):
    agg = aggregator(market=read_market(market), strategy=strategy, scenarios=3)
    stay = {} if discharge_kw else {"departure": NOON + 14 * HOUR, "target_kwh": 390}
    ratings = {"max_charge_kw": 100, "max_discharge_kw": discharge_kw, "capacity_kwh": 400}
    offers = bid(connect(agg, NOON + 900, [60] * 10, **ratings, **stay), NOON + 900)
    report(agg, NOON + HOUR, 0, 60)
    offers += bid(agg, NOON + HOUR)
    intervals = [interval for offer in offers for interval in offer.intervals]
    assert not any(offer.fallback for offer in offers)
    assert max(i.up_kw for i in intervals) >= 100
    assert max(i.baseline_kw + i.down_kw for i in intervals) <= 1000.001
    assert min(i.baseline_kw - i.up_kw for i in intervals) >= -10 * discharge_kw - 0.001


@pytest.mark.parametrize(
    ("baseline", "up", "fault"),
    [
        (11, 0, "charge rating"),
        (np.nan, 0, "charge rating"),
        (0, -1, "negative"),
        (0, 11, "rating"),
        (-5, 6, "discharge rating"),
    ],
)
def test_an_answer_outside_the_limits_is_refused(baseline, up, fault):
    agg = connect(aggregator(), NOON, [20])
    forecast = Forecast(agg.request(agg.due(NOON)[0], NOON))
    ones = np.ones(len(forecast.hours))
    with pytest.raises(SolveError, match=fault):
        validate(Plan(baseline * ones, up * ones, 0 * ones), forecast)


def test_a_provisional_offer_waits_for_a_fleet_grows_with_it_and_buys_nothing():
    now = EVENING + 1200
    agg = aggregator(now)
    assert agg.due(now) == []
    (small,) = bid(connect(agg, now, [20]), now)
    assert small.gate.end == MARKET.instant(MARKET.day_of(now)) + 48 * HOUR  # noon was missed too
    assert bid(connect(agg, now + 120, [20]), now + 120) == []
    (large,) = bid(connect(agg, now + 180, [20] * 10), now + 180)
    assert agg.book.at(now + 5 * HOUR) in large.intervals
    assert column(large, "up_kw").max() > 5 * column(small, "up_kw").max()
    assert agg.book.bought_kw(now + 5 * HOUR) == 0


def test_a_later_award_overrides_only_its_own_span():
    agg = connect(aggregator(), NOON, [20])
    ours = bid(agg, NOON)[-1].intervals[0]
    agg.award([Interval(NOON + 4000, NOON + 6000, 1), Interval(NOON + 4500, NOON + 5000, 2)])
    found = [agg.book.at(NOON + s).baseline_kw for s in (3999, 4000, 4500, 5000, 6000, 4600)]
    assert found == [ours.baseline_kw, 1, 2, 1, ours.baseline_kw, 2]


def test_devices_that_no_plan_can_use_do_not_bring_a_provisional_solve_every_minute():
    now = EVENING + 1200
    agg = connect(aggregator(now), now, [np.nan] * 5, capacity_kwh=np.nan)
    assert len(bid(agg, now)) == 1
    report(agg, now + 120, np.zeros(5), np.full(5, np.nan))
    assert agg.due(now + 120) == []
