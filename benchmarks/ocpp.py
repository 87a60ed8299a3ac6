"""Chargers on one OCPP gateway, under a real daemon. For a trial: python -m benchmarks.ocpp -h

This process plays the chargers and the grid operator. The gateway is measured first, and then a
bare server that sends the same chargers the calls that the gateway sent them.
"""

import argparse
import asyncio
import contextlib
import math
import pickle
import resource
import sys
import tempfile
import time
from collections import Counter
from collections.abc import AsyncIterator, Iterator
from dataclasses import dataclass
from itertools import cycle
from pathlib import Path

import numpy as np

from benchmarks import rig
from benchmarks.ocpp_chargers import MAX_AMPS, METER_S, PASSWORD, VOLTS, Traffic, Yard
from benchmarks.row import HEADING, Row
from regfleet import protocol
from regfleet.cli.process import configure_logging, number
from regfleet.demo.broker import LOOPBACK, free_port
from regfleet.gateways.running.runner import STEP_S
from regfleet.models.arrays import HOUR_S
from regfleet.models.market.generator import generate_signal
from regfleet.protocol import Award, Response, SignalMessage, Topics
from regfleet.transport import Broker, Message, MqttBus

CHARGERS, SECONDS, TARGET = 2000, 60, 3
PERIOD_S = 2.0
BASELINE_KW, CAPACITY_KW = 4.0, 2.0  # of the award, for each charger
WARM_UP_S = 90.0  # at most
SETTLE_S = 2 * METER_S
MAX_ERROR = 0.5  # of the capacity
MAX_UNFAIRNESS = 0.05  # between the two sides' frames, and their bytes
FAILURES = ("_failed", "_refused", "_rejected", "_ignored", "_dropped", "_changed", "_not_")
TOPICS = Topics()


@dataclass
class Phase:
    """One server under the load."""

    traffic: Traffic
    seconds: float
    cpu_s: float

    @property
    def cores(self) -> float:
        return self.cpu_s / self.seconds

    def __str__(self) -> str:
        traffic = self.traffic
        frames, size_kb, metered, profiles = (
            count / self.seconds
            for count in (
                traffic.frames,
                traffic.size_bytes / 1000,
                len(traffic.metered),
                len(traffic.limited),
            )
        )
        return (
            f"{self.cores:.1%} of a core for {frames:,.0f} frames and {size_kb:.0f} kB a second"
            f" ({metered:.0f} meter values and {profiles:.0f} profiles answered)"
        )


@contextlib.asynccontextmanager
async def _market(broker: Broker, chargers: int) -> AsyncIterator[list[Response]]:
    """An award and the signal. Gives the daemon's responses as they come."""
    bus, responses = MqttBus(broker), list[Response]()

    def take(message: Message) -> None:
        responses.append(protocol.decode(message.payload, Response))

    async def signal() -> None:
        for value in cycle(generate_signal("regd", 1, 1).value.tolist()):
            bus.publish(TOPICS("signal"), protocol.encode(SignalMessage(time.time(), value)))
            await asyncio.sleep(PERIOD_S)

    async with bus.open({TOPICS("response"): 0}, take), asyncio.TaskGroup() as group:
        await asyncio.wait_for(bus.wait_connected(), 10)
        now, capacity_kw = time.time(), CAPACITY_KW * chargers
        award = Award(now, now + HOUR_S, BASELINE_KW * chargers, capacity_kw, capacity_kw)
        bus.publish(TOPICS("award"), protocol.encode(award), retain=True)
        signalling = group.create_task(signal())
        yield responses
        signalling.cancel()


def _gateway(
    yard: Yard, broker: Broker, port: int, folder: Path
) -> contextlib.AbstractContextManager[int]:
    departure = time.strftime("%H:%M:%S", time.gmtime(time.time() + 10 * HOUR_S))
    lines = [
        'name = "yard"\ntimezone = "UTC"\nstate_dir = "gateway-state"',
        f'listen = {{ host = "{LOOPBACK}", port = {port} }}',
        f'[defaults]\npassword_file = "password"\nmax_amps = {MAX_AMPS}\nvolts = {VOLTS}',
        f"meter_interval_s = {METER_S}\ndeparture = {departure}\nneed_kwh = 30",
        *(f'[[devices]]\nid = "{charger.identity}"' for charger in yard.chargers),
    ]
    (folder / "yard.toml").write_text("\n".join(lines))
    (folder / "password").touch(0o600)
    (folder / "password").write_text(PASSWORD)
    flags = ["--config", folder / "yard.toml", "--broker", broker]
    return rig.child(
        folder / "gateway.log", sys.executable, "-m", "regfleet", "gateway", "ocpp", *flags
    )


def _bare(
    yard: Yard, ours: Phase, port: int, folder: Path
) -> contextlib.AbstractContextManager[int]:
    """Its calls go in a burst at each step, since a wake-up for each would flatter the ratio."""
    bursts: list[list[tuple[str, str]]] = [[] for _ in range(round(ours.seconds / STEP_S))]
    for at, identity, frame in ours.traffic.calls:
        bursts[int((at - ours.traffic.began) / STEP_S) % len(bursts)].append((identity, frame))
    (folder / "calls").write_bytes(pickle.dumps((port, len(yard.chargers), STEP_S, bursts)))
    script = Path(__file__).with_name("ocpp_bare.py")
    return rig.child(folder / "bare.log", sys.executable, script, folder / "calls")


