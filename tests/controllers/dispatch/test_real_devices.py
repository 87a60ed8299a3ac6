"""The loop closed on devices that are slow, stepped, late or wrong."""

from collections import deque

import numpy as np
import pytest

from regfleet.controllers.dispatch.troubles import troubles
from regfleet.controllers.settings import Control
from regfleet.models.fleet.devices import Devices
from regfleet.models.market.offer import Interval
from tests.support.core import HOUR, NOON, aggregator, ask, connect, report

NAN = np.nan
CHARGER = {
    "max_charge_kw": 7.68,
    "max_discharge_kw": 0,
    "min_charge_kw": 1.44,
    "step_kw": 0.24,
    "min_interval_s": 5,
    "capacity_kwh": 60,
    "departure": NOON + 12 * HOUR,
}


def drive(agg, targets_kw, draws=lambda kw, second: kw, delay_ticks=0, energy_kwh=20.0):
    """Each tick's setpoints and true power, for devices that answer as `draws` says."""
    count = len(agg.fleet)
    on_the_way = deque([np.zeros(count)] * delay_ticks)
    agg.award([Interval(NOON, NOON + 9 * HOUR, 0, 1000, 1000)])
    setpoints, powers = [], []
    for number, target_kw in enumerate(targets_kw):
        now = NOON + 2 * number
        setpoints.append(agg.tick(now, -target_kw / 1000).setpoint_kw)
        on_the_way.append(np.nan_to_num(setpoints[-1]))
        powers.append(draws(on_the_way.popleft().copy(), 2 * number))
        report(agg, now, powers[-1], np.full(count, energy_kwh))
    return np.array(setpoints), np.array(powers)


def test_slow_chargers_keep_their_interval_and_rarely_pause():
    agg = connect(
        aggregator(control=Control(max_pauses=3)), NOON, np.linspace(10, 30, 20), **CHARGER
    )
    targets_kw = 50 + 45 * np.sin(np.arange(3000) / 40)
    setpoints, _ = drive(agg, targets_kw)
    for device in setpoints.T:
        changes = np.flatnonzero(np.diff(device))
        assert np.diff(changes).min(initial=3) >= 3  # ticks of 2 s
        switches = np.flatnonzero(np.diff(1 * (device > 0), prepend=0))
        runs, rests = np.diff(switches)[::2], np.diff(switches)[1::2]
        assert runs.min(initial=150) >= 150
        assert rests.min(initial=30) >= 30
        assert len(runs) <= 3
    assert (np.diff(setpoints, axis=0) != 0).mean() < 0.15
    assert np.median(np.abs(setpoints.sum(axis=1) - targets_kw)) < 1


def test_a_battery_takes_what_falls_between_steps():
    columns = {name: [value] * 3 + [NAN] for name, value in CHARGER.items()}
    columns |= {"max_charge_kw": 7.68, "max_discharge_kw": [0, 0, 0, 5], "capacity_kwh": 60}
    tick = ask(connect(aggregator(), NOON, [10, 20, 30, 50], **columns), NOON, 8.5)
    assert tick.setpoint_kw == pytest.approx([7.68, 0, 0, 0.82])
    assert tick.shortfall_kw == pytest.approx(0)


def test_a_slow_device_is_not_reversed_at_once():
    setpoints, _ = drive(connect(aggregator(), NOON, [20], min_interval_s=5), [5] + [-5] * 40)
    assert np.flatnonzero(setpoints < 0)[0] - np.flatnonzero(setpoints > 0)[-1] == 30


@pytest.mark.parametrize("delay_ticks", [0, 2, 5])
def test_lasting_error_is_made_up_without_overshoot(delay_ticks):
    def total_kw(feedback):
        agg = connect(aggregator(control=Control(feedback=feedback)), NOON, [20] * 10)
        return drive(agg, [50] * 60, lambda kw, _: 0.8 * kw, delay_ticks)[1].sum(axis=1)

    assert total_kw(False)[-1] == pytest.approx(40)
    corrected_kw = total_kw(True)
    assert corrected_kw[-1] == pytest.approx(50, abs=0.25)
    assert corrected_kw.max() < 50.1
    assert np.diff(corrected_kw).min() > -1  # a new ranking swaps the devices that run


def test_a_device_that_does_not_follow_is_benched_left_out_and_tried_again():
    agg = connect(aggregator(), NOON, [20] * 4)
    setpoints, powers = drive(agg, [20] * 60, lambda kw, _: kw * [0, 1, 1, 1])
    now = NOON + 118
    assert np.isnan(setpoints[-1]).tolist() == [True, False, False, False]
    assert powers[-1].sum() == pytest.approx(20, abs=0.1)
    assert agg.fleet.states(now)["benched"] == 1
    assert len(agg.request(agg.due(now)[0], now).connected.flexible) == 3
    report(agg, now + 700, powers[-1], np.full(4, 20.0))
    assert not np.isnan(agg.tick(now + 700, 0).setpoint_kw).any()


