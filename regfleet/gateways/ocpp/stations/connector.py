"""The stay at one connector, worked out from statuses, transactions and meter values together."""

import math
from collections import deque
from enum import Enum, auto

from regfleet.gateways.ocpp.settings import ChargerSettings
from regfleet.gateways.ocpp.stations.clock import JITTER_S, MAX_SKEW_S
from regfleet.gateways.ocpp.stations.meter import LONGEST_INTERVAL_S, Meter
from regfleet.gateways.ocpp.stations.needs import Needs
from regfleet.gateways.ocpp.wire.samples import Samples
from regfleet.gateways.running.plug_ins import BY_TRANSACTION_S

_START_S = 5.0  # a status can overtake the message that names its transaction
_SETTLE_S = LONGEST_INTERVAL_S + 15  # for a second stamp, even from a slow meter
# Reasons for a stop that may only be the station's way of obeying a limit of 0.
_UNASKED_STOPS = ("", "Other", "Local", "Remote", "EnergyLimitReached")
_STARTING_S = 15.0
_OBEY_S = 30.0  # a later stop is somebody's own doing, unless its reason is "Other"


class Status(Enum):
    EMPTY = auto()
    WAITING = auto()  # a vehicle is there, and no transaction lets it charge
    CHARGING = auto()
    SUSPENDED = auto()
    FINISHED = auto()


