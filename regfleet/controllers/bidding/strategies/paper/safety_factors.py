"""The safety factors of the paper's Proposition 3, with its misprints corrected."""

from math import sqrt
from statistics import NormalDist

import numpy as np

from regfleet.models.arrays import Floats

_BINS = 10  # more see finer departures from the Gaussian, and count more noise as one
_ENOUGH_HOURS = 500
_DEFAULT_RHO = 0.05


def learn_rho(hourly_means: Floats) -> float:
    """Equation 34: the chi-squared divergence of the hourly means from their Gaussian fit.

    From a short history the estimate is mostly sampling noise, so a cautious value stands in.
    """
    if len(hourly_means) < _ENOUGH_HOURS or hourly_means.std() < 1e-9:
        return _DEFAULT_RHO
    fit = NormalDist(float(hourly_means.mean()), float(hourly_means.std()))
    bins = np.searchsorted(fit.quantiles(_BINS), hourly_means)
    shares = np.bincount(bins, minlength=_BINS) / len(hourly_means)
    return float(((shares - 1 / _BINS) ** 2).sum() * _BINS)


def adjusted_epsilon(epsilon: float, rho: float) -> float:
    """Proposition 3's eps': the Gaussian risk that holds all within `rho` of it to `epsilon`."""
    root = sqrt(rho**2 + 4 * rho * (epsilon - epsilon**2))
    return epsilon - (root - (1 - 2 * epsilon) * rho) / (2 * rho + 2)


def gaussian_factor(epsilon: float, rho: float) -> float:
    """Equation 38: standard deviations of margin for a nearly Gaussian quantity."""
    return -NormalDist().inv_cdf(max(adjusted_epsilon(epsilon, rho), 1e-15))


def moment_factor(epsilon: float) -> float:
    """Equation 37: deviations of margin when only the mean and variance are known (Cantelli)."""
    return sqrt((1 - epsilon) / epsilon)
