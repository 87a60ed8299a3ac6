"""The stay at one charger: when it begins and ends, and what has been delivered in it."""

import math
from typing import Annotated
from zoneinfo import ZoneInfo

import msgspec

from regfleet.gateways.adapter import Reading
from regfleet.gateways.settings import DeviceSettings, Name
from regfleet.protocol import Instant

# The longest absence after which a remembered stay is taken up, by what vouches for it.
BY_TRANSACTION_S = 7 * 86_400.0
BY_COUNTER_S = 6 * 3600.0
BY_PLUG_S = 1800.0
FORGET_S = 86_400.0  # until then, a stay that is not taken up still hands on a passed departure

CHECKPOINT_S = 600.0  # between saving the counts and the times last seen, which always change
COUNTER_WAIT_S = 60.0  # a charger may send its counter well after its plug's state
_RESET_KWH = 0.1
_OVERDRAW = 1.25  # times its rating, at which a charger may really run
_STEP_KWH = 0.3  # which a counter can gain at once, if it is coarse or late
# A transaction vouches for its first count, as its start may have been queued or stamped wrongly.
_UNSEEN_H = 2.0
_MAX_NEED_KWH = 1e4


class PlugIn(msgspec.Struct, omit_defaults=True):
    """As it is kept on disk, so a new field needs a default."""

    arrival: Instant
    seen: Instant  # when the charger last showed the vehicle
    transaction: str | None = None
    driver: Name | None = None
    overdue: bool = False  # it may be an earlier vehicle, whose departure has passed
    start_kwh: float | None = None  # the count that stands for nothing delivered
    count_kwh: float | None = None  # the latest of the charger's meter or session counter
    reset_due: bool = False  # the counter was not at 0 when the vehicle was seen to plug in
    departure: Instant | None = None  # as the vehicle said
    need_kwh: float | None = None
    phases: Annotated[int, msgspec.Meta(ge=1, le=3)] | None = None  # if not as configured


