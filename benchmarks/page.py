"""How long the page's routes take to answer, and to hold the loop that the ticks share."""

import asyncio
import time
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from statistics import median

import aiohttp

from regfleet.daemon.host.config import Http
from regfleet.daemon.store.interface import Records
from regfleet.daemon.store.stay_table import Stay
from regfleet.daemon.web.routes import serve_http
from regfleet.models.arrays import DAY_S
from regfleet.models.market.offer import Interval, Offer
from regfleet.models.market.rules import Market
from tests.support.bench import NOON, Bench, no_logs
from tests.support.cars import car
from tests.support.page import selling, shared_store

GATEWAYS, EACH, REPEATS = 100, 1000, 15
PATHS = (
    "/api/devices?offset=99950",
    "/api/devices?q=site-99/charger-9",
    "/api/device?label=site-99/charger-999",
    "/api/status",
    "/api/day?date=2025-06-09",
)


def large_fleet(pool: ThreadPoolExecutor) -> Bench:
    """Of vehicles whose departure is unknown, and as many stays on the day before."""
    bench, ids = Bench(shared_store(), pool=pool), [f"charger-{n}" for n in range(EACH)]
    for number in range(GATEWAYS):
        bench.send(f"gw/site-{number}/devices", {"devices": [car(id_, NOON) for id_ in ids]})
        bench.report(f"site-{number}", dict.fromkeys(ids, 7))
    bench.daemon.control_loop.tick(NOON, 0.0)
    stays = (
        Stay(label, NOON - 2 * DAY_S, NOON - DAY_S + n / 10, n, 7, 0, 0, False, 9, 9, n % 3, True)
        for n, label in enumerate(bench.daemon.device_table.labels)
    )
    bench.daemon.write_queue.add(Records(stays={(s.label, s.arrival): s for s in stays}))
    bench.flush()
    return bench


def short_blocks() -> Bench:
    """With an offer and an award for each five minutes of the last day."""
    market = Market(block_minutes=5, settlement_minutes=5)
    bench = selling(rules=market)
    for start in market.edges(NOON - DAY_S, NOON).tolist():
        interval = Interval(start, start + market.block_s, 0, 5, 5)
        bench.daemon.aggregator.accept(Offer(market.firm_gate(start), (interval,)))
        bench.daemon.aggregator.award([interval])
    return bench


async def measure(bench: Bench, paths: tuple[str, ...]) -> None:
    async with (
        serve_http(bench.daemon, Http(host="127.0.0.1", port=0)) as url,
        aiohttp.ClientSession(url, raise_for_status=True) as session,
    ):

        async def fetch(path: str) -> None:
            async with session.get(path) as reply:
                await reply.read()

        for path in paths:
            answers_s, holds_s = [], []
            # A loop that never sleeps would starve the store's thread of the interpreter.
            nap_s = 0.001 if path.startswith("/api/day") else 0
            for _ in range(REPEATS):
                turns, fetching = [time.perf_counter()], asyncio.create_task(fetch(path))
                while not fetching.done():
                    await asyncio.sleep(nap_s)
                    turns.append(time.perf_counter())
                await fetching
                answers_s.append(turns[-1] - turns[0])
                holds_s.append(max(later - sooner for sooner, later in pairwise(turns)))
            print(
                f"{path:40} answers in {1000 * median(answers_s):4.0f} ms, and holds the loop for"
                f" {1000 * median(holds_s):4.1f} ms, or {1000 * max(holds_s):4.1f} ms at worst"
            )


if __name__ == "__main__":
    with no_logs(), ThreadPoolExecutor(1) as executor:
        print(f"{GATEWAYS * EACH:,} vehicles")
        asyncio.run(measure(large_fleet(executor), PATHS))
        print("Five-minute blocks")
        asyncio.run(measure(short_blocks(), ("/api/status",)))
