"""A real daemon behind Mosquitto, on Linux. For a short trial: python -m benchmarks.live -h"""

import argparse
import asyncio
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks import costs, rig
from benchmarks.crowd import PERIOD_S, history
from benchmarks.load import Load, Period
from benchmarks.phase import Phase, baseline, check_followed, drive, polled, refusals
from benchmarks.row import HEADING, Row, duration
from regfleet import protocol
from regfleet.cli.process import configure_logging, number
from regfleet.demo.broker import free_port

DEVICES, GATEWAYS = 100_000, 200
SECONDS, BASELINE_PERIODS = 600, 45
PARTS = ("fleet", "costs")


async def _fleet(periods: int, folder: Path) -> list[Row]:
    with rig.mosquitto() as broker:
        load, port = Load(broker, DEVICES, GATEWAYS, told=False), free_port()
        async with load.open():
            with rig.daemon(broker, port, folder, history(DEVICES, time.time())) as pid:
                if not await load.warm_up():
                    raise RuntimeError("the daemon never answered every gateway")
                before, swaps = await asyncio.to_thread(rig.totals, port), load.crowd.swaps
                async with polled(port):
                    ours, kept = await drive(load, pid, periods, min(periods, BASELINE_PERIODS))
                after, swaps = await asyncio.to_thread(rig.totals, port), load.crowd.swaps - swaps
                memory_mb = rig.peak_mb(pid), sum(map(rig.peak_mb, rig.children(pid)))
            bare = await baseline(load, broker, kept, folder)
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
    check_followed(kept)
    seconds = len(ours.latency_s) * PERIOD_S
    return Row(
        f"Missed ticks in {seconds:.0f} s, while {swaps:,} vehicles left and as many came",
        f"{ours.missed} of {len(ours.latency_s)}",
        "",
        f"{solves:.0f} solves in {duration(counted['solve_seconds_sum'])}, {fallbacks:.0f}"
        f" fallbacks, {refusals(counted)}",
        "None in 10 minutes, with solves running",
        seconds >= SECONDS and solves > 0 and not (ours.missed or fallbacks),
    )


def _resource_rows(
    ours: Phase, bare: Phase, kept: list[Period], daemon_mb: float, solver_mb: float
) -> Iterator[Row]:
    yield Row(
        "Peak resident memory, with every departure unknown",
        f"Daemon {daemon_mb:.0f} MB, solver process {solver_mb:.0f} MB",
        "",
        f"{daemon_mb + solver_mb:.0f} MB together",
        "Under 750 MB together",
        daemon_mb + solver_mb < 750,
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


def rows(seconds: float = SECONDS, parts: tuple[str, ...] = PARTS) -> Iterator[Row]:
    configure_logging("error")
    periods = round(seconds / PERIOD_S)
    if "fleet" in parts:
        with tempfile.TemporaryDirectory() as folder:
            yield from asyncio.run(_fleet(periods, Path(folder)))
    if "costs" in parts:
        yield from costs.rows(DEVICES, GATEWAYS, min(periods, 30))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--seconds", type=number(float, 2, 3000), default=SECONDS, help="of the daemon's phase")
    add("--parts", nargs="+", choices=PARTS, default=PARTS)
    args = parser.parse_args()
    print(HEADING)
    for row in rows(args.seconds, args.parts):
        print(row, flush=True)


if __name__ == "__main__":
    main()
