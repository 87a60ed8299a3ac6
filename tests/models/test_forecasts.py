from datetime import timedelta

import numpy as np
import pytest

from regfleet.models.fleet import arrivals
from regfleet.models.fleet.arrivals import Arrivals, stays_of
from regfleet.models.fleet.devices import DeviceDefaults
from regfleet.models.fleet.sessions import Pattern, Sessions
from regfleet.models.market import price_forecast
from regfleet.models.market.prices import Prices, Series
from tests.support.core import HOUR, MARKET, MIDNIGHT, NOON

DAY = 24 * HOUR
ZONE = MARKET.zone


def hourly(first, values):
    start = first + HOUR * np.arange(len(values))
    return Series(start, start + HOUR, np.asarray(values, dtype=float))


def test_the_forecast_is_the_mean_of_the_last_28_days_at_that_hour():
    day, hour = np.divmod(np.arange(50 * 24), 24)
    prices = Prices({"energy_rt": hourly(MIDNIGHT - 40 * DAY, 100 * day + hour)})
    known = price_forecast.known_at(prices, MIDNIGHT)
    found = price_forecast.usual(known, "energy_da", MIDNIGHT + HOUR * np.arange(4), ZONE)
    assert found == pytest.approx(100 * np.mean(range(12, 40)) + np.arange(3))


def test_a_nowcast_carries_a_surprise_only_where_surprises_last():
    rng, edges = np.random.default_rng(0), MIDNIGHT + HOUR * np.arange(1, 3)
    noise = rng.normal(0, 5, 28 * 24)
    lasting = np.convolve(noise, 0.9 ** np.arange(60))[: len(noise)]
    lifts = []
    for surprise in (noise, lasting):
        surprise[-1] = 10
        known = Prices({"energy_rt": hourly(MIDNIGHT - 28 * DAY, 30 + surprise)})
        now, usual = (
            f(known, "energy_rt", edges, ZONE)
            for f in (price_forecast.nowcast, price_forecast.usual)
        )
        lifts.append(float(now[0] - usual[0]))
    assert lifts[0] < 1
    assert lifts[1] > 5


def test_newer_prices_replace_only_what_they_cover():
    merged = hourly(0, [1, 2, 3]).updated(Series(*np.array([[3600.0], [5400.0], [9.0]])))
    assert merged.value.tolist() == [1, 9, 3]
    means = merged.mean_over(np.array([0, 5400, 7200, 9000.0]))
    assert means == pytest.approx([11 / 3, np.nan, 3], nan_ok=True)


def logged(vehicles_by_day):
    first = MARKET.day_of(NOON) - timedelta(days=len(vehicles_by_day))
    sessions = Sessions.join(
        [
            Pattern(vehicles=count, arrival_deviation_hours=1).draw(
                first + timedelta(n), ZONE, 1, 0.92
            )
            for n, count in enumerate(vehicles_by_day)
        ]
    )
    log = Arrivals(NOON)
    log.teach(stays_of(sessions, DeviceDefaults(), 0), NOON - len(vehicles_by_day) * DAY, NOON)
    return log, sessions


def test_a_weekday_is_forecast_from_weekdays():
    log, _ = logged([100, 100, 100, 100, 10, 10, 100])  # Tuesday to Monday
    scenarios = arrivals.from_log(log.log(), log.since, NOON, NOON + DAY, ZONE)
    assert {len(stays) for stays in scenarios} == {100}
    assert all(((s.arrival > NOON) & (s.arrival <= NOON + DAY)).all() for s in scenarios)
    assert arrivals.from_log(log.log(), NOON - 20 * HOUR, NOON, NOON + DAY, ZONE) == []


def test_a_large_fleet_is_thinned_without_changing_its_totals():
    log, sessions = logged([20_000])
    kept = log.log()
    assert len(kept) < 5000
    assert kept.charge_kw.sum() == pytest.approx(sessions.max_charge_kw.sum(), rel=0.005)
    need_kwh = np.minimum(0.92 * sessions.energy_kwh, 19.2).sum()
    assert kept.to_target_kwh.sum() == pytest.approx(need_kwh, rel=0.005)


def test_a_restart_keeps_the_log_and_counts_no_vehicle_twice():
    log, _ = logged([50, 50])
    restarted = Arrivals(NOON)
    restarted.load(log.dump())
    restarted.add(log.log().take(restarted.is_new(log.log().arrival)), NOON)
    assert restarted.since == log.since
    assert sorted(restarted.log().arrival) == sorted(log.log().arrival)
