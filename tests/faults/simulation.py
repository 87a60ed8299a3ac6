"""The real daemon on a virtual clock, under faults drawn from a seed.

Seven minutes hold a day-ahead gate, two hour-ahead gates, the ends of two blocks, arrivals and
departures. Only the broker, the solver's answers and the disk are stand-ins.
"""

import asyncio
import json
from collections import Counter
from datetime import time
from typing import NamedTuple

import numpy as np

from regfleet.controllers.aggregator import Aggregator
from regfleet.controllers.settings import Control
from regfleet.daemon.bidding.schedule import Schedule
from regfleet.daemon.config import Config
from regfleet.daemon.daemon import Daemon
from regfleet.errors import SolveError
from regfleet.models.market import Market
from regfleet.models.offer import Interval, Offer
from regfleet.models.prices import Prices
from regfleet.transport import Message
from tests.faults.invariants import Invariants
from tests.faults.site import Gateway, Wire
from tests.support.bench import NOON, FullDisk, Inline, history, memory_store, no_logs

MARKET = Market(
    day_ahead_close=time(12, 2),
    offer_close_minutes=2,
    solve_lead_minutes=1,
    block_minutes=5,
    settlement_minutes=5,
)
CONFIG = Config(control=Control(departure_margin_s=90), warm_up_s=4)
START, TICKS, PERIOD_S = NOON - 20, 220, 2.0
CALM_S = 44.0  # after the last fault, by when everything must be back to normal
KINDS = (
    *("kill", "kill_in_bid", "freeze", "broker_down", "gateway_offline", "gateway_restart"),
    *("loss", "delay", "signal_stop", "bad_signals", "rubbish", "solver", "disk_full", "clock"),
)
RUBBISH = (
    b"\xff\x00",
    b"[" * 5000,
    b'{"ids": [0, 1], "power_kw": [1]}',
    b'{"ids": [0, "stranger"], "power_kw": [NaN, 1]}',
    b'{"ids": [1], "power_kw": [7e6], "seq": 1e99}',
    b'{"devices": 7, "start": 5, "end": 1, "value": 40}',
)


class Fault(NamedTuple):
    kind: str
    start_s: float
    end_s: float
    gateway: int
    size_s: float


class Killed(BaseException):
    pass


