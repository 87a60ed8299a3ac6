from datetime import UTC, date, datetime
from pathlib import Path

import msgspec
import numpy as np
import pytest

from regfleet.backtest.products import product_figures
from regfleet.models.market.offer import Interval
from regfleet.models.market.prices import BUILT_IN, Prices, Series
from regfleet.models.market.settlement import Settled, priced
from regfleet.readers.market import read_market
from tests.support.core import HOUR, NOON, aggregator, bid, connect, flat_prices, report

PJM, LEGACY = read_market("pjm"), read_market("pjm-legacy")
UP_DOWN = read_market(str(Path(__file__).parents[2] / "examples/up-down.toml"))
APART = read_market("pjm-up-down")
BIG = {"max_charge_kw": 1000, "max_discharge_kw": 1000, "capacity_kwh": 4000}


def settle(market, prices, delivered, up_kw=600, down_kw=600):
    """The second block of a square wave of mileage 60 an hour. `delivered` takes its seconds."""
    agg = connect(aggregator(market=market, prices=prices), NOON, [2000], **BIG)
    agg.award([Interval(NOON, NOON + 3 * HOUR, 0, up_kw, down_kw)])
    settled = []
    for second in range(0, int(2 * market.block_s) + 700, 2):
        tick = agg.tick(NOON + second, 0.5 if second // 60 % 2 else -0.5)
        kw = delivered(second - market.block_s) * tick.target_kw
        report(agg, NOON + second, np.array([kw]), np.array([2000.0]))
        settled += tick.settled
    return settled[1]


def test_pjm_gates_and_solves_that_finish_before_them():
    gate = PJM.day_ahead_gate(date(2026, 6, 3))
    assert (gate.opens, gate.closes) == (NOON - 70 * 60, NOON - HOUR)
    gate = PJM.firm_gate(NOON)
    assert (gate.opens, gate.closes, gate.end) == (NOON - 45 * 60, NOON - 35 * 60, NOON + 1800)


def test_pjm_settles_each_five_minutes_and_forfeits_a_bad_one():
    edges = NOON + 1800 + 300.0 * np.arange(7)
    capability = Series(edges[:-1], edges[1:], np.array([10.0, 20, 30, 40, 50, 60]))
    prices = flat_prices(energy_rt=0, performance=1).updated(Prices({"capability": capability}))
    block = settle(PJM, prices, lambda second: -0.2 if 600 <= second < 900 else 1)
    # In the third period the error is 0.6 of the award, against a denominator of 0.75.
    assert [period.score for period in block.periods] == pytest.approx([1, 1, 0.2, 1, 1, 1])
    ratio = 60 / block.usual_mileage_per_hour
    assert block.regulation_money == pytest.approx(0.6 * (180 + 5 * ratio) / 12)


def test_the_legacy_ratio_divides_by_rega_s_mileage():
    block = settle(
        LEGACY, flat_prices(energy_rt=0, capability=20, performance=2, mileage=6), lambda _: 1
    )
    assert block.regulation_money == pytest.approx(0.6 * (20 + 2 * 60 / 6))


def test_each_direction_is_paid_its_own_capacity():
    prices = flat_prices(energy_rt=100, capability=40, performance=0)
    block = settle(UP_DOWN, prices, lambda _: 1, up_kw=200, down_kw=800)
    assert block.score == 1
    assert block.regulation_money == pytest.approx((0.2 * 20 + 0.8 * 20) / 2)
    assert block.energy_money == pytest.approx((400 - 100) / 2 * 0.5 * 0.1)


SPLIT = {"capability_up": 30, "capability_down": 8, "performance_up": 2, "performance_down": 1}


@pytest.mark.parametrize(
    ("given", "up_usd", "down_usd", "basis"),
    [
        (SPLIT, 30 + 2 * 6, 8 + 1 * 6, "published"),
        ({"capability": 40, "performance": 0, "capability_up": 30}, 30, 20, "published"),
        ({"performance": 0, "capability_up": 30}, 30, 15, "built-in"),
    ],
)
def test_each_direction_is_paid_its_own_price(given, up_usd, down_usd, basis):
    """Half an hour of 0.2 MW up and 0.8 MW down, at a mileage of 60 against RegA's 10."""
    market = UP_DOWN.paying("ratio-to-rega")
    prices = flat_prices(energy_rt=0, mileage=10, **given)
    block = settle(market, prices, lambda _: 1, up_kw=200, down_kw=800)
    assert block.regulation_money == pytest.approx((0.2 * up_usd + 0.8 * down_usd) / 2)
    assert block.basis == basis

    stored = msgspec.to_builtins(block)  # as the first release wrote it
    del stored["basis"]
    for period in stored["periods"]:
        del period["up_down_kwh"]
    again = priced(msgspec.convert(stored, Settled), prices, market)
    assert again.regulation_money == pytest.approx(block.regulation_money)


def rising(second):
    return second // 60 % 2


@pytest.mark.parametrize(
    ("down_share", "down_score", "down_usd"), [(0.7, 0.8, 0.8 * 0.8 * 8), (-0.2, 0.2, 0)]
)
def test_each_product_is_paid_and_forfeited_by_its_own_score(down_share, down_score, down_usd):
    """Half of each assignment is asked for, so a score is 1 - 0.5 (1 - share) / 0.75."""
    prices = flat_prices(energy_rt=0, capability_up=30, capability_down=8, performance=0)
    block = settle(APART, prices, lambda s: 1 if rising(s) else down_share, 200, 800)
    scores = {"regulation-up": 1, "regulation-down": down_score}
    assert block.product_scores == pytest.approx(scores)
    assert block.periods[2].side_scores == pytest.approx((1, down_score))
    assert [block.score, block.periods[2].score] == pytest.approx([0.2 + 0.8 * down_score] * 2)
    assert block.regulation_money == pytest.approx((0.2 * 30 + down_usd) / 2)
    assert msgspec.json.decode(msgspec.json.encode(block), type=Settled) == block
    down = product_figures(APART.products[1], [block], days=1)
    assert down == pytest.approx({"offered_mwh_per_day": 0.4, "score": down_score})

    stored = msgspec.to_builtins(block)  # from when the two shared a score
    del stored["product_scores"]
    for period in stored["periods"]:
        del period["side_scores"]
    again = priced(msgspec.convert(stored, Settled), prices, APART)
    assert again.regulation_money == pytest.approx(block.score * (0.2 * 30 + 0.8 * 8) / 2)


def test_a_product_that_is_sold_alone_is_scored_on_every_sample():
    """It misses by 100 kW half of the time, against (200 + 800) / 2."""
    block = settle(APART, BUILT_IN, lambda _: 0.75, up_kw=0, down_kw=800)
    assert block.product_scores == pytest.approx({"regulation-down": 0.9})
    assert block.score == pytest.approx(0.9)


def test_lost_time_and_a_lead_in_count_only_for_the_product_that_they_fall_on():
    """Down is lost for 5 of its 30 minutes. Up comes after that, and is wrong at first."""
    agg = connect(aggregator(market=APART), NOON, [2000], **BIG)
    agg.award([Interval(NOON, NOON + HOUR, 0, 0, 400)])
    agg.award([Interval(NOON + 900, NOON + HOUR, 0, 400, 400)])
    for second in range(0, 1800, 2):
        if 600 < second < 900:
            continue
        if second == 900:
            agg.lose(NOON + 600, NOON + 900)
        tick = agg.tick(NOON + second, 0.5 if rising(second) else -0.5)
        kw = 0 if second < 1400 and tick.target_kw < 0 else tick.target_kw
        report(agg, NOON + second, np.array([kw]), np.array([2000.0]))
    (block,) = agg.finish(NOON + 1800)
    assert block.product_scores == pytest.approx({"regulation-up": 1, "regulation-down": 5 / 6})


def test_a_symmetric_offer_earns_both_prices():
    prices = flat_prices(energy_rt=0, capability_up=30, capability_down=8, performance=0)
    assert settle(PJM, prices, lambda _: 1).regulation_money == pytest.approx(0.6 * 38 / 2)


def test_an_award_that_turns_within_a_block_meets_each_period_s_prices():
    """0.6 MW up for ten minutes at 30, then 0.3 MW down for twenty at 12."""
    edges = NOON + np.array([0, 600, 1800])
    values = {"capability_up": [30.0, 99], "capability_down": [99.0, 12]}
    split = {name: Series(edges[:-1], edges[1:], np.array(usd)) for name, usd in values.items()}
    prices = flat_prices(energy_rt=0, performance=0).updated(Prices(split))
    agg = connect(aggregator(market=UP_DOWN, prices=prices), NOON, [2000], **BIG)
    agg.award([Interval(NOON, NOON + 600, 0, 600, 0), Interval(NOON + 600, NOON + 1800, 0, 0, 300)])
    for second in range(0, 1800, 10):
        tick = agg.tick(NOON + second, 0.0)
        report(agg, NOON + second, np.array([tick.target_kw]), np.array([2000.0]))
    (block,) = agg.finish(NOON + 1800)
    assert block.regulation_money == pytest.approx(0.6 * 30 / 6 + 0.3 * 12 / 3)


@pytest.mark.parametrize("strategy", ["chance", "empirical"])
def test_the_offer_leans_to_the_direction_that_pays(strategy):
    def firm_offer(up_usd, down_usd):
        now = NOON + 15 * 60
        split = {"capability_up": up_usd, "capability_down": down_usd}
        prices = flat_prices(energy_rt=30, performance=0, **split)
        agg = aggregator(now, market=UP_DOWN, prices=prices, strategy=strategy, kind="regd")
        offer = bid(connect(agg, now, [2000], **BIG), now)[-1]
        (firm,), predicted = offer.intervals, offer.prediction
        full_usd = (firm.up_kw * up_usd + firm.down_kw * down_usd) / 2000
        assert predicted.regulation_money == pytest.approx(full_usd * predicted.score)
        return firm

    dear_up, dear_down = firm_offer(60, -5), firm_offer(-5, 60)
    assert dear_up.up_kw > dear_up.down_kw + 500
    assert dear_down.down_kw > dear_down.up_kw + 500


@pytest.mark.parametrize("strategy", ["chance", "empirical"])
def test_offers_come_in_whole_steps_or_not_at_all(strategy):
    now = NOON + 15 * 60
    for devices, least_kw in ((9, 0), (75, 300)):
        agg = connect(aggregator(now, market=PJM, strategy=strategy), now, [20] * devices)
        offered = [i for offer in bid(agg, now) for i in offer.intervals]
        assert {i.end - i.start for i in offered} == {1800}
        assert {i.up_kw % 100 for i in offered} == {0}
        assert least_kw <= offered[-1].up_kw <= 10 * devices


@pytest.mark.parametrize("strategy", ["chance", "empirical"])
def test_chargers_that_cannot_discharge_sell_more_down_than_up(strategy):
    now = NOON + 9 * HOUR + 15 * 60
    agg = aggregator(now, market=UP_DOWN, strategy=strategy, kind="regd")
    connect(agg, now, [10] * 300, max_discharge_kw=0, departure=now + 12 * HOUR)
    (firm,) = bid(agg, now)[-1].intervals
    assert firm.down_kw > firm.up_kw + 200


def test_a_low_rolling_score_stops_the_offers_until_requalified():
    block = settle(PJM, BUILT_IN, lambda _: 0)  # doing nothing scores a third
    now = NOON + 5 * HOUR + 15 * 60

    def offered_kw(blocks, **bidding):
        agg = connect(aggregator(now, market=PJM, **bidding), now, [2000], **BIG)
        for number in range(blocks):
            agg.ledger.record(msgspec.structs.replace(block, start=NOON - 1800 * (blocks - number)))
        return agg.disqualified(), bid(agg, now)[-1].intervals[0].up_kw

    assert offered_kw(150)[0] is False  # (150 / 3 + 50 * 0.75) / 200 = 0.44
    assert offered_kw(180) == (True, 0)
    assert offered_kw(180, requalified_at=datetime.fromtimestamp(NOON, UTC))[1] > 0


@pytest.mark.parametrize("devices", [9, 11])
def test_capacity_that_is_too_small_to_sell_leaves_no_trace_in_the_baseline(devices):
    """RegA mostly charges, so selling it takes a discharging baseline. Selling nothing must not."""
    now, prices = NOON + 15 * 60, flat_prices(energy_rt=30, capability=50)
    agg = aggregator(now, market=PJM, prices=prices, epsilon=0.01)
    (firm,) = bid(connect(agg, now, [2.2] * devices, capacity_kwh=4), now)[-1].intervals
    assert firm.up_kw == 0
    assert abs(firm.baseline_kw) < 5
