"""Performance scores. docs/reference/markets.md gives each rule's source and what is assumed."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from regfleet.models.arrays import HOUR_S, Columns, Floats
from regfleet.models.market.rules import Market, ScoreRule

_WINDOW_S = 300.0  # of the three-part score's correlation, and its longest delay
_FLAT_SHARE = 0.01  # of the assignment


@dataclass(eq=False)
class Track(Columns):
    """Deviations from the baseline, signed like the signal. NaN is unknown."""

    ts: Floats
    requested_kw: Floats
    response_kw: Floats
    assigned_kw: Floats

    def at(self, ts: Floats, within_s: float) -> "Track":
        """The latest sample at each instant; unknown if it is older than `within_s`."""
        rows = np.searchsorted(self.ts, ts + 1e-3) - 1
        found = self.take(np.maximum(rows, 0))
        known = np.where((rows >= 0) & (ts - found.ts < within_s), 1.0, np.nan)
        return Track(ts, found.requested_kw * known, found.response_kw * known, found.assigned_kw)


@dataclass(frozen=True, eq=False)
class Score:
    """A block's score is the mean of its points, floored at 0."""

    ts: Floats
    points: Floats
    parts: dict[str, float]

    def over(self, start: float = -np.inf, end: float = np.inf) -> float | None:
        points = self.points[(self.ts >= start) & (self.ts < end)]
        return max(float(points.mean()), 0.0) if len(points) else None


def tail_s(rule: ScoreRule) -> float:
    """How far past a block's end its score looks."""
    return 2 * _WINDOW_S if rule.rule == "three-part" else rule.latency_s


def assigned_since(track: Track, *, continued: bool) -> Floats:
    """For each sample, when its assignment began. A `continued` track starts inside an old one."""
    assigned = track.assigned_kw > 0
    after_gap = np.diff(track.ts, prepend=track.ts[:1]) > _WINDOW_S
    began = assigned & (after_gap | ~np.append(continued, assigned[:-1]))
    return np.maximum.accumulate(np.where(began, track.ts, -np.inf))


def score_block(
    rule: ScoreRule,
    track: Track,
    start: float,
    end: float,
    *,
    continued: bool = False,
    sign: int = 0,
) -> Score | None:
    """Score `start`..`end`. None where nothing was assigned or nothing was asked.

    A `sign` of 1 scores up, and -1 down: what was asked of the other side is left out.
    """
    if not len(track):
        return None
    period_s = _period_s(track)
    since = assigned_since(track, continued=continued)
    step_s = max(rule.sample_s, period_s)
    if rule.sample_s:
        ts = np.arange(start, end, rule.sample_s)
    else:
        ts = track.ts[(track.ts >= start) & (track.ts < end)]
    asked = track.at(ts, 1.5 * period_s)
    settled_in = ts - since[np.searchsorted(track.ts, ts + 1e-3) - 1] >= 60 * rule.lead_in_minutes
    asked = asked.take(settled_in & (asked.assigned_kw > 0) & (sign * asked.requested_kw >= 0))
    if not len(asked):
        return None
    asked_kw, assigned_kw = np.abs(asked.requested_kw).mean(), asked.assigned_kw.mean()
    scale_kw = (asked_kw + assigned_kw) / 2 if rule.rule == "error" else asked_kw
    if scale_kw <= (_FLAT_SHARE if rule.rule == "three-part" else 1e-9) * assigned_kw:
        return None

    error_kw = _least_error_kw(track, asked, rule, period_s)
    known = ~np.isnan(error_kw)
    if not known.any():
        return None
    ts, precision = asked.ts[known], 1 - error_kw[known] / scale_kw
    if rule.rule != "three-part":
        return Score(ts, precision, {})
    grid = np.arange(ts[0], ts[-1] + 2 * _WINDOW_S + step_s, step_s)
    correlation, delay = _timing(track.at(grid, 1.5 * period_s), assigned_kw, step_s, rule)
    rows = np.rint((ts - ts[0]) / step_s).astype(np.int64)
    parts = {
        "correlation": _filled(correlation[rows]),
        "delay": _filled(delay[rows]),
        "precision": precision * (precision.mean() > 0),
    }
    means = {name: float(part.mean()) for name, part in parts.items()}
    return Score(ts, np.mean(list(parts.values()), axis=0), means)


