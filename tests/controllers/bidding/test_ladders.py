"""The price of each step, and what is followed once the market has answered."""

import numpy as np
import pytest

from regfleet.controllers.accounting.book import Book
from regfleet.models.fleet.tariffs import Tariff, Tariffs, calendar
from regfleet.models.market.history import sides
from regfleet.models.market.offer import AS_PLANNED, Interval, Ladder, Offer, Rung
from regfleet.models.market.products import Step
from tests.support.core import (
    HOUR,
    MARKET,
    NOON,
    aggregator,
    bid,
    connect,
    flat_prices,
    history,
    market_with,
    report,
)

START = NOON + HOUR
STEPS = ((60, 10.0, 70), (30, 40.0, 100))  # kW, price and baseline


def firm(wear=0.05, energy=0.0, **bidding):
    prices = flat_prices(energy_rt=energy, capability=60, performance=0)
    agg = aggregator(prices=prices, wear=wear, kind="regd", **bidding)
    return bid(connect(agg, NOON, [200] * 10, capacity_kwh=400), NOON)[-1]


def prices_of(offer):
    return [step.price for step in offer.ladders[0].bids("regulation")]


def test_a_roomy_batterys_price_is_the_wear_of_following_the_signal():
    offer = firm()
    fed_kw = sides(history("regd").slots.levels)[0].mean()  # for each kW that is sold
    steps = offer.ladders[0].bids("regulation")
    assert sum(step.kw for step in steps) == pytest.approx(offer.intervals[0].up_kw) == 100
    mean_price = np.average(prices_of(offer), weights=[step.kw for step in steps])
    assert mean_price == pytest.approx(1000 * fed_kw * 0.05 / 0.92, rel=0.1)
    assert max(offer.ladders[0].rungs[0].costs.items(), key=lambda item: item[1])[0] == "wear"


def test_losses_raise_the_price_where_energy_is_dear():
    assert prices_of(firm(energy=200))[-1] > prices_of(firm(energy=20))[-1] + 3


def test_the_operator_sets_a_margin_a_floor_and_a_cap_or_takes_any_price():
    cost = prices_of(firm())[0]
    assert prices_of(firm(price_margin=0.5))[0] == pytest.approx(1.5 * cost, abs=0.02)
    assert prices_of(firm(price_floor=55))[0] == 55
    assert max(prices_of(firm(price_margin=9, price_cap=50))) == 50
    assert firm(price_cap=5).intervals[0].up_kw < 60  # the rest would lose money at that price
    assert prices_of(firm(self_schedule=True)) == [None]


def book_with(ladder, market=MARKET, **options):
    book = Book(market, **options)
    book.add(
        Offer(
            market.firm_gate(START),
            (Interval(START, START + HOUR, 100, 90, 90),),
            ladders=(ladder,),
        )
    )
    return book


def two_steps():
    rungs = tuple(Rung({"regulation": Step(kw, price)}, at_kw) for kw, price, at_kw in STEPS)
    return Ladder(rungs, idle_kw=20, least_kw=0, most_kw=200, likely=1)


@pytest.mark.parametrize(("won_kw", "baseline_kw"), [(0, 20), (30, 45), (60, 70), (90, 100)])
def test_an_award_gets_the_baseline_that_was_planned_for_that_much(won_kw, baseline_kw):
    book = book_with(two_steps(), require_award=True)
    assert book.in_force(START) == Interval(START, START + HOUR, 20, 0, 0)
    book.award([Interval(START, START + HOUR, AS_PLANNED, won_kw, won_kw)])
    assert book.in_force(START) == book.at(START)
    assert book.at(START) == Interval(START, START + HOUR, baseline_kw, won_kw, won_kw)


def test_plans_count_on_the_likely_steps_until_the_award_is_due():
    book = book_with(two_steps())
    book.clearing_prices = lambda _: {"regulation": 50.0}
    assert book.at(START, START - 601).up_kw == 60
    assert book.at(START, START - 600).up_kw == book.in_force(START).up_kw == 90


@pytest.mark.parametrize(
    ("up_kw", "down_kw", "baseline_kw"), [(50, 50, 150), (50, 0, 200), (300, 100, 150)]
)
def test_a_baseline_at_the_fleets_rating_moves_to_make_room(up_kw, down_kw, baseline_kw):
    book = book_with(Ladder((), 200, 0, 200), market_with(symmetric=False), require_award=True)
    book.award([Interval(START, START + HOUR, AS_PLANNED, up_kw, down_kw)])
    assert book.in_force(START).baseline_kw == baseline_kw


def test_with_no_offer_one_way_chargers_draw_enough_to_be_cut():
    agg = connect(aggregator(), NOON, [10] * 10, max_discharge_kw=0, departure=NOON + 20 * HOUR)
    agg.award([Interval(NOON, START, AS_PLANNED, 30, 30)])
    assert agg.tick(NOON, -1.0).setpoint_kw.sum() == pytest.approx(60)
    assert agg.tick(NOON + 2, 1.0).shortfall_kw == pytest.approx(0)


def test_an_awards_own_price_is_what_it_is_paid():
    agg = connect(aggregator(), NOON, [20] * 10)
    agg.award([Interval.of(NOON, START, 0, [agg.market.products[0].part(10, price=200.0)])])
    settled = [block for n in range(361) for block in agg.tick(NOON + 10 * n, 0.0).settled]
    (block,) = [b for b in settled + agg.finish(START + 10) if b.start == NOON]
    assert block.full_pay_money == pytest.approx(0.010 * 200)


def test_known_cars_that_race_for_cheap_energy_give_way_to_an_award():
    per_kwh = calendar(0.40)
    per_kwh[:, :, : 13 * per_kwh.shape[2] // 24] = 0.05
    agg = aggregator(tariffs=Tariffs(Tariff("steep", MARKET.zone, per_kwh)))
    car = {"max_charge_kw": 7, "max_discharge_kw": 0, "departure": NOON + 12 * HOUR}
    connect(agg, NOON, [16] * 10, **car)

    def drawn_kw(seconds, signal):
        setpoint_kw = agg.tick(NOON + seconds, signal).setpoint_kw
        report(agg, NOON + seconds, setpoint_kw, np.full(10, 16.0))
        agg.capability(NOON + seconds)
        return setpoint_kw.sum()

    assert [drawn_kw(n, 0.0) for n in range(0, 8, 2)][-1] == pytest.approx(70)
    assert agg.explain(0, NOON + 6).why == "dearer_later"
    agg.award([Interval(NOON, START, AS_PLANNED, 20, 20)])
    followed = [drawn_kw(8 + 2 * n, signal) for n, signal in enumerate([0, 0, 1, -1])]
    assert followed[3] - followed[2] == pytest.approx(40)
