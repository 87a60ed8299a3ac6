"""Which setpoints to send.

A message holds every setpoint that has changed since the last message that the gateway echoed.
Any one message that arrives therefore puts it right, however many before it were lost, replaced
in a queue or still on their way. A gateway that echoes nothing always gets its full list.
"""

from math import inf

import numpy as np

from regfleet.models.arrays import Floats, Ints

REFRESH_S = 30.0
RECENT_MESSAGES = 5
FULL = -1  # in place of a `seq`: every setpoint has changed since


class Echoes:
    """What one gateway is known to hold."""

    __slots__ = ("_echoed", "_full_at", "_full_in", "_seq", "confirmed_at")

    def __init__(self) -> None:
        self.confirmed_at = -inf  # when the echo last moved on; never, if it does not echo
        self._seq = 0  # of the last message sent
        self._echoed = 0  # for none
        self._full_at, self._full_in = -inf, 0  # the time and `seq` at which all was last due

    @property
    def up_to_date(self) -> bool:
        """What it echoes has only just been sent."""
        return self._echoed > 0 and self._seq - self._echoed <= RECENT_MESSAGES

    def doubt(self) -> None:
        """Send the full list, until one is echoed."""
        self._full_at = -inf

    def echo(self, now: float, seq: int | None) -> None:
        if seq is None or not 0 < seq <= self._seq:  # a higher one answers an earlier process
            self._echoed = 0
        elif seq != self._echoed:
            if not self._echoed or seq - 1 != self._echoed:
                self.doubt()
            self._echoed, self.confirmed_at = seq, now

    def next(self, now: float, seq: int, ttl_s: float) -> int:
        """Message `seq` is being sent. Returns the one since which it must hold the changes."""
        self._seq, since_full_s = seq, now - self._full_at
        # Well before the gateway can have let everything expire, nothing is taken for granted.
        in_touch = now - self.confirmed_at < ttl_s / 2
        if not (in_touch and since_full_s < min(REFRESH_S, ttl_s)):
            self._full_at, self._full_in = now, seq
        return FULL if self._full_in > self._echoed else self._echoed


class Changes:
    """When each slot's setpoint last changed. A new device gets its own in a full list."""

    def __init__(self) -> None:
        self._sent_kw: Floats = np.empty(0)
        self._changed_in: Ints = np.empty(0, dtype=np.int64)

    def update(self, seq: int, setpoint_kw: Floats) -> Ints:
        """Take the setpoints of message `seq`. Returns the `seq` in which each last changed."""
        count = min(len(setpoint_kw), len(self._sent_kw))
        new_kw, old_kw = setpoint_kw[:count], self._sent_kw[:count]
        same = (new_kw == old_kw) | np.isnan(new_kw) & np.isnan(old_kw)
        changed_in = np.full(len(setpoint_kw), seq)
        np.copyto(changed_in[:count], self._changed_in[:count], where=same)
        self._sent_kw, self._changed_in = setpoint_kw, changed_in
        return changed_in
