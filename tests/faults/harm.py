"""Real harm, judged from the truth alone, against the colour that a user sees."""

from collections import Counter
from math import inf

from tests.faults.market import signal
from tests.faults.plan import START

HARMS = ("driver", "floor", "site", "award", "gate")
SHOWN_WITHIN_S = 60.0  # of the start of the harm
LASTING_S = 30.0  # a setpoint's lifetime, by when any device has had to answer
SHORT_KWH = 0.25
UNDER_FLOOR_SHARE = 0.02  # of the capacity
OVER_LIMIT_SHARE = 0.05
OFF_TARGET_SHARE = 0.25  # of the capacity sold
STARTING_S = 10.0  # for which a sound run need not be green

_AT_ONCE = ("driver", "gate")


def harms(now, gateways, market):
    """What is wrong at this instant, each as its kind and its victim."""
    for gateway in gateways:
        for unit in (*gateway.present, *gateway.left):
            if unit.short_kwh(now) > SHORT_KWH:
                yield "driver", f"{gateway.name}/{unit.id}"
            if unit.floor_kwh - unit.energy_kwh > UNDER_FLOOR_SHARE * unit.capacity_kwh:
                yield "floor", f"{gateway.name}/{unit.id}"
        load_kw = sum(unit.power_kw for unit in gateway.present if unit.sited)
        if gateway.limit_kw and load_kw > (1 + OVER_LIMIT_SHARE) * gateway.limit_kw:
            yield "site", gateway.name
    if plan := market.sold(now):
        fleet_kw = sum(unit.power_kw for gateway in gateways for unit in gateway.present)
        allowed_kw = OFF_TARGET_SHARE * max(plan.up_kw, plan.down_kw)
        if abs(fleet_kw - plan.target_kw(signal(now))) > allowed_kw:
            yield "award", "the fleet"
    for gate in market.missed(now):
        yield "gate", gate.id


class Watch:
    """Every harm is shown within a minute, and again each minute that it lasts."""

    def __init__(self, first_fault):
        self.delay_s = {}  # the longest that each kind of harm went on under green
        self.seen = set()  # the kinds that there were, also those too late in the run to be due
        self.shown_alive = set()  # those that a running daemon showed
        self._first_fault = first_fault
        self._since = {}  # of each that is wrong now
        self._owed = {}  # since when, for each harm that has yet to be shown
        self._alerted = -inf
        self._longest_s = Counter()  # under green, of each that may yet prove to last

    def look(self, now, wrong, problems):
        """`problems` is None for a daemon that is dead or frozen, which shows nothing green."""
        self._since = {harm: self._since.get(harm, now) for harm in wrong}
        self._longest_s = Counter({harm: self._longest_s[harm] for harm in self._since})
        green = problems == ()
        for harm, since in self._since.items():
            unshown = max(since, self._alerted)
            if self._alerted < since or green:
                self._longest_s[harm] = max(self._longest_s[harm], now - unshown)
            if harm[0] in _AT_ONCE or now - since >= LASTING_S:
                self._note(harm[0], self._longest_s[harm], problems)
                assert self._longest_s[harm] <= SHOWN_WITHIN_S, f"green during harm: {harm}"
                if self._alerted < since:
                    self._owed.setdefault(harm, since)
        for harm, since in self._owed.items():
            self._note(harm[0], now - since, problems)
            assert now - since <= SHOWN_WITHIN_S, f"green during harm: {harm}"
        if not green:
            self._alerted, self._owed = now, {}
        if now < self._first_fault:
            assert not self.seen, f"harm with no fault: {self.seen}"
            assert green or now < START + STARTING_S, f"not green with no fault: {problems}"

    def _note(self, kind, delay_s, problems):
        self.seen.add(kind)
        self.delay_s[kind] = max(self.delay_s.get(kind, 0.0), delay_s)
        if problems:
            self.shown_alive.add(kind)
