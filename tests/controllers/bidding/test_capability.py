"""What one-way vehicles can do in a block, beside what their ratings say."""

import numpy as np
import pytest

from regfleet.controllers.bidding.capability import limits_kw
from regfleet.controllers.settings import Control
from regfleet.models.fleet.envelope import Flexibility
from regfleet.readers.market import read_market
from tests.support.core import HOUR, NOON, aggregator, bid, connect, flat_prices

NONE = np.empty(0)


def one_way(need_kwh, ready_h):
    ready = np.array(ready_h) * HOUR
    energies = {"to_ceiling_kwh": need_kwh, "to_target_kwh": need_kwh, "to_floor_kwh": -1e9}
    return Flexibility.blank(len(ready), ready=ready, departure=ready, charge_kw=10, **energies)


def test_a_vehicle_that_fills_up_or_must_hurry_gives_no_range():
    """One must charge all the first hour, and one is filled by the baseline's other 5 kW."""
    stays = one_way([10, 5, 30], [1, 3, 20])
    low_kw, high_kw = limits_kw(
        stays, np.arange(7) * HOUR / 2, np.array([15.0, 15, 0, 0, 0, 0]), NONE
    )
    assert low_kw == pytest.approx([10, 10, 0, 0, 0, 0], abs=1e-6)
    assert high_kw == pytest.approx([30, 25, 10, 10, 10, 10], abs=1e-6)


def test_one_vehicle_s_room_is_no_help_to_another():
    stays = one_way([10, 30], [2, 20])
    low_kw, _ = limits_kw(stays, np.arange(3) * HOUR, np.zeros(2), NONE)
    assert low_kw == pytest.approx([0, 10], abs=1e-6)


def firm(vehicles, control=None, **columns):
    prices = flat_prices(energy_rt=50, capability=80)
    agg = aggregator(market=read_market("pjm"), kind="regd", prices=prices, control=control)
    told = {"max_discharge_kw": 0, "capacity_kwh": 100, "departure": NOON + 16 * HOUR}
    now = NOON + 900  # a gate opens
    offer = bid(connect(agg, now, [20] * vehicles, **told | columns), now)[-1]
    assert offer.gate.stage == "hour-ahead"
    return offer.intervals[0]


def test_chargers_that_may_not_pause_sell_less():
    free, held = (
        firm(300, Control(min_run_s=run_s), min_charge_kw=4).up_kw for run_s in (0, 20_000)
    )
    assert free >= 1500
    assert held < 0.8 * free


def test_a_small_offer_takes_the_step_that_it_can_keep_and_not_the_one_below():
    assert (firm(15).up_kw, firm(20).up_kw, firm(41).up_kw) == (0, 100, 200)
