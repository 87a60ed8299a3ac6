"""A real daemon behind Mosquitto, on Linux. For a short trial: python -m benchmarks.live -h"""

import argparse
import asyncio
import math
import os
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from benchmarks import costs, rig
from benchmarks.crowd import PERIOD_S
from benchmarks.load import Load, Period
from benchmarks.row import HEADING, Row, duration
from regfleet import protocol
from regfleet.cli.process import configure_logging, number
from regfleet.demo.broker import free_port

DEVICES, GATEWAYS = 100_000, 200
SECONDS, BASELINE_PERIODS = 600, 45
LONE_STEPS, LONE_PERIODS = (1000, 2000, 3000, 4000, 6000), 6  # of one-device gateways
# Neither is a multiple of the period, so that they meet the tick at every phase.
POLLS_S = {"/metrics": 4.9, "/api/status": 2.1}
PARTS = ("fleet", "costs", "gateways")


@dataclass
class Phase:
    """One process under the load."""

    latency_s: list[float] = field(default_factory=list)
    sent_bytes: list[int] = field(default_factory=list)
    cpu_s: float = 0.0  # a period
    load_cpu_s: float = 0.0  # of this process, which plays the gateways

    def add(self, period: Period) -> None:
        self.latency_s.append(period.latency_s)
        self.sent_bytes.append(sum(map(len, period.payloads.values())))

    @property
    def missed(self) -> int:
        return sum(latency_s > PERIOD_S for latency_s in self.latency_s)

    def percentile_s(self, percent: float) -> float:
        return float(np.percentile(self.latency_s, percent, method="inverted_cdf"))

    def __str__(self) -> str:
        median, tail, worst = (duration(self.percentile_s(percent)) for percent in (50, 99, 100))
        ticks = len(self.latency_s)
        return f"99th percentile {tail} (median {median}, worst {worst}, {ticks} ticks)"


async def _poll(port: int, path: str, every_s: float) -> None:
    while True:
        await asyncio.sleep(every_s)
        await asyncio.to_thread(rig.get, port, path)


async def _drive(load: Load, pid: int, periods: int, keep: int = 0) -> tuple[Phase, list[Period]]:
    """The phase, and `keep` of its periods, evenly spaced."""
    phase, kept, began_s, load_began_s = Phase(), [], rig.cpu_s(pid), rig.cpu_s(os.getpid())
    wanted = set(np.linspace(0, periods - 1, keep).round().tolist())
    for count in range(periods):
        phase.add(period := await load.period())
        if count in wanted:
            kept.append(period)
    phase.cpu_s = (rig.cpu_s(pid) - began_s) / periods
    phase.load_cpu_s = (rig.cpu_s(os.getpid()) - load_began_s) / periods
    return phase, kept


async def _fleet(periods: int, folder: Path) -> list[Row]:
    with rig.mosquitto() as broker:
        load, port = Load(broker, DEVICES, GATEWAYS), free_port()
        async with load.open():
            with rig.daemon(broker, port, folder) as pid:
                if not await load.warm_up():
                    raise RuntimeError("the daemon never answered every gateway")
                before, swaps = await asyncio.to_thread(rig.totals, port), load.crowd.swaps
                async with asyncio.TaskGroup() as group:
                    polls = [group.create_task(_poll(port, *poll)) for poll in POLLS_S.items()]
                    ours, kept = await _drive(load, pid, periods, min(periods, BASELINE_PERIODS))
                    for poll in polls:
                        poll.cancel()
                after, swaps = await asyncio.to_thread(rig.totals, port), load.crowd.swaps - swaps
                memory_mb = rig.peak_mb(pid), sum(map(rig.peak_mb, rig.children(pid)))
            whole = [period.payloads for period in kept if math.isfinite(period.latency_s)]
            with rig.bare(broker, whole, folder) as pid:
                if not await load.warm_up():
                    raise RuntimeError("the baseline never answered every gateway")
                bare, _ = await _drive(load, pid, len(whole))
    counted = {name: after[name] - before.get(name, 0.0) for name in after}
    counted["fallbacks_total"] = after["fallbacks_total"]
    return [
        _latency_row(ours, bare),
        _ticks_row(ours, counted, swaps, kept),
        *_resource_rows(ours, bare, kept, *memory_mb),
    ]


def _latency_row(ours: Phase, bare: Phase) -> Row:
    ratio = ours.percentile_s(99) / bare.percentile_s(99)
    return Row(
        f"Signal to last setpoint, {DEVICES:,} devices at {GATEWAYS} gateways",
        str(ours),
        f"Bare aiomqtt: {bare}",
        f"{ratio:.1f} times the time ({ours.percentile_s(50) / bare.percentile_s(50):.1f} at the"
        " median)",
        "At most 3 times",
        ratio <= 3 and not bare.missed,
    )


