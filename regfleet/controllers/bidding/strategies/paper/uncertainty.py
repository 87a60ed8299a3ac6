"""The uncertain parameters of the paper's P3: the signal, the fleet's limits and its energy."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from regfleet.controllers.bidding.forecast import Forecast
from regfleet.models.arrays import HOUR_S, Floats
from regfleet.models.market.history import SLOT_S, sides

LIMIT_DEVIATION = 0.05  # of each forecast limit, as in the paper
_CHECKPOINTS = 3  # more would catch a peak nearer its time, at two cones each


@dataclass(frozen=True, eq=False)
class Moments:
    """Of the signal's up and down parts. The deviation from the baseline is `-parts @ offers`."""

    mean: Floats  # [2]
    root: Floats  # [2, 2], a square root of the covariance

    @classmethod
    def of(cls, up: Floats, down: Floats) -> "Moments":
        parts = np.stack([up.ravel(), -down.ravel()])
        variances, axes = np.linalg.eigh(np.cov(parts, ddof=0))
        return cls(parts.mean(axis=1), np.sqrt(np.maximum(variances, 0))[:, None] * axes.T)


@dataclass(frozen=True)
class Normal:
    mean: float
    deviation: float


@dataclass(frozen=True, eq=False)
class Checkpoint:
    """An instant in the block at which stored energy is checked."""

    hours: float
    signal: Moments  # of the signal's mean up to here
    lower: Normal
    upper: Normal


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """Power limits are at the grid side, both at least 0. Any one unit of power will do."""

    signal: Moments
    charge: Normal
    discharge: Normal
    start: Normal
    checkpoints: list[Checkpoint]
    charge_efficiency: float
    discharge_efficiency: float


class Margins(NamedTuple):
    """How many standard deviations to keep from each kind of limit."""

    uncertainty: Uncertainty
    power_factor: float
    energy_factor: float


def estimate(forecast: Forecast, start_kwh: Floats) -> Uncertainty:
    """The means and covariances of equations 35 and 36."""
    unit, edges = forecast.unit_kw, forecast.edges[:2]

    def limit(scenarios: Floats) -> Normal:
        mean = float(scenarios.mean()) / unit
        return Normal(mean, max(LIMIT_DEVIATION * abs(mean), float(scenarios.std()) / unit))

    counts, up, down = _running_means(forecast)
    ratings = np.array([e.ratings_kw(edges) for e in forecast.envelopes])
    ts = edges[0] + counts * SLOT_S
    energies = np.array([forecast.energy_limits_kwh(e, ts) for e in forecast.envelopes])
    return Uncertainty(
        signal=Moments.of(*sides(forecast.request.history.slots.levels)),
        charge=limit(ratings[:, 0]),
        discharge=limit(ratings[:, 1]),
        start=Normal(float(start_kwh.mean()) / unit, float(start_kwh.std()) / unit),
        checkpoints=[
            Checkpoint(
                count * SLOT_S / HOUR_S,
                Moments.of(up[:, c], down[:, c]),
                limit(energies[:, 0, c]),
                limit(energies[:, 1, c]),
            )
            for c, count in enumerate(counts.tolist())
        ],
        charge_efficiency=forecast.charge_efficiency,
        discharge_efficiency=forecast.discharge_efficiency,
    )


def _running_means(forecast: Forecast) -> tuple[Floats, Floats, Floats]:
    """Slots to each checkpoint, and the mean up and down signal to there in each past block."""
    history = forecast.request.history
    slots = round((forecast.edges[1] - forecast.starts[0]) / SLOT_S)
    counts = np.unique(np.ceil(np.arange(1, _CHECKPOINTS + 1) * slots / _CHECKPOINTS)).astype(int)
    levels = history.windows(np.arange(0, len(history.slots), slots), slots).levels
    up, down = (side.mean(axis=2).cumsum(axis=1)[:, counts - 1] / counts for side in sides(levels))
    return counts, up, down


def extreme(forecast: Forecast, u: Uncertainty, sign: int) -> Uncertainty:
    """The signal at full scale, and its mean at the furthest that history has seen."""
    _, up, down = _running_means(forecast)
    rows = (sign * (up - down)).argmax(axis=0)
    return replace(
        u,
        signal=Moments.of(*sides(np.array([float(sign)]))),
        checkpoints=[
            replace(point, signal=Moments.of(up[row, c : c + 1], down[row, c : c + 1]))
            for c, (point, row) in enumerate(zip(u.checkpoints, rows, strict=True))
        ],
    )
