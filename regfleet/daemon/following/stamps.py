"""Telling a reading that is old from a gateway whose clock is merely off."""

from math import inf

from regfleet.models.arrays import DAY_S

_JITTER_S = 3.0  # of a steady offset, as seen through a network and whole-second stamps
_STEADY_S = 6.0  # for which a new offset must hold; under the time in which a device falls silent
_UNVOUCHED_S = 600.0  # the same, where it may as well be a delay
_MOVED_S = 60.0
_LATEST_TS = 1e10


class Stamps:
    """One gateway's. Its first lag is taken for its clock's offset, and later ones for age."""

    __slots__ = ("_ahead_at", "_first_s", "_trial", "ahead_s", "offset_s")

    def __init__(self, known_s: float | None = None) -> None:
        """`known_s` is its offset from before a restart."""
        self.offset_s = known_s or 0.0  # by which its clock is behind ours
        # The most within a day, since a list keeps the stamps of that time.
        self.ahead_s, self._ahead_at = 0.0, -inf
        self._first_s = known_s
        self._trial = (inf, inf)  # another lag, and since when it has held

    @property
    def known_s(self) -> float | None:
        return None if self._first_s is None else self.offset_s

    @property
    def moved(self) -> bool:
        """Its clock has gone away from ours, or its readings now come through a long delay."""
        return abs(self.offset_s) > abs(self._first_s or 0.0) + _MOVED_S

    def age_s(self, now: float, ts: float | None, *, vouched: bool) -> float:
        """A longer lag is soon taken for a clock's step if something has `vouched` for that."""
        if ts is None or not 0 < ts < _LATEST_TS:  # one that is not in seconds says nothing
            return 0.0
        lag_s = now - ts
        if self._first_s is None:
            self.offset_s = self._first_s = lag_s
        trial_s, since = self._trial
        if abs(lag_s - self.offset_s) <= _JITTER_S:
            self._trial = (inf, inf)
        elif abs(lag_s - trial_s) > _JITTER_S:
            self._trial = (lag_s, now)
        elif now - since >= (_STEADY_S if vouched or lag_s < self.offset_s else _UNVOUCHED_S):
            self.offset_s = lag_s
        ahead_s = -self.offset_s if -self.offset_s > _JITTER_S else 0.0
        if ahead_s >= self.ahead_s or now - self._ahead_at > DAY_S:
            self.ahead_s, self._ahead_at = ahead_s, now
        return lag_s - self.offset_s
