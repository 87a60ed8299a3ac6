"""Where the daemon's CPU time goes in one period, with function calls in place of the broker."""

import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

from benchmarks.crowd import PERIOD_S, TOPICS, Crowd
from benchmarks.fleets import EVENING
from benchmarks.row import Row, duration
from regfleet import protocol
from regfleet.daemon.bidding.solver import ProcessSolver
from regfleet.daemon.daemon import Daemon
from regfleet.daemon.following.setpoints import SetpointSender
from regfleet.daemon.host.clock import Clock
from regfleet.daemon.host.config import Config
from regfleet.daemon.startup.inputs import load_inputs
from regfleet.daemon.store.backends import open_store
from regfleet.models.market.generator import generate_signal
from regfleet.models.market.rules import Market
from regfleet.transport import Message

_WARM_UP = 6


class _Wire:
    connected, failure, refused = True, None, ()

    def __init__(self) -> None:
        self._messages: list[Message] = []

    def publish(self, topic: str, payload: bytes, *, retain: bool = False) -> None:
        self._messages.append(Message(topic, payload))

    post = publish

    def fetch(self, topic: str) -> None:
        """It retains nothing."""

    def forget(self, topic: str) -> None:
        """It sends nothing twice."""

    def drain(self) -> list[Message]:
        messages, self._messages = self._messages, []
        return messages


def per_period(devices: int, gateways: int, periods: int) -> dict[str, float]:
    """Mean CPU seconds of each part, and mean bytes of each kind of payload."""
    now, ours, theirs, sums = EVENING, _Wire(), _Wire(), Counter()

    def timed(part: str, work: Callable[..., object]) -> Callable[..., None]:
        def run(*arguments: object) -> None:
            began = time.thread_time()
            work(*arguments)
            sums[part] += time.thread_time() - began

        return run

    crowd = Crowd(theirs, devices, gateways, now, told=True)
    with (
        tempfile.TemporaryDirectory() as folder,
        open_store(config := Config(state_dir=folder, practice=True, tariff="wholesale")) as store,
        ThreadPoolExecutor(1) as executor,
        mock.patch.object(SetpointSender, "send", timed("send_s", SetpointSender.send)),
    ):
        daemon = Daemon(
            config, load_inputs(config, Market()).aggregator(now),
            clock=Clock.simulated(lambda: now), bus=ours,
            solver=ProcessSolver(), store=store, executor=executor,
        )  # fmt: skip
        ingest, tick = timed("ingest_s", daemon.receive), timed("tick_s", daemon.receive)
        beat = timed("beats_s", daemon.beat)
        theirs.publish(TOPICS("award"), protocol.encode(crowd.award(now)))
        for depot in crowd.depots:
            depot.announce()
        signal = generate_signal("regd", 1, 1).value[: _WARM_UP + periods].tolist()
        for number, value in enumerate(signal):
            if number == _WARM_UP:
                sums.clear()
            for depot in crowd.depots:
                now += PERIOD_S / gateways
                crowd.turn(depot, now)
                for message in theirs.drain():
                    sums[message.topic.rpartition("/")[2]] += len(message.payload)
                    ingest(message)
                beat()
            tick(Message(TOPICS("signal"), protocol.encode(value)))
            for message in ours.drain():
                if message.topic.endswith("/setpoints"):
                    sums["setpoints"] += len(message.payload)
                    crowd.receive(message)
        for _ in range(periods):
            timed("status_s", daemon.status)()
    return {name: total / periods for name, total in sums.items()}


def rows(devices: int, gateways: int, periods: int) -> Iterator[Row]:
    cost = per_period(devices, gateways, periods)
    parts = {
        "ingest": cost["ingest_s"],
        "decision": cost["tick_s"] + cost["beats_s"] - cost["send_s"],
        "send": cost["send_s"],
    }
    yield Row(
        f"CPU a tick without the MQTT client, {devices:,} devices",
        ", ".join(f"{part} {duration(seconds)}" for part, seconds in parts.items()),
        "",
        f"{duration(sum(parts.values()))} in all, {duration(cost['tick_s'])} of it after the"
        f" signal; a scrape adds {duration(cost['status_s'])}",
        "",
        None,
    )
    sizes = {kind: cost.get(kind, 0.0) for kind in ("telemetry", "devices", "setpoints")}
    yield Row(
        f"Payloads a tick, {devices:,} devices",
        ", ".join(f"`{kind}` {size / 1e6:.2f} MB" for kind, size in sizes.items()),
        "",
        f"{sum(sizes.values()) / devices:.1f} bytes a device",
        "",
        None,
    )
