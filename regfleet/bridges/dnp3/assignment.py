"""The assignment, which has no end, as awards, which need one."""

from math import inf

from regfleet.protocol import Award

LEASE_S = 300.0  # the longest that an award outlives a bridge that has died
RENEW_WITH_S = 60.0


class Assignment:
    def __init__(self, stale_s: float) -> None:
        self._stale_s = stale_s
        self._kw, self._written_at = 0.0, -inf
        self._sent: Award | None = None

    def write(self, kw: float, now: float) -> None:
        self._kw, self._written_at = kw, now

    def lapsed(self, now: float) -> bool:
        """Capacity was assigned, and the masters have stopped saying so."""
        return self._kw > 0 and now - self._written_at > self._stale_s

    def award_due(self, now: float, ts: float) -> Award | None:
        """What to send, if anything. `now` is monotonic, and `ts` the time of day."""
        sent = self._sent
        if now - self._written_at > self._stale_s:
            if not (sent and sent.up_kw and ts < sent.end):
                return None
            self._sent = Award(ts, min(sent.end, ts + LEASE_S), up_kw=0.0, down_kw=0.0)
        elif sent and sent.up_kw == self._kw and sent.start <= ts < sent.end - RENEW_WITH_S:
            return None
        else:
            self._sent = Award(ts, ts + LEASE_S, up_kw=self._kw, down_kw=self._kw)
        return self._sent
