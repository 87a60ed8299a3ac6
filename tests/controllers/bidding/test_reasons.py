"""Each reason is given for a fleet that is built to have that cause, by the real solver."""

from dataclasses import replace

import numpy as np
import pytest

from regfleet.controllers.bidding.fallback import fallback
from regfleet.controllers.bidding.forecast import Forecast, Outcome, Plan
from regfleet.controllers.bidding.offer import offer_from
from regfleet.controllers.bidding.solve import solve
from regfleet.controllers.interventions import Interventions, Pause, Rebid
from regfleet.models.fleet.tariffs import Tariffs
from regfleet.models.market.offer import Gate, Interval, Offer
from tests.support.core import (
    HOUR,
    MARKET,
    NOON,
    PAPER,
    aggregator,
    connect,
    flat_prices,
    market_with,
)
from tests.support.tariffs import tariff

NOW = NOON + 20 * 60  # the gate for 13:00 has closed
SPAN = Gate("day-ahead", NOON, NOON + 12 * HOUR, NOW, NOW + 600, provisional=True)
FIRM = MARKET.firm_gate(NOON + 2 * HOUR)


def batteries(energy_kwh=20, agg=None, **columns):
    return connect(agg or aggregator(), NOW, [energy_kwh] * 10, **columns)


def prices(capability):
    return flat_prices(energy_rt=30, capability=capability, performance=0)


def bound_to(agg, kw):
    hours = np.arange(SPAN.start, SPAN.end, HOUR).tolist()
    agg.accept(Offer(SPAN, tuple(Interval(ts, ts + HOUR, 0, kw, kw) for ts in hours)))
    return agg


def offered(agg, gate=SPAN):
    offer = solve(agg.request(gate, NOW))
    assert len(offer.reasons) == len(offer.intervals)
    return {
        round((i.start - NOON) / HOUR): (i.up_kw, why)
        for i, why in zip(offer.intervals, offer.reasons, strict=True)
    }


def test_a_full_sized_block_needs_no_reason_and_a_closed_gate_is_named():
    blocks = offered(batteries(agg=aggregator(market=PAPER)))
    assert blocks[1] == (0, "gate_closed")
    assert blocks[4] == (100, "")


def test_vehicles_that_wait_for_a_cheaper_hour_are_not_absent():
    dear_at_first = tariff('price = 0.1\n[[periods]]\nhours = "12:00-16:00"\nprice = 0.5')
    agg = aggregator(market=PAPER, tariffs=Tariffs(dear_at_first))
    batteries(agg=agg, max_discharge_kw=0, departure=NOON + 10 * HOUR, target_kwh=35)
    agg.tick(NOW, None)
    blocks = offered(agg)
    assert (blocks[2], blocks[11]) == ((0, "waiting"), (0, "no_devices"))


def test_a_fleet_that_leaves_is_first_few_and_then_none():
    leaves = [NOON + 4 * HOUR] * 8 + [NOON + 6 * HOUR] * 2
    blocks = offered(batteries(30, departure=leaves, target_kwh=20))
    assert blocks[3][0] > 50 > blocks[4][0] > 0
    assert (blocks[4][1], blocks[7]) == ("few_devices", (0, "no_devices"))


def test_an_operator_and_the_strategy_are_named_only_where_they_bind():
    agg = batteries(agg=aggregator(market=PAPER))
    agg.interventions = Interventions(Pause(NOW, NOON + 3 * HOUR), {SPAN.name: Rebid(SPAN, 15)})
    blocks = offered(agg)
    assert (blocks[2], blocks[3]) == ((0, "paused"), (15, "capped"))
    agg.interventions = Interventions(None, {SPAN.name: Rebid(SPAN, 500)})
    assert offered(agg)[3] == (100, "")
    assert offered(batteries(agg=aggregator(strategy="no-regulation")))[3] == (0, "strategy")


def test_the_day_ahead_offer_is_named_only_where_it_binds():
    assert offered(bound_to(batteries(), 12), FIRM) == {2: (12, "day_ahead")}
    unpaid = batteries(agg=aggregator(prices=prices(0)))
    assert offered(bound_to(unpaid, 12), FIRM) == {2: (0, "no_pay")}


@pytest.mark.parametrize(("wear", "reason"), [(0.5, "wear"), (0.001, "")])
def test_wear_is_named_where_less_of_it_would_have_sold(wear, reason):
    agg = batteries(agg=aggregator(prices=prices(10), wear=wear))
    kw, why = offered(bound_to(agg, 200), FIRM)[2]
    assert (why, kw < 50) == (reason, bool(reason))


@pytest.mark.parametrize(
    "columns",
    [
        {"energy_kwh": 0.5, "capacity_kwh": 1},
        {"energy_kwh": 5, "capacity_kwh": 200, "target_kwh": 200, "departure": NOON + 8 * HOUR},
        {"energy_kwh": 40, "max_discharge_kw": 0, "target_kwh": 40, "departure": NOON + 8 * HOUR},
    ],
    ids=["tiny", "must charge", "full"],
)
def test_a_fleet_with_no_room(columns):
    assert offered(bound_to(batteries(**columns), 100), FIRM)[2][1] == "no_room"


def test_a_fleet_under_the_markets_minimum():
    agg = batteries(agg=aggregator(market=market_with(minimum_kw=500)))
    assert offered(agg)[4] == (0, "below_minimum")


def test_a_fallback_says_so_for_every_block():
    offer = fallback(batteries().request(SPAN, NOW), "no time")
    assert offer.reasons == ("fallback",) * len(offer.intervals)


def test_no_cause_is_made_up_for_a_plan_that_simply_sells_little():
    request = bound_to(batteries(), 100).request(FIRM, NOW)

    def reason(request, baseline_kw=0.0, kw=5.0, *, refused=False):
        forecast = Forecast(request)
        if refused:  # as the empirical strategy does when it predicts a bad score
            forecast.most_up_kw[0] = forecast.most_down_kw[0] = 0
        plan = Plan(*(np.full(len(forecast.hours), value) for value in (baseline_kw, kw, kw)))
        return offer_from(forecast, [Outcome(plan)]).reasons[0]

    assert reason(request) == "no_gain"
    assert reason(replace(request, score_credit_kwh=-10)) == "no_gain_score_low"
    leaving = batteries(30, departure=NOON + 3.1 * HOUR, target_kwh=20)
    assert reason(bound_to(leaving, 100).request(FIRM, NOW)) == "departures"
    assert reason(request, refused=True) == "score_floor"
    assert (reason(request, 95.0), reason(request, -95.0)) == ("baseline_high", "baseline_low")
    assert reason(replace(request, market=market_with(minimum_kw=10))) == "below_minimum"
