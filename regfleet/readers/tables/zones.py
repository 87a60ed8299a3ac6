"""Wall-clock times into instants, across clock changes."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np

from regfleet.models.arrays import DAY_S, Bools, Floats, Ints

_QUARTER_S = 900  # clocks change on a quarter hour


def offsets(wall_s: Floats, zone: str) -> tuple[Floats, Ints, Floats]:
    """Each time as an instant, the rows at a clock change, and how far the clock went back there.

    A time that came twice is taken the first time. One that never came has a negative shift.
    """
    quarter = np.zeros(len(wall_s), dtype=np.int32)
    np.floor_divide(wall_s, _QUARTER_S, out=quarter, where=~np.isnan(wall_s), casting="unsafe")
    firsts = np.flatnonzero(np.append(True, quarter[1:] != quarter[:-1]))
    distinct, group = np.unique(quarter[firsts], return_inverse=True)
    lengths = np.diff(firsts, append=len(wall_s))
    epoch = datetime(1970, 1, 1, tzinfo=UTC).replace(tzinfo=ZoneInfo(zone))
    moments = [epoch + timedelta(seconds=_QUARTER_S * q) for q in distinct.tolist()]
    before, after = (
        np.array([(m.replace(fold=f).utcoffset() or timedelta()).total_seconds() for m in moments])
        for f in (0, 1)
    )
    shift_s = (before - after)[group]
    rows = np.flatnonzero(np.repeat(shift_s != 0, lengths))
    row_shift_s = shift_s[np.searchsorted(firsts, rows, side="right") - 1]
    ts = np.repeat(-before[group], lengths)
    ts += wall_s
    return ts, rows, row_shift_s


def series_instants(wall_s: Floats, zone: str) -> tuple[Floats, Bools]:
    """The instants of a series in file order, and the rows whose repeated hour is a guess.

    A time that never came becomes NaN.
    """
    ts, rows, shift_s = offsets(wall_s, zone)
    ts[rows[shift_s < 0]] = np.nan
    guessed = np.zeros(len(ts), dtype=bool)
    rows, shift_s = rows[shift_s > 0], shift_s[shift_s > 0]
    if len(rows) and is_falling(wall_s):
        rows, shift_s = rows[::-1], shift_s[::-1]
    day = wall_s[rows] // DAY_S
    for night in (day == each for each in np.unique(day)):
        again = _second_pass(wall_s[rows[night]])
        ts[rows[night]] += again * shift_s[night]
        guessed[rows[night]] = not again.any()
    return ts, guessed


def is_falling(times: Floats) -> bool:
    return bool((times[1:] < times[:-1]).sum() > (times[1:] > times[:-1]).sum())


def _second_pass(wall_s: Floats) -> Bools:
    """The rows after the clock went back, or, in a file sorted by wall time, each repeat."""
    back = np.flatnonzero(np.diff(wall_s) < 0)
    if len(back) == 1:
        return np.arange(len(wall_s)) > int(back[0])
    again = np.ones(len(wall_s), dtype=bool)
    again[np.unique(wall_s, return_index=True)[1]] = False
    return again
