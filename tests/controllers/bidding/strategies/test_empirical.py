from dataclasses import replace

import pytest

from regfleet.controllers.bidding.solve import solve
from regfleet.models.market.offer import Interval
from tests.support.core import HOUR, NOON, aggregator, bid, connect, flat_prices

NOW = NOON + 2 * HOUR
SMALL = {"capacity_kwh": 15}


def firm(energy_kwh=8, columns=SMALL, award=None, **options):
    agg = connect(
        aggregator(NOW, strategy="empirical", **options), NOW, [energy_kwh] * 10, **columns
    )
    agg.award([award] if award else [])
    return bid(agg, NOW)[-1]


def test_an_hour_that_does_not_pay_for_its_wear_is_declined():
    def offered_kw(capability):
        prices = flat_prices(energy_rt=30, capability=capability, performance=0)
        return firm(prices=prices, wear=0.2, kind="regd").intervals[0].up_kw

    assert offered_kw(20) < 5
    assert offered_kw(200) == pytest.approx(100)


def test_the_baseline_undoes_drift():
    drained, filled = (
        firm(kind="regd", award=Interval(NOW, NOW + HOUR, kw)).intervals[0] for kw in (-55, 70)
    )
    assert drained.baseline_kw > 5
    assert filled.baseline_kw < 0


@pytest.mark.parametrize("epsilon", [0.02, 0.2])
@pytest.mark.parametrize("floor", [0.9, 0.99])
def test_the_offer_is_predicted_to_keep_the_floor_and_epsilon(epsilon, floor):
    offer = firm(epsilon=epsilon, score_floor=floor)
    assert offer.intervals[0].up_kw > 10
    assert offer.prediction.score > floor - 0.01
    assert offer.prediction.violation_ratio < 2 * epsilon


def test_a_lagging_score_makes_the_next_offer_more_careful():
    agg = connect(aggregator(NOW, strategy="empirical"), NOW, [4] * 10, capacity_kwh=8)
    agg.accept(solve(agg.request(agg.due(NOW)[0], NOW)))
    request = replace(agg.request(agg.due(NOW)[0], NOW), score_basis_kwh=1000, score_basis_hours=20)
    behind, ahead = (
        solve(replace(request, score_credit_kwh=kwh)).intervals[0].up_kw for kwh in (-20, 30)
    )
    assert behind < 0.97 * ahead
