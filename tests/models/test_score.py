"""Each rule against values worked out by hand, or by a plain loop written from the rule's text."""

import statistics

import msgspec
import numpy as np
import pytest

from regfleet.models.market.generator import generate_signal
from regfleet.models.market.score import Track, score_block, score_blocks
from regfleet.readers.market import read_market

PAPER, LEGACY, PJM = (read_market(name) for name in ("paper", "pjm-legacy", "pjm"))
TS = np.arange(0.0, 4800, 2)
SQUARE = np.where(TS // 200 % 2, -0.5, 0.5)  # its mean size is half the assignment
SINE = np.sin(2 * np.pi * TS / 1200)
NOISE = np.random.default_rng(0).uniform(-1, 1, len(TS))


def score(market, signal, response, continued=True):
    track = Track(TS, 1000 * signal, 1000 * response, np.full(len(TS), 1000.0))
    return score_block(market.score, track, 0, market.block_s, continued=continued)


def late(signal, seconds):
    return np.concatenate([np.zeros(seconds // 2), signal[: len(signal) - seconds // 2]])


@pytest.mark.parametrize(
    ("market", "share", "expected"),
    [
        (PAPER, 1, 1),
        (PAPER, 0.8, 0.8),
        (PAPER, 0, 0),
        (PAPER, -1, 0),
        (PJM, 1, 1),
        (PJM, 0.8, 1 - 0.1 / 0.75),
        (PJM, 0, (1 - 0.5) / (1 + 0.5)),
        (LEGACY, 1, 1),
        (LEGACY, 0.8, (1 + 1 + 0.8) / 3),
        (LEGACY, 0, 0),
    ],
)
def test_delivering_a_share_of_the_signal(market, share, expected):
    assert score(market, SQUARE, share * SQUARE).over() == pytest.approx(expected)


@pytest.mark.parametrize("seconds", [0, 4, 10])
def test_pjm_forgives_ten_seconds(seconds):
    assert score(PJM, NOISE, late(NOISE, seconds)).over() == pytest.approx(1)


def test_pjm_does_not_forgive_more_and_the_paper_forgives_nothing():
    # Of 180 samples, the one after each of 8 edges is off by 1, and the first by a half.
    assert score(PJM, SQUARE, late(SQUARE, 20)).over() == pytest.approx(1 - 8.5 / 180 / 0.75)
    assert score(PAPER, SQUARE, late(SQUARE, 2)).over() == pytest.approx(1 - 17.5 / 1800 / 0.5)


def test_the_first_ten_minutes_of_an_assignment_are_not_scored():
    response = SQUARE * (TS >= 600)
    assert score(PJM, SQUARE, response, continued=False).over() == 1
    assert score(PJM, SQUARE, response).over() < 0.8


def test_a_pure_delay_costs_the_delay_score_and_not_the_correlation():
    parts = score(LEGACY, NOISE, late(NOISE, 70)).parts
    assert parts["correlation"] == pytest.approx(1)
    assert parts["delay"] == pytest.approx((310 - 70) / 300)


def test_a_flat_signal_is_judged_by_slope():
    flat = np.full(len(TS), 0.6)
    assert score(LEGACY, flat, flat / 2).parts == pytest.approx(
        {"correlation": 1, "delay": 1, "precision": 0.5}
    )


def test_the_three_part_score_equals_a_plain_loop():
    signal = generate_signal("regd", 2, seed=5).value[: len(TS)] + 0.2 * SINE
    response = 0.7 * late(signal, 40) + 0.05 * NOISE
    s, r = signal[::5].tolist(), response[::5].tolist()
    timing = [
        max(
            max(c := statistics.correlation(s[t : t + 30], r[t + d : t + d + 30]), 0)
            + (c > 0) * min(1, (310 - 10 * d) / 300)
            for d in range(31)
        )
        for t in range(360)
    ]
    error = sum(abs(r[t + 1] - s[t]) for t in range(360)) / sum(abs(v) for v in s[:360])
    expected = (statistics.fmean(timing) + 1 - error) / 3
    assert score(LEGACY, signal, response).over() == pytest.approx(expected)


@pytest.mark.parametrize("market", [PAPER, LEGACY, PJM])
def test_gaps_are_not_read_as_zero(market):
    response = np.where((TS > 700) & (TS < 1000), np.nan, SINE)
    assert score(market, SINE, response).over() == pytest.approx(1)
    assert score(market, np.full(len(TS), np.nan), SINE) is None


def test_a_zero_signal_has_no_precision():
    assert score(PAPER, 0 * TS, 0 * TS) is None
    assert score(LEGACY, 0.005 * SINE, 0 * TS) is None


def test_a_long_log_is_cut_into_the_market_s_blocks():
    assigned = np.where(TS < 1800, 1000.0, 3000.0)
    response = np.where(TS < 1800, 1, 0.8) * SQUARE * assigned
    no_latency = msgspec.structs.replace(PJM, score=msgspec.structs.replace(PJM.score, latency_s=0))
    found = [
        (start, s.over(), round(kwh, 6))
        for start, s, kwh in score_blocks(
            no_latency, Track(TS, SQUARE * assigned, response, assigned)
        )
    ]
    weak = pytest.approx(1 - 0.1 / 0.75)
    assert found == [(0, 1, 500), (1800, weak, 1500), (3600, weak, 1000)]


def test_a_block_weighs_what_was_recorded_of_it_at_any_sample_rate():
    ts = np.concatenate([np.arange(0.0, 3600), np.arange(3600.0, 10_800, 10)])
    asked = np.full(len(ts), 500.0)
    track = Track(ts, asked, np.where(ts < 9000, asked, np.nan), 2 * asked)
    assert [kwh for _, _, kwh in score_blocks(PAPER, track)] == pytest.approx([1000, 1000, 500])


def test_latency_is_forgiven_in_a_log_of_four_second_rows():
    track = Track(TS, NOISE, late(NOISE, 8), np.ones(len(TS))).take(slice(None, None, 2))
    assert score_block(PJM.score, track, 0, 1800).over() == pytest.approx(1)
