"""The 2-second loop: a signal in, setpoints out. Nothing here waits."""

import math
from collections import deque

import structlog

from regfleet import protocol
from regfleet.controllers.aggregator import Aggregator
from regfleet.daemon.config import Config
from regfleet.daemon.journal import Journal
from regfleet.daemon.metrics import Metrics
from regfleet.daemon.roster import Roster
from regfleet.protocol import MessageError, Response, Setpoints, SignalMessage, Topics
from regfleet.transport import Bus

RECENT_TICKS = 900
LATE_PERIODS = 1.5  # how long after a signal the next one counts as missing

log = structlog.get_logger()


class Dispatcher:
    def __init__(
        self,
        config: Config,
        aggregator: Aggregator,
        roster: Roster,
        bus: Bus,
        journal: Journal,
        metrics: Metrics,
        epoch: int,
        now: float,
    ) -> None:
        self.recent: deque[Response] = deque(maxlen=RECENT_TICKS)
        self.shortfall_kw = 0.0
        self.signal_received: float | None = None
        self.ticked = now
        self._config, self._aggregator, self._roster = config, aggregator, roster
        self._bus, self._topics = bus, Topics(config.prefix)
        self._journal, self._metrics = journal, metrics
        self._epoch, self._seq = epoch, 0
        self._last_stamped: SignalMessage | None = None
        self._may_skip = True
        self._silent = False
        # The gateways still hold the last setpoints, so at a start there is time to listen.
        self._patience_s = max(config.warm_up_s, LATE_PERIODS * config.signal.period_s)

    def follow(self, now: float, signal: SignalMessage) -> None:
        self._check_stamp(now, signal)
        self.signal_received = now
        if self._silent:
            self._silent = False
            log.info("signal_resumed")
        may_skip, self._may_skip = self._may_skip, False
        if may_skip and not all(gateway.reported for gateway in self._roster.gateways.values()):
            return  # or those heard first would be given the whole fleet's target
        if signal.value is None:
            value = self._aggregator.signal_from_mw(now, signal.mw or 0.0)
        else:
            value = min(1.0, max(-1.0, signal.value))
        self.tick(now, value)
        self._patience_s = LATE_PERIODS * self._config.signal.period_s

    def beat(self, now: float) -> None:
        """Call several times a period. It ticks when the signal has not."""
        if abs(now - self.ticked) < self._patience_s:
            return
        self.tick(now, None)
        self._patience_s = self._config.signal.period_s
        if self.signal_received is not None and not self._silent:
            self._silent = now - self.signal_received > self._config.control.signal_hold_s
            if self._silent:
                log.warning("signal_silent", since=self.signal_received)

    def tick(self, now: float, signal: float | None) -> None:
        with self._metrics.tick_seconds.time():
            self._roster.sync(now)
            tick = self._aggregator.tick(now, signal)
            self._seq += 1
            control = self._config.control
            # Always the whole list: then no lost or replaced message leaves a stale setpoint.
            for gateway, ids, power_kw in self._roster.split(tick.setpoint_kw):
                # Releasing devices only because we have not heard them yet would be a spike.
                if gateway.reported or now - gateway.listed > control.silent_after_s:
                    expires = now + control.setpoint_ttl_s
                    order = Setpoints(self._epoch, self._seq, now, expires, ids, power_kw.tolist())
                    self._send(order, "gw", gateway.name, "setpoints")
        numbers = tick.target_kw, tick.measured_kw, tick.baseline_kw, tick.up_kw, tick.down_kw
        response = Response(now, *map(float, numbers))
        self._send(response, "response")
        self.recent.append(response)
        self.ticked, self.shortfall_kw = now, float(tick.shortfall_kw)

        pending = self._journal.pending
        if tick.sample is not None:
            pending.samples.append(tick.sample)
        for block in tick.settled:
            pending.settled.append(block)
            pending.arrivals = self._aggregator.arrivals.dump()
            log.info("block_settled", start=block.start, end=block.end, score=block.score)

    def _check_stamp(self, now: float, signal: SignalMessage) -> None:
        if signal.ts is None:
            return
        skew_s, last = self._config.signal.max_skew_s, self._last_stamped
        if abs(now - signal.ts) > skew_s:
            cause = f"stamped {signal.ts - now:+.1f} s from now"
            raise MessageError("late" if signal.ts < now else "future", cause)
        last_ts = last.ts if last and last.ts is not None else -math.inf
        # A last stamp beyond the skew means that the clock has stepped back: start afresh.
        if signal == last or signal.ts < last_ts <= now + skew_s:
            raise MessageError("out_of_order", "not newer than the last signal")
        self._last_stamped = signal

    def _send(self, message: Setpoints | Response, *levels: str) -> None:
        self._bus.publish(self._topics(*levels), protocol.encode(message))
