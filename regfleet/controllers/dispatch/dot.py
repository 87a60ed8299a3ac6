"""A dot product that stays on the calling thread."""

from regfleet.models.arrays import Bools, Floats

# OpenBLAS shares out anything longer, and then waits for threads that a solve may keep off a core.
_UNTHREADED_ROWS = 10_000


def dot(values: Floats, weights: Floats | Bools) -> float:
    if len(values) <= _UNTHREADED_ROWS:
        return float(values @ weights)
    firsts = range(0, len(values), _UNTHREADED_ROWS)
    pieces = (slice(first, first + _UNTHREADED_ROWS) for first in firsts)
    return sum(float(values[rows] @ weights[rows]) for rows in pieces)
