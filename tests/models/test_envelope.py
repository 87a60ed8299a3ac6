import numpy as np
import pytest

from regfleet.models.fleet.envelope import Flexibility, envelope

HOUR = 3600.0


def random_stays(rng, count):
    arrival = rng.uniform(0, 6, count) * HOUR * (rng.random(count) < 0.5)
    departure = np.where(
        rng.random(count) < 0.2, np.inf, arrival + rng.uniform(0.1, 14, count) * HOUR
    )
    energy = rng.uniform(0, 24, count)  # some start under the floor
    return Flexibility.blank(
        count,
        arrival=arrival,
        ready=departure,
        departure=departure,
        charge_kw=rng.uniform(1, 11, count),
        discharge_kw=rng.uniform(1, 11, count) * (rng.random(count) < 0.7),
        charge_efficiency=rng.uniform(0.8, 1, count),
        discharge_efficiency=rng.uniform(0.8, 1, count),
        to_ceiling_kwh=24 - energy,
        to_floor_kwh=2.4 - energy,
        to_target_kwh=rng.uniform(10, 24, count) - energy,
    )


@pytest.mark.parametrize("seed", range(5))
def test_envelope_equals_the_formula_summed_device_by_device(seed):
    s = random_stays(np.random.default_rng(seed), 200)
    found = envelope(s, 0, 24 * HOUR)
    t = found.ts[:, None]
    connected_h = (np.clip(t, s.arrival, s.departure) - s.arrival) / HOUR
    left_h = (s.departure - np.clip(t, s.arrival, s.departure)) / HOUR
    rise, fall = s.charge_kw * s.charge_efficiency, s.discharge_kw / s.discharge_efficiency
    upper = np.minimum(s.to_ceiling_kwh, rise * connected_h)
    lower = np.maximum(
        np.maximum(s.to_floor_kwh, -fall * connected_h), s.to_target_kwh - rise * left_h
    )
    assert found.upper_kwh == pytest.approx(upper.sum(axis=1), abs=1e-5)
    assert found.lower_kwh == pytest.approx(np.minimum(lower, upper).sum(axis=1), abs=1e-5)
    charge_kw, _ = found.ratings_kw(found.ts[::12])
    assert charge_kw == pytest.approx(np.diff(connected_h[::12], axis=0) @ s.charge_kw, abs=1e-5)


def test_once_all_have_left_no_band_remains_that_is_not_marked_gone():
    s = random_stays(np.random.default_rng(0), 100)
    found = envelope(s.take(np.isfinite(s.departure)), 0, 24 * HOUR)
    band_kwh = found.upper_kwh[-1] - found.lower_kwh[-1]
    assert band_kwh > 10
    assert found.gone_above_kwh[-1] + found.gone_below_kwh[-1] == pytest.approx(band_kwh)


def test_an_envelope_may_start_inside_a_slot():
    s = random_stays(np.random.default_rng(1), 20)
    s.arrival[:], s.departure[:], s.ready[:] = 100, np.inf, np.inf
    charge_kw, _ = envelope(s, 100, HOUR).ratings_kw(np.array([100, 300, HOUR]))
    assert charge_kw == pytest.approx([s.charge_kw.sum()] * 2)


def test_a_paced_vehicle_keeps_half_its_rating_or_as_much_more_as_it_needs():
    s = random_stays(np.random.default_rng(0), 2)
    s.arrival[:], s.departure[:], s.paced_from[:] = 0, 20 * HOUR, HOUR
    s.charge_kw[:], s.charge_efficiency[:], s.discharge_kw[:] = 8, 1, 0
    s.to_ceiling_kwh[:], s.to_target_kwh[:], s.to_floor_kwh[:] = 12, 12, -1
    s.ready = np.array([10, 3]) * HOUR
    found, edges = envelope(s, 0, 6 * HOUR), np.arange(6) * HOUR
    assert found.mean_kw(found.paced_kwh, edges) == pytest.approx([0, 10, 10, 4, 0], abs=1e-6)
    assert found.mean_kw(found.usable_kwh, edges) == pytest.approx([16, 16, 16, 8, 0], abs=1e-6)
    assert found.mean_kw(found.must_run_kwh, edges) == pytest.approx([0, 4, 4, 0, 0], abs=1e-6)
