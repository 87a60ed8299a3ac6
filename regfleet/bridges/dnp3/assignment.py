"""The assignment, which has no end, as awards, which need one."""

from regfleet.protocol import Award

LEASE_S = 300.0  # the longest that an award outlives a bridge that has died
RENEW_WITH_S = 60.0

_SIDES = {"assignment_mw": (1, 1), "assignment_up_mw": (1, 0), "assignment_down_mw": (0, 1)}


class Assignment:
    def __init__(self, stale_s: float) -> None:
        self._stale_s = stale_s
        self._written: dict[str, tuple[float, float]] = {}  # each point's kW, and when
        self._sent: Award | None = None

    def write(self, point: str, kw: float, now: float) -> None:
        self._written[point] = kw, now

    def lapsed(self, now: float) -> list[str]:
        """The points at which capacity was assigned, and the masters have stopped saying so."""
        return [p for p, (kw, at) in self._written.items() if kw > 0 and now - at > self._stale_s]

    def award_due(self, now: float, ts: float) -> Award | None:
        """What to send, if anything. `now` is monotonic, and `ts` the time of day."""
        fresh = {p: kw for p, (kw, at) in self._written.items() if now - at <= self._stale_s}
        up_kw, down_kw = (sum(kw * _SIDES[p][side] for p, kw in fresh.items()) for side in (0, 1))
        sent = self._sent
        same = sent and (sent.up_kw, sent.down_kw) == (up_kw, down_kw)
        if not fresh:
            if not sent or same or ts >= sent.end:
                return None
            self._sent = Award(ts, min(sent.end, ts + LEASE_S), up_kw=0.0, down_kw=0.0)
        elif sent and same and sent.start <= ts < sent.end - RENEW_WITH_S:
            return None
        else:
            self._sent = Award(ts, ts + LEASE_S, up_kw=up_kw, down_kw=down_kw)
        return self._sent
