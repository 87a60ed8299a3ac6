"""The chance constraint on the driver, against logs whose right answer is known."""

from dataclasses import replace

import numpy as np
import pytest

from regfleet.models.fleet.drivers import model as module
from regfleet.models.fleet.drivers.model import DriverModel
from regfleet.models.fleet.drivers.risk import allowed_chance
from regfleet.models.fleet.drivers.stays import FinishedStays, OpenStays
from tests.support.core import HOUR, MARKET, NOON

NAN = np.nan
DAY = 24 * HOUR
EVENING = NOON + 6 * HOUR


def opened(count=1, **columns):
    usual = {
        "driver": NAN,
        "arrival": EVENING,
        "rate_kw": 7.0,
        "stated_departure": NAN,
        "stated_kwh": NAN,
        "firm": False,
        "delivered_kwh": 0.0,
        "wanted_kwh": NAN,
    }
    return OpenStays.blank(count, **usual | columns)


def finished(count, stay_h, need_kwh, lack_kwh=0.0, stated_h=NAN, controlled=False, **columns):
    """Stays that began at six on the last seven evenings."""
    arrival = EVENING - DAY * (1 + np.arange(count) % 7) + np.arange(count) / 10
    stays = opened(count, arrival=arrival, stated_departure=arrival + stated_h * HOUR, **columns)
    amounts = (np.full(count, kwh, dtype=float) for kwh in (need_kwh, lack_kwh))
    return FinishedStays.of(stays, arrival + stay_h * HOUR, *amounts, controlled=controlled)


def taught(*logs, risk=0.01):
    model = DriverModel(MARKET.zone, risk, 10.0)
    for log in logs:
        model.add(log)
    model.learn(EVENING)
    return model


def slack_h(model, now=EVENING, **columns):
    return model.estimate(opened(**columns), now).slack_h[0]


@pytest.mark.parametrize(("count", "risk"), [(0, 0.01), (10, 0.01), (3000, 0)])
def test_with_little_history_or_no_risk_a_vehicle_charges_at_once(count, risk):
    assert slack_h(taught(finished(count, 12, 14), risk=risk)) < 0


def test_the_slack_is_the_stay_less_the_charging_and_follows_the_stay():
    model = taught(finished(3000, 12, 14))
    assert slack_h(model) == pytest.approx(10)
    assert slack_h(model, EVENING + 3 * HOUR, delivered_kwh=7.0) == pytest.approx(8)
    assert slack_h(model, wanted_kwh=35.0) == pytest.approx(7)
    # It has outstayed every analog, or wants more than any did, so nothing is known of it.
    assert slack_h(model, EVENING + 13 * HOUR) < 0
    assert slack_h(model, EVENING + 3 * HOUR, delivered_kwh=15.0) < 0


def test_a_vehicle_that_outstays_the_early_leavers_may_then_wait():
    model = taught(finished(3000, np.where(np.arange(3000) % 3, 12, 1), 14))
    assert slack_h(model) < 0
    assert slack_h(model, EVENING + 1.1 * HOUR, delivered_kwh=7.0) == pytest.approx(9.9)


@pytest.mark.parametrize("risk", [0.005, 0.02])
def test_new_stays_outrun_the_slack_no_more_often_than_is_allowed(risk):
    rng = np.random.default_rng(0)

    def drawn(count):
        return rng.uniform(2, 14, count), rng.uniform(3, 14, count)

    model = taught(finished(3000, *drawn(3000)), risk=risk)
    stay_h, need_kwh = drawn(100_000)
    short = (stay_h - need_kwh / 7 < slack_h(model)).mean()
    assert model.chance / 6 < short < model.chance


def test_a_driver_s_own_stays_outweigh_the_fleet_s():
    fleet = finished(3000, 12, 14, driver=np.arange(3000.0) % 400)
    model = taught(fleet, finished(5, 2.5, 14, driver=1e6))
    assert slack_h(model, driver=1e6) == pytest.approx(0.5)
    assert slack_h(model, driver=7.0) == pytest.approx(10)


def test_statements_count_as_far_as_they_have_come_true():
    stay_h, other_h = np.random.default_rng(0).uniform(4, 14, (2, 3000))
    truthful, idle = (taught(finished(3000, stay_h, 14, stated_h=h)) for h in (stay_h, other_h))
    stated = {"stated_departure": EVENING + 13 * HOUR}
    assert slack_h(truthful, **stated) == pytest.approx(11)
    assert 2 < slack_h(idle, **stated) < 3


def test_firm_departures_are_believed_until_drivers_leave_before_them():
    def trusted(early):
        stay_h = np.where(np.arange(1000) < early, 3, 13)
        return taught(finished(1000, stay_h, 14, stated_h=13, firm=True)).trusts_firm_departures

    assert [trusted(early) for early in (0, 10, 100)] == [True, True, False]


def test_measured_shortfall_corrects_the_chance():
    def chance(lack_kwh, count=4000, controlled=True):
        log = finished(count, 12, 14, lack_kwh, controlled=controlled).distinct()
        return allowed_chance(log, 0.01)

    untried = chance(0, controlled=False)
    assert chance(0.28) < untried / 20
    assert chance(0.14) < untried < chance(0) <= 2 * untried
    # One unlucky stay is a larger share of a small fleet's week.
    assert chance(0, count=100, controlled=False) < untried / 2


def test_what_a_vehicle_lacked_is_at_most_what_was_withheld():
    model = taught(finished(3000, 4, 20))
    stays = opened(3, delivered_kwh=np.array([14.0, 14, 27]))
    lack_kwh = model.lack_kwh(stays, EVENING + 4 * HOUR, np.array([14.0, 2, 0]))
    assert lack_kwh == pytest.approx([6, 2, 0], abs=0.05)


def test_a_stay_counts_once_and_the_log_is_bounded(monkeypatch):
    first = finished(100, 3, 14, driver=np.arange(100.0))
    model = taught(first, replace(first, departure=first.departure + HOUR))
    assert model.log.stay_h == pytest.approx([4] * 100)
    monkeypatch.setattr(module, "MEMORY_STAYS", 30)
    model.add(finished(1, 5, 14))
    assert len(model.log) == 30
    assert model.log.departure.min() > EVENING - 3 * DAY


def test_one_who_leaves_far_earlier_than_ever_is_not_taken_to_have_needed_less():
    lack_kwh = taught(finished(3000, 12, 10)).lack_kwh(opened(), EVENING + HOUR, np.array([7.0]))
    assert lack_kwh == pytest.approx([7])
