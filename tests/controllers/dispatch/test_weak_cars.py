"""Cars that take less than their chargers offer, and chargers too slow to follow."""

import numpy as np
import pytest

from regfleet.controllers.dispatch.troubles import troubles
from regfleet.models.fleet.drivers.stays import FinishedStays, OpenStays
from regfleet.models.market.offer import Interval
from tests.controllers.dispatch.test_real_devices import drive
from tests.support.core import HOUR, NOON, aggregator, bid, connect, report

CHARGER = {
    "max_charge_kw": 11.04,
    "max_discharge_kw": 0,
    "min_charge_kw": 4.14,
    "step_kw": 0.69,
    "min_interval_s": 5,
    "capacity_kwh": 60,
    "departure": NOON + 20 * HOUR,
    "target_kwh": 30,
}


def car(agg=None, count=1, **changes):
    return connect(agg or aggregator(), NOON, [20] * count, **CHARGER | changes)


def one_phase(kw, _):
    return kw / 3


def stops_at(most_kw):
    return lambda kw, _: np.minimum(kw, most_kw)


def remembering(rate_kw):
    agg = aggregator()
    stay = OpenStays.blank(1, driver=7, arrival=NOON - 30 * HOUR, rate_kw=rate_kw)
    agg.drivers.add(FinishedStays.of(stay, np.array([NOON - 20 * HOUR]), np.ones(1), np.zeros(1)))
    agg.drivers.learn(NOON)
    return agg


@pytest.mark.parametrize(
    ("draws", "most_kw", "asked_kw", "command_kw"),
    [(one_phase, 3.68, 2.3, 6.9), (stops_at(7.59), 7.59, 5.52, 5.52)],
)
def test_it_is_rated_at_what_it_takes_and_commanded_to_match(draws, most_kw, asked_kw, command_kw):
    agg = car()
    commands, powers = drive(agg, [11.04] * 30 + [asked_kw] * 70, draws)
    assert agg.fleet.slots.charge_kw[0] == pytest.approx(most_kw, abs=0.01)
    assert (commands[-1, 0], powers[-1, 0]) == pytest.approx((command_kw, asked_kw), abs=0.01)
    assert not np.isnan(commands).any()  # it was never benched
    flexible = agg.request(agg.due(NOON + 200)[0], NOON + 200).connected.flexible
    assert flexible.charge_kw[0] == pytest.approx(most_kw, rel=0.02)


def test_one_that_cannot_make_its_departure_is_flagged_and_never_paused():
    agg = car(departure=NOON + 4 * HOUR, target_kwh=40)
    commands, _ = drive(agg, [11.04] * 20 + [0] * 200, one_phase)
    assert commands.min() == pytest.approx(11.04)
    short_kwh = troubles(agg.fleet, NOON + 440).short_kwh[0]
    assert short_kwh == pytest.approx(20 / 0.92 - 3.88 * 3.68, abs=0.1)


@pytest.mark.parametrize(("draws", "paused"), [(one_phase, False), (stops_at(11.04), True)])
def test_an_unknown_car_shows_its_power_before_it_is_left_to_wait(draws, paused):
    agg = car(departure=NOON + 4 * HOUR, target_kwh=40)
    commands, _ = drive(agg, [0] * 200, draws)
    assert commands[0, 0] == pytest.approx(11.04)
    assert (commands[-1, 0] == 0) == paused


def test_a_slow_start_or_a_taper_is_no_weakness():
    def draws(kw, second):
        return np.minimum(kw, 3 if second < 40 or second > 150 else 11)

    agg = car()
    drive(agg, [11.04] * 100, draws)
    assert agg.fleet.slots.charge_kw[0] == pytest.approx(11.04)


def test_one_phase_cars_get_no_more_amps_than_their_fuse_has():
    agg = car(count=3, site=0, site_import_kw=17.25)
    commands, powers = drive(agg, [33] * 300, one_phase)
    assert np.nansum(commands, axis=1).max() <= 17.25 + 1e-6
    assert powers[-1].sum() == pytest.approx(17.25 / 3, abs=0.25)


