"""The daemon in its real surroundings: broker, solver process, store, scheduler and HTTP."""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from hashlib import blake2b
from typing import Protocol

import structlog

from regfleet.controllers.aggregator import Aggregator
from regfleet.daemon.bidding.schedule import Schedule
from regfleet.daemon.bidding.solver import ProcessSolver
from regfleet.daemon.daemon import Daemon
from regfleet.daemon.host.bus import settled, subscriptions
from regfleet.daemon.host.clock import Clock
from regfleet.daemon.host.config import Config
from regfleet.daemon.host.systemd import Notifier
from regfleet.daemon.jobs.files import Jobs, run_jobs
from regfleet.daemon.jobs.notifying import Notifications
from regfleet.daemon.monitoring.rivals import check_alone, refusal
from regfleet.daemon.startup.reloading import Reloader
from regfleet.daemon.store.backends import open_store
from regfleet.daemon.store.interface import Store, StoreError
from regfleet.daemon.web.routes import serve_http
from regfleet.errors import InputError
from regfleet.protocol import Topics
from regfleet.transport import Broker, Message, MqttBus

BEATS_PER_PERIOD = 20
REST_S = 0.1  # between writes, so that a burst of records shares one

log = structlog.get_logger()


class Connect(Protocol):
    def __call__(
        self, broker: Broker, presence: str | None = None, /, *, session: str | None = None
    ) -> MqttBus: ...


@dataclass(frozen=True)
class Service:
    daemon: Daemon
    schedule: Schedule  # not yet started
    url: str
    jobs: Jobs
    notifications: Notifications  # silent, outside `attend`


@contextlib.asynccontextmanager
async def open_service(
    config: Config,
    aggregator: Aggregator,
    clock: Clock,
    connect: Connect = MqttBus,
    shared: Store | None = None,
    *,
    look_first: bool = False,
) -> AsyncIterator[Service]:
    """A daemon that listens, serves and stores. Whoever owns the clock makes it beat and bid.

    It uses the store in its state folder, unless given a `shared` one. Raises `StoreError`.
    With `look_first`, another daemon at work on the broker is an `InputError`.
    """
    broker, topics = Broker.parse(config.broker).using(config.mqtt), Topics(config.prefix)
    bus, solver = connect(broker, config.own_topics("status")), ProcessSolver()
    signal_bus = connect(broker)  # so that no signal or command queues behind telemetry
    award_bus = connect(broker, session=_session(config))
    async with contextlib.AsyncExitStack() as stack:
        store = shared or stack.enter_context(open_store(config))
        if look_first and not config.shadow:
            await check_alone(config, broker)
        executor = stack.enter_context(ThreadPoolExecutor(1, "store"))
        resume = partial(
            Daemon, config, aggregator, clock=clock, bus=bus, solver=solver, store=store,
            executor=executor,
        )  # fmt: skip
        daemon = await asyncio.wrap_future(executor.submit(resume))  # a lease is renewed meanwhile
        notifications = await asyncio.wrap_future(
            executor.submit(lambda: Notifications(daemon, clock, store.state()))
        )
        daemon.side_buses = {"the signal": signal_bus, "awards": award_bus}
        url = await stack.enter_async_context(serve_http(daemon, config.http))
        log.info("http_listening", url=url)
        solver.start()
        stack.push_async_callback(solver.stop)
        await stack.enter_async_context(_writing(daemon))
        jobs = await stack.enter_async_context(run_jobs(daemon, clock))
        await stack.enter_async_context(_obeying(daemon))
        filters = subscriptions(config, [stage.name for stage in aggregator.market.stages])
        await stack.enter_async_context(signal_bus.open(filters.urgent, daemon.receive))
        await stack.enter_async_context(award_bus.open(filters.kept, daemon.receive))

        def receive(message: Message) -> None:
            """New awards come this way only while their own connection is down."""
            if message.retained or message.topic != topics("award") or not award_bus.connected:
                daemon.receive(message)

        await settled(award_bus)  # or an old retained award could overtake those that waited
        await stack.enter_async_context(bus.open(filters.main, receive))
        schedule = Schedule(aggregator.market, daemon.bid)
        stack.push_async_callback(schedule.stop)
        yield Service(daemon, schedule, url, jobs, notifications)


@contextlib.asynccontextmanager
async def attend(service: Service, reloader: Reloader) -> AsyncIterator[None]:
    """Have a service follow reloads and send notifications."""
    daemon, notifications = service.daemon, service.notifications
    daemon.side_findings.append(reloader.findings)

    def apply() -> None:
        daemon.reconfigure(reloader.config)
        daemon.accounts.replace_price_files(reloader.inputs.prices)
        service.jobs.follow_config()
        notifications.address(reloader.destinations)

    with reloader.followed_by(apply):
        async with notifications.running():
            yield


async def run_service(reloader: Reloader) -> None:
    """Run by the wall clock until cancelled.

    The devices are not released at the end: a restart takes them over before their setpoints
    expire, and so causes no spike.
    """
    clock = Clock()
    try:
        with contextlib.ExitStack() as stack:
            notifier = None
            while True:  # once more after each jump of the clock
                config, aggregator = reloader.config, reloader.inputs.aggregator(clock.set())
                async with (
                    open_service(config, aggregator, clock, look_first=not notifier) as service,
                    attend(service, reloader),
                    reloader.running(),
                ):
                    notifier = notifier or stack.enter_context(Notifier())
                    await keep_beating(service, notifier)
    except StoreError as error:
        raise InputError(f"state folder {config.state_dir}: {error}") from None


async def keep_beating(service: Service, notifier: Notifier) -> None:
    """Until the machine's clock has jumped for good, which takes a new daemon."""
    service.schedule.start()
    daemon = service.daemon
    period_s, ticked = daemon.config.signal.period_s, daemon.control_loop.ticked
    while not daemon.clock.believed:
        try:
            service.schedule.keep_time(time.time())
            daemon.beat()
        except Exception:  # health shows the missing ticks; bids and storage go on
            log.exception("tick_failed")
            await asyncio.sleep(period_s)
        if daemon.rivals.outranked and not daemon.config.shares_store:  # there, the lease decides
            raise refusal(daemon.config)
        if daemon.control_loop.ticked != ticked:
            ticked = daemon.control_loop.ticked
            notifier.feed_watchdog()
        await asyncio.sleep(period_s / BEATS_PER_PERIOD)


def _session(config: Config) -> str | None:
    """Under which the broker keeps awards for us. A standby shares it. A trial has none."""
    name = f"{config.prefix} {config.mqtt.username}".encode()
    if config.shadow or config.practice:
        return None
    return f"regfleet-{blake2b(name, digest_size=7).hexdigest()}"


@contextlib.asynccontextmanager
async def _obeying(daemon: Daemon) -> AsyncIterator[None]:
    async def obey() -> None:
        while True:
            await daemon.commands.arrived.wait()
            await daemon.commands.carry_out()

    task = asyncio.create_task(obey())
    try:
        yield
    finally:
        task.cancel()
        await asyncio.wait([task])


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
        daemon.save()
        await task
        if not await write_queue.flush() and (lost := write_queue.unwritten):
            log.error("records_lost", lost=lost, cause=write_queue.failure)
            raise StoreError(f"{lost} were lost at the stop: {write_queue.failure}")
