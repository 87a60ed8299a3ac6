"""What the vehicles have shown that they can hold, from which reserves are promised a day ahead.

The bid's own model of their stays is no guide to this. It plans each stay once, and so foresees two
or three times the range that is left when each is planned again as it goes.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self
from zoneinfo import ZoneInfo

import numpy as np

from regfleet.models.arrays import DAY_S, Floats, local_seconds
from regfleet.models.market.settlement import Settled

LEAST_DAYS = 4  # on which a block was seen, before anything is promised for it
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

        It goes by the same time on past days: on weekends for a weekend, once there are enough.
        """
        from scipy.special import stdtrit

        (past, past_weekend), (times, weekend) = _when(self.starts, zone), _when(starts, zone)
        found = np.zeros((2, len(starts)))
        for n, (time, on_weekend) in enumerate(zip(times, weekend, strict=True)):
            alike = (past == time) & (past_weekend == on_weekend)
            days = np.flatnonzero(alike if alike.sum() >= LEAST_DAYS else past == time)[
                -_MOST_DAYS:
            ]
            if (count := len(days)) >= LEAST_DAYS:
                # Ranges differ by a factor, and one very good day is no sign of a bad one.
                logs = np.log1p(self.range_kw[days])
                spread = logs.std(ddof=1) * np.sqrt(1 + 1 / count)
                sure = logs.mean() + stdtrit(count - 1, self._risk(probability)) * spread
                found[:, n] = np.expm1(sure), self.shed_kw[days].mean()
        return np.maximum(found, 0)

    def _risk(self, probability: float) -> float:
        """The stated one, and less while the blocks that were sold have failed more often."""
        risk, count = 1 - probability, len(self.available)
        failed = (self.available.count(False) + risk * _PRIOR_BLOCKS) / (count + _PRIOR_BLOCKS)
        return risk * min(risk / failed, 1) ** 2


def _when(ts: Floats, zone: ZoneInfo) -> tuple[Floats, Floats]:
    """The local time of day, and whether it is a weekend. 1970 began on a Thursday."""
    day, time = np.divmod(local_seconds(ts, zone) if len(ts) else ts, DAY_S)
    return time, (day + 3) % 7 >= 5
