"""The Nordic operators' rules for a response, with values worked out by hand."""

import numpy as np
import pytest

from regfleet.controllers.reserves.meter import Meter
from regfleet.controllers.reserves.room import lasting_kw
from regfleet.models.fleet.envelope import Flexibility
from tests.support.core import HOUR
from tests.support.nordic import START, UP, Battery, N, core


@pytest.mark.parametrize(
    ("hz", "kw"),
    [(50, 0), (50.05, 50), (49.95, -50), (49.9, -100), (49.7, -200), (49.2, -300), (50.2, 175)],
)
def test_products_add_each_along_its_own_curve(hz, kw):
    battery = Battery(core()).sell(n=100, up=200, down=300)
    assert battery.hold(hz, 8)[-1] == pytest.approx(kw)


def test_a_static_response_holds_for_a_minute_and_is_then_released_slowly():
    battery = Battery(core()).sell(up=400)
    battery.hold(49.6, 10)
    assert battery.hold(49.8, 10) == pytest.approx([-300] * 5)
    back = np.array(battery.hold(50, 120, step_s=1))
    assert back[:58] == pytest.approx(-300)
    assert back[-1] == 0
    assert np.diff(back).max() <= 0.2 * 400
    assert (back[10:] - back[:-10]).max() <= 0.25 * 400


@pytest.mark.parametrize(("delay_s", "kw"), [(None, -300), (2.5, -300), (1.5, -100)])
def test_only_a_fleet_that_was_measured_as_quick_follows_the_frequency_back(delay_s, kw):
    battery = Battery(core(delay_s=delay_s)).sell(up=400)
    battery.hold(49.6, 10)
    assert battery.hold(49.8, 2) == pytest.approx([kw])


@pytest.mark.parametrize("step_s", [0.1, 1, 2])
@pytest.mark.parametrize(
    "bad", [[48.86], [48.86, 48.9], [0] * 4, [float("nan")], [51.3, 48.7, 51.3]]
)
def test_a_spike_or_a_dropout_moves_nothing(bad, step_s):
    battery = Battery(core()).sell(n=100, up=400, down=400)
    given = [battery.hold(hz, step_s, step_s)[0] for hz in (50, 50, *bad, 50, 50)]
    assert given == [0] * len(given)


def test_one_false_reading_that_could_have_been_true_is_not_held():
    battery = Battery(core()).sell(up=400)
    assert [battery.hold(hz, 2)[0] for hz in (50, 49.6, 50)] == pytest.approx([0, -300, 0])


def test_a_real_trip_is_believed_at_once_and_a_jump_when_it_lasts():
    meter = Meter(50)
    falling = 50 - 0.024 * np.arange(20)
    assert [meter.read(n / 10, hz) for n, hz in enumerate(falling)] == pytest.approx(50 - falling)
    assert [meter.read(2 + n / 10, 50.3) for n in range(3)] == [None, None, pytest.approx(-0.3)]


def test_a_dead_meter_brings_the_fleet_back_to_its_baseline_and_counts_as_unavailable():
    battery = Battery(core()).sell(n=100)
    battery.hold(49.95, 4)
    silent = battery.hold(None, 30)
    assert (silent[0], silent[-1], battery.held(N).maintained_kw) == (pytest.approx(-50), 0, 0)


def test_a_disturbance_is_answered_past_the_last_hour_and_then_ramped_out():
    battery = Battery(core(delay_s=0), now=START + HOUR - 20).sell(up=400)
    battery.hold(49.5, 20, 10)
    after = battery.hold(49.5, 1300, 10)
    assert (after[89], after[105], after[-1]) == (pytest.approx(-400), pytest.approx(-200), 0)


def test_a_low_battery_restores_its_energy_only_while_the_frequency_is_normal():
    battery = Battery(core(), energy_kwh=240).sell(hours=3, n=500)  # 29 minutes
    restoring = battery.hold(50, 300, 10)
    assert (restoring[15], restoring[-1]) == (pytest.approx(85, abs=6), pytest.approx(170, abs=6))
    battery.hold(49.85, 310, 10)
    assert battery.held(N).restoring
    assert battery.held(N).restoring_kw == 0
    battery.hold(50, 8000, 10)
    assert 57.5 <= battery.held(N).endurance_minutes < 60
    assert not battery.held(N).restoring


def test_a_spent_battery_fades_fcr_n_out_and_keeps_the_energy_for_fcr_d():
    battery = Battery(core(), energy_kwh=300).sell(n=300, up=300)  # 100 kWh are FCR-D's
    given = battery.hold(49.8999, 3000, 10)
    assert (given[200], given[-1]) == (pytest.approx(-300, abs=0.1), pytest.approx(0, abs=0.1))
    assert 100 < battery.energy_kwh < 125
    n, up = battery.held(N), battery.held(UP)
    assert (n.alert, n.endurance_minutes, n.maintained_kw, up.alert) == (True, 0, 0, False)


def test_the_baseline_gives_way_to_what_was_sold_unless_it_was_awarded():
    movable, fixed = Battery(core()).sell(up=1200), Battery(core()).sell(baseline_kw=0, up=1200)
    assert (movable.hold(50, 2), movable.held(UP).maintained_kw) == (
        pytest.approx([200]),
        pytest.approx(1200),
    )
    assert (fixed.hold(50, 2), fixed.held(UP).maintained_kw) == ([0], pytest.approx(1000))


@pytest.mark.parametrize(
    ("need_kwh", "ready_h", "least_kw", "more_kw"),
    [(30, 10, 0, 7), (6, 10, 0, 3), (14, 3, 3.5, 3.5), (3, 0.2, 7, 0)],
)
def test_a_car_counts_for_what_it_could_keep_up_for_two_hours(need_kwh, ready_h, least_kw, more_kw):
    car = Flexibility.blank(
        1, charge_kw=7, to_target_kwh=need_kwh, to_ceiling_kwh=need_kwh, ready=ready_h * HOUR,
        departure=12 * HOUR,
    )  # fmt: skip
    assert lasting_kw(car, 0, 2 * HOUR) == pytest.approx((least_kw, more_kw))


@pytest.mark.parametrize(
    ("silent_s", "money", "available"), [(0, 2.5, True), (6, 2.5, True), (60, -2.5, False)]
)
def test_an_hour_that_falls_short_loses_twice_its_pay(silent_s, money, available):
    battery = Battery(core()).sell(n=100)
    battery.hold(50, 600, 10)
    battery.hold(None, silent_s)
    battery.hold(50, 3100, 10)
    block = battery.settled[0]
    assert (block.regulation_money, block.available) == (pytest.approx(money, rel=0.01), available)
    assert block.score is None


def test_a_lack_of_room_falls_on_the_last_product_and_an_awards_price_holds():
    battery = Battery(core()).sell(baseline_kw=0, price=10, n=400, up=800)
    battery.hold(50, 3620, 10)
    n, up = battery.settled[0].credits
    assert (n.score, n.money, up.score, up.money) == pytest.approx((1, 4, 0.75, 8 * 0.5))


def test_an_award_that_comes_late_was_owed_for_its_whole_hour():
    battery = Battery(core())
    battery.hold(50, 3300, 10)
    battery.sell(n=100).hold(50, 320, 10)
    assert battery.settled[0].regulation_money == pytest.approx(-2.5)


def test_reserves_that_were_bid_elsewhere_count_as_there():
    battery = Battery(core(strategy="no-regulation")).sell(n=100)
    assert battery.hold(49.95, 2) == pytest.approx([-50])
    assert battery.held(N).maintained_kw == 100
