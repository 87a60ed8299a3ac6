"""Homes, each its own gateway, on Mosquitto. For a short trial: python -m benchmarks.gateways -h"""

import argparse
import asyncio
import contextlib
import math
import tempfile
from collections.abc import AsyncIterator, Iterator
from pathlib import Path
from typing import NamedTuple

from benchmarks import rig
from benchmarks.crowd import PERIOD_S
from benchmarks.load import Load, Period
from benchmarks.phase import Phase, check_followed, drive, polled, refusals
from benchmarks.row import HEADING, Row, duration
from regfleet.cli.process import configure_logging, number
from regfleet.demo.broker import free_port
from regfleet.transport import Broker

COMPARED, COMPARED_S = 5000, 60
MOST, MOST_S = 25_000, 300
KEPT_PERIODS = 5
PARTS = ("bare", "most")


class Run(NamedTuple):
    phase: Phase
    kept: list[Period]
    counted: dict[str, float]  # the growth of its metrics
    peak_mb: float


@contextlib.asynccontextmanager
async def homes(count: int) -> AsyncIterator[tuple[Broker, Load, Path]]:
    with rig.mosquitto() as broker, tempfile.TemporaryDirectory() as folder:
        load = Load(broker, count, count)
        async with load.open():
            yield broker, load, Path(folder)


async def run_daemon(count: int, seconds: float) -> Run:
    async with homes(count) as (broker, load, folder):
        with rig.daemon(broker, port := free_port(), folder) as pid:
            await load.warm_up()  # one that never keeps up shows that in its missed ticks
            before = await asyncio.to_thread(rig.totals, port)
            async with polled(port):
                phase, kept = await drive(load, pid, round(seconds / PERIOD_S), KEPT_PERIODS)
            after = await asyncio.to_thread(rig.totals, port)
            counted = {name: after[name] - before.get(name, 0.0) for name in after}
            return Run(phase, kept, counted, rig.peak_mb(pid))


async def _bare(count: int, seconds: float, kept: list[Period]) -> Phase:
    ticks = [period.payloads for period in kept if math.isfinite(period.latency_s)]
    async with homes(count) as (broker, load, folder):
        load.replayed = True
        with rig.bare(broker, ticks, folder) as pid:
            await load.warm_up()
            return (await drive(load, pid, round(seconds / PERIOD_S)))[0]


def _cost(phase: Phase) -> str:
    return (
        f"{duration(phase.cpu_s)} ({phase.cpu_s / PERIOD_S:.0%} of a core,"
        f" {phase.missed} of {len(phase.latency_s)} ticks missed)"
    )


def _bare_rows(seconds: float) -> Iterator[Row]:
    ours = asyncio.run(run_daemon(COMPARED, seconds))
    check_followed(ours.kept)
    bare = asyncio.run(_bare(COMPARED, seconds / 2, ours.kept))
    ratio = ours.phase.cpu_s / bare.cpu_s
    yield Row(
        f"CPU a tick, {COMPARED:,} gateways of one device",
        _cost(ours.phase),
        f"Bare aiomqtt: {_cost(bare)}",
        f"{ratio:.2f} times the CPU",
        "At most a third",
        ratio <= 1 / 3 and not ours.phase.missed,
    )


def _most_row(count: int, seconds: float) -> Row:
    phase, kept, counted, peak_mb = asyncio.run(run_daemon(count, seconds))
    check_followed(kept)
    return Row(
        f"Missed ticks in {seconds:.0f} s, {count:,} gateways of one device",
        f"{phase.missed} of {len(phase.latency_s)}; signal to last setpoint: {phase}",
        "",
        f"{phase.cpu_s / PERIOD_S:.2f} of a core (the simulated gateways"
        f" {phase.load_cpu_s / PERIOD_S:.2f}), {peak_mb:.0f} MB,"
        f" {counted['solve_seconds_count']:.0f} solves, {refusals(counted)}",
        f"None in 5 minutes, at {MOST:,}",
        count >= MOST and seconds >= MOST_S and not phase.missed,
    )


def rows(
    parts: tuple[str, ...] = PARTS, seconds: float | None = None, most: int = MOST
) -> Iterator[Row]:
    configure_logging("error")
    if "bare" in parts:
        yield from _bare_rows(seconds or COMPARED_S)
    if "most" in parts:
        yield _most_row(most, seconds or MOST_S)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--parts", nargs="+", choices=PARTS, default=PARTS)
    add("--seconds", type=number(float, 4, 3000), help="of each daemon's phase")
    add("--most", type=number(int, 1, 100_000), default=MOST, metavar="GATEWAYS")
    args = parser.parse_args()
    print(HEADING)
    for row in rows(args.parts, args.seconds, args.most):
        print(row, flush=True)


if __name__ == "__main__":
    main()
