"""Daemons that share a store take turns: each stands by until it has the lease, and then leads."""

import asyncio
import contextlib
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from math import inf

import structlog
from msgspec.structs import replace

from regfleet.controllers.aggregator import Aggregator
from regfleet.daemon.bidding.solver import ProcessSolver
from regfleet.daemon.daemon import Daemon
from regfleet.daemon.host.clock import Clock
from regfleet.daemon.host.config import Config
from regfleet.daemon.host.systemd import Notifier
from regfleet.daemon.jobs.files import Jobs
from regfleet.daemon.monitoring.problems import Finding
from regfleet.daemon.monitoring.status import Status
from regfleet.daemon.service import attend, keep_beating, open_service
from regfleet.daemon.standby.leadership import STALL_S, Leadership
from regfleet.daemon.startup.reloading import Reloader
from regfleet.daemon.store.backends import open_shared_store
from regfleet.daemon.store.interface import Lease, Store, StoreError
from regfleet.daemon.store.sqlite import SqliteStore
from regfleet.daemon.web.routes import serve_http
from regfleet.transport import Broker, Message, MqttBus

ASK_S = 0.5  # between claims, and between renewals
LOOK_S = 0.1

log = structlog.get_logger()


async def run_with_failover(reloader: Reloader) -> None:
    """Run until cancelled. Each term starts afresh from the store, exactly as a restart does."""
    config = reloader.config
    broker = Broker.parse(config.broker).using(config.mqtt)
    with (
        open_shared_store(config) as store,
        ThreadPoolExecutor(1, "lease") as thread,
        Notifier() as notifier,
    ):
        failover = _Failover(reloader, broker, store, store.lease, thread, notifier)
        try:
            async with reloader.running():
                while True:
                    leadership = await failover.stand_by(reloader.inputs.aggregator(time.time()))
                    await failover.lead(leadership)
        finally:
            with contextlib.suppress(StoreError):  # it then runs out by itself
                await asyncio.wrap_future(thread.submit(store.lease.release))


class _Standby(Daemon):
    """What the HTTP routes show meanwhile: a daemon with no fleet and no records."""

    failure: str | None = None

    def status(self) -> Status:
        return replace(super().status(), epoch=0)

    def _findings(self, now: float) -> Iterator[Finding]:
        yield from self._connection_findings(now)
        if self.failure:
            cause = f"cannot take over: the store is failing: {self.failure}"
            yield Finding("store_failing", cause)
        for findings in self.side_findings:
            yield from findings(now)

    def _restore(self, store: Store, now: float) -> None:
        self.standby = True


class _Failover:
    def __init__(
        self,
        reloader: Reloader,
        broker: Broker,
        store: Store,
        lease: Lease,
        thread: ThreadPoolExecutor,
        notifier: Notifier,
    ) -> None:
        self._reloader, self._broker, self._store, self._lease = reloader, broker, store, lease
        self._thread, self._notifier = thread, notifier
        self._clock = Clock()
        self._alone = True  # no other daemon has been seen to share the store

    @property
    def _config(self) -> Config:
        return self._reloader.config

    async def stand_by(self, aggregator: Aggregator) -> Leadership:
        """Until the lease is ours. The broker and the jobs are tried, to find faults early.

        It sends no notifications, which would repeat those of the active daemon.
        """
        bus = MqttBus(self._broker)  # with no presence, and so no last will
        with SqliteStore.single_file(":memory:") as nothing:
            standby = _Standby(
                self._config, aggregator, clock=Clock.simulated(time.time), bus=bus,
                solver=ProcessSolver(), store=nothing, executor=self._thread,
            )  # fmt: skip
        Jobs(standby, time.time)
        standby.side_findings.append(self._reloader.findings)
        with self._reloader.followed_by(lambda: standby.reconfigure(self._config)):
            async with serve_http(standby, self._config.http) as url, bus.open():
                log.info("standing_by", url=url)
                claimed_at = await self._claim(standby)
        log.info("lease_taken")
        return Leadership(self._config.store.lease_s, claimed_at, time.monotonic)

    async def lead(self, leadership: Leadership) -> None:
        """Until the lease is another's, or the clock has jumped."""
        aggregator = self._reloader.inputs.aggregator(self._clock.set())
        renewing = asyncio.create_task(self._renew(leadership))
        try:
            await self._serve(aggregator, leadership)
        except StoreError as error:
            log.error("takeover_failed", cause=str(error))
        finally:
            renewing.cancel()
        with contextlib.suppress(StoreError):
            await self._ask(self._lease.release)
        await asyncio.sleep(2 * ASK_S)  # after a failure, the other daemon goes first

    async def _claim(self, standby: _Standby) -> float:
        lease_s, steady_since, asked_at = self._config.store.lease_s, inf, -inf
        while True:
            self._notifier.feed_watchdog()
            now = time.monotonic()
            if standby.failure or now - asked_at > STALL_S:
                steady_since = now
            # After an outage every lease has run out. The leader, which holds the records of
            # that time, gets the length of one to renew it.
            asked_at, patient = now, now - steady_since < lease_s
            try:
                if await self._ask(partial(self._lease.claim, expired_too=not patient)):
                    return asked_at
                standby.failure, self._alone = None, False
            except StoreError as error:
                if not standby.failure:
                    log.error("store_failing", cause=str(error))
                standby.failure = str(error)
            await asyncio.sleep(ASK_S)

    async def _renew(self, leadership: Leadership) -> None:
        """Driven by the event loop, so that a daemon whose loop hangs loses the lease."""
        while not leadership.deposed:
            asked_at = time.monotonic()
            with contextlib.suppress(StoreError):
                if await self._ask(self._lease.renew):
                    leadership.renewed(asked_at)
                else:
                    leadership.deposed = True
            await asyncio.sleep(ASK_S)

    async def _serve(self, aggregator: Aggregator, leadership: Leadership) -> None:
        topic, newest_epoch = self._config.own_topics("epoch"), 0

        connect = partial(MqttBus, may_send=leadership.may_send)
        # Where another has held the lease, it is the lease that says who leads.
        look_first, self._alone = self._alone, False

        def hear(message: Message) -> None:
            nonlocal newest_epoch
            with contextlib.suppress(ValueError):
                newest_epoch = int(message.payload)

        async with (
            open_service(
                self._config, aggregator, self._clock, connect, self._store, look_first=look_first
            ) as service,
            attend(service, self._reloader),
            connect(self._broker).open({topic: 0}, hear) as bus,
        ):
            daemon = service.daemon
            bus.publish(topic, b"%d" % daemon.epoch, retain=True)
            beating = asyncio.create_task(keep_beating(service, self._notifier))
            try:
                while not (leadership.deposed or beating.done()):
                    await asyncio.sleep(LOOK_S)
                    leadership.look(connected=bus.connected, outranked=newest_epoch > daemon.epoch)
            finally:
                beating.cancel()
            log.error("lease_lost", epoch=daemon.epoch)

    async def _ask(self, question: Callable[[], bool | None]) -> bool | None:
        return await asyncio.wrap_future(self._thread.submit(question))
