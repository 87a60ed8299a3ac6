"""Memory over a simulated month, on Linux. From the top folder: python -m benchmarks.memory

The daemon, its SQLite store and its solver process are real; the broker is a function call. The
daemon's figure includes the simulated fleet, which shares its process.
"""

import argparse
import asyncio
import json
import os
import sys
import tempfile
from pathlib import Path

import numpy as np

from regfleet.cli.process import number
from regfleet.controllers.settings import Bidding
from regfleet.daemon.bidding.solver import ProcessSolver
from regfleet.daemon.daemon import Daemon
from regfleet.daemon.host.clock import Clock
from regfleet.daemon.host.config import Config, SignalConfig
from regfleet.daemon.startup.inputs import load_inputs
from regfleet.daemon.store.backends import open_store
from regfleet.gateways.sim.fleet import SimFleet
from regfleet.gateways.sim.gateway import SimGateway
from regfleet.gateways.sim.sessions import pattern_days
from regfleet.models.fleet.sessions import Pattern
from regfleet.models.market.generator import generate_signal
from regfleet.models.market.prices import Prices, Series
from regfleet.models.market.rules import Market
from regfleet.transport import Message
from tests.faults.site import Wire
from tests.support.bench import NOON, Inline, no_logs

GROWTH_LIMIT = 0.05  # of the highest figure in the second half of the run over that in the first


def resident_mb(pid: int) -> float:
    pages = int(Path(f"/proc/{pid}/statm").read_text().split()[1])
    return round(pages * os.sysconf("SC_PAGE_SIZE") / 1e6, 1)


def folder_mb(folder: str) -> float:
    return round(sum(file.stat().st_size for file in Path(folder).rglob("*")) / 1e6, 1)


def hour_of_prices(now: float) -> Prices:
    start = now - 3600 + 300.0 * np.arange(12)
    values = {"energy_da": 30.0, "energy_rt": 32.0, "capability": 35.0, "performance": 1.0}
    return Prices({name: Series(start, start + 300, np.full(12, v)) for name, v in values.items()})


async def month(config: Config, days: int, tick_s: int) -> list[dict[str, float]]:
    now, rows = NOON, []
    ours, theirs, solver = Wire(), Wire(), ProcessSolver()
    aggregator = load_inputs(config, Market()).aggregator(now)
    stays = pattern_days(config.prior, now, aggregator.market.zone, seed=1)
    fleet = SimFleet(stays, config.devices, now, batteries=10)
    with open_store(config) as store:
        daemon = Daemon(
            config, aggregator, clock=Clock.simulated(lambda: now), bus=ours, solver=solver,
            store=store, executor=Inline(),
        )  # fmt: skip
        gateway = SimGateway(fleet, theirs, daemon.topics, "sim", lambda: now)
        for day in range(days):
            for value in generate_signal("rega", 24, day + 1, period_s=tick_s).value.tolist():
                now += tick_s
                gateway.advance()
                gateway.report()
                for message in theirs.drain():
                    daemon.receive(message)
                daemon.receive(Message("regfleet/signal", b'{"ts":%f,"value":%f}' % (now, value)))
                for message in ours.drain():
                    gateway.receive(message)
                daemon.beat()
                if now % 300 == 0:
                    await daemon.bid()
                    await daemon.write_queue.flush()
                    daemon.metrics.show(daemon.status())
                    daemon.receive(Message(f"regfleet/gw/stranger-{now}/telemetry", b"{"))
                if now % 3600 == 0:
                    daemon.accounts.take_prices(hour_of_prices(now))
                    await daemon.accounts.settle_again(now)
            rows.append(
                {
                    "day": day + 1,
                    "daemon_mb": resident_mb(os.getpid()),
                    "solver_mb": resident_mb(solver.start().workers[0].pid),
                    "store_mb": folder_mb(config.state_dir),
                    "offers": len(store.offers(0)),
                    "problems": len(daemon.review()),
                }
            )
            print(json.dumps(rows[-1]), flush=True)
    await solver.stop()
    return rows


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=number(int, 2, 3650), default=30)
    parser.add_argument("--vehicles", type=int, default=100)
    parser.add_argument("--tick-s", type=int, default=20, choices=[2, 4, 10, 20, 30, 60])
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, no_logs():
        config = Config(
            bidding=Bidding(scenarios=5),
            prior=Pattern(vehicles=args.vehicles),
            signal=SignalConfig(period_s=args.tick_s),
            state_dir=folder,
            practice=True,
            tariff="wholesale",
            keep_samples_days=7,
        )
        rows = asyncio.run(month(config, args.days, args.tick_s))
    halves = rows[: len(rows) // 2], rows[len(rows) // 2 :]
    growth = {}
    for key in ("daemon_mb", "solver_mb"):
        first, second = (max(row[key] for row in half) for half in halves)
        growth[key] = round(second / first - 1, 4)
    print(json.dumps({"growth_over_second_half": growth}))
    return 0 if max(growth.values()) < GROWTH_LIMIT else 1


if __name__ == "__main__":
    sys.exit(main())
