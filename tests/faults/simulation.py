"""The real daemon on a virtual clock, under faults drawn from a seed.

Seven minutes hold a day-ahead gate, two hour-ahead gates, two awards, the ends of two blocks,
arrivals and departures. The broker, the solver's answers, the disk and the devices are stand-ins.
"""

import asyncio
import json
from collections import Counter
from math import inf
from typing import NamedTuple

import numpy as np

from regfleet.controllers.aggregator import Aggregator
from regfleet.controllers.settings import Bidding, Control
from regfleet.daemon.bidding.schedule import Schedule
from regfleet.daemon.daemon import Daemon
from regfleet.daemon.host.clock import Clock
from regfleet.daemon.host.config import Config
from regfleet.daemon.web.api import Overview
from regfleet.errors import SolveError
from regfleet.models.market.offer import Interval, Offer
from regfleet.models.market.prices import BUILT_IN
from regfleet.transport import Message
from tests.faults.broker import Broker
from tests.faults.harm import Watch, harms
from tests.faults.invariants import Invariants
from tests.faults.market import MARKET, MarketSide, signal
from tests.faults.plan import DEATHS, PERIOD_S, START, TICKS, draw_faults
from tests.faults.site import Gateway
from tests.support.bench import FullDisk, Inline, history, memory_store, no_logs

CONFIG = Config(Bidding(require_award=False), control=Control(departure_margin_s=90), warm_up_s=4)
CALM_S = 44.0  # after the last fault, by when everything must be back to normal
SILENT_S = 14.0  # after a gateway's death, by when the daemon must know
PAGE_EVERY_S = 120.0  # in between, the register that the page draws from is read
RUBBISH = (
    b"\xff\x00",
    b"[" * 5000,
    b'{"ids": [0, 1], "power_kw": [1]}',
    b'{"ids": [0, "stranger"], "power_kw": [NaN, 1]}',
    b'{"ids": [1], "power_kw": [7e6], "seq": 1e99}',
    b'{"devices": 7, "start": 5, "end": 1, "value": 40}',
)


class Result(NamedTuple):
    counts: Counter
    delay_s: dict  # for each kind of harm that there was, the longest until it was shown


class Killed(BaseException):
    pass


