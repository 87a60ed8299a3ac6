"""Whether this daemon is the one that commands the fleet. It does no I/O."""

from collections.abc import Callable
from math import inf

STALL_S = 2.0  # a longer gap between two looks may have hidden a takeover
LISTEN_S = 2.0  # for the broker to tell of a successor


class Leadership:
    """One term of office, from a claim of the lease to the news that another daemon has it.

    While the lease is known to be ours, nobody else can lead. Once it may have run out, the
    database is either down for all, or has given the lease to the standby. The broker tells which,
    because a new leader announces its epoch there.
    """

    def __init__(self, lease_s: float, claimed_at: float, clock: Callable[[], float]) -> None:
        """`clock` must never step."""
        self.deposed = False
        self._lease_s, self._clock = lease_s, clock
        self._sure_until = claimed_at + lease_s
        self._looked_at, self._listening_since = claimed_at, inf

    @property
    def sure(self) -> bool:
        return not self.deposed and self._clock() < self._sure_until

    def renewed(self, asked_at: float) -> None:
        """Counted from the question, so that it ends here before it ends in the database."""
        self._sure_until = asked_at + self._lease_s

    def look(self, *, connected: bool, outranked: bool) -> None:
        """Call it several times a second, with what the broker shows."""
        now = self._clock()
        if not connected:
            self._listening_since = inf
        elif self._listening_since == inf or now - self._looked_at > STALL_S:
            self._listening_since = now
        self._looked_at = now
        # The database outranks the broker, whose epoch may be left from some other store.
        self.deposed |= outranked and not self.sure

    def may_send(self) -> bool:
        now = self._clock()
        awake = now - self._looked_at <= STALL_S
        return self.sure or (not self.deposed and awake and now - self._listening_since >= LISTEN_S)
