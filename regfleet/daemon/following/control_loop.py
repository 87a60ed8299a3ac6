"""The 2-second loop: a signal in, setpoints out. Nothing here waits."""

import math
from collections import deque
from collections.abc import Iterator

import structlog

from regfleet import protocol
from regfleet.controllers.aggregator import Aggregator
from regfleet.daemon.accounting.accounts import Accounts
from regfleet.daemon.following.device_table import DeviceTable
from regfleet.daemon.following.rates import BURST_SIGNALS, SIGNALS_PER_PERIOD, Allowance
from regfleet.daemon.following.setpoints import SetpointSender
from regfleet.daemon.host.clock import Clock
from regfleet.daemon.host.config import Config
from regfleet.daemon.monitoring.metrics import Metrics
from regfleet.daemon.monitoring.problems import Finding, when
from regfleet.daemon.monitoring.tracking import ASTRAY_S, astray
from regfleet.protocol import MessageError, Response, SignalMessage
from regfleet.transport import Bus

RECENT_TICKS = 900
STALLED_PERIODS = 5
LATE_PERIODS = 1.5  # how long after a signal the next one counts as missing
DUE_PERIODS = 0.75  # after a tick, from when a reading of the frequency brings the next
BURST_PERIODS = 0.5  # signals closer together than this had been queued somewhere
FOREWARNED_S = 900.0  # before capacity that is sold, from when a silent signal is a problem
DEVICE_S = 1.2e-6  # for a device, of a look at the whole fleet, or of a tick and its sending

log = structlog.get_logger()


