"""The market side of a run: its signal and awards, and what it really holds the fleet to."""

import json
from datetime import time
from math import sin

import msgspec

from regfleet.models.market.offer import Interval
from regfleet.transport import Message
from tests.faults.plan import LATE_AWARD_S, PERIOD_S, START, TICKS
from tests.support.bench import NOON
from tests.support.core import market_with

MARKET = market_with(
    day_ahead_close=time(12, 2),
    offer_close_minutes=2,
    solve_lead_minutes=1,
    block_minutes=5,
    settlement_minutes=5,
)
GATES = {gate.id: gate for gate in MARKET.gates(START, START + TICKS * PERIOD_S + 300)}
_AWARDS = {  # by when they are sent
    24: Interval(NOON + 10, NOON + 160, 70.0, 70.0, 60.0),
    LATE_AWARD_S: Interval(NOON + 190, NOON + 330, 80.0, 60.0, 75.0),
}


def signal(now):
    return min(max(1.3 * sin((now - START) / 40), -1.0), 1.0)


class MarketSide:
    def __init__(self, broker):
        self.awards = []  # in the order sent, so the last one over an instant holds
        self.offers = {}  # the intervals of those that came in time, by id
        self._broker = broker

    def send_awards(self, now, faults):
        """`faults` are those that begin now."""
        if award := _AWARDS.get(now - START):
            self._send(award, retain=True)
        for fault in faults:
            match fault.kind:
                case "huge_award":
                    kw = fault.between(2000, 50_000)
                    self._send(Interval(now, START + fault.end_s, 0.0, kw, kw))
                case "award_cancelled":
                    late = _AWARDS[LATE_AWARD_S]
                    self._send(Interval(late.start, late.end, 0.0))
                case "awards_while_down":
                    for start in (now, now + 60):
                        self._send(Interval(start, start + 60, *[fault.between(60, 120)] * 3))

    def take_offer(self, now, body):
        """False for a new one whose gate has closed."""
        gate = GATES.get(body["id"])
        if not gate or now < gate.closes:
            self.offers.setdefault(body["id"], msgspec.convert(body["intervals"], list[Interval]))
        return body["id"] in self.offers

    def missed(self, now):
        return [g for g in GATES.values() if g.closes <= now and g.id not in self.offers]

    def awarded(self, ts):
        return _covering(reversed(self.awards), ts)

    def offered(self, ts, stages=("hour-ahead", "day-ahead")):
        ids = (id_ for stage in stages for id_ in reversed(self.offers) if id_.startswith(stage))
        return _covering((interval for id_ in ids for interval in self.offers[id_]), ts)

    def sold(self, ts):
        """A provisional offer sells nothing."""
        plan = self.awarded(ts) or self.offered(ts)
        return plan if plan and plan.up_kw + plan.down_kw > 0 else None

    def _send(self, award, *, retain=False):
        self.awards.append(award)
        payload = json.dumps(msgspec.structs.asdict(award)).encode()
        self._broker.publish(Message("regfleet/award", payload), retain=retain)


def _covering(intervals, ts):
    return next((i for i in intervals if i.start <= ts < i.end), None)
