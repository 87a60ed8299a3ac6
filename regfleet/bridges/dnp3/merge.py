"""One stream of values from several masters that each write the same point.

A write carries no time and no number, so only the order of the values shows which master is behind.
"""

from collections import deque
from dataclasses import dataclass, field
from math import inf

# In periods since a value was last passed on:
_DUE = 0.75  # the leading master's repeat is a refresh
_OVERDUE = 1.25  # another master may take the lead
_ABANDONED = 3.0  # even one that is behind, since there is nothing newer
_REMEMBERED = 15.0
_ASTRAY = 5.0  # periods of writes that match nothing passed on, before that is a fault


@dataclass
class _Master:
    owed: deque[tuple[float, float]] = field(default_factory=deque)  # when, and each change
    reached: float | None = None  # the last value passed on that it too has written
    unmatched: float | None = None  # its last write, if nobody else has written that
    written_at: float = -inf
    astray_since: float = inf

    def catch_up(self, value: float) -> None:
        self.owed.clear()
        self.reached, self.unmatched, self.astray_since = value, None, inf

    def repeats(self, value: float, since: float) -> bool:
        """Whether this was already passed on. If so, the master has come that far."""
        while self.owed and self.owed[0][0] < since:
            self.owed.popleft()
        if value != self.reached and any(value == owed for _, owed in self.owed):
            while self.reached != value:
                _, self.reached = self.owed.popleft()
            self.astray_since = inf
        self.unmatched = None if value == self.reached else value
        return value == self.reached


class Merge:
    def __init__(self, masters: int, period_s: float) -> None:
        self._masters = [_Master() for _ in range(masters)]
        self._period_s = period_s
        self._leader: _Master | None = None
        self._value: float | None = None
        self._passed_at = self._changed_at = -inf

    def take(self, number: int, value: float, now: float) -> bool:
        """Whether to pass on what that master has written."""
        master, since = self._masters[number], now - _REMEMBERED * self._period_s
        master.written_at, master.astray_since = now, min(master.astray_since, now)
        repeated = master.repeats(value, since)
        if value == self._value:
            master.astray_since = inf
            if not repeated:
                master.catch_up(value)
            wait = _DUE if master is self._leader else _OVERDUE
        elif repeated:
            wait = _ABANDONED
        elif master.owed and now - self._changed_at < _ABANDONED * self._period_s:
            wait = _OVERDUE  # this master is behind, and the others may have skipped the value
        else:  # a leader that only repeats itself may be stuck, so it holds back nothing new
            wait = 0.0
        if now - self._passed_at < wait * self._period_s:
            return False
        master.catch_up(value)
        for other in self._masters:
            if other.unmatched == value:
                other.catch_up(value)
            elif other is not master and value != self._value:
                other.owed.append((now, value))
                if other.owed[0][0] < since:  # its link is down, so nothing else trims this
                    other.owed.popleft()
        if value != self._value:
            self._changed_at = now
        self._leader, self._value, self._passed_at = master, value, now
        return True

    def disputed(self, now: float) -> bool:
        """Whether a master goes on writing something other than what is passed on."""
        return any(
            master.written_at - master.astray_since >= _ASTRAY * self._period_s
            and now - master.written_at < _ABANDONED * self._period_s
            for master in self._masters
        )