class ControlLoop:
    def __init__(
        self,
        config: Config,
        aggregator: Aggregator,
        device_table: DeviceTable,
        sender: SetpointSender,
        accounts: Accounts,
        bus: Bus,
        metrics: Metrics,
        clock: Clock,
    ) -> None:
        self._clock, now = clock, clock()
        self.recent: deque[Response] = deque(maxlen=RECENT_TICKS)
        self.shortfall_kw = 0.0
        self.signal_received: float | None = None
        self.ticked = now
        self._awaited_since = now  # a signal: since the last one, or since there was no award
        self._started = now
        self._held, self._held_until = False, -math.inf  # capacity: at the last tick, and before
        self.idle_since: float | None = None  # since when nothing is known to have been dispatched
        self._config, self._aggregator, self._device_table = config, aggregator, device_table
        self._sender, self._accounts = sender, accounts
        self._bus, self._metrics = bus, metrics
        self._response_topic = config.own_topics("response")
        self._last_stamped: SignalMessage | None = None
        self._first_signal: float | None = None
        self._woke = -math.inf  # from a stall
        self._silent = False
        self._allowance = Allowance(BURST_SIGNALS * config.signal.period_s / SIGNALS_PER_PERIOD)
        self._put_off: SignalMessage | None = None  # the newest that came over the rate
        # The gateways still hold the last setpoints, so at a start there is time to listen.
        self._patience_s = max(config.warm_up_s, LATE_PERIODS * config.signal.period_s)

    def follow(self, now: float, signal: SignalMessage) -> None:
        if signal.ts is not None:
            signal.ts = self._clock.ours(signal.ts)
        self._check_age(now, signal)
        in_hz = self._aggregator.market.frequency is not None
        signal.hz = signal.hz if in_hz else None
        if signal.hz is None and (in_hz or (signal.value is None and signal.mw is None)):
            wanted = "`hz`" if in_hz else "`value` or `mw`"
            raise MessageError("malformed", f"this market's signal is given as {wanted}")
        if signal.hz is not None:
            self._hear(now, signal, signal.hz)
            return
        passed_over, self._put_off = self._put_off, signal
        self._follow_newest(now)
        if passed_over:
            raise MessageError("rate", f"over {SIGNALS_PER_PERIOD} signals in signal.period_s")

    def _hear(self, now: float, signal: SignalMessage, hz: float) -> None:
        """A meter may be read far more often than the fleet is told, unless there is news."""
        urgent, due_s = self._aggregator.hear(now, hz), DUE_PERIODS * self._config.signal.period_s
        if now - self._aggregator.heard_at > self._config.control.signal_hold_s:
            raise MessageError("bad_reading", f"a frequency of {hz:g} Hz is not believed")
        if urgent or now - self.ticked >= due_s or not self.recent:
            self._put_off = signal
        self._follow_newest(now)

    def beat(self, now: float) -> None:
        """Call several times a period. It ticks when the signal has not."""
        if self._put_off and now - self.ticked > self._patience_s:  # it waited through a stall
            self._put_off = None
        self._follow_newest(now)
        if now - self.ticked < self._patience_s:
            return
        self._notice_stall(now)
        # Until a signal has ever come, there may be no market behind the offers.
        ever = self.signal_received or self._aggregator.ledger.rolling_score() is not None
        self.tick(now, None, signal_due=bool(ever) or not self._bus.connected)
        self._patience_s = self._config.signal.period_s
        if self.signal_received is not None and not self._silent:
            self._silent = now - self.signal_received > self._config.control.signal_hold_s
            if self._silent:
                log.warning("signal_silent", since=self.signal_received)

    def tick(self, now: float, signal: float | None, *, signal_due: bool = False) -> None:
        with self._metrics.tick_seconds.time():
            self._device_table.sync(now)
            if self.idle_since is not None:
                self._accounts.record_absence(self.idle_since, now)
                self.idle_since = None
            tick = self._aggregator.tick(now, signal, signal_due=signal_due)
            self._sender.send(now, tick.setpoint_kw)
            numbers = tick.target_kw, tick.measured_kw, tick.baseline_kw, tick.up_kw, tick.down_kw
            capability = self._aggregator.capability(now)
            response = Response(now, *map(float, (*numbers, tick.assumed_kw, *capability)))
            self._bus.publish(self._response_topic, protocol.encode(response))
            self.recent.append(response)
            held, self._held = self._held, self._holds_capacity(now)
            if not self._held:
                self._awaited_since = now
                self._held_until = now if held else self._held_until
            self.ticked, self.shortfall_kw = now, float(tick.shortfall_kw)
            self._accounts.record(now, tick, self._device_table.labels)

    def _holds_capacity(self, now: float) -> bool:
        """By the book, since a tick's own capacity is 0 kW in a pause."""
        plan = self._aggregator.book.in_force(now)
        return plan is not None and plan.up_kw + plan.down_kw > 0

    def pressed_s(self, now: float) -> float:
        """How long other work should stand back: just before a signal is due, and just after it."""
        margin_s, period_s = DEVICE_S * len(self._aggregator.fleet), self._config.signal.period_s
        if self.signal_received is None or margin_s < 0.01:
            return 0.0
        since_s, margin_s = now - self.signal_received, min(margin_s, period_s / 8)
        since_s -= period_s * (since_s > period_s / 2)
        return margin_s - since_s if abs(since_s) < margin_s else 0.0

    def skip_to(self, now: float) -> None:
        """For a simulation, whose clock has jumped on purpose. That is no stall."""
        self.ticked = self._awaited_since = self._started = now

    def findings(self, now: float) -> Iterator[Finding]:
        config = self._config
        idle_s, quiet_s = now - self.ticked, now - self._awaited_since
        if idle_s > config.warm_up_s + STALLED_PERIODS * config.signal.period_s:
            yield Finding("loop_stalled", f"the control loop has not ticked for {idle_s:.0f} s")
        holds = self._holds_capacity(now)
        if not (holds and quiet_s > config.control.signal_hold_s):
            yield from self._silence_ahead(now)
        if not holds:
            return
        held = "award" if self._aggregator.book.awarded(now) else "offer"
        if quiet_s > config.control.signal_hold_s:
            yield Finding("signal_stale", f"there is an {held}, but no signal for {quiet_s:.0f} s")
        if config.shadow or self._aggregator.interventions.pause_at(now):
            return
        if astray_kw := astray(self.recent, now, config.control.settle_s):
            cause = (
                f"the {held} is not being met: measured power has been {astray_kw:,.1f} kW"
                f" from its target over the last {ASTRAY_S:.0f} s"
            )
            yield Finding("not_following", cause)

    def _silence_ahead(self, now: float) -> Iterator[Finding]:
        """Some markets send a signal only under an award, so one may stop as that ends."""
        market, book, heard = self._aggregator.market, self._aggregator.book, self.signal_received
        hold_s, until = self._config.control.signal_hold_s, now + FOREWARNED_S
        quiet_s = now - max(heard or -math.inf, self._started)
        if quiet_s <= hold_s or abs(self._held_until - (heard or math.inf)) <= hold_s:
            return
        starts = [
            *market.edges(now, until).tolist(),
            *(a.start for a in book.awards_in(now, until)),
        ]
        for ts in sorted({max(start, now) for start in starts if start <= until}):
            if book.sold(ts) and (heard or book.awarded(ts)):
                at = f"from {when(ts, market.zone)}" if ts > now else "now"
                cause = f"there has been no signal for {quiet_s:.0f} s, and capacity is sold {at}"
                yield Finding("signal_silent", cause)
                return

    def _follow_newest(self, now: float) -> None:
        signal, cost_s = self._put_off, self._config.signal.period_s / SIGNALS_PER_PERIOD
        if not signal or not self._allowance.spend(now, cost_s):
            return
        self._put_off = None
        self.signal_received = self._awaited_since = now
        if self._silent:
            self._silent = False
            log.info("signal_resumed")
        if not self.recent and self._still_listening(now):
            return
        value = signal.value
        if value is None and signal.mw is not None:
            value = self._aggregator.signal_from_mw(now, signal.mw)
        self.tick(now, None if signal.hz is not None else value)  # which has been heard
        self._patience_s = LATE_PERIODS * self._config.signal.period_s

    def _still_listening(self, now: float) -> bool:
        """Let the first signal pass, or the gateways heard first would get the whole target."""
        if self._first_signal is None:
            self._first_signal = now
        if now - self._first_signal >= BURST_PERIODS * self._config.signal.period_s:
            return False
        gateways = self._device_table.gateways.values()
        resuming = self._aggregator.ledger.unsettled > 0
        return not all(gateway.reported for gateway in gateways) if gateways else resuming

    def _notice_stall(self, now: float) -> None:
        if now - self.ticked > self._patience_s + self._config.signal.max_skew_s:
            self._woke = now
            if self.recent:
                self.idle_since = self.ticked

    def _check_age(self, now: float, signal: SignalMessage) -> None:
        self._notice_stall(now)
        if signal.ts is None:
            if now - self._woke < BURST_PERIODS * self._config.signal.period_s:
                raise MessageError("late", "it has no stamp, and waited while the daemon stalled")
            return
        skew_s, last = self._config.signal.max_skew_s, self._last_stamped
        if abs(now - signal.ts) > skew_s:
            cause = f"stamped {signal.ts - now:+.1f} s from now"
            raise MessageError("late" if signal.ts < now else "future", cause)
        last_ts = last.ts if last and last.ts is not None else -math.inf
        if signal == last or signal.ts < last_ts:
            raise MessageError("out_of_order", "not newer than the last signal")
        self._last_stamped = signal
