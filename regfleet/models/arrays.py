"""Array aliases, time units, and the base of every table that is kept as columns."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from datetime import datetime
from functools import lru_cache
from typing import Self
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]

HOUR_S = 3600.0
DAY_S = 86400.0
_SPAN_S = 30 * DAY_S


def local_seconds(ts: Floats, zone: ZoneInfo) -> Floats:
    """Each instant as the zone's clocks show it, in seconds since their 1970."""
    if not len(ts):
        return ts
    first, last = (int(t // _SPAN_S) for t in (ts.min(), ts.max()))
    spans = range(first, last + 1) if last - first < 9 else np.unique(ts // _SPAN_S)
    changes, offsets_s = np.hstack([_offsets_s(int(span), zone) for span in spans])
    return np.asarray(ts + offsets_s[changes.searchsorted(ts, side="right") - 1])


@lru_cache(maxsize=1024)  # each bid asks about the same weeks again
def _offsets_s(span: int, zone: ZoneInfo) -> Floats:
    """[since when or offset, change]"""
    ts = np.arange(span * _SPAN_S, (span + 1) * _SPAN_S, HOUR_S)
    offsets = (datetime.fromtimestamp(t, zone).utcoffset() for t in ts.tolist())
    offsets_s = np.array([offset.total_seconds() if offset else 0.0 for offset in offsets])
    return np.array([ts, offsets_s])[:, np.diff(offsets_s, prepend=np.nan) != 0]


@dataclass(eq=False)
class Columns:
    """A dataclass whose fields are all arrays of one length."""

    def __len__(self) -> int:
        return len(next(iter(vars(self).values())))

    def take(self, rows: Ints | Bools | slice) -> Self:
        return type(self)(*[column[rows] for column in vars(self).values()])

    @classmethod
    def unknown(cls, count: int) -> Self:
        return cls(**{field.name: np.full(count, np.nan) for field in fields(cls)})

    @classmethod
    def join(cls, tables: Sequence[Self]) -> Self:
        """The rows of one or more tables, in order."""
        columns = list(map(vars, tables))
        return cls(**{name: np.concatenate([c[name] for c in columns]) for name in columns[0]})
