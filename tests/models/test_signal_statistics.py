from statistics import NormalDist

import numpy as np
import pytest
from scipy.optimize import brentq

from regfleet.controllers.bidding.strategies.paper import safety_factors
from regfleet.errors import InputError
from regfleet.models.market.generator import generate_signal
from regfleet.models.market.history import MEMORY_SLOTS, SignalHistory, Slots
from regfleet.models.market.signal import Aggregate, Signal, aggregate


def test_aggregate_of_the_worked_example():
    assert aggregate(np.array([0.5, 1, -0.25, -0.75, 0])) == Aggregate(0.5, 0.6, -0.5, 0.4, 3.0)


def test_a_side_with_no_samples_has_no_mean_and_no_length():
    assert aggregate(np.array([-0.5, np.nan, -1])) == Aggregate(0, 0, -0.75, 1, 0.5)


@pytest.mark.parametrize(
    ("epsilon", "rho", "adjusted", "quantile"),
    [
        (0.2, 0, 0.200000, 0.841621),
        (0.2, 0.05, 0.125837, 1.146292),
        (0.05, 0.1, 0.013503, 2.211437),
        (0.5, 0.01, 0.450248, 0.125034),
    ],
)
def test_adjusted_tolerance_of_the_worked_examples(epsilon, rho, adjusted, quantile):
    assert safety_factors.adjusted_epsilon(epsilon, rho) == pytest.approx(adjusted, abs=1e-6)
    assert safety_factors.gaussian_factor(epsilon, rho) == pytest.approx(quantile, abs=1e-6)
    two_point = brentq(lambda q: q + np.sqrt(rho * q * (1 - q)) - epsilon, 0, 0.6)
    assert safety_factors.adjusted_epsilon(epsilon, rho) == pytest.approx(two_point)


def test_rho_is_zero_for_a_gaussian_and_known_for_two_points():
    assert safety_factors.learn_rho(np.array(NormalDist(-0.3, 0.4).quantiles(5001))) < 1e-4
    # Half the mass in each of two tenths: 2 * 0.4^2 / 0.1 + 8 * 0.1^2 / 0.1.
    assert safety_factors.learn_rho(np.tile([-1.0, 1.0], 300)) == pytest.approx(4.0)
    assert safety_factors.learn_rho(np.tile([-1.0, 1.0], 200)) == 0.05


def test_hours_keep_gaps_unknown_and_skip_thin_hours():
    ts = np.concatenate(
        [np.arange(0, 3000, 2), np.arange(3600, 4000, 2), np.arange(7200, 10800, 2)]
    )
    hours = Signal(ts.astype(float), np.full(len(ts), 0.5), 2.0).hours()
    assert np.isnan(hours).sum(axis=1).tolist() == [300, 0]
    with pytest.raises(InputError, match="half recorded"):
        Signal(np.arange(0.0, 60, 2), np.zeros(30), 2.0).hours()


@pytest.mark.parametrize("kind", ["rega", "regd"])
def test_history_keeps_the_moments_and_mileage_of_the_samples(kind):
    signal = generate_signal(kind, 48, seed=1)
    history = SignalHistory.of(signal)
    assert history.slots.levels.mean() == pytest.approx(signal.value.mean(), abs=1e-9)
    assert history.slots.levels.std() == pytest.approx(signal.value.std(), rel=0.005)
    assert history.hourly_means() == pytest.approx(signal.hours().mean(axis=1))
    assert history.mileage_per_hour() == pytest.approx(
        aggregate(signal.value).mileage / 48, rel=0.01
    )


def test_followed_signal_replaces_the_built_in_one_and_memory_is_bounded():
    history = SignalHistory.of(generate_signal("rega", 40, seed=1), prior=True)
    history = history.extended(Slots.of(np.full((192, 150), 0.25)))
    assert (history.prior_slots, len(history.slots)) == (120, 312)  # halved twice in 16 hours
    assert history.slots.levels[120:] == pytest.approx(np.full((192, 10), 0.25))
    full = SignalHistory(Slots(np.zeros((MEMORY_SLOTS, 10)), np.zeros(MEMORY_SLOTS)))
    assert len(full.extended(history.slots).slots) == MEMORY_SLOTS


def test_paths_lean_toward_a_signal_that_persists():
    history, rng = SignalHistory.of(generate_signal("rega", 240, 1)), np.random.default_rng(0)
    high, low = (
        history.paths(200, 12, rng, np.full(3, s)).levels[:, 0].mean() for s in (0.8, -0.8)
    )
    assert high > 0.4
    assert low < -0.5


def test_mileage_counts_the_steps_between_slots():
    ts = np.arange(0.0, 36_000, 300)
    history = SignalHistory.of(Signal(ts, np.resize([0.25, -0.25], len(ts)), 300.0))
    assert history.mileage_per_hour() == pytest.approx(6, rel=0.01)
