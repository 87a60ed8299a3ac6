import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from regfleet.controllers.dispatch.troubles import troubles
from regfleet.controllers.settings import Control
from regfleet.models.fleet.devices import Devices
from regfleet.models.market.offer import Interval
from tests.support.core import HOUR, NOON, aggregator, ask, connect, report

NAN = np.nan


def maybe(values):
    return st.just(NAN) | values


DEVICES = st.fixed_dictionaries(
    {
        "energy_kwh": maybe(st.floats(0, 110)),
        "max_charge_kw": st.just(0.0) | st.floats(0.01, 50),
        "max_discharge_kw": st.just(0.0) | st.floats(0.01, 50),
        "capacity_kwh": maybe(st.floats(1, 100)),
        "departure": maybe(st.floats(NOON - HOUR, NOON + 20 * HOUR)),
        "target_kwh": maybe(st.floats(0, 110)),
        "min_charge_kw": st.sampled_from([NAN, 0, 1.44, 4.14]),
        "step_kw": st.sampled_from([NAN, 0, 0.24, 0.69]),
        "min_interval_s": st.sampled_from([NAN, 0, 5]),
        "site": st.sampled_from([-1, -1, 0, 1]),
    }
)
TARGETS = st.lists(
    st.sampled_from([0, 1e-9, 1e7, -1e7]) | st.floats(-200, 200), min_size=1, max_size=6
)


@settings(max_examples=300, deadline=None, derandomize=True)
@given(
    st.lists(DEVICES, max_size=10),
    TARGETS,
    st.booleans(),
    st.floats(0, 30),
    st.sampled_from(["merit", "proportional"]),
)
def test_setpoints_are_allowed_and_with_the_shortfall_make_the_target(
    rows, targets, ideal, site_kw, split
):
    c = {name: np.array([row[name] for row in rows]) for name in (rows[0] if rows else ())}
    if not rows:
        assert ask(aggregator(), NOON, targets[0]).shortfall_kw == pytest.approx(targets[0])
        return
    if ideal:
        c["min_charge_kw"] = c["step_kw"] = c["min_interval_s"] = np.zeros(len(rows))
    energy = c.pop("energy_kwh")
    energy = np.where(energy > c["capacity_kwh"], 1.09 * c["capacity_kwh"], energy)  # or doubted
    agg = aggregator(control=Control(split=split))
    connect(agg, NOON, energy, site_import_kw=site_kw, site_export_kw=site_kw / 2, **c)
    for tick, target in enumerate(targets):
        now = NOON + 2 * tick
        result = ask(agg, now, target)
        kw = result.setpoint_kw
        assert kw.sum() + result.shortfall_kw == pytest.approx(target, abs=1e-5)
        assert (kw <= c["max_charge_kw"] + 1e-6).all()
        assert (kw >= -c["max_discharge_kw"] - 1e-6).all()
        assert (kw[np.isnan(energy + c["capacity_kwh"])] >= -1e-9).all()
        assert (kw[energy <= 0.1 * c["capacity_kwh"]] >= -1e-9).all()
        assert (kw[energy >= c["capacity_kwh"]] <= 1e-9).all()
        assert not ((kw > 1e-9) & (kw < c["min_charge_kw"] - 1e-6)).any()
        steps = kw[c["step_kw"] > 0] / c["step_kw"][c["step_kw"] > 0]
        assert steps == pytest.approx(steps.round(), abs=1e-5)
        for site in (0, 1):
            assert np.maximum(kw[c["site"] == site], 0).sum() <= site_kw + 1e-5
            assert np.minimum(kw[c["site"] == site], 0).sum() >= -site_kw / 2 - 1e-5
        report(agg, now, kw, energy)


@given(st.floats(-30, 30))
@settings(deadline=None, derandomize=True, max_examples=30)
def test_a_target_within_reach_leaves_no_shortfall(target_kw):
    tick = ask(connect(aggregator(), NOON, [10, 20, 30]), NOON, target_kw)
    assert tick.setpoint_kw.sum() == pytest.approx(target_kw, abs=1e-9)
    assert (tick.setpoint_kw * np.sign(target_kw) >= 0).all()  # none works against another


def test_the_emptiest_charges_first_and_the_fullest_discharges_first():
    agg = connect(aggregator(), NOON, [20, 10, 30])
    assert ask(agg, NOON, 15).setpoint_kw == pytest.approx([5, 10, 0])
    agg = connect(aggregator(), NOON, [20, 10, 30])
    assert ask(agg, NOON, -15).setpoint_kw == pytest.approx([-5, 0, -10])


def test_the_cheaper_battery_takes_the_wear():
    agg = connect(aggregator(), NOON, [25, 20], wear_per_kwh=[0.15, 0.02])
    assert ask(agg, NOON, -10).setpoint_kw == pytest.approx([0, -10])


def test_energy_that_would_drive_away_is_used_first():
    agg = connect(
        aggregator(), NOON, [31, 33], target_kwh=30, departure=[NOON + HOUR, NOON + 9 * HOUR]
    )
    assert ask(agg, NOON, -10).setpoint_kw == pytest.approx([-10, 0])


def test_devices_out_of_range_are_steered_back_whatever_the_target():
    tick = ask(connect(aggregator(), NOON, [1, 41]), NOON, 0)
    assert tick.setpoint_kw == pytest.approx([10, -10])


