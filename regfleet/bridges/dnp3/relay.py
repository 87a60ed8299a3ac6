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
from regfleet.protocol import BridgeFaults, DeviceFault, MessageError, Response, SignalMessage
from regfleet.transport import Bus, Message

LARGEST_MW = 1e6  # that the daemon takes
UNMEASURED_SHARE = 0.05  # of the assignment, above which the measured inputs are flagged

log = structlog.get_logger()


class Report(NamedTuple):
    """The inputs, signed as PJM does: positive to inject or to consume less."""

    capability_mw: float = 0.0
    regulation_mw: float = 0.0
    power_mw: float = 0.0
    baseline_mw: float = 0.0
    live: bool = False
    partial: bool = False  # the measured power lacks devices that the baseline counts

    @classmethod
    def of(cls, response: Response) -> "Report":
        # Without an award the baseline does not bind, so a gap to it is not regulation.
        assigned_kw = max(response.up_kw, response.down_kw)
        regulating = assigned_kw > 0
        return cls(
            capability_mw=min(response.capability_up_kw, response.capability_down_kw) / 1000,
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
        self._signals = Merge(len(settings.links), self._timing.signal_period_s)
        self._assignments = Merge(len(settings.links), self._timing.assignment_period_s)
        self._assignment = Assignment(self._timing.assignment_stale_s)
        self._report, self._reported_at = Report(), -inf
        self._faults: dict[str, str] | None = None
        self._was_live = False

    @staticmethod
    def accepts(output: str, mw: float) -> bool:
        return (0 if output == "assignment_mw" else -LARGEST_MW) <= mw <= LARGEST_MW

    def write(self, link: int, output: str, mw: float) -> None:
        """Nothing is sent but on a write, so a signal that is not refreshed is not passed on."""
        now = self._monotonic()
        if output == "signal_mw":
            if self._signals.take(link, mw, now):
                signal = SignalMessage(self._clock(), mw=mw)
                self._bus.publish(self._topics("signal"), protocol.encode(signal))
        elif self._assignments.take(link, mw, now):
            self._assignment.write(round(1000 * mw, 6), now)
            self._send_award(now)

    def report(self) -> Report:
        if self._monotonic() - self._reported_at <= self._timing.daemon_silent_s:
            return self._report
        return self._report._replace(capability_mw=0.0, live=False)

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
        for name, merge in (("signal_mw", self._signals), ("assignment_mw", self._assignments)):
            if merge.disputed(now):
                faults = faults | {name: "the masters write different values"}
        if self._assignment.lapsed(now):
            cause = f"no master has written it for {self._timing.assignment_stale_s:g} s"
            faults = faults | {"assignment_mw": cause}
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

    def _send_award(self, now: float) -> None:
        if award := self._assignment.award_due(now, self._clock()):
            fields = {name: getattr(award, name) for name in ("start", "end", "up_kw", "down_kw")}
            # Retained, for a daemon that starts without its store or its session.
            self._bus.publish(self._topics("award"), protocol.encode(fields), retain=True)
            log.info("award_sent", kw=award.up_kw, end=award.end)
