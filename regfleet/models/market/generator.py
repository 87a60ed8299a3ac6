"""A synthetic regulation signal with the statistics of PJM's RegA or RegD.

The signal is Gaussian noise, shaped by a few damped oscillators, shifted, and clipped to -1..1.
The shapes are fitted to RegA from 2017 and RegD from July 2020; the tests list the figures.
"""

from dataclasses import dataclass
from functools import cache
from typing import Literal

import numpy as np

from regfleet.errors import InputError
from regfleet.models.arrays import HOUR_S, Floats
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


def kind_of(hours: Floats) -> Kind:
    """Which product a signal is like, by the mileage of its first hours: RegA 6, RegD 24."""
    return "regd" if np.mean([aggregate(hour).mileage for hour in hours[:6]]) > 12 else "rega"
