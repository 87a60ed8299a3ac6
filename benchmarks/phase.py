"""One process under the load for a number of periods, and what that cost it."""

import asyncio
import contextlib
import math
import os
from collections.abc import AsyncIterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from benchmarks import rig
from benchmarks.crowd import PERIOD_S
from benchmarks.load import Load, Period
from benchmarks.row import duration
from regfleet.transport import Broker

# Neither is a multiple of the period, so that they meet the tick at every phase.
POLLS_S = {"/metrics": 4.9, "/api/status": 2.1}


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


@contextlib.asynccontextmanager
async def polled(port: int) -> AsyncIterator[None]:
    async with asyncio.TaskGroup() as group:
        polls = [group.create_task(_poll(port, *poll)) for poll in POLLS_S.items()]
        yield
        for poll in polls:
            poll.cancel()


async def _poll(port: int, path: str, every_s: float) -> None:
    while True:
        await asyncio.sleep(every_s)
        await asyncio.to_thread(rig.get, port, path)


async def drive(load: Load, pid: int, periods: int, keep: int = 0) -> tuple[Phase, list[Period]]:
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


async def baseline(load: Load, broker: Broker, kept: list[Period], folder: Path) -> Phase:
    """Bare aiomqtt, sending the daemon's own ticks again."""
    whole = [period.payloads for period in kept if math.isfinite(period.latency_s)]
    load.replayed = True
    with rig.bare(broker, whole, folder) as pid:
        if not await load.warm_up():
            raise RuntimeError("the baseline never answered every gateway")
        bare, _ = await drive(load, pid, len(whole))
    return bare


def check_followed(kept: list[Period]) -> None:
    responses = [period.response for period in kept if period.response]
    error = np.mean([abs(r.measured_kw - r.target_kw) / r.up_kw for r in responses])
    if not error < 0.5:
        raise RuntimeError(
            f"in {len(responses)} responses the fleet was off by {error:.0%} of its capacity,"
            " so its time means nothing"
        )


def refusals(counted: dict[str, float]) -> str:
    """From the growth of `rig.totals`."""
    prefix = "rejected_messages_total/"
    reasons = [
        f"{count:.0f} `{name.removeprefix(prefix)}`"
        for name, count in counted.items()
        if count and name.startswith(prefix)
    ]
    return f"messages refused: {', '.join(reasons) or 'none'}"
