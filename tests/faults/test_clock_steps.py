"""Faults in the decision core that the simulation found, each on its own."""

import numpy as np
import pytest

from tests.support.core import NOON, aggregator, ask, connect


def test_a_clock_that_steps_back_does_not_lock_slow_devices_at_their_setpoint():
    agg = connect(aggregator(), NOON, [20, 20], min_interval_s=[5, 0])
    assert ask(agg, NOON, -20).setpoint_kw.sum() == pytest.approx(-20)
    agg.observe(NOON - 600, slice(None), np.full(2, -10.0), np.full(2, 20.0))
    assert ask(agg, NOON - 600, 20).setpoint_kw.sum() == pytest.approx(20)


def test_one_long_tick_does_not_slow_a_late_vehicle_for_the_rest_of_the_minute():
    agg = connect(aggregator(), NOON - 40, [35.9], departure=NOON + 120, target_kwh=36)
    for now in (NOON - 40, NOON, NOON + 2):
        agg.observe(now, slice(None), np.zeros(1), np.array([35.9]))
        tick = ask(agg, now, 0)
    assert tick.setpoint_kw.tolist() == [10]