class Simulation:
    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.now, self.ahead_s, self.active = START, 0.0, {}
        self.faults = []
        for kind in rng.choice(KINDS, rng.integers(2, 7)).tolist():
            start_s = rng.integers(12, 260).item()
            end_s = start_s + rng.choice([2, 6, 14, 40, 90]).item()
            size_s = rng.choice([3, 45, 200]).item()
            self.faults.append(Fault(kind, start_s, end_s, rng.integers(2).item(), size_s))
        self.gateways = [Gateway(name, START, rng, echoes=name == "a") for name in "ab"]
        self.store = memory_store()
        self.disk = FullDisk(self.store)
        self.disk.add_offer = self._add_offer
        self.retained, self.daemon = {}, None
        self._behind = False  # the daemon has yet to be given some retained message
        self.check = Invariants(self)
        self.counts = Counter(fault.kind for fault in self.faults)

    def clock(self):
        """The daemon's, which may run ahead and then be put right."""
        return self.now + self.ahead_s

    async def run(self):
        for tick in range(TICKS):
            self.now = START + tick * PERIOD_S
            try:
                await self._step(tick * PERIOD_S)
            except AssertionError as error:
                error.add_note(f"{tick * PERIOD_S} s into a run with {self.faults}")
                raise
        self.daemon.accounts.save()
        await self.daemon.write_queue.flush()
        self.check.at_the_end()
        await self._kill()

    async def solve(self, request, limit_s):
        """A different answer each time, so that a gate solved twice would show."""
        if "solver" in self.active:
            raise SolveError("injected")
        gate, kw = request.gate, self.rng.uniform(5, 30)
        return Offer(gate, (Interval(gate.start, gate.end, kw, kw, kw),))

    async def _step(self, elapsed_s):
        self.active = active = {f.kind: f for f in self.faults if f.start_s <= elapsed_s < f.end_s}
        calm = not any(f.start_s <= elapsed_s < f.end_s + CALM_S for f in self.faults)
        self.disk.full = "disk_full" in active
        self.ahead_s = active["clock"].size_s if "clock" in active else 0.0
        if "kill" in active:
            await self._kill()
        elif not self.daemon and not self.disk.full:
            self._start()
        running = self.daemon is not None and "freeze" not in active
        if running:
            self._connect("broker_down" not in active)
        if elapsed_s == 200:
            span = {"start": NOON + 190, "end": NOON + 330}
            award = span | {"baseline_kw": 12, "up_kw": 9, "down_kw": 11}
            self._to_daemon(Message("regfleet/award", json.dumps(award).encode()), keep=True)
            self.check.award = Interval(**award)

        for gateway in self.gateways:
            gateway.advance(self.now)
            self._from_gateway(gateway)
        value = self._signal() if running else None
        if running:
            await self._work()
        for gateway in self.gateways:
            self._to_gateway(gateway)
            gateway.drive(self.now)
            self.check.devices(gateway)
        if running and self.daemon and calm and elapsed_s > 10:
            self.counts["calm_ticks"] += 1
            self.check.calm(value)

    async def _work(self):
        self.daemon.beat()
        self._from_daemon()
        await self.daemon.write_queue.flush()
        self.check.records()
        try:
            await self.schedule.step(self.clock())
        except Killed:
            await self._kill()
        else:
            self._from_daemon()

    def _start(self):
        aggregator = Aggregator(MARKET, CONFIG.settings, history(), Prices({}), now=self.clock())
        self.wire = Wire()
        self.wire.set_connected(False)
        self.daemon = Daemon(
            CONFIG, aggregator, clock=self.clock, bus=self.wire, solver=self, store=self.disk,
            executor=Inline(),
        )  # fmt: skip
        self.schedule = Schedule(MARKET, self.daemon.bid)
        self.check.started()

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

    def _connect(self, connected):
        returning = connected and not self.wire.connected
        self.wire.set_connected(connected)
        if returning or self._behind:
            self._behind = False
            for topic, payload in self.retained.items():
                self._to_daemon(Message(topic, payload, retained=True))

    def _to_daemon(self, message, *, keep=False):
        if keep:
            self.retained[message.topic] = message.payload
        if self.daemon and self.wire.connected and "freeze" not in self.active:
            self.daemon.receive(message)
        elif keep:
            self._behind = True

    def _signal(self):
        def send(ts, value, retained=False):
            payload = json.dumps({"ts": ts, "value": value}).encode()
            self._to_daemon(Message("regfleet/signal", payload, retained))

        value = float(np.clip(1.3 * np.sin((self.now - START) / 40), -1, 1))
        stamp = self.now if self.ahead_s < 100 else self.clock()  # or its source shares the clock
        self.check.signals.append(value)
        if "signal_stop" not in self.active:
            send(stamp, value)
        if "bad_signals" in self.active:
            for offset_s, retained in [(-30, False), (30, False), (0, True)]:
                send(self.clock() + offset_s, 0.123, retained)
        if "rubbish" in self.active:
            for topic in ("signal", "award", "gw/a/telemetry", "gw/b/devices", "gw/c/telemetry"):
                payload = RUBBISH[self.rng.integers(len(RUBBISH))]
                self._to_daemon(Message(f"regfleet/{topic}", payload))
        return value

    def _from_daemon(self):
        self.check.ticks()
        for message in self.wire.drain():
            self.check.published(message)
            for gateway in self.gateways:
                if message.topic == gateway.link.setpoints_topic and gateway.wire.connected:
                    self._post(gateway.inbox, message)

    def _from_gateway(self, gateway):
        mine = {k for k, fault in self.active.items() if self.gateways[fault.gateway] is gateway}
        gateway.wire.set_connected(
            "broker_down" not in self.active and "gateway_offline" not in mine
        )
        if "gateway_restart" in mine and self.rng.random() < 0.5:
            gateway.restart()
            self.check.restarted(gateway)
        if not gateway.wire.connected:
            gateway.inbox.clear()
        for message in gateway.sent():
            self._post(gateway.outbox, message)
        for message in self._due(gateway.outbox):
            self._to_daemon(message, keep=message.topic.endswith("devices"))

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


def simulate(seed):
    """Raises `AssertionError` at the first broken invariant. Returns counts of what happened."""
    with no_logs():
        simulation = Simulation(seed)
        asyncio.run(simulation.run())
    return simulation.counts
