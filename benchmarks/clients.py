"""Whether another MQTT client could replace the daemon's bulk path: its CPU, and a huge message."""

import asyncio
import math
from collections.abc import Iterator

import aiomqtt

from benchmarks import rig
from benchmarks.crowd import TOPICS
from benchmarks.gateways import homes, run_daemon
from benchmarks.phase import Phase, drive
from benchmarks.row import Row, duration
from regfleet.cli.process import configure_logging

GATEWAYS, PERIODS, AFTER_PERIODS = 10_000, 10, 6
HUGE_BYTES = 200_000_000  # MQTT allows 268 MB


async def _bare(client: str, ticks: list[dict[str, bytes]]) -> tuple[Phase, Phase, float]:
    """Before and after one gateway sends a huge reading, and the peak memory."""
    async with homes(GATEWAYS) as (broker, load, folder):
        load.replayed = True
        with rig.bare(broker, ticks, folder, client) as pid:
            await load.warm_up()
            before, _ = await drive(load, pid, PERIODS)
            async with aiomqtt.Client(broker.host, broker.port) as gateway:
                await gateway.publish(TOPICS("gw", "huge", "telemetry"), bytes(HUGE_BYTES), qos=1)
            after, _ = await drive(load, pid, AFTER_PERIODS)
            return before, after, rig.peak_mb(pid)


def rows() -> Iterator[Row]:
    configure_logging("error")
    daemon = asyncio.run(run_daemon(GATEWAYS, 2 * PERIODS))
    ticks = [period.payloads for period in daemon.kept if math.isfinite(period.latency_s)]
    runs = {client: asyncio.run(_bare(client, ticks)) for client in ("ours", "gmqtt", "mqttium")}
    ours_s, whole_s = runs["ours"][0].cpu_s, daemon.phase.cpu_s
    for client, (before, after, peak_mb) in runs.items():
        yield Row(
            f"CPU a tick, {GATEWAYS:,} gateways, moving the messages with {client}",
            duration(before.cpu_s),
            f"The whole daemon: {duration(whole_s)}",
            f"{before.cpu_s / ours_s:.1f} times ours, which would make the daemon's"
            f" {(whole_s - ours_s + before.cpu_s) / whole_s:.2f} times. After a message of"
            f" {HUGE_BYTES / 1e6:.0f} MB, {after.missed} of {AFTER_PERIODS} ticks missed, and"
            f" {peak_mb:.0f} MB",
            "",
            None,
        )
