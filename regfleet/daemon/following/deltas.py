"""Which of one gateway's setpoints to send.

A message holds every setpoint that has changed since the last message that the gateway echoed.
Any one message that arrives therefore puts it right, however many before it were lost, replaced
in a queue or still on their way. A gateway that echoes nothing always gets its full list.
"""

from collections.abc import Sequence
from math import inf

import numpy as np
from msgspec import Raw

from regfleet import protocol
from regfleet.models.arrays import Bools, Floats
from regfleet.protocol import Id

REFRESH_S = 30.0
RECENT_MESSAGES = 5


class SetpointDeltas:
    def __init__(self) -> None:
        self.confirmed_at = -inf  # when the echo last moved on; never, if it does not echo
        self._seq = 0  # of the last message sent
        self._echoed: int | None = None
        self._full_at = -inf
        self.relist([])

    @property
    def up_to_date(self) -> bool:
        """What it echoes has only just been sent."""
        return self._echoed is not None and self._seq - self._echoed <= RECENT_MESSAGES

    def relist(self, ids: Sequence[Id], released: Sequence[Id] = ()) -> None:
        """The `released` have no row. Left out of our messages, they would keep what they hold."""
        self._released_kw, ids = np.full(len(released), np.nan), [*ids, *released]
        self._ids, self._all_ids = np.array(ids, dtype=object), Raw(protocol.encode(ids))
        self._sent_kw = np.full(len(ids), np.nan)
        self._changed_in = np.zeros(len(ids), dtype=np.int64)  # the `seq` of each last change
        self.doubt()

    def doubt(self) -> None:
        """Send the full list, until one is echoed."""
        self._full_at = -inf

    def echo(self, now: float, seq: int | None) -> None:
        if seq is None or not 0 < seq <= self._seq:  # a higher one answers an earlier process
            self._echoed = None
        elif seq != self._echoed:
            if seq - 1 != self._echoed:
                self.doubt()
            self._echoed, self.confirmed_at = seq, now

    def next(
        self, now: float, seq: int, setpoint_kw: Floats, ttl_s: float, withheld: Bools | None
    ) -> tuple[Raw, Floats]:
        """The ids and powers of message `seq`. `withheld` devices are left as they are."""
        if len(self._released_kw):
            setpoint_kw = np.append(setpoint_kw, self._released_kw)
        # Well before the gateway can have let everything expire, nothing is taken for granted.
        in_touch = abs(now - self.confirmed_at) < ttl_s / 2
        fresh = 0 <= now - self._full_at < min(REFRESH_S, ttl_s)
        if in_touch and fresh:
            same = (setpoint_kw == self._sent_kw) | np.isnan(setpoint_kw) & np.isnan(self._sent_kw)
            self._changed_in[~same] = seq
        else:
            self._changed_in[:], self._full_at = seq, now
        self._seq, self._sent_kw = seq, setpoint_kw.copy()

        owed = self._changed_in > (self._echoed or 0)
        if withheld is not None:
            owed[: len(withheld)] &= ~withheld
            self.doubt()
        if owed.all():
            return self._all_ids, setpoint_kw
        return Raw(protocol.encode(self._ids[owed].tolist())), setpoint_kw[owed]
