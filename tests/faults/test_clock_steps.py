"""Faults in the decision core that the simulation found, each on its own."""

import numpy as np
import pytest

from tests.support.core import NOON, aggregator, ask, connect


def test_a_clock_that_steps_back_does_not_lock_slow_devices_at_their_setpoint():
    agg = connect(aggregator(), NOON, [20, 20], min_interval_s=[5, 0])
    assert ask(agg, NOON, -20).setpoint_kw.sum() == pytest.approx(-20)
    kw, slow_kw = np.full(2, -10.0), []
    for now in np.arange(NOON - 600, NOON - 530, 2):
        agg.observe(now, slice(None), kw, np.full(2, 20.0))
        kw = ask(agg, now, 20).setpoint_kw
        slow_kw.append(kw[0])
    # It waits out its write interval and its rest before reversing, as with no step.
    assert slow_kw == pytest.approx([-10] * 3 + [0] * 29 + [10] * 3)


def test_one_long_tick_does_not_slow_a_late_vehicle_for_the_rest_of_the_minute():
    agg = connect(aggregator(), NOON - 40, [35.9], departure=NOON + 120, target_kwh=36)
    for now in (NOON - 40, NOON, NOON + 2):
        agg.observe(now, slice(None), np.zeros(1), np.array([35.9]))
        tick = ask(agg, now, 0)
    assert tick.setpoint_kw.tolist() == [10]
