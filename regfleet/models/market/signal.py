"""A recorded regulation signal, and the paper's four-number summary of it."""

from dataclasses import dataclass

import msgspec
import numpy as np

from regfleet.errors import InputError
from regfleet.models.arrays import HOUR_S, Floats


@dataclass(frozen=True, eq=False)
class Signal:
    """Samples in -1..1, positive to consume less. A gap is a jump in `ts`, never a zero."""

    ts: Floats  # Unix seconds, rising
    value: Floats
    period_s: float

    def hours(self) -> Floats:
        """A row per clock hour that is at least half recorded, with NaN in its gaps."""
        per_hour = max(1, round(HOUR_S / self.period_s))
        hour, slot = np.divmod(np.rint(self.ts * (per_hour / HOUR_S)).astype(np.int64), per_hour)
        row = np.cumsum(np.diff(hour, prepend=hour[:1]) > 0)
        counts = np.bincount(row)
        kept = 2 * counts >= per_hour
        if not kept.any():
            raise InputError("the signal has no clock hour that is at least half recorded")
        table = np.full((len(counts), per_hour), np.nan)
        table[row, slot] = self.value
        return table[kept]


class Aggregate(msgspec.Struct, frozen=True):
    """The mean and the share of time on each side of zero, and the distance travelled."""

    up_mean: float
    up_share: float
    down_mean: float
    down_share: float
    mileage: float


def aggregate(values: Floats) -> Aggregate:
    """The paper's section II-A. Zeros count as up, and a side with no samples is all zero."""
    values = values[~np.isnan(values)]
    up, down = values[values >= 0], values[values < 0]
    count = max(len(values), 1)
    return Aggregate(
        up_mean=float(up.mean()) if len(up) else 0.0,
        up_share=len(up) / count,
        down_mean=float(down.mean()) if len(down) else 0.0,
        down_share=len(down) / count,
        mileage=float(np.abs(np.diff(values)).sum()),
    )
