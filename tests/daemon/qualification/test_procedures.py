"""The verdicts, on units whose answer is known. The delay budget was worked out apart from them."""

from math import inf

import numpy as np
import pytest

from regfleet.daemon.qualification import procedures as p
from regfleet.readers.market import read_market

FCR_N, FCR_D, _ = (product.reserve for product in read_market("sweden").products)
SINES = p.sines(FCR_D, normal=False, meter_lag_s=0)


def answer(deviation_hz, delay_s=0.0, normal=False):
    ideal = (
        np.clip(deviation_hz / 0.1, -1, 1) if normal else np.clip(deviation_hz / 0.4 - 0.25, 0, 1)
    )
    seconds = np.arange(len(ideal)) / 10
    return np.interp(seconds - delay_s, seconds, ideal)


def held(delay_s=0.0, release_s=50):
    knots_s = np.array([180, 181.667, 300, 300 + release_s]) + delay_s
    return np.interp(np.arange(14_400) / 10, knots_s, [0, 1, 1, 0])


def figures(procedure, power):
    return {check.name: check.value for check in procedure.judge(p.Trace(power))}


def failed(procedure, power):
    return {check.name for check in procedure.judge(p.Trace(power)) if not check.passed}


def test_the_ramps_pass_at_3_s_and_fail_at_3_4():
    ramps = p.DYNAMIC_RAMPS
    for delay_s, failing in ((0, set()), (3, set()), (3.4, {"energy beyond the nadir"})):
        power = answer(ramps.deviation_hz, delay_s)
        assert failed(ramps, power) == failing
        assert figures(ramps, power)["energy by 7.5 s"] == pytest.approx(6.67 - delay_s, abs=0.01)
    power = answer(ramps.deviation_hz)
    power[7200:7300] = 0.9
    assert failed(ramps, power) == {"sinking after 7.5 s"}


@pytest.mark.parametrize(("delay_s", "margin"), [(1, 1.09), (2, 0.47), (2.5, 0.22)])
def test_the_stability_margin_is_that_of_the_delay_budget(delay_s, margin):
    power = answer(SINES.deviation_hz, delay_s)
    assert figures(SINES, power)["stability margin"] == pytest.approx(margin, abs=0.01)
    assert failed(SINES, power) == ({"stability margin"} if delay_s > 2 else set())


def test_a_curve_far_to_the_left_is_unstable_and_a_bypassed_meter_counts():
    assert figures(SINES, answer(SINES.deviation_hz, 8))["stability margin"] < -0.41
    assert failed(p.sines(FCR_D, normal=False), answer(SINES.deviation_hz, 2)) == {
        "stability margin"
    }


def test_a_weak_noisy_or_dead_unit_fails_the_sines():
    waves = p.sines(FCR_N, normal=True)
    power = answer(waves.deviation_hz, normal=True)
    assert not failed(waves, power)
    assert failed(waves, 0.2 * power) == {"performance"}
    noise = np.random.default_rng(0).normal(0, 0.8, len(power))
    assert failed(waves, power + noise) == {"residual over the fit"}
    assert "performance" in failed(waves, 0 * power)


def test_steps_are_judged_against_the_levels_before_and_after():
    power = answer(p.STEPS.deviation_hz, 20, normal=True)
    assert figures(p.STEPS, power + 0.3) == {"settled up": 100, "settled down": 100}
    assert failed(p.STEPS, np.clip(1.25 * power, -0.94, 1.2)) == {"settled down"}
    assert failed(p.STEPS, 1.21 * power) == {"settled up", "settled down"}


def test_a_static_response_must_be_prompt_and_let_go_gently():
    assert not failed(p.STATIC_RAMP, held(2.3))
    assert failed(p.STATIC_RAMP, held(2.6)) == {"first response"}
    assert failed(p.STATIC_RAMP, 1.11 * held()) == {"settled"}
    assert failed(p.STATIC_RAMP, held(release_s=39)) == {"release in 10 s"}
    assert failed(p.STATIC_RAMP, held(release_s=2000)) == {"left after 15 minutes"}
    assert figures(p.STATIC_RAMP, 0 * held())["first response"] == 1260
    power = answer(p.ENDURANCE.deviation_hz)
    assert not failed(p.ENDURANCE, power)
    assert failed(p.ENDURANCE, power * (np.arange(len(power)) < 9200))


@pytest.mark.parametrize(
    ("reserve", "normal", "step_hz"), [(FCR_N, True, 0.02), (FCR_D, False, 0.1)]
)
def test_the_staircase_allows_more_over_the_line_than_under_it(reserve, normal, step_hz):
    stairs = p.staircase(reserve, normal=normal, static=False, levels=inf)
    assert set(np.abs(np.diff(stairs.deviation_hz)).round(6)) == {0, step_hz}
    power = answer(stairs.deviation_hz, 55, normal)
    assert not failed(stairs, 1.09 * power)
    assert failed(stairs, 0.94 * power) == {"lowest from the line"}
    assert failed(stairs, 1.11 * power) == {"highest from the line"}
    assert failed(p.staircase(reserve, normal=normal, static=False, levels=6.9), power) == {
        "levels"
    }


def test_the_delay_is_found_through_noise_and_an_offset():
    power = 0.9 * answer(p.probe(FCR_D), 4.3) + np.random.default_rng(0).normal(0.2, 0.03, 2100)
    assert p.delay_s(FCR_D, p.Trace(power)) == 4.3
    assert p.delay_s(FCR_D, p.Trace(0.3 * power)) is None
