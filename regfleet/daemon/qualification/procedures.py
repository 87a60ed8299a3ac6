"""The Nordic operators' prequalification tests: what is played, and how the answer is judged.

All are written for upward delivery. A deviation is the nominal frequency less the applied one, and
power is a share of the capacity. For a downward product both change sign.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import msgspec
import numpy as np

from regfleet.models.arrays import Floats
from regfleet.models.market.frequency import Reserve

SAMPLE_S = 0.1
METER_LAG_S = 1.0  # that the operators assume of a meter which a test signal bypasses

_RAMP_HZ_PER_S = 0.24
_STEP = math.inf  # Hz a second
_NOISE_SHARE = 0.05  # our reading of "no response" and "does not sink": the meters' accuracy
_STAIR_S = 120.0
_REST_S = 180.0  # in which a static response is released
_LONGEST_DELAY_S = 30.0
_SINE_HZ = 0.1
_SINE_PERIODS = {10: 5, 15: 5, 25: 5, 40: 5, 50: 5, 60: 5, 70: 5}  # with how many are fitted
_SLOW_SINE_PERIODS = {90: 5, 150: 3, 300: 2}


class Check(msgspec.Struct, frozen=True):
    name: str
    value: float
    unit: str
    least: float | None
    most: float | None
    passed: bool

    @classmethod
    def of(
        cls,
        name: str,
        value: float,
        unit: str,
        least: float | None = None,
        most: float | None = None,
    ) -> "Check":
        value = round(float(value), 3) + 0.0
        within = (least is None or value >= least) and (most is None or value <= most)
        return cls(name, value, unit, least, most, within)


@dataclass(frozen=True, eq=False)
class Trace:
    """The power that was delivered, at each sample."""

    power: Floats

    def span(self, start_s: float, end_s: float) -> Floats:
        return self.power[round(start_s / SAMPLE_S) : round(end_s / SAMPLE_S) + 1]

    def settled(self, end_s: float, over_s: float = 60.0) -> float:
        return float(self.span(end_s - over_s, end_s - SAMPLE_S).mean())


@dataclass(frozen=True, eq=False)
class Procedure:
    name: str  # as in the log's name
    deviation_hz: Floats  # at each sample
    judge: Callable[[Trace], Iterator[Check]]


def _moves(start_hz: float, end_s: float, *moves: tuple[float, float, float]) -> Floats:
    """Each move is when it starts, the deviation that it goes to, and its Hz a second."""
    knots = [(0.0, start_hz)]
    for start_s, to_hz, hz_per_s in moves:
        from_hz = knots[-1][1]
        took_s = max(abs(to_hz - from_hz) / hz_per_s, 1e-6)
        knots += [(start_s - 1e-5, from_hz), (start_s - 1e-5 + took_s, to_hz)]
    return np.asarray(np.interp(np.arange(round(end_s / SAMPLE_S)) * SAMPLE_S, *np.array(knots).T))


def _percent(
    name: str, share: float, least: float | None = None, most: float | None = None
) -> Check:
    return Check.of(name, 100 * share, "%", least, most)


def _integral_s(power: Floats) -> Floats:
    return np.cumsum(power[1:] + power[:-1]) * SAMPLE_S / 2


def _means(power: Floats, over_s: float) -> Floats:
    count = round(over_s / SAMPLE_S)
    return np.convolve(power, np.full(count, 1 / count), "valid")


# The delay, which is our own test


def probe(reserve: Reserve) -> Floats:
    """To full activation and back, after two minutes in which the fleet finds its baseline."""
    moves = (120, reserve.full_hz, _RAMP_HZ_PER_S), (165, reserve.from_hz, _RAMP_HZ_PER_S)
    return _moves(reserve.from_hz, 210, *moves)


def delay_s(reserve: Reserve, trace: Trace) -> float | None:
    """The pure delay that best fits the answer to `probe`. None if under half was delivered."""
    asked = np.array([reserve.share(hz) for hz in probe(reserve)])
    first = round(110 / SAMPLE_S)
    power = trace.power[first:] - trace.power[first:].mean()
    late = np.array(
        [asked[first - n : len(asked) - n] for n in range(round(_LONGEST_DELAY_S / SAMPLE_S))]
    )
    late -= late.mean(axis=1, keepdims=True)
    gains = late @ power / (late**2).sum(axis=1)
    best = int(np.argmax(gains * np.linalg.norm(late, axis=1)))
    return round(best * SAMPLE_S, 1) if gains[best] >= 0.5 else None


# Steps and ramps


def _judge_steps(trace: Trace) -> Iterator[Check]:
    rest = (trace.settled(360) + trace.settled(1260)) / 2
    yield _percent("settled up", trace.settled(660) - rest, 95, 120)
    yield _percent("settled down", rest - trace.settled(960), 95, 120)


def _activation(trace: Trace, start_s: float, end_s: float) -> Iterator[Check]:
    power = trace.span(start_s, end_s - SAMPLE_S) - trace.settled(start_s, 10)
    due = round(7.5 / SAMPLE_S)
    yield _percent("power at 7.5 s", power[due], 86)
    yield Check.of("energy by 7.5 s", _integral_s(power[: due + 1])[-1], "s", 3.2)
    sunk = max(min(power[due], 1.0) - power[due:].min(), 0.0)
    yield _percent("sinking after 7.5 s", sunk, most=100 * _NOISE_SHARE)


def _judge_dynamic(trace: Trace) -> Iterator[Check]:
    yield _percent("settled", trace.settled(390) - trace.settled(690), 95, 120)
    yield from _activation(trace, 690, 750)
    power = trace.span(34.4, 74.4) - trace.settled(30, 10)
    beyond_s = _integral_s(power - min(power[0], 0.5)).max()
    yield Check.of("energy beyond the nadir", beyond_s, "s", most=2.5)


def _judge_static(trace: Trace) -> Iterator[Check]:
    rest = trace.settled(180, 10)
    power, release = trace.span(180, 1440) - rest, trace.span(240, 1440)
    yield _percent("settled", trace.settled(240, 30) - rest, 95, 110)
    yield from _activation(trace, 180, 240)
    yield _percent("peak", power.max(), most=120)
    began = np.append(power > _NOISE_SHARE, True).argmax()
    yield Check.of("first response", began * SAMPLE_S, "s", most=2.5)
    for over_s, most in ((1, 20), (10, 25)):
        count = round(over_s / SAMPLE_S)
        yield _percent(
            f"release in {over_s} s", (release[:-count] - release[count:]).max(), most=most
        )
    yield _percent("left after 15 minutes", trace.settled(1260) - rest, most=100 * _NOISE_SHARE)


def _judge_endurance(trace: Trace) -> Iterator[Check]:
    yield _percent("lowest in 15 minutes", _means(trace.span(60, 929.9), 10).min(), 95)


STEPS = Procedure(
    "Step",
    _moves(
        0, 1260, (30, 0.05, _STEP), (60, 0, _STEP), (360, 0.1, _STEP), (660, -0.1, _STEP),
        (960, 0, _STEP),
    ),
    _judge_steps,
)  # fmt: skip
DYNAMIC_RAMPS = Procedure(
    "FastRamp",
    _moves(
        0.1, 1050, (30, 0.55, 0.14), (34.9, 0.1, 0.09), (90, 0.5, _RAMP_HZ_PER_S),
        (390, 0.1, _RAMP_HZ_PER_S), (690, 1.0, _RAMP_HZ_PER_S), (750, 0.0, _RAMP_HZ_PER_S),
    ),
    _judge_dynamic,
)  # fmt: skip
STATIC_RAMP = Procedure(
    "StaticRamp",
    _moves(0.1, 1440, (180, 0.5, _RAMP_HZ_PER_S), (240, 0.1, _RAMP_HZ_PER_S)),
    _judge_static,
)
ENDURANCE = Procedure(
    "Endurance",
    _moves(0.1, 930 + _REST_S, (30, 0.5, _RAMP_HZ_PER_S), (930, 0.0, _RAMP_HZ_PER_S)),
    _judge_endurance,
)


# The staircase


def staircase(reserve: Reserve, *, normal: bool, static: bool, levels: float) -> Procedure:
    """`levels` is how many of its coarsest device's steps make up the capacity."""
    shares = np.arange(1, 6) / 5 if normal else np.arange(1, 5) / 4
    if not static:  # which holds its response on the way down
        shares = np.concatenate([shares, shares[-2::-1], [0.0]])
    if normal:
        shares = np.concatenate([shares, -shares])
    stairs_hz = reserve.from_hz + shares * (reserve.full_hz - reserve.from_hz)
    moves = [(_STAIR_S * n, hz, _STEP) for n, hz in enumerate([*stairs_hz, 0.0])]
    deviation_hz = _moves(reserve.from_hz, moves[-1][0] + static * _REST_S, *moves)
    return Procedure("Linearity", deviation_hz, partial(_judge_stairs, shares, levels))


