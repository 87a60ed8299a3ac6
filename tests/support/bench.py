"""The real daemon on a virtual clock, with no broker, thread or process."""

import asyncio
import contextlib
import json
import sqlite3
from concurrent.futures import Executor, Future
from datetime import datetime
from functools import cache
from pathlib import Path

import structlog
from msgspec.structs import replace

from regfleet.controllers.aggregator import Aggregator
from regfleet.controllers.bidding.fallback import fallback
from regfleet.controllers.settings import Bidding
from regfleet.daemon.daemon import Daemon
from regfleet.daemon.host.clock import Clock
from regfleet.daemon.host.config import Config
from regfleet.daemon.store.interface import StoreError
from regfleet.daemon.store.sqlite import SqliteStore, migrate
from regfleet.models.fleet.tariffs import AT_WHOLESALE
from regfleet.models.market.generator import generate_signal
from regfleet.models.market.history import SignalHistory
from regfleet.models.market.prices import BUILT_IN
from regfleet.models.market.rules import Market
from regfleet.transport import Message
from tests.support.bus import RecordingBus

NOON = datetime(2025, 6, 10, 12, tzinfo=Market().zone).timestamp()


@cache
def history():
    return SignalHistory.of(generate_signal("rega", 24 * 7, seed=0), prior=True)


def battery(id_, **fields):
    return {"id": id_, "max_charge_kw": 10, "max_discharge_kw": 10, "capacity_kwh": 100} | fields


@contextlib.contextmanager
def no_logs():
    """For long runs, which would spend their time formatting lines."""
    before = structlog.get_config()["wrapper_class"]
    structlog.configure(wrapper_class=structlog.make_filtering_bound_logger("critical"))
    try:
        yield
    finally:
        structlog.configure(wrapper_class=before)


def memory_store():
    database = sqlite3.connect(":memory:")
    migrate(database, Path("memory"))
    return SqliteStore(database)


class FullDisk:
    """A store that fails while `full` is set."""

    def __init__(self, store):
        self.store, self.full, self.replaced = store, False, False

    def __getattr__(self, name):
        def call(*arguments):
            if self.full:
                raise StoreError("database or disk is full")
            return getattr(self.store, name)(*arguments)

        return call


class Inline(Executor):
    def submit(self, fn, /, *args):
        future = Future()
        try:
            future.set_result(fn(*args))
        except Exception as error:
            future.set_exception(error)
        return future


class QuickSolver:
    """Answers at once, with the plan that sells nothing."""

    def __init__(self):
        self.gates = []

    async def solve(self, request, limit_s):
        self.gates.append(request.gate)
        return replace(fallback(request, ""), fallback=None)


class Bench:
    def __init__(
        self,
        store,
        now=NOON,
        solver=None,
        *,
        rules=None,
        known=None,
        pool=None,
        clock=None,
        tariffs=AT_WHOLESALE,
        **config,
    ):
        config = Config(**{"bidding": Bidding(require_award=False)} | config)
        self.now, self.bus, self.solver = now, RecordingBus(), solver or QuickSolver()
        self._commands, self.echoes = 0, True  # as a broker does, it sends each offer back
        aggregator = Aggregator(
            rules or Market(),
            config.settings,
            history(),
            known or BUILT_IN,
            now=now,
            tariffs=tariffs,
        )
        self.daemon = Daemon(
            config,
            aggregator,
            clock=clock or Clock.simulated(lambda: self.now),
            bus=self.bus,
            solver=self.solver,
            store=store,
            executor=pool or Inline(),
        )

    def send(self, topic, payload, retained=False):
        text = payload if isinstance(payload, bytes) else json.dumps(payload).encode()
        self.daemon.receive(Message(f"regfleet/{topic}", text, retained))

    def sent(self, topic):
        return self.bus.sent[f"regfleet/{topic}"]

    def plug_in(self, gateway, *ids, power_kw=0):
        self.send(f"gw/{gateway}/devices", {"devices": [battery(id_) for id_ in ids]})
        self.report(gateway, dict.fromkeys(ids, power_kw))

    def report(self, gateway, power_kw, **fields):
        columns = {"power_kw": list(power_kw.values()), "energy_kwh": [50] * len(power_kw)}
        self.send(
            f"gw/{gateway}/telemetry", {"ts": self.now, "ids": list(power_kw)} | columns | fields
        )

    def award(self, kw, retained=False):
        span = {"start": NOON, "end": NOON + 7200}
        self.send("award", span | {"baseline_kw": 0, "up_kw": kw, "down_kw": kw}, retained)

    def signal(self, value):
        self.now += 2
        self.send("signal", {"ts": self.now, "value": value})

    def setpoints(self, gateway):
        order = self.sent(f"gw/{gateway}/setpoints")[-1]
        return dict(zip(order["ids"], order["power_kw"], strict=True))

    def follow(self, gateway, value, share=1.0):
        """A signal, and a report that the devices did `share` of what they were told."""
        self.signal(value)
        self.report(gateway, {id_: share * kw for id_, kw in self.setpoints(gateway).items()})

    def bid(self):
        asyncio.run(self.bidding())

    async def bidding(self):
        before = {topic: len(sent) for topic, sent in self.bus.sent.items()}
        await self.daemon.bid()
        for topic, sent in list(self.bus.sent.items()):
            if self.echoes and self.bus.connected and "/offer/" in topic:
                for offer in sent[max(before.get(topic, 0) - 1, 0) :]:
                    self.send(topic.removeprefix("regfleet/"), offer)

    def command(self, command, topic="control", **fields):
        """Returns the answer."""
        self._commands += 1
        stamp = {"id": f"{self.daemon.epoch}-{self._commands}", "ts": self.now}
        self.send(topic, stamp | {"command": command} | fields)
        asyncio.run(self.daemon.commands.carry_out())
        return self.sent("control/result")[-1]

    def settle_again(self):
        asyncio.run(self.daemon.accounts.settle_again(self.now))
        self.flush()

    def flush(self):
        asyncio.run(self.daemon.write_queue.flush())

    def problems(self, kind=None):
        """The causes in the register."""
        return [p.cause for p in self.daemon.review() if kind in (None, p.kind)]

    def faults(self):
        return self.daemon.status().faults

    def kinds(self):
        return {problem.kind for problem in self.daemon.review()}

    def metric(self, name, **labels):
        self.daemon.metrics.show(self.daemon.status())
        return self.daemon.metrics.registry.get_sample_value(f"regfleet_{name}", labels)

    def rejected(self, reason):
        return self.metric("rejected_messages_total", reason=reason)