def test_a_full_battery_is_not_a_broken_one():
    agg = connect(aggregator(), NOON, [38.5])
    setpoints, _ = drive(agg, [10] * 100, lambda kw, _: 0 * kw, energy_kwh=38.5)
    assert not np.isnan(setpoints).any()


def test_a_car_that_does_not_wake_is_benched_and_its_departure_reported():
    agg = connect(aggregator(), NOON, [20], **CHARGER)
    drive(agg, [7] * 60, lambda kw, _: 0 * kw)
    assert agg.fleet.states(NOON + 118)["benched"] == 1
    assert troubles(agg.fleet, NOON + 118).short_kwh == pytest.approx([(54 - 20) / 0.92])


def test_a_silent_device_s_share_is_not_given_away_until_its_setpoint_expires():
    agg = connect(aggregator(), NOON, [20, 20])
    agg.award([Interval(NOON, NOON + HOUR, -10)])
    report(agg, NOON, agg.tick(NOON, 0).setpoint_kw, np.array([20.0, 20]))
    found = {}
    for second in range(2, 40, 2):
        found[second] = kw = agg.tick(NOON + second, 0).setpoint_kw
        report(agg, NOON + second, kw[1], 20, slots=[1])
    assert found[28] == pytest.approx([-5, -5])
    assert found[30] == pytest.approx([NAN, -10], nan_ok=True)


@pytest.mark.parametrize("metered", [True, False])
def test_without_a_state_of_charge_the_need_is_counted_off(metered):
    agg = aggregator()
    blind = CHARGER | {"capacity_kwh": NAN, "need_kwh": 3, "departure": NOON + HOUR}
    agg.fleet.join(Devices.blank(1, **blind))
    delivered_kwh, kw = np.zeros(1), np.zeros(1)
    for now in np.arange(NOON, NOON + HOUR, 2):
        delivered_kwh += kw * 2 / HOUR
        report(agg, now, kw, np.array([NAN]), delivered_kwh if metered else NAN)
        kw = agg.tick(now, None).setpoint_kw
    assert delivered_kwh == pytest.approx([3], abs=0.02)


def test_a_site_serves_departures_first_and_limits_the_offer():
    agg = aggregator()
    leaves = [NOON + 9 * HOUR, NOON + 1800, NOON + 9 * HOUR]
    connect(agg, NOON, [5, 30, 20], departure=leaves, site=0, site_import_kw=12, site_export_kw=6)
    tick = ask(agg, NOON, 30)
    assert tick.setpoint_kw == pytest.approx([2, 10, 0])
    assert tick.shortfall_kw == pytest.approx(18)
    stays = agg.request(agg.due(NOON)[0], NOON).connected.flexible
    assert (stays.charge_kw.sum(), stays.discharge_kw.sum()) == pytest.approx((12, 6))


def test_a_charger_runs_its_least_time():
    agg = connect(aggregator(), NOON, [20], **CHARGER)
    setpoints, _ = drive(agg, [5] + [0] * 400)
    assert 2 * np.count_nonzero(setpoints) == 2 * setpoints.argmin() == Control().min_run_s


def left_with_kwh(agg, arrivals, draw=1.0, **columns):
    """Cars that come with 24 and 34 kWh, want 54 by hour 13, and are charged only when due."""
    energy_kwh, count = np.array([24.0, 34.0][: len(arrivals)]), 0
    for now in np.arange(NOON, NOON + 13 * HOUR, 30):
        if count < (here := sum(NOON + hour * HOUR <= now for hour in arrivals)):
            new_kwh, count = energy_kwh[count:here], here
            connect(agg, now, new_kwh, capacity_kwh=60, departure=NOON + 13 * HOUR, **columns)
        kw = draw * agg.tick(now, None).setpoint_kw
        energy_kwh[:count] += 0.92 * kw * 30 / HOUR
        report(agg, now, kw, energy_kwh[:count])
    return energy_kwh


def test_a_car_that_draws_less_than_its_rating_is_still_on_time():
    found_kwh = left_with_kwh(aggregator(), [0], draw=0.85, max_discharge_kw=0)
    assert found_kwh == pytest.approx([54], abs=0.05)


def test_a_car_is_not_put_off_until_a_later_one_has_taken_its_share_of_the_site():
    site = {"max_charge_kw": 7.2, "max_discharge_kw": 0, "site": 0, "site_import_kw": 7.2}
    assert left_with_kwh(aggregator(), [0, 6], **site) == pytest.approx([54, 54], abs=0.05)
