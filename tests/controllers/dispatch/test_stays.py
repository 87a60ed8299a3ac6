"""One vehicle that tells nothing, from plug-in to plug-out."""

import numpy as np
import pytest

from regfleet.models.fleet.devices import Devices
from regfleet.models.fleet.drivers.stays import FinishedStays
from regfleet.models.fleet.sessions import Sessions
from regfleet.models.market.offer import Interval
from tests.support.core import HOUR, NOON, aggregator, report

NAN = np.nan
STEP_S = 10
CHARGER = {"max_charge_kw": 7.2, "max_discharge_kw": 0, "min_charge_kw": 1.44, "step_kw": 0.24}


def knowing(stay_h, need_kwh, **options):
    """An aggregator that has seen many such stays begin at noon."""
    agg, arrival = aggregator(**options), NOON - 24 * HOUR * (1 + np.arange(3000) % 7)
    columns = (np.full(3000, value) for value in (need_kwh, 7.2, 0, NAN))
    agg.drivers.add(FinishedStays.recorded(Sessions(arrival, arrival + stay_h * HOUR, *columns)))
    return agg


def stay(agg, hours, takes=lambda hour, kwh, kw: kw, target_kw=0, **told):
    """The power drawn at each step, and the finished stay. The target is 0 unless it is given."""
    agg.award([Interval(NOON, NOON + 48 * HOUR, target_kw)])
    agg.fleet.join(Devices.blank(1, arrival=NOON, vehicle=1, **CHARGER | told))
    drawn_kw, kwh = [0.0], 0.0
    for step in range(round(hours * HOUR / STEP_S)):
        now = NOON + step * STEP_S
        report(agg, now, drawn_kw[-1], NAN, kwh)
        setpoint_kw = np.nan_to_num(agg.tick(now, 0).setpoint_kw[0], nan=7.2)
        drawn_kw.append(takes(step * STEP_S / HOUR, kwh, setpoint_kw))
        kwh += drawn_kw[-1] * STEP_S / HOUR
    return np.array(drawn_kw[1:]), agg.unplug(now, np.array([0])).stays


def needing(need_kwh):
    return lambda _, kwh, kw: kw * (kwh < need_kwh)


def test_with_no_history_an_unknown_need_is_met_at_once_however_large():
    drawn_kw, ended = stay(aggregator(), 6, needing(36))
    assert drawn_kw[: round(4.99 * HOUR / STEP_S)].min() == pytest.approx(7.2)
    assert (ended.need_kwh[0], ended.lack_kwh[0]) == pytest.approx((36, 0), abs=0.05)


@pytest.mark.parametrize(("stated", "expected_kwh"), [(NAN, 5), (1, 20)])
def test_only_a_firm_need_stops_a_charge(stated, expected_kwh):
    told = {"departure": NOON + 3 * HOUR, "need_kwh": 5, "stated": stated}
    _, ended = stay(aggregator(), 3, needing(20), **told)
    assert ended.delivered_kwh == pytest.approx([expected_kwh], abs=0.05)


def test_a_vehicle_is_held_back_no_longer_than_its_like_allow():
    drawn_kw, ended = stay(knowing(5, 14.4), 5.1, needing(14.4))
    assert np.flatnonzero(drawn_kw)[0] * STEP_S / HOUR == pytest.approx(3, abs=0.05)
    assert (ended.delivered_kwh[0], ended.lack_kwh[0]) == pytest.approx((14.4, 0), abs=0.05)


def test_on_arrival_holds_nothing_back_whatever_is_known():
    drawn_kw, _ = stay(knowing(5, 14.4, strategy="on-arrival"), 1, needing(14.4))
    assert drawn_kw.min() == pytest.approx(7.2)


def test_one_that_leaves_while_held_back_is_counted_short():
    _, ended = stay(knowing(5, 14.4), 4, needing(14.4))
    assert ended.delivered_kwh == pytest.approx([7.2], abs=0.2)
    assert 4 < ended.lack_kwh[0] <= 7.2


def test_stopping_the_charge_to_unplug_is_not_taken_for_being_full():
    _, ended = stay(knowing(5, 14.4), 4, lambda hour, _, kw: kw * (hour < 3.98))
    assert ended.lack_kwh[0] > 4


def test_a_full_vehicle_is_free_to_begin_again():
    agg, states = knowing(9, 14.4), {}

    def preheats(hour, _, kw):
        states[round(hour, 1)] = agg.fleet.states(NOON + hour * HOUR)
        return kw * (hour < 0.5 or hour > 1.5)

    drawn_kw, _ = stay(agg, 2, preheats, target_kw=3.6)
    assert (states[1.0]["full"], states[1.0]["benched"], states[1.9]["charging"]) == (1, 0, 1)
    assert drawn_kw[-1] == pytest.approx(3.6)


def test_a_begun_charge_never_rests_long_enough_to_fall_asleep():
    agg = knowing(12, 14.4)

    def first_asked_to_charge(hour, _, kw):
        if hour == 0:
            agg.award([Interval(NOON, NOON + 600, 7.2)])
        return kw

    drawn_kw, _ = stay(agg, 3, first_asked_to_charge)
    assert 1400 < np.diff(np.flatnonzero(drawn_kw)).max() * STEP_S < 1600
    assert drawn_kw[round(0.3 * HOUR / STEP_S) :].max() == pytest.approx(1.44)


def test_one_that_never_wakes_from_our_wait_is_not_taken_for_full():
    _, ended = stay(knowing(5, 14.4), 5, lambda *_: 0.0)
    assert ended.lack_kwh == pytest.approx([14.4], abs=0.2)


def test_a_start_counts_no_time_before_it_as_withheld():
    _, ended = stay(knowing(5, 14.4), 1 / 60, needing(14.4))
    assert ended.lack_kwh[0] <= 7.2 / 60
