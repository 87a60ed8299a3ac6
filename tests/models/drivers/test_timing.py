"""Schedules on a tariff, against cases whose answer is plain, and against brute force."""

from itertools import product

import numpy as np
import pytest

from regfleet.models.fleet.drivers import timing
from regfleet.models.fleet.drivers.timing import CLOSES, IDLE, KWH, OPENS, SLACK, Outlook
from tests.models.drivers.test_model import EVENING, HOUR, finished, opened, taught

STEPS = np.arange(192)
DEAR_EVENINGS = np.where(STEPS % 48 < 12, 0.4, 0.1)  # until midnight, from six


def priced(model, per_kwh=DEAR_EVENINGS, pay=0.0, surplus_kw=()):
    prices = np.array([[per_kwh, 0 * per_kwh]])
    surplus_kw = np.array(surplus_kw, dtype=float).reshape(-1, 24)
    model.outlook = Outlook(EVENING, prices, 0 * per_kwh, pay + 0 * per_kwh, surplus_kw, 0.0)
    return model


def legs(model, **columns):
    found = model.estimate(opened(tariff=0, **columns), EVENING).legs[0]
    return found[np.isfinite(found[:, OPENS])]


def known(hours, kwh):
    return {"firm": True, "stated_departure": EVENING + hours * HOUR, "wanted_kwh": kwh}


def test_a_known_stay_waits_for_the_cheap_hours_with_nothing_learned():
    (leg,) = legs(priced(taught()), **known(13, 21))
    assert leg[[OPENS, IDLE, SLACK]].tolist() == [6, 6, 6]


def test_it_takes_in_dear_hours_only_what_the_cheap_ones_cannot_hold():
    first, second = legs(priced(taught()), **known(8, 21))
    assert (first[OPENS], first[CLOSES], first[KWH]) == (0, 6, pytest.approx(21 - 2 * 7))
    assert second[IDLE] == 6


def test_a_known_stay_counts_on_the_part_of_a_step_before_it_leaves():
    first, _ = legs(priced(taught()), **known(7.75, 21))
    assert first[KWH] == pytest.approx(21 - 1.75 * 7)


def test_regulation_is_sold_within_the_cheap_hours():
    (leg,) = legs(priced(taught(), pay=0.05), **known(13, 14))
    assert leg[IDLE] == 6
    assert leg[SLACK] == pytest.approx(11, abs=0.5)  # two hours flat out before it leaves


def test_a_driver_who_always_stays_the_night_waits():
    assert legs(priced(taught(finished(2000, 13, 14))))[0][IDLE] >= 6


def test_where_some_leave_early_wanting_little_it_takes_that_first():
    model = priced(taught(finished(1000, 13, 14), finished(1000, 3, 3.5, driver=np.arange(1000))))
    first, second = legs(model)
    assert first[SLACK] < 3
    assert 3.5 <= first[KWH] < 7
    assert second[OPENS] == 6


def test_where_many_leave_early_wanting_all_it_charges_at_once():
    model = priced(taught(finished(1000, 13, 14), finished(1000, 2, 14, driver=np.arange(1000))))
    first = legs(model)[0]
    assert (first[SLACK], first[KWH] >= 14) == (0, True)


def test_stays_in_which_the_driver_asked_for_a_charge_say_nothing_of_the_others():
    early = finished(1000, 2, 14, driver=np.arange(1000), hurried=True)
    assert legs(priced(taught(finished(1000, 13, 14), early)))[0][IDLE] >= 6


@pytest.mark.parametrize("model", [taught(), taught(finished(2000, 13, 14), risk=0)])
def test_with_no_history_or_no_risk_an_unknown_stay_charges_at_once(model):
    assert priced(model).estimate(opened(tariff=0), EVENING).slack_h[0] < 0


def test_a_forecast_surplus_is_waited_for_as_a_cheap_price_is():
    hour = (np.arange(24) - EVENING // HOUR) % 24  # since the plug-in
    model = priced(taught(), np.full(192, 0.3), surplus_kw=7.0 * (hour >= 16))
    assert legs(model, site=0, **known(20, 14))[0][IDLE] == 16
    assert legs(model, **known(20, 14))[0][IDLE] == 0


@pytest.mark.parametrize("seed", range(10))
def test_no_other_schedule_is_worth_more(seed):
    """Six half-hours, a few stays that may be this one, and every way to charge in them."""
    rng, value = np.random.default_rng(seed), 1.5
    price, pay = rng.uniform(0.1, 0.9, 6), rng.uniform(0, 0.2, 6)
    weights, stay_steps, need_units = rng.random(5), rng.integers(1, 7, 5), rng.integers(1, 9, 5)

    def worth(choices):
        total = 0.0
        for weight, leaves, need in zip(weights, stay_steps, need_units, strict=True):
            got = 0
            for t, units in enumerate(choices[:leaves]):
                taken, awake = min(units, need - got), units == 0 < got < need
                total += weight * taken * (value - price[t] + pay[t] * (units == 1))
                total -= weight * awake * timing._AWAKE_SHARE / 0.5 * price[t]
                got += taken
        return total / weights.sum()

    steps, wanted, best = timing.workspace()
    steps[timing._PRICE, 1:7] = steps[timing._PACED_PRICE, 1:7] = price
    steps[timing._PAY, 1:7] = pay
    ends = np.column_stack([weights.cumsum(), (1 + stay_steps) / 2, need_units])
    units = timing._chances(ends, 0.0, 1.0, 0.5, wanted)
    timing._look_back(wanted, units, steps, (0.0, 0.0, value), False, best)
    assert best[1, 0] == pytest.approx(max(map(worth, product(range(3), repeat=6))))