def test_cars_with_a_limit_of_their_own_leave_the_rest_of_a_fuse_to_others():
    agg = car(count=2, site=0, site_import_kw=16.56)
    commands, powers = drive(agg, [11] * 40 + [9] * 40 + [33] * 300, stops_at([5.52, 11.04]))
    assert np.nansum(commands, axis=1).max() <= 16.56 + 1e-6
    assert powers[-1].sum() > 15


@pytest.mark.parametrize(("draws", "most_kw"), [(one_phase, 3.68), (stops_at(11.04), 11.04)])
def test_a_driver_is_remembered_until_the_car_shows_otherwise(draws, most_kw):
    agg = car(remembering(3.68), driver=7)
    assert agg.fleet.slots.charge_kw[0] == pytest.approx(3.68, abs=0.01)
    drive(agg, [11.04] * 40, draws)
    assert agg.fleet.slots.charge_kw[0] == pytest.approx(most_kw, abs=0.01)


def test_what_was_learned_goes_into_the_finished_stay():
    agg = car(driver=7)
    drive(agg, [11.04] * 30, one_phase)
    assert agg.unplug(NOON + 60, np.array([0])).stays.rate_kw == pytest.approx(3.68, rel=0.02)


def test_a_gateway_that_lists_the_true_power_is_believed():
    agg = car()
    drive(agg, [11.04] * 30, one_phase)
    true = {"max_charge_kw": 3.68, "min_charge_kw": 1.38, "step_kw": 0.23}
    agg.fleet.relist(NOON + 60, np.array([0]), agg.fleet.listed.take([0]).copy(**true))
    report(agg, NOON + 70, 3.68, 20.0)
    assert agg.tick(NOON + 70, -2.3 / 1000).setpoint_kw == pytest.approx(2.3)


@pytest.mark.parametrize("seconds", [0, 30])
def test_a_held_command_keeps_its_amps_when_the_gateway_learns_the_phases(seconds):
    agg = car(phases=3, min_interval_s=5)
    drive(agg, [11.04] * seconds + [0] * 4, one_phase)
    now = NOON + 2 * seconds + 600
    report(agg, now, 1.84, 20.0)
    amps = agg.tick(now, -(1.84 if seconds else 5.52) / 1000).setpoint_kw / 0.69
    true = {"max_charge_kw": 3.68, "min_charge_kw": 1.38, "step_kw": 0.23, "phases": 1}
    agg.fleet.relist(now, np.array([0]), agg.fleet.listed.take([0]).copy(**true))
    assert amps == pytest.approx(8)
    assert agg.tick(now + 2, -1.0).setpoint_kw / 0.23 == pytest.approx(8)


@pytest.mark.parametrize("usual_kw", [2.0, 3.45, 7.0])
@pytest.mark.parametrize("draws", [one_phase, stops_at(5.0), stops_at(22.08)])
def test_commands_keep_to_the_listed_steps_and_learning_pauses_nobody(draws, usual_kw):
    hurried = {"departure": NOON + 2 * HOUR, "target_kwh": 50, "max_charge_kw": 22.08}
    agg = car(remembering(usual_kw), driver=7, site=0, site_import_kw=11, **hurried)
    commands, _ = drive(agg, [0] * 100, draws)
    assert commands == pytest.approx(np.full_like(commands, 15 * 0.69))


@pytest.mark.parametrize("quick", [0, 10])
def test_nothing_is_sold_on_devices_too_slow_for_the_product(quick):
    agg = connect(aggregator(), NOON, [20] * 50, min_interval_s=[5] * quick + [3456] * (50 - quick))
    blocks = [block for offer in bid(agg, NOON) for block in offer.intervals]
    assert 5 * quick <= max(block.up_kw for block in blocks) <= 10 * quick
    agg.award([Interval(NOON, NOON + HOUR, 0)])
    agg.tick(NOON, 0.0)
    assert max(agg.capability(NOON)) <= 10 * quick