class PlugIns:
    def __init__(
        self, settings: DeviceSettings, zone: ZoneInfo | None, remembered: PlugIn | None = None
    ) -> None:
        self._settings, self._zone = settings, zone
        self.stay = remembered
        self.delivered_kwh = math.nan  # since the arrival, by the last reading
        self.witnessed = False  # seen live since the start, so that its end is a departure
        self._on_trust = remembered is not None  # the charger has yet to bear it out
        self._first_heard: float | None = None
        self._ended: PlugIn | None = None
        self._empty = False  # at the last reading
        self._gap = True  # the charger has been out of touch since the last count
        self._counted_at = remembered.seen - CHECKPOINT_S if remembered else math.inf
        self._possible_kwh = 0.0  # that can have been delivered since the counter last rose
        self._before_dip_kwh: float | None = None

    def departure(self, stay: PlugIn) -> float | None:
        departure = self._settings.departure_after(stay.arrival, self._zone)
        return stay.arrival if stay.overdue and departure is not None else departure

    def follow(self, now: float, reading: Reading) -> None:
        self.delivered_kwh = math.nan
        if (stay := self.stay) and self._on_trust:
            longest_s = FORGET_S if stay.transaction is None else BY_TRANSACTION_S
            if abs(now - stay.seen) > longest_s:
                self.stay = None
        if reading.plugged:
            self._occupied(now, reading)
        elif reading.plugged is None:
            self._gap = True
        else:
            self._ended, self.stay, self._gap = self.stay or self._ended, None, False
        self._empty = reading.plugged is False

    def _occupied(self, now: float, reading: Reading) -> None:
        count_kwh = reading.delivered_kwh if math.isnan(reading.meter_kwh) else reading.meter_kwh
        stay = self.stay
        if stay is None and reading.transaction is not None:
            stay = self._ended  # a stray status can interrupt a transaction
        if stay is None or self._swapped(now, stay, reading, count_kwh):
            stay = self._begin(now, reading)
        elif self._on_trust and stay.transaction is None:
            self._first_heard = now if self._first_heard is None else self._first_heard
            counted = stay.count_kwh is not None
            if counted and math.isnan(count_kwh):
                if abs(now - self._first_heard) < COUNTER_WAIT_S:
                    return
                counted = False
            if abs(now - stay.seen) > (BY_COUNTER_S if counted else BY_PLUG_S):
                # In doubt, take what charges a vehicle sooner: no energy, and the old departure.
                overdue = (self.departure(stay) or math.inf) <= now
                stay = self._begin(now, reading)
                stay.overdue = overdue
        self.stay, self._on_trust = stay, False
        stay.seen = now
        stay.driver = stay.driver or reading.driver
        if 0 < reading.departure < 1e10:
            stay.departure = reading.departure
        if 0 <= reading.need_kwh <= _MAX_NEED_KWH:
            stay.need_kwh = reading.need_kwh
        if not reading.replayed:
            self.witnessed = True
            self._count(now, stay, count_kwh, reading.power_kw)

    def _swapped(self, now: float, stay: PlugIn, reading: Reading, count_kwh: float) -> bool:
        if stay.transaction is not None or reading.transaction is not None:
            return reading.transaction != stay.transaction
        if not _fell(stay.count_kwh, count_kwh):
            return False
        unproven = (stay.count_kwh or 0.0) - (stay.start_kwh or 0.0) <= _RESET_KWH
        late_reset = stay.reset_due and unproven and abs(now - stay.seen) <= BY_PLUG_S
        return self._gap and not late_reset  # while the plug was watched, no vehicle can have left

    def _begin(self, now: float, reading: Reading) -> PlugIn:
        self.witnessed, self._ended = False, None
        self._counted_at, self._possible_kwh, self._before_dip_kwh = now, 0.0, None
        stay = PlugIn(now, now, reading.transaction, reset_due=self._empty)
        if now - reading.arrival <= BY_TRANSACTION_S:  # or else its clock was never set
            stay.arrival = min(reading.arrival, now)
            if not math.isnan(start_kwh := reading.meter_kwh - reading.delivered_kwh):
                stay.start_kwh = stay.count_kwh = start_kwh
                self._counted_at = stay.arrival - 3600 * _UNSEEN_H
                self._gap = True
        return stay

    def _count(self, now: float, stay: PlugIn, count_kwh: float, power_kw: float) -> None:
        """Add up the increments that the rating allows. Any other only moves the counter's zero."""
        settings, hours = self._settings, abs(now - self._counted_at) / 3600
        if self._gap or not abs(power_kw) < settings.least_kw / 10 + 0.05:
            most_kw = settings.rating_kw * (3 / settings.phase_count if settings.max_amps else 1)
            self._possible_kwh += _OVERDRAW * most_kw * hours
        self._counted_at = now
        if math.isnan(count_kwh) or (stay.transaction and count_kwh == 0 and stay.count_kwh):
            return  # some stations send 0 when they cannot read their meter
        if stay.start_kwh is None or stay.count_kwh is None:
            stay.start_kwh = count_kwh
            stay.reset_due = stay.reset_due and count_kwh > _RESET_KWH
        elif change_kwh := count_kwh - stay.count_kwh:
            least_kwh = -self._possible_kwh * (settings.max_discharge_kw > 0)  # if it is two-way
            most_kwh, before_kwh = self._possible_kwh + _STEP_KWH, self._before_dip_kwh
            counted_kwh = change_kwh * (least_kwh <= change_kwh <= most_kwh)
            if change_kwh < least_kwh:
                self._before_dip_kwh = stay.count_kwh if before_kwh is None else before_kwh
            else:
                # A counter that comes back from a dip has not delivered that energy again.
                if before_kwh is not None and 0 <= count_kwh - before_kwh <= most_kwh:
                    counted_kwh = min(count_kwh - before_kwh, change_kwh)
                self._before_dip_kwh, self._possible_kwh = None, 0.0
            if counted_kwh != change_kwh:
                stay.start_kwh, stay.reset_due = stay.start_kwh + change_kwh - counted_kwh, False
        stay.count_kwh, self._gap = count_kwh, False
        self.delivered_kwh = round(max(count_kwh - stay.start_kwh, 0.0), 6)


def _fell(before_kwh: float | None, count_kwh: float) -> bool:
    return before_kwh is not None and count_kwh < before_kwh - _RESET_KWH