def score_blocks(market: Market, track: Track) -> Iterator[tuple[float, Score, float]]:
    """The start, score and recorded kWh of assignment of each scored block of a long track."""
    rule, period_s, first = market.score, _period_s(track), 0
    context_s = 60 * rule.lead_in_minutes + _WINDOW_S  # to see when the assignment began
    known_kwh = assigned_kwh(track) * ~np.isnan(track.requested_kw + track.response_kw)
    while first < len(track):
        start = market.block_start(float(track.ts[first]))
        end = market.block_end(start)
        since, last, until = np.searchsorted(
            track.ts, [start - context_s, end, end + tail_s(rule) + period_s]
        )
        if score := score_block(rule, track.take(slice(since, until)), start, end):
            yield start, score, float(known_kwh[first:last].sum())
        first = int(last)


def assigned_kwh(track: Track) -> Floats:
    """For each sample, its assignment over the time until the next. A gap counts as one period."""
    period_s = _period_s(track)
    seconds = np.diff(track.ts, append=track.ts[-1:] + period_s)
    return track.assigned_kw * np.where(seconds > max(60, period_s), period_s, seconds) / HOUR_S


def _period_s(track: Track) -> float:
    return float(np.median(np.diff(track.ts))) if len(track) > 1 else 2.0


def _least_error_kw(track: Track, asked: Track, rule: ScoreRule, period_s: float) -> Floats:
    """The errors at the one delay, up to `latency_s`, that fits the block best."""
    sooner_s = np.arange(0, 0 if rule.fixed_latency else rule.latency_s, max(period_s, 1))
    delays_s = np.append(sooner_s, rule.latency_s)
    errors = [
        np.abs(track.at(asked.ts + delay_s, 1.5 * period_s).response_kw - asked.requested_kw)
        for delay_s in delays_s
    ]
    return min(errors, key=lambda e: np.inf if np.isnan(e).all() else float(np.nanmean(e)))


def _timing(
    track: Track, assigned_kw: float, step_s: float, rule: ScoreRule
) -> tuple[Floats, Floats]:
    """Correlation and delay scores of the five minutes from each sample, at their best sum."""
    width = max(round(_WINDOW_S / step_s), 2)
    padding = np.full(2 * width, np.nan)
    signal, response = (
        sliding_window_view(np.append(kw / assigned_kw, padding), width)
        for kw in (track.requested_kw, track.response_kw)
    )
    points, shifts = np.arange(len(track)), np.arange(width + 1)
    s, r = signal[points, None, :], response[points[:, None] + shifts]
    known = ~np.isnan(s + r)
    count = np.maximum(known.sum(axis=2), 1)

    def centred(values: Floats) -> Floats:
        values = np.where(known, values, 0)
        return np.where(known, values - (values.sum(axis=2) / count)[..., None], 0)

    def mean_product(a: Floats, b: Floats) -> Floats:
        return np.asarray(np.einsum("psw,psw->ps", a, b) / count)

    s, r, time = centred(s), centred(r), centred(np.arange(width) / width)
    s_deviation, r_deviation = np.sqrt(mean_product(s, s)), np.sqrt(mean_product(r, r))
    pearson = mean_product(s, r) / np.maximum(s_deviation * r_deviation, 1e-12)
    slope_gap = mean_product(s - r, time) / np.maximum(mean_product(time, time), 1e-12)
    correlation = np.clip(np.where(s_deviation < _FLAT_SHARE, 1 - np.abs(slope_gap), pearson), 0, 1)
    # A response that has nothing in common with the signal cannot be said to be on time.
    delay = np.clip(1 - (shifts * step_s - rule.latency_s) / _WINDOW_S, 0, 1) * (correlation > 1e-6)
    enough = 2 * count >= width
    best = np.where(enough, correlation + delay, -1).argmax(axis=1)
    unknown = np.where(enough[:, 0], 0, np.nan)
    return correlation[points, best] + unknown, delay[points, best] + unknown


def _filled(part: Floats) -> Floats:
    """Points too near the end of the data take the mean of the others."""
    known = ~np.isnan(part)
    return np.where(known, part, part[known].mean() if known.any() else 0.0)
