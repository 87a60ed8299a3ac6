"""The slow work beside the control loop: prices in, offer files out. None of it can stop a tick."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Awaitable, Callable
from functools import partial
from pathlib import Path

import structlog

from regfleet.daemon.bidding.offer_files import OfferFolder
from regfleet.daemon.daemon import Daemon
from regfleet.daemon.monitoring.status import Job
from regfleet.daemon.store.interface import StoreError
from regfleet.errors import InputError
from regfleet.readers.dataminer import DataMiner
from regfleet.readers.folder import PriceFolder
from regfleet.readers.prices import Delivery

EXPORT_S = 0.5
REPRICE_S = 1.0
RETRY_S = 300.0  # at most, after a failure

Work = Callable[[], Awaitable[None]]

log = structlog.get_logger()


@contextlib.asynccontextmanager
async def run_jobs(daemon: Daemon, clock: Callable[[], float]) -> AsyncIterator[None]:
    jobs = plan_jobs(daemon, clock)
    tasks = [asyncio.create_task(_repeat(daemon, name, *job)) for name, job in jobs.items()]
    try:
        yield
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)


def plan_jobs(daemon: Daemon, clock: Callable[[], float]) -> dict[Job, tuple[Work, float]]:
    """A folder or key that is missing at the start is an `InputError`; later, it is a warning."""
    config = daemon.config
    jobs: dict[Job, tuple[Work, float]] = {
        "repricing": (lambda: daemon.accounts.settle_again(clock()), REPRICE_S)
    }
    if config.prices.folder:
        folder = PriceFolder(Path(config.prices.folder), config.read)
        poll = partial(asyncio.to_thread, folder.poll)
        jobs["price_folder"] = partial(_take_prices, daemon, poll), config.prices.poll_s
    if config.dataminer.enabled:
        miner = DataMiner(config.dataminer, mileage=daemon.aggregator.market.mileage)
        work = partial(_take_prices, daemon, lambda: miner.poll(clock()))
        jobs["dataminer"] = work, config.dataminer.poll_s
    if config.offers_dir:
        zone = daemon.aggregator.market.zone
        offers = OfferFolder(Path(config.offers_dir), zone, clock(), shadow=config.shadow)
        jobs["offer_folder"] = partial(_export, daemon, offers), EXPORT_S

    return jobs


async def _repeat(daemon: Daemon, name: Job, work: Work, pause_s: float) -> None:
    while True:
        try:
            await work()
        except Exception as error:
            expected = isinstance(error, InputError | StoreError)
            cause = str(error) if expected else f"{name} failed with {type(error).__name__}"
            if cause != daemon.failing.get(name):
                log.error("chore_failing", chore=name, cause=cause, exc_info=not expected)
            daemon.failing[name] = cause
        else:
            if daemon.failing.pop(name, None):
                log.info("chore_recovered", chore=name)
        await asyncio.sleep(min(pause_s, RETRY_S) if name in daemon.failing else pause_s)


async def _take_prices(daemon: Daemon, poll: Callable[[], Awaitable[Delivery]]) -> None:
    delivery = await poll()
    daemon.accounts.take_prices(delivery.prices)
    for warning in delivery.warnings:
        log.warning("price_warning", detail=warning)
    if delivery.failures:
        raise InputError("; ".join(delivery.failures[:3]))


async def _export(daemon: Daemon, folder: OfferFolder) -> None:
    if offers := folder.unwritten(daemon.aggregator.book.offers):
        await asyncio.to_thread(folder.write, offers)
