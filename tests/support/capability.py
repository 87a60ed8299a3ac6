"""Whether a published capability could really have been followed.

A backtest is forked at regular times. Each fork is awarded all that was published then, until its
block ends, and the simulator's true power is compared with the target on every tick.
"""

import copy
import itertools
from collections import deque
from typing import NamedTuple

import numpy as np

from regfleet.backtest.inputs import load
from regfleet.backtest.replay import assemble, ticks
from regfleet.models.market.offer import AS_PLANNED, Interval

TOLERATED_SHARE = 0.05  # of the capability
LATENCY_TICKS = 6  # the target may be that of any of the last 10 s, as PJM allows
SETTLING_TICKS = 10  # after the award, which moves the target at a stroke


class Trial(NamedTuple):
    ts: float
    capability_kw: float
    offered_kw: float
    ticks: int
    followed: int


def trials(case, hours, every_s):
    """`hours` are those of the first day and after, as a range."""
    inputs = load(case)
    market = inputs.market
    start = market.instant(inputs.start)
    opening = market.day_ahead_gate(inputs.start).opens // 3600 * 3600
    replay = assemble(case, inputs, opening)
    replay.fleet._days = iter(list(itertools.islice(replay.fleet._days, case.days + 4)))  # to copy
    first = start + 3600 * hours.start
    replay.run(ticks(inputs.warm_up_hours, start, opening, first - 600, 30))
    now = first - 600
    for ts in np.arange(first, start + 3600 * hours.stop, every_s).tolist():
        replay.run(ticks(inputs.signal_hours, start, now, ts + 1, 2))
        replay.samples.clear()
        now, end = ts + 2, market.block_start(ts) + market.block_s
        up_kw, down_kw = replay.aggregator.capability(ts)
        if market.symmetric:
            up_kw = down_kw = min(up_kw, down_kw)
        plan = replay.aggregator.book.in_force(ts)
        award = Interval(ts, end, AS_PLANNED, up_kw, down_kw)
        ahead = ticks(inputs.signal_hours, start, now, end, 2)
        followed = _follow(replay, award, ahead) if up_kw + down_kw else []
        sizes_kw = (up_kw + down_kw) / 2, (plan.up_kw + plan.down_kw) / 2
        yield Trial(ts, *sizes_kw, len(followed), sum(followed))


def _follow(replay, award, ahead):
    shared = replay.aggregator.history, replay.aggregator.prices
    memo = {id(part): part for part in shared}
    aggregator, fleet = copy.deepcopy((replay.aggregator, replay.fleet), memo)
    fork = type(replay)(aggregator, fleet, _next_gate=np.inf, _now=replay._now)
    aggregator.award([award])
    targets_kw, followed = deque(maxlen=LATENCY_TICKS), []
    slack_kw = TOLERATED_SHARE * max(award.up_kw, award.down_kw)
    for now, signal in ahead:
        fork.run([(now, signal)])
        targets_kw.append(aggregator.book.in_force(now).target_kw(signal))
        power_kw = float(fleet.cells.power_kw.sum())
        followed.append(min(targets_kw) - slack_kw <= power_kw <= max(targets_kw) + slack_kw)
    return followed[SETTLING_TICKS:]


def summary(found):
    ticks_, tried = sum(t.ticks for t in found), [t for t in found if t.ticks]
    return {
        "trials": len(found),
        "with_no_capability": len(found) - len(tried),
        "ticks_followed": sum(t.followed for t in found) / ticks_,
        "trials_followed_95": np.mean([t.followed >= 0.95 * t.ticks for t in tried]).item(),
        "capability_kw": np.mean([t.capability_kw for t in found]).item(),
        "offered_kw": np.mean([t.offered_kw for t in found]).item(),
    }