async def _await_limits(yard: Yard) -> None:
    deadline = time.monotonic() + WARM_UP_S
    while free := sum(charger.limit_amps is None for charger in yard.chargers):
        if time.monotonic() > deadline:
            raise RuntimeError(f"{free} chargers were never given a limit")
        await asyncio.sleep(1)


async def _measure(yard: Yard, pid: int, seconds: float) -> Phase:
    await asyncio.sleep(SETTLE_S)
    yard.traffic, began_s = Traffic(), rig.cpu_s(pid)
    await asyncio.sleep(seconds)
    phase = Phase(yard.traffic, time.monotonic() - yard.traffic.began, rig.cpu_s(pid) - began_s)
    yard.traffic = Traffic()
    answered, least = Counter(phase.traffic.metered), seconds // METER_S - 1
    if short := sum(answered[charger.identity] < least for charger in yard.chargers):
        raise RuntimeError(f"{short} chargers had under {least:.0f} meter values answered")
    return phase


def _check_commanded(yard: Yard, ours: Phase, responses: list[Response]) -> float:
    """Returns the fleet's mean error, as a share of its capacity."""
    limited = set(ours.traffic.limited)
    # Any limit under the rating is renewed within half a minute.
    missed = [c for c in yard.chargers if c.identity not in limited and c.limit_amps < MAX_AMPS]
    if not limited or (missed and ours.seconds >= SECONDS):
        raise RuntimeError(f"{len(missed)} chargers were sent no limit in {ours.seconds:.0f} s")
    if len(responses) < 0.8 * ours.seconds / PERIOD_S - 1 or not all(r.up_kw for r in responses):
        raise RuntimeError("the daemon did not follow the signal under the award")
    if assumed_kw := max(abs(response.assumed_kw) for response in responses):
        raise RuntimeError(f"the daemon had to assume {assumed_kw:.0f} kW, for want of readings")
    error = float(np.mean([abs(r.measured_kw - r.target_kw) / r.up_kw for r in responses]))
    if not error < MAX_ERROR:
        raise RuntimeError(
            f"the fleet was off by {error:.0%} of its capacity, so it did not follow"
        )
    return error


def _check_log(log: Path) -> None:
    """A gateway that missed an answer, or refused a frame, says so there."""
    for line in log.read_text().splitlines():
        if any(event in line for event in FAILURES):
            raise RuntimeError(f"the gateway logged {line}")


def _check_fair(ours: Phase, bare: Phase) -> None:
    for name in ("frames", "size_bytes"):
        rates = [getattr(phase.traffic, name) / phase.seconds for phase in (ours, bare)]
        if not math.isclose(*rates, rel_tol=MAX_UNFAIRNESS):
            raise RuntimeError(f"the two sides moved different frames: {ours}; {bare}")


async def _row(chargers: int, seconds: float, folder: Path) -> Row:
    yard = Yard(chargers)
    with (
        rig.mosquitto() as broker,
        rig.daemon(broker, free_port(), folder),
        _gateway(yard, broker, port := free_port(), folder) as pid,
    ):
        async with _market(broker, chargers) as responses, yard.open(port):
            await _await_limits(yard)
            ours = await _measure(yard, pid, seconds)
            since = time.time() - seconds
            error = _check_commanded(yard, ours, [r for r in responses if r.ts >= since])
            _check_log(folder / "gateway.log")
            memory_mb = rig.peak_mb(pid)
    with _bare(yard, ours, port := free_port(), folder) as pid:
        async with yard.open(port):
            bare = await _measure(yard, pid, seconds)
    _check_fair(ours, bare)
    ratio = ours.cores / bare.cores
    return Row(
        f"{chargers:,} chargers on one OCPP gateway, metering every {METER_S} s and commanded",
        f"{ours}, in {memory_mb:.0f} MB; off its target by {error:.0%} of the award",
        f"Bare websockets: {bare}",
        f"{ratio:.1f} times the CPU",
        f"{CHARGERS:,} chargers, at most {TARGET} times",
        chargers >= CHARGERS and ratio <= TARGET,
    )


def rows(chargers: int = CHARGERS, seconds: float = SECONDS) -> Iterator[Row]:
    configure_logging("error")
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)  # a socket for each charger
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(2 * chargers, hard)), hard))
    with tempfile.TemporaryDirectory() as folder:
        yield asyncio.run(_row(chargers, seconds, Path(folder)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--chargers", type=number(int, 100, protocol.MAX_GATEWAY_DEVICES), default=CHARGERS)
    add("--seconds", type=number(int, 10, 1000), default=SECONDS, help="of each side")
    args = parser.parse_args()
    print(HEADING)
    for row in rows(args.chargers, args.seconds):
        print(row, flush=True)


if __name__ == "__main__":
    main()
