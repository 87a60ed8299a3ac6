"""A synthetic signal with the statistics of PJM's RegA or RegD, or of the Nordic frequency.

The signal is Gaussian noise, shaped by a few damped oscillators, shifted, and clipped to -1..1.
The shapes are fitted to RegA from 2017 and RegD from July 2020; the tests list the figures.
"""

from dataclasses import dataclass
from functools import cache
from typing import Literal

import numpy as np

from regfleet.errors import InputError
from regfleet.models.arrays import DAY_S, HOUR_S, Floats
from regfleet.models.market.rules import Market
from regfleet.models.market.signal import Signal, aggregate

Kind = Literal["rega", "regd"]

_STEP_S = 2.0
_TAPS = 2**15  # 18 hours, well beyond the slowest oscillator's memory
_BLOCK = 2**17


@dataclass(frozen=True)
class _Oscillator:
    deviation: float
    period_s: float
    damping: float


@dataclass(frozen=True)
class _Shape:
    offset: float
    oscillators: tuple[_Oscillator, ...]
    neutral_s: float = 0.0  # slower swings are suppressed, as PJM does to keep RegD energy-neutral


_SHAPES: dict[Kind, _Shape] = {
    "rega": _Shape(-0.36, (_Oscillator(0.515, 1350, 1.14), _Oscillator(0.457, 7200, 1.0))),
    "regd": _Shape(-0.047, (_Oscillator(0.73, 450, 1.1),), neutral_s=34_000),
}

# The Nordic grid's deviation of 32 mHz, with its swing of about a minute. It is not fitted.
_GRID = _Shape(0.0, (_Oscillator(0.026, 2400, 1.2), _Oscillator(0.0187, 70, 0.5)))
_TRIP_HZ, _FALL_S, _RECOVERY_S = (0.15, 0.35), 8.0, 30.0


@cache
def _response(shape: _Shape) -> np.ndarray[tuple[int, ...], np.dtype[np.complex128]]:
    """The spectrum, over one block, of the filter that gives white noise this shape."""
    hertz = np.fft.rfftfreq(_TAPS, _STEP_S)
    power = np.zeros(len(hertz))
    slow = (hertz * shape.neutral_s) ** 2
    kept = slow / (1 + slow) if shape.neutral_s else 1.0
    for oscillator in shape.oscillators:
        ratio = hertz * oscillator.period_s
        part = kept / ((1 - ratio**2) ** 2 + (2 * oscillator.damping * ratio) ** 2)
        power += oscillator.deviation**2 * part / part.mean()
    return np.fft.rfft(np.fft.fftshift(np.fft.irfft(np.sqrt(power))), _BLOCK)


def _samples(shape: _Shape, count: int, seed: int) -> Floats:
    """Filters a block at a time, so that a longer signal begins with the shorter one."""
    rng = np.random.default_rng(seed)
    fresh = _BLOCK - _TAPS
    noise = rng.standard_normal(_TAPS)
    value = np.empty(count)
    for first in range(0, count, fresh):
        noise = np.concatenate([noise[-_TAPS:], rng.standard_normal(fresh)])
        block = np.fft.irfft(np.fft.rfft(noise) * _response(shape))[_TAPS:]
        value[first : first + fresh] = block[: count - first]
    value += shape.offset
    return np.clip(value, -1, 1, out=value)


def generate_signal(
    kind: Kind, hours: int, seed: int, *, start: float = 0.0, period_s: float = 2.0
) -> Signal:
    """`hours` of signal from `start`. One seed is one curve, whatever the length or period."""
    if kind not in _SHAPES:
        raise InputError(f"signal kind {kind!r} is not one of {', '.join(_SHAPES)}")
    if not (hours > 0 and 0 < period_s <= HOUR_S and seed >= 0):
        raise InputError(
            "a generated signal needs hours above 0, a period up to an hour and a seed of 0 or "
            f"more, not {hours}, {period_s} s and {seed}"
        )
    elapsed_s = np.arange(round(hours * HOUR_S / period_s)) * float(period_s)
    value = _samples(_SHAPES[kind], round(hours * HOUR_S / _STEP_S) + 1, seed)
    if period_s == _STEP_S:
        value = value[:-1]
    else:
        value = np.interp(elapsed_s, np.arange(len(value)) * _STEP_S, value)
    return Signal(start + elapsed_s, value, float(period_s))


def generate_frequency(nominal_hz: float, hours: int, seed: int) -> Signal:
    """In Hz, with a generator's trip each day. The real grid has about twenty in a year."""
    ts = np.arange(0.0, hours * HOUR_S, _STEP_S)
    deviation_hz = _samples(_GRID, len(ts), seed)
    after_s = np.arange(0.0, 10 * _RECOVERY_S, _STEP_S)
    trip = np.minimum(after_s / _FALL_S, np.exp((_FALL_S - after_s) / _RECOVERY_S))
    rng, day = np.random.default_rng([seed, 1]), round(DAY_S / _STEP_S)
    for first in range(0, len(ts), day):
        span = deviation_hz[first + rng.integers(day) :][: len(trip)]
        span += rng.uniform(*_TRIP_HZ) * trip[: len(span)]
    return Signal(ts, nominal_hz - deviation_hz, _STEP_S)


def generate_for(market: Market | None, kind: Kind, hours: int, seed: int) -> Signal:
    """The frequency, where the market follows that."""
    if market and market.frequency:
        return generate_frequency(market.frequency.nominal_hz, hours, seed)
    return generate_signal(kind, hours, seed)


def kind_of(hours: Floats) -> Kind:
    """Which product a signal is like, by the mileage of its first hours: RegA 6, RegD 24."""
    return "regd" if np.mean([aggregate(hour).mileage for hour in hours[:6]]) > 12 else "rega"
