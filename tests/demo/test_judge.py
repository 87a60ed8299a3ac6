import numpy as np
import pytest

from regfleet.demo.judge import Judge
from regfleet.gateways.sim.disclosure import Disclosure
from regfleet.gateways.sim.fleet import SimFleet
from regfleet.gateways.sim.guesses import guessed
from regfleet.models.fleet.sessions import Pattern, Sessions
from regfleet.models.market.rules import Market
from tests.support.core import HOUR, NOON, aggregator

MARKET = Market()
START = MARKET.instant(MARKET.day_of(NOON)) + 18 * HOUR
USD_PER_KWH = 0.046  # the built-in price from 18:00 to 19:00


def judged(setpoint_kw, minutes):
    """Three cars that need 3 kWh and stay 40 minutes. The aggregator only keeps their accounts."""
    same, agg = np.ones(3), aggregator(START)
    stays = Sessions(START * same, (START + 2400) * same, 3 * same, 6 * same, 6 * same, 24 * same)
    fleet, twin = (
        SimFleet(iter([stays]), agg.settings.devices, START, uncontrolled=uncontrolled)
        for uncontrolled in (False, True)
    )
    judge, end = Judge(agg, fleet, twin, START), START + 60 * minutes
    agg.fleet.compares_readings = False
    fleet.cells.address = agg.fleet.join(fleet.devices)
    for now in np.arange(START, end, 10):
        if change := fleet.advance(now):
            agg.unplug(now, change.gone)
        agg.tick(now, None)
        fleet.command(now, np.array(setpoint_kw))
        agg.observe(fleet.read(now))
    fleet.advance(end)
    return judge.verdict(agg.finish(end), end)


def test_a_surplus_offsets_nothing_and_failing_a_driver_saves_nothing():
    verdict = judged([6.0, 3.75, 0.0], minutes=45)  # which draw 4, 2.5 and 0 kWh
    assert verdict["left_short"] == 1
    near = {
        "charged_kwh": 6.5,
        "on_arrival_charged_kwh": 9,
        "energy_money": 6.5 * USD_PER_KWH,
        "undelivered_kwh": 3.5,
        "undelivered_share": 3.5 / 9,
        "worst_lack_kwh": 3,
        "gain_money": -1 * USD_PER_KWH,  # the surplus, which nobody asked for
    }
    assert {key: verdict[key] for key in near} == pytest.approx(near, rel=0.03)


def test_charging_that_is_put_off_beyond_the_end_is_no_gain():
    verdict = judged([0.0, 0.0, 0.0], minutes=20)
    assert (verdict["still_plugged_in"], verdict["energy_money"]) == (3, 0)
    assert verdict["on_arrival_energy_money"] == pytest.approx(6 * USD_PER_KWH)
    assert verdict["gain_money"] == pytest.approx(0, abs=1e-6)


def test_drivers_guess_by_habit_and_the_daemon_is_told_only_the_guess():
    pattern, day = Pattern(2000), MARKET.day_of(NOON)
    today, other = (
        guessed(pattern.draw(on, MARKET.zone, 1, 0.9), seed=1) for on in (day, day.replace(2020))
    )
    silent = np.isnan(today.stated_departure)
    assert silent.mean() == pytest.approx(0.2, abs=0.03)
    assert np.array_equal(silent, np.isnan(other.stated_kwh))
    # The normal tails beyond an hour: 0.5 * 0.001 + 0.3 * 0.252.
    early = today.stated_departure - today.departure > HOUR
    assert early.mean() == pytest.approx(0.076, abs=0.02)
    assert (today.stated_kwh < today.energy_kwh).mean() == pytest.approx(0.4, abs=0.04)

    told, midnight = Disclosure("stated", guessed=True), START + 6 * HOUR
    fleet = SimFleet(iter([today]), aggregator(START).settings.devices, midnight, disclosure=told)
    fleet.advance(midnight)
    listed = fleet.devices.departure
    assert np.isnan(listed).mean() == pytest.approx(0.2, abs=0.03)
    assert np.isin(listed[~np.isnan(listed)], today.stated_departure).all()
