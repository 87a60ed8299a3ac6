"""Between the grid operator's points and the daemon's topics. It knows no DNP3 and does no I/O."""

import time
from collections.abc import Callable
from math import inf
from typing import NamedTuple

import structlog

from regfleet import protocol
from regfleet.bridges.dnp3.assignment import Assignment
from regfleet.bridges.dnp3.merge import Merge
from regfleet.bridges.dnp3.settings import BridgeSettings
from regfleet.bridges.dnp3.signal import Signal
from regfleet.protocol import BridgeFaults, DeviceFault, MessageError, Response, SignalMessage
from regfleet.transport import Bus, Message

LARGEST_MW = 1e6  # that the daemon takes
UNMEASURED_SHARE = 0.05  # of the assignment, above which the measured inputs are flagged

log = structlog.get_logger()


class Report(NamedTuple):
    """The inputs, signed as PJM does: positive to inject or to consume less."""

    capability_up_mw: float = 0.0
    capability_down_mw: float = 0.0
    regulation_mw: float = 0.0
    power_mw: float = 0.0
    baseline_mw: float = 0.0
    live: bool = False
    partial: bool = False  # the measured power lacks devices that the baseline counts

    @property
    def capability_mw(self) -> float:
        return min(self.capability_up_mw, self.capability_down_mw)

    @classmethod
    def of(cls, response: Response) -> "Report":
        # Without an award the baseline does not bind, so a gap to it is not regulation.
        assigned_kw = max(response.up_kw, response.down_kw)
        regulating = assigned_kw > 0
        return cls(
            capability_up_mw=response.capability_up_kw / 1000,
            capability_down_mw=response.capability_down_kw / 1000,
            regulation_mw=regulating * (response.baseline_kw - response.measured_kw) / 1000,
            power_mw=-response.measured_kw / 1000,
            baseline_mw=-response.baseline_kw / 1000,
            live=True,
            partial=abs(response.assumed_kw) > UNMEASURED_SHARE * assigned_kw,
        )


class Relay:
    def __init__(
        self,
        settings: BridgeSettings,
        bus: Bus,
        topics: protocol.Topics,
        clock: Callable[[], float] = time.time,
        monotonic: Callable[[], float] = time.monotonic,
    ) -> None:
        self.subscriptions = {topics("response"): 0, topics("status"): 0}
        self._name, self._timing = settings.name, settings.timing
        self._bus, self._topics, self._clock, self._monotonic = bus, topics, clock, monotonic
        outputs, timing = settings.outputs.mapped(), settings.timing
        self._signal = Signal(outputs, timing.link_silent_s)
        periods_s = dict.fromkeys(outputs, timing.assignment_period_s)
        periods_s |= dict.fromkeys(self._signal.points, timing.signal_period_s)
        self._merges = {name: Merge(len(settings.links), s) for name, s in periods_s.items()}
        self._assignment = Assignment(self._timing.assignment_stale_s)
        self._report, self._reported_at = Report(), -inf
        self._faults: dict[str, str] | None = None
        self._was_live = False

    @staticmethod
    def accepts(output: str, mw: float) -> bool:
        return (-LARGEST_MW if output == "signal_mw" else 0) <= mw <= LARGEST_MW

    def write(self, link: int, output: str, mw: float) -> None:
        """Nothing is sent but on a write, so a signal that is not refreshed is not passed on."""
        now = self._monotonic()
        if not self._merges[output].take(link, mw, now):
            return
        if output in self._signal.points:
            self._signal.write(output, mw, now)
            self._send_signal(now)
        else:
            self._assignment.write(output, round(1000 * mw, 6), now)
            self._send_award(now)

    def report(self) -> Report:
        if self._monotonic() - self._reported_at <= self._timing.daemon_silent_s:
            return self._report
        return self._report._replace(capability_up_mw=0.0, capability_down_mw=0.0, live=False)

    def receive(self, message: Message) -> None:
        if message.topic == self._topics("status"):
            if message.payload == b"offline":
                self._reported_at = -inf
        elif not message.retained:  # which would be of unknown age
            try:
                self._report = Report.of(protocol.decode(message.payload, Response))
                self._reported_at = self._monotonic()
            except MessageError as error:
                log.warning("response_refused", cause=str(error))

    def beat(self, faults: dict[str, str]) -> None:
        """Call several times a second, with what is wrong with each link or point."""
        now = self._monotonic()
        self._send_award(now)
        self._send_signal(now)
        disputed = (name for name, merge in self._merges.items() if merge.disputed(now))
        faults = faults | dict.fromkeys(disputed, "the masters write different values")
        for lapsed, after_s in (
            (self._signal.lapsed(now), self._timing.link_silent_s),
            (self._assignment.lapsed(now), self._timing.assignment_stale_s),
        ):
            faults |= dict.fromkeys(lapsed, f"no master has written it for {after_s:g} s")
        if faults != self._faults:
            self._faults = faults
            message = BridgeFaults([DeviceFault(*fault) for fault in faults.items()])
            topic = self._topics("bridge", self._name, "faults")
            self._bus.publish(topic, protocol.encode(message), retain=True)
            (log.warning if faults else log.info)("faults_changed", faults=faults)
        if (live := self.report().live) != self._was_live:
            self._was_live = live
            if live:
                log.info("daemon_heard")
            else:
                log.warning("daemon_silent")

    def _send_signal(self, now: float) -> None:
        if (mw := self._signal.due_mw(now)) is not None:
            signal = SignalMessage(self._clock(), mw=mw)
            self._bus.publish(self._topics("signal"), protocol.encode(signal))

    def _send_award(self, now: float) -> None:
        if award := self._assignment.award_due(now, self._clock()):
            fields = {name: getattr(award, name) for name in ("start", "end", "up_kw", "down_kw")}
            # Retained, for a daemon that starts without its store or its session.
            self._bus.publish(self._topics("award"), protocol.encode(fields), retain=True)
            log.info("award_sent", up_kw=award.up_kw, down_kw=award.down_kw, end=award.end)
