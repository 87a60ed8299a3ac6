"""What the vehicles have shown that they can hold, from which reserves are promised a day ahead.

The bid's own model of their stays is no guide to this. It plans each stay once, and so foresees two
or three times the range that is left when each is planned again as it goes.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self
from zoneinfo import ZoneInfo

import numpy as np

from regfleet.models.arrays import DAY_S, HOUR_S, Floats, local_seconds
from regfleet.models.market.settlement import Settled

_LEAST_DAYS, _LEAST_ALIKE = 4, 2  # on which a block was seen, before anything is promised for it
_DAY_BEGINS_S = 6 * HOUR_S  # a night goes with the evening before it
_MOST_DAYS = 14  # more steadies the figure, and follows the seasons later
_JUDGED_BLOCKS = 200
_PRIOR_BLOCKS = 24  # that count as having kept the stated probability


@dataclass(frozen=True, eq=False)
class Record:
    starts: Floats  # of the blocks that were watched
    range_kw: Floats  # the least that the vehicles had in each
    shed_kw: Floats  # the mean of its part that lay below their cheapest charging
    available: tuple[bool, ...]  # of the last blocks in which reserves were sold

    @classmethod
    def of(cls, blocks: Iterable[Settled]) -> Self:
        blocks = list(blocks)
        seen = [(b.start, *b.vehicles_kw) for b in blocks if b.vehicles_kw]
        available = [b.available for b in blocks if b.available is not None]
        starts, range_kw, shed_kw = np.array(seen).reshape(-1, 3).T
        return cls(starts, range_kw, shed_kw, tuple(available[-_JUDGED_BLOCKS:]))

    def foreseen_kw(self, starts: Floats, zone: ZoneInfo, probability: float) -> Floats:
        """[2, block]: the range that one more day will have with that probability, and `shed_kw`.

        It goes by the same time on like days, which are weekdays or weekends. Where those are few,
        the others help to show how much one day differs from the next.
        """
        from scipy.special import stdtrit

        (past, past_weekend), (times, weekend) = _when(self.starts, zone), _when(starts, zone)
        # Ranges differ by a factor, and one very good day is no sign of a bad one.
        logs, found = np.log1p(self.range_kw), np.zeros((2, len(starts)))
        for n, (time, on_weekend) in enumerate(zip(times, weekend, strict=True)):
            alike, others = (
                np.flatnonzero((past == time) & (past_weekend == kind))[-_MOST_DAYS:]
                for kind in (on_weekend, not on_weekend)
            )
            if len(alike) < _LEAST_ALIKE or len(alike) + len(others) < _LEAST_DAYS:
                continue
            kinds = [logs[days] for days in (alike, others) if len(days)]
            freedom = sum(len(own) - 1 for own in kinds)
            pooled = sum(own.var() * len(own) for own in kinds) / freedom
            spread = np.sqrt(max(pooled, kinds[0].var(ddof=1)) * (1 + 1 / len(alike)))
            sure = kinds[0].mean() + stdtrit(freedom, self._risk(probability)) * spread
            found[:, n] = np.expm1(sure), self.shed_kw[alike].mean()
        return np.maximum(found, 0)

    def _risk(self, probability: float) -> float:
        """The stated one, and less while the blocks that were sold have failed more often."""
        risk, count = 1 - probability, len(self.available)
        failed = (self.available.count(False) + risk * _PRIOR_BLOCKS) / (count + _PRIOR_BLOCKS)
        return risk * min(risk / failed, 1) ** 2


def _when(ts: Floats, zone: ZoneInfo) -> tuple[Floats, Floats]:
    """The local time of day, and whether it is a weekend. 1970 began on a Thursday."""
    day, time = np.divmod(local_seconds(ts, zone) - _DAY_BEGINS_S if len(ts) else ts, DAY_S)
    return time, (day + 3) % 7 >= 5
