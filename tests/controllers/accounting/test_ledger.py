import msgspec
import numpy as np
import pytest

from regfleet.models.market.offer import Interval, Offer
from regfleet.models.market.settlement import Settled, priced, summarise
from tests.support.core import HOUR, NOON, PAPER, aggregator, connect, flat_prices, report

PRICES = flat_prices(energy_da=40, energy_rt=100, capability=20, performance=2)


def follow(agg, signal, delivered=1.0, start=NOON):
    """A 1 MW device that delivers a share of each request, around a baseline of 100 kW."""
    ticks = []
    for number, value in enumerate(signal):
        now = start + 2 * number
        ticks.append(agg.tick(now, value))
        kw = 100 + delivered * (ticks[-1].target_kw - 100)
        report(agg, now, np.array([kw]), np.array([2000.0]))
    return ticks


def awarded(prices=PRICES):
    agg = aggregator(market=PAPER, prices=prices)
    connect(agg, NOON, [2000], max_charge_kw=1000, max_discharge_kw=1000, capacity_kwh=4000)
    gate = PAPER.day_ahead_gate(PAPER.day_of(NOON))
    agg.accept(Offer(gate, (Interval(NOON, NOON + HOUR, 60),)))
    agg.award([Interval(NOON, NOON + HOUR, 100, 500, 500)])
    return agg


SQUARE = [1.0] * 900 + [-0.5] * 900


def test_an_hour_worked_by_hand():
    (block,) = follow(awarded(), [*SQUARE, 0.0], delivered=0.8)[-1].settled
    # It draws -300 kW for half an hour and 300 kW for the other, so 0 kWh against 60 bought.
    assert block.score == pytest.approx(0.8)
    assert block.signal.mileage == 1.5
    assert block.regulation_money == pytest.approx(0.5 * 0.8 * (20 + 2 * 1.5))
    assert block.energy_money == pytest.approx(0.06 * 40 - 0.06 * 100)
    assert block.wear_money == pytest.approx(150 / 0.92 * 0.02)
    assert not block.estimated
    assert summarise([block])["offered_mwh_per_day"] == pytest.approx(12)
    assert msgspec.json.decode(msgspec.json.encode(block), type=Settled) == block


@pytest.mark.parametrize(("gap_s", "miles"), [(0, 0.75), (600, 0)])
def test_a_step_at_the_turn_of_a_block_is_mileage_unless_time_is_missing(gap_s, miles):
    agg = awarded()
    follow(agg, [1.0] * 1800)
    ticks = follow(agg, [0.25] * (1801 - gap_s // 2), start=NOON + HOUR + gap_s)
    (period,) = ticks[-1].settled[-1].periods
    assert period.mileage_per_hour == pytest.approx(miles)


def test_the_score_comes_from_telemetry_and_stops_at_zero():
    for delivered, score in [(1, 1), (0, 0), (-1, 0)]:
        agg = awarded()
        follow(agg, SQUARE[:50], delivered)
        assert agg.score() == pytest.approx(score)


def test_no_signal_earns_no_score_and_no_pay():
    (block,) = follow(awarded(), [None] * 1801)[-1].settled
    assert (block.score, block.regulation_money, block.awarded_ticks) == (None, 0, 0)


def test_missing_prices_are_estimated_and_can_be_corrected():
    early = flat_prices(until=NOON, energy_da=10, energy_rt=10, capability=10, performance=0)
    (block,) = follow(awarded(early), [*SQUARE, 0.0])[-1].settled
    assert block.estimated
    assert block.regulation_money == pytest.approx(5)
    final = priced(block, PRICES, PAPER)
    assert not final.estimated
    assert final.regulation_money == pytest.approx(11.5)


def test_stored_samples_restore_the_running_score():
    before, after = awarded(), awarded()
    for tick in follow(before, SQUARE[:101], delivered=0.5)[1:]:
        after.ledger.add(tick.sample)
    follow(after, SQUARE[:101], start=NOON + 300)
    assert after.score() == pytest.approx(0.75)
