from dataclasses import replace

import numpy as np
import pytest

from regfleet.controllers.bidding.record import Record
from regfleet.controllers.bidding.solve import solve
from regfleet.errors import InputError
from regfleet.models.market.offer import AS_PLANNED, Interval
from regfleet.models.market.prices import Prices
from tests.support.core import HOUR, connect, report
from tests.support.nordic import DAY, DOWN, START, SWEDEN, UP, Battery, N, core, prices

FIRST, SECOND = SWEDEN.daily_gates(DAY)


def offer_at(agg, gate):
    report(agg, gate.opens, 0, 1000)
    agg.accept(offer := solve(agg.request(gate, gate.opens)))
    assert offer.fallback is None
    return offer


def both(known=None, **bidding):
    agg = Battery(
        core(FIRST.opens, known, **{"require_award": False} | bidding), now=FIRST.opens
    ).agg
    return agg, offer_at(agg, FIRST), offer_at(agg, SECOND)


def won_kw(agg, hour):
    return [position.awarded_kw or 0 for position in agg.book.positions(START + hour * HOUR)]


def changed(known, name, hours, value):
    """Some hours of the day itself."""
    series = known.series[name]
    within = np.isin(series.start, START + np.array(hours) * HOUR)
    return Prices(
        known.series | {name: replace(series, value=np.where(within, value, series.value))}
    )


def test_a_spike_is_caught_by_the_first_auction_and_the_second_sells_the_rest():
    agg, first, _ = both(changed(prices(), "fcr_d_down", [5], 300))
    assert won_kw(agg, 4) == [700, 0, 0]  # 1,000 / 1.34, in whole steps
    n, _, down = won_kw(agg, 5)
    assert down >= 800
    assert n <= 200
    assert all(step.price > 25 for ladder in first.ladders for step in ladder.bids(DOWN.name))


def test_no_bid_knows_the_prices_of_its_own_day_but_the_second_knows_its_energy():
    _, first, second = both()
    _, *peeking = both(changed(prices(), "fcr_n", range(24), 30))
    assert peeking == [first, second]
    _, early, late = both(changed(prices(), "energy_da", [18], 900))
    assert early == first
    assert late.intervals[18].baseline_kw < -500


@pytest.mark.parametrize("seed", range(3))
def test_whatever_wins_the_battery_keeps_the_power_that_the_rules_reserve(seed):
    rng = np.random.default_rng(seed)
    names = "energy_da", "fcr_n", "fcr_d_up", "fcr_d_down"
    known = prices(**{name: rng.lognormal(3, 1, 37) for name in names})
    agg, _, second = both(known, require_award=True)  # so that no answer comes
    for interval in second.intervals:
        n, up, down = (sum(s.kw for s in p.bids) for p in agg.book.positions(interval.start))
        assert 1.34 * n + up + 0.2 * down <= 1000 + interval.baseline_kw + 0.1
        assert 1.34 * n + down + 0.2 * up <= 1000 - interval.baseline_kw + 0.1
        assert n % 100 == up % 100 == down % 100 == 0 < n + up + down


def test_dear_energy_is_worth_more_than_the_reserve_that_it_displaces():
    agg, *_ = both(prices(energy_da=[10] * 4 + [60] * 14 + [400] + [60] * 5))
    assert won_kw(agg, 18)[0] < 300
    assert won_kw(agg, 12)[0] >= 600


def test_a_constant_bid_takes_any_price_and_chosen_products_alone_are_bid():
    agg, *_ = both(changed(prices(), "fcr_n", [3], 0), strategy="constant")
    assert {tuple(won_kw(agg, hour)) for hour in range(24)} == {(700, 0, 0)}
    _, *offers = both(products=(UP.name,))
    assert {name for o in offers for la in o.ladders for r in la.rungs for name in r.steps} == {
        UP.name
    }


@pytest.mark.parametrize(
    ("bidding", "message"),
    [({"strategy": "chance"}, "not chance"), ({"products": ("x",)}, "fcr-n")],
)
def test_settings_that_the_market_has_no_use_for_are_refused(bidding, message):
    with pytest.raises(InputError, match=message):
        core(**bidding)


def test_the_awards_of_two_auctions_add_and_one_that_names_none_replaces_them():
    agg = core()
    for kw, gate, total_kw in (
        (100, FIRST.stage, 100), (200, SECOND.stage, 300), (200, SECOND.stage, 300),
        (50, None, 50), (70, SECOND.stage, 70),
    ):  # fmt: skip
        agg.award([Interval.of(START, START + HOUR, AS_PLANNED, [N.part(kw, gate=gate)])])
        assert won_kw(agg, 0) == [total_kw, 0, 0]


def test_vehicles_promise_nothing_until_they_have_been_watched():
    agg = core(SECOND.opens)
    cars = {"max_discharge_kw": 0, "departure": START + 7 * HOUR, "target_kwh": 40}
    connect(agg, SECOND.opens, [5] * 300, **cars)
    request, days = agg.request(SECOND, SECOND.opens), START - 7 * 24 * HOUR * np.arange(4, 0, -1)
    assert not any(ladder.rungs for ladder in solve(request).ladders)
    seen = Record(days, np.full(4, 650.0), np.full(4, 400.0), ())
    first, *others = solve(replace(request, record=seen)).intervals
    assert (first.up_kw, first.down_kw) == (300, 300)
    assert not any(i.down_kw for i in others)


@pytest.mark.parametrize("probability", [0.8, 0.9])
def test_what_is_promised_from_a_few_days_is_there_as_often_as_stated(probability):
    rng, hours = np.random.default_rng(0), HOUR * np.arange(24)
    starts = (START - 7 * 24 * HOUR * np.arange(5, 0, -1)[:, None] + hours).ravel()
    kept = []
    for _ in range(60):
        past_kw, next_kw = np.split(rng.lognormal(6, 0.4, 6 * 24), [5 * 24])
        record = Record(starts, past_kw, past_kw, ())
        kept += list(next_kw >= record.foreseen_kw(START + hours, SWEDEN.zone, probability)[0])
    assert np.mean(kept) == pytest.approx(probability, abs=0.025)
    failing = replace(record, available=(False,) * 20)
    promised = (
        r.foreseen_kw(START + hours, SWEDEN.zone, probability)[0] for r in (failing, record)
    )
    assert np.less(*promised).all()


def test_a_weekend_is_not_promised_what_weekdays_have_shown():
    evenings = START + 20 * HOUR + 24 * HOUR * np.arange(-7, 7)  # from a Tuesday
    range_kw = np.array([600, 600, 600, 600, 200, 200, 600.0])
    for days, saturday_kw in ((7, 200), (4, 0)):
        record = Record(evenings[:days], range_kw[:days], range_kw[:days], ())
        sure_kw = record.foreseen_kw(evenings[[7, 11]], SWEDEN.zone, 0.9)[0]
        assert sure_kw == pytest.approx([600, saturday_kw])
