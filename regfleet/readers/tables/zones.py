"""Wall-clock times into instants, across clock changes."""

from datetime import UTC, datetime, timedelta, tzinfo

import numpy as np

from regfleet.models.arrays import DAY_S, Bools, Floats, Ints

_QUARTER_S = 900  # clocks change on a quarter hour
CHUNK_ROWS = 500_000


def offsets(wall_s: Floats, zone: tzinfo) -> tuple[Floats, Ints, Floats]:
    """Each time as an instant, the rows at a clock change, and how far the clock went back there.

    A time that came twice is taken the first time. One that never came has a negative shift.
    """
    if (fixed := zone.utcoffset(None)) is not None or not len(wall_s):
        return wall_s - (fixed or timedelta()).total_seconds(), np.zeros(0, np.int64), np.zeros(0)
    quarter = np.zeros(len(wall_s), dtype=np.int32)
    np.floor_divide(wall_s, _QUARTER_S, out=quarter, where=~np.isnan(wall_s), casting="unsafe")
    firsts = np.flatnonzero(np.append(True, quarter[1:] != quarter[:-1]))
    distinct, group = np.unique(quarter[firsts], return_inverse=True)
    lengths = np.diff(firsts, append=len(wall_s))
    epoch = datetime(1970, 1, 1, tzinfo=UTC).replace(tzinfo=zone)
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


def make_instants(times: Floats, zone: tzinfo) -> Bools:
    """Turn a series in file order from wall-clock time into instants, in place.

    A time that never came becomes NaN. Returns the rows whose repeated hour is a guess.
    """
    falling = is_falling(times)
    repeated = [(np.zeros(0, np.int64), np.zeros(0), np.zeros(0))]
    for first in range(0, len(times), CHUNK_ROWS):
        chunk = times[first : first + CHUNK_ROWS]
        ts, rows, shift_s = offsets(chunk, zone)
        ts[rows[shift_s < 0]] = np.nan
        back = shift_s > 0
        repeated.append((first + rows[back], chunk[rows[back]], shift_s[back]))
        chunk[:] = ts
    rows, wall_s, shift_s = (
        np.concatenate(part)[:: -1 if falling else 1] for part in zip(*repeated, strict=True)
    )
    guessed = np.zeros(len(times), dtype=bool)
    day = wall_s // DAY_S
    for night in (day == each for each in np.unique(day)):
        again = _second_pass(wall_s[night])
        times[rows[night]] += again * shift_s[night]
        guessed[rows[night]] = not again.any()
    return guessed


def keep_same_time(one: tzinfo, other: tzinfo) -> bool:
    seasons = [datetime(2025, month, 15, tzinfo=UTC).replace(tzinfo=None) for month in (1, 7)]
    return all(one.utcoffset(moment) == other.utcoffset(moment) for moment in seasons)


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
