"""Array aliases, time units, and the base of every table that is kept as columns."""

from collections.abc import Callable, Sequence, Sized
from dataclasses import dataclass, fields
from datetime import datetime
from functools import lru_cache, wraps
from typing import Any, ParamSpec, Self, TypeVar, cast
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]

HOUR_S = 3600.0
DAY_S = 86400.0
CHUNK_ROWS = 12_288

P = ParamSpec("P")
T = TypeVar("T")


def rows_of(mask: Bools) -> Ints:
    """`np.flatnonzero` at a third of its cost. In a small fleet, a tick's time goes on calls."""
    return mask.nonzero()[0]


def clipped(values: Floats, least: Floats | float, most: Floats | float) -> Floats:
    """`np.clip` at a third of its cost."""
    result: Floats = np.maximum(values, least)
    return np.minimum(result, most, out=result)


def local_seconds(ts: Floats, zone: ZoneInfo) -> Floats:
    """Each instant as the zone's clocks show it, in seconds since their 1970."""
    hours, which = np.unique(ts // HOUR_S, return_inverse=True)
    offset_s = np.array([_offset_s(hour, zone) for hour in hours.tolist()])
    return np.asarray(ts + offset_s[which])


@lru_cache(maxsize=4096)  # each bid asks about the same weeks again
def _offset_s(hour: float, zone: ZoneInfo) -> float:
    offset = datetime.fromtimestamp(hour * HOUR_S, zone).utcoffset()
    return offset.total_seconds() if offset else 0.0


@dataclass(eq=False)
class Columns:
    """A dataclass whose fields are all arrays of one length."""

    def __len__(self) -> int:
        return len(next(iter(vars(self).values())))

    def take(self, rows: Ints | Bools | slice) -> Self:
        return type(self)(*[column[rows] for column in vars(self).values()])

    def reordered(self, old_rows: Ints, new: Self | None = None) -> Self:
        """A row past the end is the one row of `new`, which by default is unknown.

        It goes a column at a time, so that a large table is never held three times.
        """
        added = vars(self.unknown(1) if new is None else new)
        return type(self)(
            **{name: np.concatenate([c, added[name]])[old_rows] for name, c in vars(self).items()}
        )

    @classmethod
    def unknown(cls, count: int) -> Self:
        return cls(**{field.name: np.full(count, np.nan) for field in fields(cls)})

    @classmethod
    def join(cls, tables: Sequence[Self]) -> Self:
        """The rows of one or more tables, in order."""
        columns = list(map(vars, tables))
        return cls(**{name: np.concatenate([c[name] for c in columns]) for name in columns[0]})


def in_chunks(function: Callable[P, T]) -> Callable[P, T]:
    """Run a row-by-row function on a large fleet a piece at a time, which keeps it in the cache.

    Arrays and tables among the arguments are cut, also inside tuples, and the results are joined.
    The first argument sets the length. The pieces are views, so changes in place are kept.
    """

    def cut(value: Any, rows: slice) -> Any:
        if isinstance(value, tuple):
            return getattr(value, "_make", tuple)(cut(item, rows) for item in value)
        if isinstance(value, Columns):
            return value.take(rows)
        return value[rows] if isinstance(value, np.ndarray) else value

    def join(parts: Sequence[Any]) -> Any:
        first = parts[0]
        if isinstance(first, tuple):
            return getattr(first, "_make", tuple)(map(join, zip(*parts, strict=True)))
        if isinstance(first, Columns):
            return first.join(parts)
        return None if first is None else np.concatenate(parts)

    @wraps(function)
    def run(*args: P.args, **kwargs: P.kwargs) -> T:
        count = len(cast(Sized, args[0]))
        if count <= CHUNK_ROWS:
            return function(*args, **kwargs)
        pieces = (slice(first, first + CHUNK_ROWS) for first in range(0, count, CHUNK_ROWS))
        return cast(T, join([function(*cut(args, rows), **kwargs) for rows in pieces]))

    return run