class Simulation:
    def __init__(self, seed, faults=None):
        self.rng = rng = np.random.default_rng(seed)
        drawn = draw_faults(rng)
        self.faults = drawn if faults is None else faults
        self.now, self.ahead_s, self.active = START, 0.0, {}
        self.gateways = [Gateway(n, START, rng, echoes=n == "a", sited=n == "b") for n in "ab"]
        self.store = memory_store()
        self.disk = FullDisk(self.store)
        self.disk.add_offer = self._add_offer
        self.broker, self.daemon = Broker(), None
        self.market = MarketSide(self.broker)
        first_s = min((fault.start_s for fault in self.faults), default=inf)
        self.check, self.watch = Invariants(self), Watch(START + first_s)
        self.counts = Counter([fault.kind for fault in self.faults] or ["no_fault"])

    def clock(self):
        """That of the daemon's machine, which may run ahead and then be put right."""
        return self.now + self.ahead_s

    def cut_off(self, ts):
        return any(f.kind == "broker_down" for f in self._faults_at(ts - START))

    async def run(self):
        try:
            for tick in range(TICKS):
                self.now = START + tick * PERIOD_S
                await self._step(tick * PERIOD_S)
            self.daemon.save()
            await self.daemon.write_queue.flush()
            self.check.at_the_end()
        except AssertionError as error:
            error.add_note(f"{self.now - START} s into a run with {self.faults}")
            raise
        finally:
            await self._kill()
            self.store._database.close()
        self.counts.update(f"runs_with_{kind}_harm" for kind in self.watch.seen)
        self.counts.update(f"runs_with_{kind}_harm_shown_alive" for kind in self.watch.shown_alive)

    async def solve(self, request, limit_s):
        """Within the fleet's reach, and different each time, so that a second solve would show."""
        if "solver" in self.active:
            raise SolveError("injected")
        gate, kw = request.gate, self.rng.uniform(60, 120)
        return Offer(gate, (Interval(gate.start, gate.end, kw, kw, kw),))

    def _faults_at(self, elapsed_s, after_s=0.0):
        return [f for f in self.faults if f.start_s <= elapsed_s < f.end_s + after_s]

    async def _step(self, elapsed_s):
        faults = self._faults_at(elapsed_s)
        self.active = active = {fault.kind: fault for fault in faults}
        self.disk.full = "disk_full" in active
        self.ahead_s = (3, 45, 200)[int(3 * active["clock"].size)] if "clock" in active else 0.0
        self.broker.drops_offers = "offers_dropped" in active
        self.broker.drops_lists = "lists_dropped" in active
        if (
            self.daemon and (clock := self.daemon.clock).believed and not self.disk.full
        ):  # as the service does
            await self._kill()
            self._start(clock)
        if "kill" in active:
            await self._kill()
        elif not self.daemon and not self.disk.full:
            self._start(Clock(self.clock, lambda: self.now))
        running = self.daemon is not None and "freeze" not in active
        if running:
            self.broker.serve("broker_down" not in active)
        else:
            self.broker.pause()
        self.market.send_awards(self.now, [f for f in faults if f.start_s == elapsed_s])

        for gateway in self.gateways:
            self._from_gateway(gateway, [f for f in faults if f.gateway == gateway.name])
        if running:
            self._signal()
            await self._work()
        for gateway in self.gateways:
            self._to_gateway(gateway)
            gateway.drive(self.now)
            self.check.devices(gateway)
        self._judge(elapsed_s, running and self.daemon is not None)

    def _judge(self, elapsed_s, running):
        if running and elapsed_s % PAGE_EVERY_S == 0:
            page = Overview.of(self.daemon.status(), MARKET, self.daemon.aggregator.book)
            sound = not self.daemon.register.problems and any(page.devices.values())
            assert (page.level == "ok") == sound, "the page differs"
        problems = self.daemon.register.problems if running else None
        self.watch.look(self.now, harms(self.now, self.gateways, self.market), problems)
        if not running or elapsed_s <= 10:
            return
        match self._faults_at(elapsed_s, CALM_S):
            case []:
                self.counts["calm_ticks"] += 1
                self.check.calm(signal(self.now))
            case [f] if f.kind in DEATHS and f.start_s + SILENT_S <= elapsed_s < f.end_s:
                self.check.beside_a_dead_gateway(next(g for g in self.gateways if not g.dead))

    async def _work(self):
        self.daemon.beat()
        self._from_daemon()
        await self.daemon.write_queue.flush()
        self.check.books.records()
        try:
            await self.schedule.step(self.daemon.clock())
        except Killed:
            await self._kill()
        else:
            self._from_daemon()

    def _start(self, clock):
        aggregator = Aggregator(MARKET, CONFIG.settings, history(), BUILT_IN, now=clock.set())
        self.broker.attach(lambda message: self.daemon.receive(message))
        self.daemon = Daemon(
            CONFIG, aggregator, clock=clock, bus=self.broker.wire,
            solver=self, store=self.disk, executor=Inline(),
        )  # fmt: skip
        self.schedule = Schedule(MARKET, self.daemon.bid)
        self.check.books.started()

    async def _kill(self):
        if self.daemon:
            self.check.killed()
            self.daemon = None
            await self.schedule.stop()

    def _add_offer(self, offer, epoch):
        """A kill in a bid comes just before or just after the offer is stored."""
        doomed = "kill_in_bid" in self.active
        if doomed and self.rng.random() < 0.5:
            raise Killed
        stored = FullDisk.__getattr__(self.disk, "add_offer")(offer, epoch)
        if doomed:
            raise Killed
        return stored

    def _signal(self):
        def send(ts, value, retained=False):
            payload = json.dumps({"ts": ts, "value": value}).encode()
            self.broker.publish(Message("regfleet/signal", payload, retained))

        value = signal(self.now)
        stamp = self.now if self.ahead_s < 100 else self.clock()  # or its source shares the clock
        self.check.signals.append(value)
        if "signal_stop" not in self.active:
            flood = self.active.get("signal_flood")
            for number in range(round(flood.between(5, 100)) if flood else 1):
                send(stamp + number / 1000, value)
        if "bad_signals" in self.active:
            for offset_s, retained in [(-30, False), (30, False), (0, True)]:
                send(self.clock() + offset_s, 0.123, retained)
        if "rubbish" in self.active:
            for topic in ("signal", "award", "gw/a/telemetry", "gw/b/devices", "gw/c/telemetry"):
                payload = RUBBISH[self.rng.integers(len(RUBBISH))]
                self.broker.publish(Message(f"regfleet/{topic}", payload))

    def _from_daemon(self):
        self.check.ticks()
        for message in self.broker.collect():
            self.check.published(message)
            for gateway in self.gateways:
                if message.topic == gateway.link.setpoints_topic and gateway.wire.connected:
                    self._post(gateway.inbox, message)

    def _from_gateway(self, gateway, faults):
        was_dead = gateway.dead
        gateway.advance(self.now, faults)
        offline = gateway.dead or "gateway_offline" in gateway.faults
        gateway.wire.set_connected("broker_down" not in self.active and not offline)
        restarts = "gateway_restart" in gateway.faults and self.rng.random() < 0.5
        if restarts or (was_dead and not gateway.dead):
            gateway.restart()
            self.check.restarted(gateway)
        if not gateway.wire.connected:
            gateway.inbox.clear()
        for message in gateway.sent():
            self._post(gateway.outbox, message)
        for message in self._due(gateway.outbox):
            self.broker.publish(message, retain=message.topic.endswith("devices"))

    def _to_gateway(self, gateway):
        for message in self._due(gateway.inbox):
            if gateway.link.receive(self.now, message):
                self.check.applied(gateway, message)

    def _post(self, queue, message):
        reliable = message.topic.endswith("devices")
        if reliable or "loss" not in self.active or self.rng.random() > 0.4:
            delay_s = self.rng.uniform(0, 7) if "delay" in self.active else 0.0
            queue.append((self.now + delay_s, message))

    def _due(self, queue):
        while queue and queue[0][0] <= self.now:
            yield queue.popleft()[1]


def simulate(seed, faults=None):
    """Raises `AssertionError` at the first broken invariant. `faults` replace those drawn."""
    with no_logs():
        simulation = Simulation(seed, faults)
        asyncio.run(simulation.run())
    return Result(simulation.counts, simulation.watch.delay_s)
