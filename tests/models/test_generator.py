from pathlib import Path

import numpy as np
import pytest
from pytest import approx  # noqa: PT013

from regfleet.errors import InputError
from regfleet.models.market.generator import generate_signal

SIGNALS = Path(__file__).parents[3] / "shared" / "data" / "signals"

# The hourly figures are of all 2017; the rest of 32 hours of RegA and two weeks of RegD.
REAL = {
    "rega": {
        "mean": approx(-0.30, abs=0.03),
        "deviation": approx(0.581, abs=0.025),
        "saturated": approx(0.14, abs=0.06),
        "mileage": approx(5.6, abs=0.3),
        "hourly_deviation": approx(0.378, abs=0.02),
        "hourly_correlation": approx(0.24, abs=0.06),
        "median_peak_hours": approx(0.406, abs=0.03),
    },
    "regd": {
        "mean": approx(-0.04, abs=0.015),
        "deviation": approx(0.62, abs=0.015),
        "saturated": approx(0.186, abs=0.03),
        "mileage": approx(24.2, abs=0.7),
        "hourly_deviation": approx(0.152, abs=0.015),
        "hourly_correlation": approx(-0.20, abs=0.06),
        "median_peak_hours": approx(0.159, abs=0.015),
    },
}


@pytest.mark.parametrize("kind", REAL)
def test_statistics_match_the_real_signal(kind):
    hours = generate_signal(kind, 2000, seed=7).hours()
    means = hours.mean(axis=1)
    assert np.abs(hours).max() == 1
    assert {
        "mean": hours.mean(),
        "deviation": hours.std(),
        "saturated": (np.abs(hours) >= 0.999).mean(),
        "mileage": np.abs(np.diff(hours)).sum(axis=1).mean(),
        "hourly_deviation": means.std(),
        "hourly_correlation": np.corrcoef(means[1:], means[:-1])[0, 1],
        "median_peak_hours": np.median(np.abs(hours.cumsum(axis=1)).max(axis=1)) / 1800,
    } == REAL[kind]


@pytest.mark.skipif(not SIGNALS.is_dir(), reason="the real signals are not here")
@pytest.mark.parametrize("kind", REAL)
def test_the_hourly_figures_are_those_of_2017(kind):
    means = np.loadtxt(SIGNALS / f"{kind}_2017_hourly_mean.csv")
    assert means.mean() == REAL[kind]["mean"]
    assert means.std() == REAL[kind]["hourly_deviation"]
    assert np.corrcoef(means[1:], means[:-1])[0, 1] == REAL[kind]["hourly_correlation"]


def test_a_seed_is_one_curve():
    long = generate_signal("regd", 120, seed=1)
    assert np.array_equal(generate_signal("regd", 60, seed=1).value, long.value[:108_000])
    assert not np.array_equal(generate_signal("regd", 1, seed=2).value, long.value[:1800])
    coarse = generate_signal("regd", 1, seed=1, start=7200.0, period_s=10)
    assert np.array_equal(coarse.value, long.value[:1800:5])
    assert (coarse.ts[0], coarse.ts[-1], coarse.period_s) == (7200, 10790, 10)


def test_the_curve_is_smooth_where_blocks_meet():
    assert np.abs(np.diff(generate_signal("rega", 400, seed=3).value)).max() < 0.04


@pytest.mark.parametrize(
    ("kind", "hours", "seed", "period_s"),
    [("regx", 1, 0, 2), ("rega", 0, 0, 2), ("rega", 1, -1, 2), ("rega", 1, 0, 0)],
)
def test_bad_arguments_are_refused(kind, hours, seed, period_s):
    with pytest.raises(InputError):
        generate_signal(kind, hours, seed, period_s=period_s)
