import itertools
import random

import pytest

from regfleet.bridges.dnp3.merge import Merge


def passed(*masters):
    """Each master is a list of (time, value). Returns what is passed on, in the same form."""
    merge = Merge(len(masters), 2.0)
    writes = sorted((at, n, value) for n, master in enumerate(masters) for at, value in master)
    return [(at, value) for at, n, value in writes if merge.take(n, value, at)]


def every_2_s(values, lag_s=0.0):
    return [(2 * n + lag_s, value) for n, value in enumerate(values) if value is not None]


def disputed(*masters):
    """After each write."""
    merge = Merge(len(masters), 2.0)
    writes = sorted((at, n, value) for n, master in enumerate(masters) for at, value in master)
    return [(merge.take(n, value, at), merge.disputed(at))[1] for at, n, value in writes]


def values(writes):
    return [value for _, value in writes]


def changes(items):
    return [item for item, _ in itertools.groupby(items)]


def wandering(chance, count):
    """With flat stretches, and values that come back."""
    steps = (chance.choice([-2, -1, 0, 0, 1, 2]) for _ in range(count))
    return list(itertools.accumulate(steps, lambda a, b: max(-4, min(4, a + b))))


@pytest.mark.parametrize("lag_s", [0.01, 0.9, 1.9, 2.1, 3.0, 7.5])
def test_a_slower_master_adds_nothing(lag_s):
    for seed in range(30):
        first = every_2_s(signal := wandering(random.Random(seed), 100))
        second = [write for write in every_2_s(signal, lag_s) if write[0] < 199]
        assert passed(first, second) == passed(second, first) == first
        assert not any(disputed(first, second))


@pytest.mark.parametrize("lag_s", [0.3, 1.9, 3.0, 5.0])
def test_the_slower_master_carries_on_without_losing_or_repeating_a_change(lag_s):
    for seed in range(30):
        signal = wandering(random.Random(seed), 60)
        result = passed(every_2_s(signal[:30]), every_2_s(signal, lag_s))
        assert changes(values(result)) == changes(signal)
        assert max(b - a for (a, _), (b, _) in itertools.pairwise(result)) < 10  # the daemon's hold


def test_masters_that_take_turns_to_be_first_make_one_tick_of_each_value():
    chance, signal = random.Random(0), list(range(300))
    masters = [[(2 * n + chance.uniform(0, 1.5), n) for n in signal] for _ in range(2)]
    assert passed(*masters) == [min(pair) for pair in zip(*masters, strict=True)]


def test_a_value_that_the_quicker_master_skipped_is_not_gone_back_to():
    first, second = [(0, 1), (2, 3), (4, 4)], [(0.5, 1), (2.2, 2), (2.6, 3), (4.5, 4)]
    assert values(passed(first, second)) == [1, 3, 4]


def test_what_queued_in_a_stalled_link_is_not_played_again():
    stalled = [(0, 0), *((20.5 + n / 100, n) for n in range(1, 11))]
    second = every_2_s(range(11), 0.3)
    assert values(passed(stalled, second)) == list(range(11))


def test_a_master_that_is_stuck_does_not_hold_the_signal():
    signal = [5, 6, 7, 8, 9]
    assert changes(values(passed(every_2_s([5] * 5), every_2_s(signal, 0.5)))) == signal


def test_a_master_stuck_on_a_value_of_its_own_is_left_within_three_periods_and_reported():
    stuck, sound = every_2_s([1, *[50] * 11]), every_2_s(range(1, 13), 0.7)
    assert changes(values(passed(stuck, sound))) == [1, 50, *range(5, 13)]
    assert disputed(stuck, sound)[-1]
    assert not disputed(stuck, every_2_s(range(1, 20), 0.7))[-1]  # by then it is a lost link


def test_of_masters_that_never_agree_one_is_followed_until_it_is_lost():
    result = passed(every_2_s(range(5)), every_2_s(range(100, 108), 1.0))
    assert values(result) == [0, 1, 2, 3, 4, 105, 106, 107]


def test_a_retry_is_no_tick_and_a_refresh_is_one():
    assert passed([(0, 7), (0.2, 7), (2, 7), (2.1, 8)]) == [(0, 7), (2, 7), (2.1, 8)]