def _judge_stairs(shares: Floats, levels: float, trace: Trace) -> Iterator[Check]:
    beyond = []
    for n, share in enumerate(shares):
        error = _means(trace.span(_STAIR_S * n + 60, _STAIR_S * (n + 1) - SAMPLE_S), 10) - share
        beyond.append(error * np.sign(share) if share else np.abs(error))
    yield _percent("lowest from the line", np.min(beyond), -5)
    yield _percent("highest from the line", np.max(beyond), most=10)
    if math.isfinite(levels):
        yield Check.of("levels", math.floor(levels), "", 7)


# Sines


def sines(reserve: Reserve, *, normal: bool, meter_lag_s: float = METER_LAG_S) -> Procedure:
    band_hz = reserve.full_hz - reserve.from_hz
    middle_hz = 0.0 if normal else reserve.from_hz + band_hz / 2
    waves, fitted = [_moves(reserve.from_hz, 60, (0, middle_hz, _RAMP_HZ_PER_S))], {}
    for period_s, count in (_SINE_PERIODS | (_SLOW_SINE_PERIODS if normal else {})).items():
        settling = math.ceil(_LONGEST_DELAY_S / period_s)
        seconds = np.arange(round((settling + count) * period_s / SAMPLE_S)) * SAMPLE_S
        waves.append(middle_hz + _SINE_HZ * np.sin(2 * np.pi * seconds / period_s))
        end = sum(map(len, waves))
        fitted[period_s] = slice(end - round(count * period_s / SAMPLE_S), end)
    waves.append(_moves(middle_hz, 30, (0, reserve.from_hz, _RAMP_HZ_PER_S)))
    judge = partial(_judge_sines, fitted, _SINE_HZ / band_hz, 6000 if normal else 3625, meter_lag_s)
    return Procedure("Sine", np.concatenate(waves), judge)