def _ticks_row(ours: Phase, counted: dict[str, float], swaps: int, kept: list[Period]) -> Row:
    solves, fallbacks = counted["solve_seconds_count"], counted["fallbacks_total"]
    responses = [period.response for period in kept if period.response]
    error = np.mean([abs(r.measured_kw - r.target_kw) / r.up_kw for r in responses])
    if not error < 0.5:
        raise RuntimeError("the fleet did not follow, so its time means nothing")
    seconds = len(ours.latency_s) * PERIOD_S
    return Row(
        f"Missed ticks in {seconds:.0f} s, while {swaps:,} vehicles left and as many came",
        f"{ours.missed} of {len(ours.latency_s)}",
        "",
        f"{solves:.0f} solves in {duration(counted['solve_seconds_sum'])}, {fallbacks:.0f}"
        f" fallbacks, {counted['rejected_messages_total']:.0f} messages refused",
        "None in 10 minutes, with solves running",
        seconds >= SECONDS and solves > 0 and not (ours.missed or fallbacks),
    )


def _resource_rows(
    ours: Phase, bare: Phase, kept: list[Period], daemon_mb: float, solver_mb: float
) -> Iterator[Row]:
    yield Row(
        "Peak resident memory",
        f"Daemon {daemon_mb:.0f} MB, solver process {solver_mb:.0f} MB",
        "",
        f"{daemon_mb + solver_mb:.0f} MB together",
        "Under 500 MB, not counting the solver",
        daemon_mb < 500,
    )
    payloads = (payload for period in kept for payload in period.payloads.values())
    named = sum(len(protocol.decode(p, protocol.Setpoints).power_kw) for p in payloads) / len(kept)
    ours_mb, bare_mb = (
        f"{np.mean(phase.sent_bytes) / 1e6:.2f} MB, at most {max(phase.sent_bytes) / 1e6:.2f} MB"
        for phase in (ours, bare)
    )
    yield Row(
        "Setpoints a tick: changes, and full lists when due",
        ours_mb,
        f"A sample of the same: {bare_mb}",
        f"{named / DEVICES:.0%} of the devices are named",
        "",
        None,
    )
    yield Row(
        "CPU a tick, whole process",
        duration(ours.cpu_s),
        f"Bare aiomqtt: {duration(bare.cpu_s)}",
        f"{ours.cpu_s / PERIOD_S:.0%} of a core",
        "",
        None,
    )


async def _lone(count: int, folder: Path) -> Phase | None:
    with rig.mosquitto() as broker:
        load = Load(broker, count, count)
        async with load.open():
            with rig.daemon(broker, free_port(), folder) as pid:
                return (await _drive(load, pid, LONE_PERIODS))[0] if await load.warm_up() else None


def _lone_rows(steps: tuple[int, ...]) -> Iterator[Row]:
    """Ever more gateways, until a tick is missed. The load shares the machine with the daemon."""
    for count in steps:
        with tempfile.TemporaryDirectory() as folder:
            phase = asyncio.run(_lone(count, Path(folder)))
        work = f"{count:,} devices, each its own gateway"
        if phase is None:
            yield Row(work, "No two ticks in a row were complete", "", "Does not fit", "", None)
            return
        ours = (
            f"Last setpoint, at the median: {duration(phase.percentile_s(50))};"
            f" {phase.cpu_s / PERIOD_S:.0%} of a core, and the simulated gateways"
            f" {phase.load_cpu_s / PERIOD_S:.0%}"
        )
        missed = f"Does not fit: {phase.missed} of {LONE_PERIODS} ticks missed"
        yield Row(work, ours, "", missed if phase.missed else "Fits", "", None)
        if phase.missed:
            return


def rows(
    seconds: float = SECONDS, parts: tuple[str, ...] = PARTS, steps: tuple[int, ...] = LONE_STEPS
) -> Iterator[Row]:
    configure_logging("error")
    periods = round(seconds / PERIOD_S)
    if "fleet" in parts:
        with tempfile.TemporaryDirectory() as folder:
            yield from asyncio.run(_fleet(periods, Path(folder)))
    if "costs" in parts:
        yield from costs.rows(DEVICES, GATEWAYS, min(periods, 30))
    if "gateways" in parts:
        yield from _lone_rows(steps)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--seconds", type=number(float, 2, 3000), default=SECONDS, help="of the daemon's phase")
    add("--parts", nargs="+", choices=PARTS, default=PARTS)
    add("--steps", nargs="+", type=number(int, 1, 10_000), default=LONE_STEPS, metavar="GATEWAYS")
    args = parser.parse_args()
    print(HEADING)
    for row in rows(args.seconds, args.parts, args.steps):
        print(row, flush=True)


if __name__ == "__main__":
    main()
