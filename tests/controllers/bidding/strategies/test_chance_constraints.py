from functools import cache

import cvxpy as cp
import numpy as np
import pytest

from regfleet.controllers.bidding.strategies.paper import safety_factors
from regfleet.controllers.bidding.strategies.paper.cones import excesses
from regfleet.controllers.bidding.strategies.paper.uncertainty import (
    Checkpoint,
    Moments,
    Normal,
    Uncertainty,
)
from regfleet.models.market.generator import generate_signal
from regfleet.models.market.history import sides

EFFICIENCY = 0.92


def limit(mean):
    return Normal(mean, 0.05 * abs(mean))


def two_points(mean, deviation):
    return Moments.of(*sides(np.array([mean - deviation, mean + deviation])))


@cache
def signal_hours(kind, seed):
    return generate_signal(kind, 600, seed, period_s=10).hours()


def largest_offer(u, baseline, epsilon, rho):
    offer = cp.Variable(nonneg=True)
    factors = safety_factors.moment_factor(epsilon), safety_factors.gaussian_factor(epsilon, rho)
    rows = excesses(u, (cp.Constant(baseline), offer, offer), *factors)
    cp.Problem(cp.Maximize(offer), [row <= 0 for row in rows]).solve(solver=cp.CLARABEL)
    return float(offer.value), 1 + int(np.argmax([row.value for row in rows]))


@pytest.mark.parametrize(
    ("epsilon", "baseline", "p_high", "p_low", "e0", "e_low", "e_high", "expected", "binding"),
    [
        (0.2, 1000, 10000, -10000, 0, -20000, 20000, 6708.2, 1),
        (0.05, 0, 10000, -6000, 0, -20000, 20000, 2424.9, 2),
        (0.05, -500, 10000, -10000, 0, -1800, 20000, 1972.1, 3),
        (0.2, 1000, 10000, -10000, 500, -2000, 4000, 3729.5, 4),
    ],
)
def test_worked_examples(epsilon, baseline, p_high, p_low, e0, e_low, e_high, expected, binding):
    u = Uncertainty(
        signal=two_points(-0.3, 0.58),
        charge=limit(p_high / EFFICIENCY),  # the examples are at the resource side
        discharge=limit(-p_low * EFFICIENCY),
        start=Normal(e0, 300),
        checkpoints=[Checkpoint(1.0, two_points(-0.3, 0.38), limit(e_low), limit(e_high))],
        charge_efficiency=EFFICIENCY,
        discharge_efficiency=EFFICIENCY,
    )
    assert largest_offer(u, baseline, epsilon, 0.05) == (pytest.approx(expected, abs=0.1), binding)


@pytest.mark.parametrize("kind", ["rega", "regd"])
@pytest.mark.parametrize("epsilon", [0.05, 0.2, 0.4])
@pytest.mark.parametrize(
    ("tight", "limits"),
    [(1, (4, 99, -99, 99)), (2, (99, 4, -99, 99)), (3, (99, 99, -2, 99)), (4, (99, 99, -99, 2))],
)
def test_each_constraint_is_violated_no_more_often_than_epsilon(kind, epsilon, tight, limits):
    """The offer is sized on one signal and tried on another, with the true efficiency losses."""
    learn, follow = (signal_hours(kind, seed) for seed in (1, 2))
    charge, discharge, low, high = map(limit, limits)
    hourly = Moments.of(*(side.mean(axis=1) for side in sides(learn)))
    start, baseline = Normal(0, 0.2), 0.3
    u = Uncertainty(
        Moments.of(*sides(learn)),
        charge,
        discharge,
        start,
        [Checkpoint(1.0, hourly, low, high)],
        EFFICIENCY,
        EFFICIENCY,
    )
    offer, binding = largest_offer(
        u, baseline, epsilon, safety_factors.learn_rho(learn.mean(axis=1))
    )
    # RegA mostly charges, so at a high epsilon it never runs the battery down.
    assert binding == tight or (kind, epsilon, tight) == ("rega", 0.4, 3)

    rng = np.random.default_rng(0)

    def drawn(normal):
        return rng.normal(normal.mean, normal.deviation, (len(follow), 1))

    power = baseline - follow * offer
    stored = np.where(power > 0, power * EFFICIENCY, power / EFFICIENCY)
    energy = drawn(start) + stored.mean(axis=1, keepdims=True)
    broken = (
        power > drawn(charge),
        -power > drawn(discharge),
        energy < drawn(low),
        energy > drawn(high),
    )
    sampling_error = 2.5 * np.sqrt(epsilon * (1 - epsilon) / len(follow))
    assert max(b.mean() for b in broken) <= epsilon + sampling_error
