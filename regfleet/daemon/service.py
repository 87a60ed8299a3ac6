"""The daemon in its real surroundings: broker, solver process, store, scheduler and HTTP."""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator, Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial

import structlog

from regfleet.controllers.aggregator import Aggregator
from regfleet.daemon.background import run_jobs
from regfleet.daemon.bidding.schedule import Schedule
from regfleet.daemon.bidding.solver import ProcessSolver
from regfleet.daemon.config import Config
from regfleet.daemon.daemon import Daemon
from regfleet.daemon.store.backends import open_store
from regfleet.daemon.store.interface import Store, StoreError
from regfleet.daemon.systemd import Notifier
from regfleet.daemon.web.routes import serve_http
from regfleet.errors import InputError
from regfleet.protocol import Topics
from regfleet.transport import Broker, MqttBus

BEATS_PER_PERIOD = 20
REST_S = 0.1  # between writes, so that a burst of records shares one

log = structlog.get_logger()


@dataclass(frozen=True)
class Service:
    daemon: Daemon
    schedule: Schedule  # not yet started
    url: str


@contextlib.asynccontextmanager
async def open_service(
    config: Config,
    aggregator: Aggregator,
    clock: Callable[[], float],
    connect: Callable[[Broker, str | None], MqttBus] = MqttBus,
    shared: Store | None = None,
) -> AsyncIterator[Service]:
    """A daemon that listens, serves and stores. Whoever owns the clock makes it beat and bid.

    It uses the store in its state folder, unless given a `shared` one. Raises `StoreError`.
    """
    broker, topics = Broker.parse(config.broker).using(config.mqtt), Topics(config.prefix)
    bus, solver = connect(broker, config.own_topics("status")), ProcessSolver()
    signal_bus = connect(broker, None)  # so that a signal never queues behind telemetry
    async with contextlib.AsyncExitStack() as stack:
        store = shared or stack.enter_context(open_store(config))
        executor = stack.enter_context(ThreadPoolExecutor(1, "store"))
        resume = partial(
            Daemon, config, aggregator, clock=clock, bus=bus, solver=solver, store=store,
            executor=executor,
        )  # fmt: skip
        daemon = await asyncio.wrap_future(executor.submit(resume))  # a lease is renewed meanwhile
        url = await stack.enter_async_context(serve_http(daemon, config.http))
        log.info("http_listening", url=url)
        await solver.start()
        stack.push_async_callback(solver.stop)
        await stack.enter_async_context(_writing(daemon))
        await stack.enter_async_context(run_jobs(daemon, clock))
        await stack.enter_async_context(signal_bus.open({topics("signal"): 0}, daemon.receive))
        filters = {
            topics("award"): 1,
            topics("gw", "+", "devices"): 1,
            topics("gw", "+", "telemetry"): 0,
        }
        await stack.enter_async_context(bus.open(filters, daemon.receive))
        schedule = Schedule(aggregator.market, daemon.bid)
        stack.push_async_callback(schedule.stop)
        yield Service(daemon, schedule, url)


async def run_service(config: Config, aggregator: Aggregator) -> None:
    """Run by the wall clock until cancelled.

    The devices are not released at the end: a restart takes them over before their setpoints
    expire, and so causes no spike.
    """
    try:
        async with open_service(config, aggregator, time.time) as service:
            with Notifier() as notifier:
                await keep_beating(service, notifier)
    except StoreError as error:
        raise InputError(f"state folder {config.state_dir}: {error}") from None


async def keep_beating(service: Service, notifier: Notifier) -> None:
    service.schedule.start()
    daemon = service.daemon
    period_s, ticked = daemon.config.signal.period_s, daemon.control_loop.ticked
    while True:
        try:
            service.schedule.keep_time(time.time())
            daemon.beat()
        except Exception:  # health shows the missing ticks; bids and storage go on
            log.exception("tick_failed")
            await asyncio.sleep(period_s)
        if daemon.control_loop.ticked != ticked:
            ticked = daemon.control_loop.ticked
            notifier.feed_watchdog()
        await asyncio.sleep(period_s / BEATS_PER_PERIOD)


@contextlib.asynccontextmanager
async def _writing(daemon: Daemon) -> AsyncIterator[None]:
    write_queue, ending = daemon.write_queue, False

    async def write() -> None:
        while not ending:
            await write_queue.filled.wait()
            try:
                await write_queue.flush()
            except Exception:
                log.exception("write_failed")
            await asyncio.sleep(REST_S)

    task = asyncio.create_task(write())
    try:
        yield
    finally:
        ending = True
        daemon.accounts.save()
        await task
        await write_queue.flush()