@pytest.mark.parametrize("tick_s", [4, 60])
def test_a_reachable_target_is_met_against_a_signal_that_always_says_discharge(tick_s):
    energy = np.array([10.0, 30.0, 35.9])
    agg = connect(aggregator(), NOON, energy, departure=NOON + 3 * HOUR, target_kwh=36)
    agg.award([Interval(NOON, NOON + 3 * HOUR, 0, 1000, 1000)])
    for now in np.arange(NOON, NOON + 3 * HOUR, tick_s):
        kw = agg.tick(now, 1.0).setpoint_kw
        energy += np.where(kw > 0, kw * 0.92, kw / 0.92) * tick_s / HOUR
        assert (energy >= 4 - 1e-9).all()
        report(agg, now, kw, energy)
    assert energy == pytest.approx([36, 36, 36], abs=0.05)


def test_an_unreachable_target_charges_flat_out_and_is_reported():
    agg = aggregator()
    connect(
        agg, NOON, [10, 20], capacity_kwh=80, target_kwh=[70, NAN], departure=[NOON + 1200, NAN]
    )
    assert ask(agg, NOON, 0).setpoint_kw == pytest.approx([10, -10])
    assert troubles(agg.fleet, NOON).short_kwh == pytest.approx([60 / 0.92 - 10 / 3, 0])


def test_a_device_keeps_its_slot_and_a_newcomer_takes_a_blank_one():
    agg = connect(aggregator(), NOON, [10, 30, 20])
    ask(agg, NOON, 30)
    agg.unplug(NOON, np.array([0]))
    battery = Devices.blank(1, max_charge_kw=10, max_discharge_kw=10, capacity_kwh=40)
    assert agg.fleet.join(battery).tolist() == [0]
    assert ask(agg, NOON, 10).setpoint_kw == pytest.approx([NAN, 0, 10], nan_ok=True)
    assert agg.fleet.states(NOON)["waiting"] == 1
    agg.unplug(NOON, np.array([1]))
    assert ask(agg, NOON, 10).setpoint_kw == pytest.approx([NAN, NAN, 10], nan_ok=True)
    assert sum(agg.fleet.states(NOON).values()) == len(agg.fleet) == 2


def test_a_reading_with_no_power_costs_only_that_device():
    agg = aggregator()
    agg.fleet.join(Devices.blank(2, max_charge_kw=10, max_discharge_kw=10, capacity_kwh=40))
    report(agg, NOON, np.array([NAN, 0]), np.array([20.0, 20]))
    assert ask(agg, NOON, 4).setpoint_kw == pytest.approx([NAN, 4], nan_ok=True)


def test_a_lost_signal_is_held_briefly_and_then_the_baseline():
    agg = connect(aggregator(), NOON, [20])
    agg.award([Interval(NOON, NOON + HOUR, 1, 4, 6)])
    assert agg.tick(NOON, -0.5).target_kw == 4
    assert [agg.tick(NOON + s, None).target_kw for s in (2, 10, 12)] == [4, 4, 1]
    assert agg.tick(NOON + 14, 0.5).target_kw == -1
    assert [agg.signal_from_mw(NOON, mw) for mw in (0.002, -0.003, 9)] == [0.5, -0.5, 1]


@pytest.mark.parametrize(
    ("energy", "signal", "broken"),
    [
        (20, -1, "charge_power"),
        (20, 1, "discharge_power"),
        (4, 0.4, "energy_low"),
        (40, -0.4, "energy_high"),
    ],
)
def test_a_violation_is_laid_to_the_limit_that_caused_it(energy, signal, broken):
    agg = connect(aggregator(), NOON, [energy])
    agg.award([Interval(NOON, NOON + HOUR, 0, 20, 20)])
    agg.tick(NOON, signal)
    (block,) = agg.finish(NOON + 2)
    assert {name for name, ticks in block.violations.items() if ticks} == {broken}


def test_free_slots_change_no_setpoint():
    def setpoints_kw(gaps):
        rng, agg, found = np.random.default_rng(0), aggregator(), []
        energy, slow = rng.uniform(5, 39, 50), rng.random(50) < 0.7
        columns = {"min_charge_kw": 1.44 * slow, "step_kw": 0.24 * slow, "min_interval_s": 5 * slow}
        columns |= {"site": np.arange(50) % 4, "site_import_kw": np.full(50, 90)}
        connect(agg, NOON, energy.repeat(gaps), **{k: v.repeat(gaps) for k, v in columns.items()})
        agg.unplug(NOON, np.flatnonzero(np.arange(50 * gaps) % gaps))
        for tick in range(60):
            found.append(ask(agg, NOON + 2 * tick, 300 * np.sin(tick / 9)).setpoint_kw[::gaps])
            drawn_kw = np.nan_to_num(found[-1]) * np.where(np.arange(50) % 9, 0.9, 0)
            report(agg, NOON + 2 * tick, drawn_kw, energy)
        return np.array(found)

    assert setpoints_kw(3) == pytest.approx(setpoints_kw(1), nan_ok=True)


@settings(max_examples=100, deadline=None, derandomize=True)
@given(st.lists(DEVICES, min_size=1, max_size=10), maybe(st.floats(-20, 20)), st.floats(0, 30))
def test_a_device_is_taken_to_go_where_its_gateway_sends_it(rows, safe_kw, site_kw):
    c = {name: [row[name] for row in rows] for name in rows[0] if name != "energy_kwh"}
    devices = Devices.blank(len(rows), safe_kw=safe_kw, site_import_kw=site_kw, **c)
    fleet = aggregator().fleet
    for row in range(len(rows)):
        fleet.join(devices.take(slice(row, row + 1)))
    assert fleet.slots.safe_kw == pytest.approx(devices.safe_power_kw())


def test_one_long_tick_does_not_slow_a_late_vehicle_for_the_rest_of_the_minute():
    agg = connect(aggregator(), NOON - 40, [35.9], departure=NOON + 120, target_kwh=36)
    for now in (NOON - 40, NOON, NOON + 2):
        report(agg, now, 0, 35.9)
        tick = ask(agg, now, 0)
    assert tick.setpoint_kw.tolist() == [10]