class Connector:
    def __init__(self, settings: ChargerSettings) -> None:
        self.settings, self.meter = settings, Meter(settings)
        self.status: Status | None = None  # None is unknown, here and in `_present`
        self.error: str | None = None
        self.doubted = False  # the status is worth asking for again
        self.late = False  # its last message was one that it had queued
        self.own_meter = False  # it has sent meter values under its own number
        self.sampled = False  # and any that were not clock-aligned
        self.zero_since: float | None = None  # while our limit is 0
        self.wanted_kw: float | None = None  # None while we are not in command
        self.transaction: str | None = None  # the station's id for it
        self.stay: str | None = None  # named by the id of its first transaction
        self.started = math.nan  # of the transaction, if we saw that
        self._doubtful_since = math.nan  # when a start came that was queued, or stamped slow
        self.plug: int | None = None  # of an EVSE's several, the one in use
        self.idle = False  # the transaction runs without a vehicle
        self.pulled = False  # and that is since the cable was pulled at the vehicle
        self.opening: tuple[float, float] | None = None  # its stamp and register, to spot a repeat
        self.stranded = False  # a limit of 0 ended its transaction, and we may not start another
        self.start_asked = math.inf  # when we first asked for a charge that has yet to come of it
        self._present: bool | None = None
        self._finished = False  # the vehicle that is still there has had its charge
        self._present_since = -math.inf
        self._vouched = False  # we saw the transaction start, so a different id is a stale one
        self._past: deque[str] = deque(maxlen=8)  # ids that are over
        self._hint: str | None = None  # an id that nothing has borne out yet
        self.needs = Needs()
        self._new_stay(None)

    @property
    def startable(self) -> bool:
        """Whether a remote start is due."""
        if not self.settings.remote_start or self.wanted_kw is None:
            return False
        if self.paused:
            return self.wanted_kw > 0
        return self.status is Status.WAITING and not self._finished

    def unstarted(self, now: float) -> bool:
        """Our remote start has come to nothing, and the vehicle is still there."""
        waiting = self.transaction is None or self.status is Status.WAITING
        return waiting and now - self.start_asked >= _STARTING_S

    def plugged(self, now: float) -> bool | None:
        unnamed = self.stay is None and 0 <= now - self._present_since < _START_S
        return None if self._present and unnamed else self._present

    def arrival_in_doubt(self, now: float) -> bool:
        """A listed arrival is final, so it waits until a queue can be told from a slow clock."""
        lag_s = self._doubtful_since - self.arrival
        waiting = 0 <= now - self._doubtful_since < _SETTLE_S and self.stay == self.transaction
        return waiting and MAX_SKEW_S < lag_s <= BY_TRANSACTION_S

    def settle_start(self, slow_s: float) -> None:
        """The station's clock has proved `slow_s` further behind than was thought at the start."""
        heard, self._doubtful_since = self._doubtful_since, math.nan
        if not math.isnan(heard + self.started):
            self.started = min(self.started + slow_s, heard)
            if self.stay == self.transaction:
                self.arrival = self.started

    def power_kw(self, now: float) -> float:
        power_kw = self.meter.power(now)[0]
        resting = self.paused or self.status in (Status.SUSPENDED, Status.WAITING)
        return 0.0 if resting and math.isnan(power_kw) else power_kw  # some then stop metering

    def expect(self, transaction: str) -> None:
        self.stay = self.transaction = transaction
        self.meter.register.resumed = True

    def lose_touch(self) -> None:
        self.status = self._present = self.error = None
        self._finished = False
        self.meter.forget_power()

    def report(self, now: float, status: Status) -> None:
        """No status ends a transaction, since one from before the start can arrive after it."""
        if status is not self.status and Status.SUSPENDED in (status, self.status):
            self.meter.forget_power()
        if status is Status.FINISHED and self._paused_before_restart:
            self.transaction, self.paused = None, True
        self.status = status
        if status in (Status.CHARGING, Status.SUSPENDED):
            self.idle = self.pulled = False
            if not self._finished:
                self._occupy(now)
        elif self.paused and status is not Status.EMPTY:
            self._present = True
        elif status is Status.WAITING:
            self._present = bool(self._present)
        else:
            self.doubted = bool(self._present and self.transaction)
            self._present = self._vouched = False
            self._hint = None
            self.meter.forget_power()
            if status is Status.EMPTY:
                self._finished = self.stranded = False
                self.start_asked = math.inf
                if self.transaction is None:
                    self._close_stay()

    def vacate(self, now: float) -> None:
        """The station itself says that its transaction has no vehicle, so that is not doubted."""
        self.pulled |= self.status in (Status.CHARGING, Status.SUSPENDED)
        if self.status is not Status.EMPTY:
            self.report(now, Status.EMPTY)
        self.idle, self.doubted, self._present = True, False, False

    def start(self, now: float, transaction: str, at: float, start_kwh: float) -> None:
        if transaction != self.transaction:
            self._open(now, transaction)
            self.started, self._vouched = at, True
            self._doubtful_since = now if now - at > JITTER_S else math.nan
            if self.stay == transaction:
                self.arrival = at
        self.meter.register.open(start_kwh)
        self.late = now - at > MAX_SKEW_S
        self._present = True

    def follow(self, now: float, transaction: str) -> bool:
        """Take up a transaction that the station says is running, unless we saw it end."""
        if transaction in self._past:
            return False
        if transaction != self.transaction:
            self._open(now, transaction)
        self._present = True
        return True

    def stop(self, now: float, reason: str, by_card: bool) -> None:
        if self.transaction:
            self._past.append(self.transaction)
        by_billing = reason == "Remote" and self.settings.upstream is not None
        by_limit = not (by_card or by_billing) and self._obeys_zero(now, reason)
        if not (reason == "DeAuthorized" or (by_billing and now - self.started <= _OBEY_S)):
            self.start_asked = math.inf
        self.transaction = self._hint = self.plug = None
        self.started = math.nan
        self.meter.forget_power()
        if by_limit and self.settings.remote_start:
            self.paused = self._present = True
        else:
            interrupted = reason in ("PowerLoss", "Reboot", "HardReset", "SoftReset")
            self._finished = self.status is not Status.EMPTY and not interrupted
            self.stranded = by_limit
            self._present, self.status = False, Status.FINISHED if self._finished else None
            self._close_stay()

    def measure(self, now: float, at: float, samples: Samples, hint: str | None = None) -> None:
        """`hint` is the transaction that the values claim to be of, which may be a stale one."""
        if hint and hint != self.transaction and hint not in self._past:
            if self._vouched:
                self._past.append(hint)
            else:
                self._hint = hint
        self.late = now - at > MAX_SKEW_S
        self.meter.take(now, at, samples, live=not self.late)
        claimed = self.status is None and hint is not None and hint == self.transaction
        # Power outweighs a status, but not the last values of a transaction that has ended.
        over = self._finished or self.paused or (hint in self._past and self.transaction is None)
        # Nor does a power that is only repeated, as some meters do after an unplug.
        drawing = self.meter.drawing(now) and (self._present is None or self.meter.moving)
        if claimed or self._present or (drawing and not over):
            stay = self.stay
            if not self.paused:
                self._occupy(now)
            if self.stay != stay:
                self.meter.take(now, at, samples, live=not self.late)
        elif self.status is not None:  # an idle connector's id must not name the next stay
            self._hint = None

    def state(self, now: float, needs: Needs) -> None:
        so_far_kwh = self.meter.register.delivered_kwh
        need_kwh = needs.need_kwh + (0.0 if math.isnan(so_far_kwh) else so_far_kwh)
        # What was delivered before our restart is not known here, so the sum would be too small.
        self.needs = needs._replace(
            need_kwh=math.nan if self.meter.register.resumed else max(need_kwh, 0.0)
        )
        self.meter.note_charge(now, needs.charge_percent)

    def limit(self, now: float, power_kw: float) -> None:
        self.zero_since = (self.zero_since or now) if power_kw == 0 else None

    @property
    def _paused_before_restart(self) -> bool:
        """A remembered stay whose transaction is over, though no stop has come for it."""
        unheard = self.meter.register.resumed and self._present is None
        return self.settings.remote_start and unheard

    def _obeys_zero(self, now: float, reason: str) -> bool:
        if self.zero_since is None or self.status is Status.EMPTY:
            return False
        prompt = now - self.zero_since <= _OBEY_S or now - self.started <= _OBEY_S
        return reason == "Other" or (prompt and reason in _UNASKED_STOPS)

    def _occupy(self, now: float) -> None:
        if self._hint:
            self._open(now, self._hint)
        if not self._present:
            self._present, self._present_since = True, now
            self.idle = self.pulled = False

    def _open(self, now: float, transaction: str) -> None:
        if self.transaction:
            self._past.append(self.transaction)
            self.needs = Needs()
        listed_without_id = self.transaction is None and self.plugged(now)
        if not (self.paused or listed_without_id):
            self._new_stay(transaction)
        if self.status not in (Status.CHARGING, Status.SUSPENDED):
            self.status = None
        self.transaction, self.started, self._hint = transaction, math.nan, None
        self.paused = self._finished = self._vouched = self.stranded = False
        self.idle = self.pulled = False

    def _close_stay(self) -> None:
        self.needs = Needs()
        self._new_stay(None)

    def _new_stay(self, name: str | None) -> None:
        self.stay = name
        self.arrival = math.nan
        self.driver: str | None = None
        self.card: tuple[str, str] | None = None  # with its type, only to resume after a pause
        self.refused = False  # that card is not among the accepted ones
        self.paused = False  # our limit of 0 ended the transaction, but not the stay
        self.meter.start_stay()
