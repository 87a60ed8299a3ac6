"""Prices in, and offer files out."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from functools import cache, partial
from typing import NamedTuple

import structlog

from regfleet.daemon.bidding.offer_files import OfferFolder
from regfleet.daemon.daemon import Daemon, Job
from regfleet.daemon.monitoring.prices import other_market, stopped_prices
from regfleet.daemon.monitoring.problems import Finding
from regfleet.daemon.startup.inputs import check_price_sources, price_folder
from regfleet.daemon.store.interface import StoreError
from regfleet.errors import InputError
from regfleet.readers.dataminer import DataMiner
from regfleet.readers.energinet import AWAITED_S, Energinet
from regfleet.readers.folder import PriceFolder
from regfleet.readers.options import Delivery
from regfleet.readers.polling import Poller

EXPORT_S = 0.5
REPRICE_S = 1.0
RETRY_S = 300.0  # at most, after a failure

Work = Callable[[], Awaitable[None]]

log = structlog.get_logger()


class _Plan(NamedTuple):
    work: Work
    pause_s: float
    settings: object = None  # with a change in these, the job starts afresh


class Jobs:
    def __init__(self, daemon: Daemon, clock: Callable[[], float]) -> None:
        """A folder or key that is missing now is an `InputError`; later, it is a warning."""
        config, market = daemon.config, daemon.aggregator.market
        check_price_sources(config, market)
        self._daemon, self._clock, self._offers = daemon, clock, None
        if config.offers_dir:
            folder = config.own_folder(config.offers_dir)
            self._offers = OfferFolder(folder, market, clock(), config)
        self._running: dict[Job, tuple[object, asyncio.Task[None]]] = {}
        daemon.side_findings.append(self._findings)

    def follow_config(self) -> None:
        """Start, end or renew the jobs as the daemon's settings now ask, and leave the rest."""
        planned = self._plan()
        for name, (settings, task) in list(self._running.items()):
            if name not in planned or planned[name].settings != settings:
                task.cancel()
                del self._running[name]
                self._daemon.failing.pop(name, None)
        for name, (work, pause_s, settings) in planned.items():
            if name not in self._running:
                task = asyncio.create_task(_repeat(self._daemon, name, work, pause_s))
                self._running[name] = settings, task

    async def stop(self) -> None:
        tasks = [task for _, task in self._running.values()]
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)

    def _findings(self, now: float) -> Iterator[Finding]:
        daemon, aggregator = self._daemon, self._daemon.aggregator
        known = daemon.config, aggregator.market, aggregator.prices
        yield from stopped_prices(*known, daemon.accounts.fetched, now)
        yield from other_market(*known, now)

    def _plan(self) -> dict[Job, _Plan]:
        daemon, clock, config = self._daemon, self._clock, self._daemon.config
        market = daemon.aggregator.market

        # These may read the disk as they are made, so that is left to a thread of their first turn.
        @cache
        def folder() -> PriceFolder:
            return price_folder(config, market)

        async def poll_folder() -> None:
            _take_prices(daemon, await asyncio.to_thread(lambda: folder().poll()))

        def polling(make: Callable[[], Poller]) -> Work:
            poller = cache(make)

            async def poll() -> None:
                _take_prices(daemon, await (await asyncio.to_thread(poller)).poll(clock()))

            return poll

        plans: dict[Job, _Plan] = {
            "repricing": _Plan(lambda: daemon.accounts.settle_again(clock()), REPRICE_S)
        }
        if config.prices.folder:
            plans["price_folder"] = _Plan(poll_folder, config.prices.poll_s, config.prices)
        if config.dataminer.enabled:
            # Each poll asks only the feeds that are due.
            pause_s = min(config.dataminer.poll_s, config.dataminer.live_poll_s or RETRY_S, RETRY_S)
            work = polling(partial(DataMiner, config.dataminer, mileage=market.mileage))
            plans["dataminer"] = _Plan(work, pause_s, config.dataminer)
        if config.energinet.enabled:
            work = polling(partial(Energinet, config.energinet, market))
            pause_s = min(config.energinet.poll_s, AWAITED_S)
            plans["energinet"] = _Plan(work, pause_s, config.energinet)
        if self._offers:
            plans["offer_folder"] = _Plan(partial(_export, daemon, self._offers), EXPORT_S)
        return plans


@contextlib.asynccontextmanager
async def run_jobs(daemon: Daemon, clock: Callable[[], float]) -> AsyncIterator[Jobs]:
    jobs = Jobs(daemon, clock)
    jobs.follow_config()
    try:
        yield jobs
    finally:
        await jobs.stop()


async def _repeat(daemon: Daemon, name: Job, work: Work, pause_s: float) -> None:
    while True:
        try:
            await work()
        except Exception as error:
            expected = isinstance(error, InputError | StoreError)
            cause = str(error) if expected else f"{name} failed with {type(error).__name__}"
            if cause != daemon.failing.get(name):
                log.error("job_failed", job=name, cause=cause, exc_info=not expected)
            daemon.failing[name] = cause
        else:
            daemon.failing.pop(name, None)
        await asyncio.sleep(min(pause_s, RETRY_S) if name in daemon.failing else pause_s)


def _take_prices(daemon: Daemon, delivery: Delivery) -> None:
    daemon.accounts.take_prices(delivery.prices)
    for warning in delivery.warnings:
        log.warning("price_warning", detail=warning)
    if delivery.failures:
        first, more = delivery.failures[:3], len(delivery.failures) - 3
        raise InputError("; ".join(first) + f"; and {more} more" * (more > 0))


async def _export(daemon: Daemon, folder: OfferFolder) -> None:
    if offers := folder.unwritten(daemon.aggregator.book.offers):
        await asyncio.to_thread(folder.write, offers)