def _judge_sines(
    fitted: dict[int, slice], amplitude: float, mw_per_hz: float, meter_lag_s: float, trace: Trace
) -> Iterator[Check]:
    periods_s = sorted(fitted, reverse=True)
    answers, residuals = zip(*(_fit(trace.power[fitted[p]], p) for p in periods_s), strict=True)
    s = 2j * np.pi / np.array(periods_s)
    gain = np.array(answers) / amplitude / (1 + s * meter_lag_s)
    yield Check.of("residual over the fit", max(residuals), "", most=1)

    # The grid's answer at its least inertia, and at its usual one.
    weak, usual = (
        mw_per_hz * 50 / (2 * e * s + 0.5 * mw) for mw, e in ((23e3, 12e4), (42e3, 19e4))
    )
    places = np.linspace(0, len(s) - 1, 100 * len(s) - 99)
    around = np.interp(places, np.arange(len(s)), 1 + gain * weak)
    # A curve that passes to the left of -1 is unstable however far off, so its margin is negative.
    left = np.unwrap(np.angle(around * 1j)).min() < -np.pi / 2
    yield Check.of("stability margin", np.abs(around).min() * (-1 if left else 1), "", 0.4085)
    swing = 0.95 * np.abs(usual / (1 + gain * usual)) / np.abs(70 * s + 1)
    yield Check.of("performance", swing.max(), "", most=1)


def _fit(power: Floats, period_s: float) -> tuple[complex, float]:
    """Over whole periods: the sine's phasor, and the RMS of what is left over the sine's own."""
    turn = np.exp(2j * np.pi * np.arange(len(power)) * SAMPLE_S / period_s)
    phasor = complex(2j * (power / turn).mean())
    sine = (phasor * turn).imag
    return phasor, float((power - sine).std() / max(sine.std(), 1e-6))


def required(
    reserve: Reserve, *, normal: bool, static: bool, levels: float, meter_lag_s: float = METER_LAG_S
) -> list[Procedure]:
    """For FCR-N, which is `normal`, or for FCR-D. `levels` is infinite without steps."""
    waves = sines(reserve, normal=normal, meter_lag_s=meter_lag_s)
    stairs = staircase(reserve, normal=normal, static=static, levels=levels)
    if static:
        return [STATIC_RAMP, stairs, ENDURANCE]
    stepwise = [stairs] if math.isfinite(levels) else []
    return [STEPS, waves, *stepwise] if normal else [DYNAMIC_RAMPS, waves, *stepwise, ENDURANCE]
