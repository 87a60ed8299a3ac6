"""The settings in force, and reading them again while the daemon runs."""

import asyncio
import contextlib
import dataclasses
from collections.abc import AsyncIterator, Callable, Iterator
from typing import Self

import structlog

from regfleet.daemon.host.config import Config, changed_keys, reloaded
from regfleet.daemon.monitoring.notifications.destinations import Destination, read_destinations
from regfleet.daemon.monitoring.problems import Finding
from regfleet.daemon.startup.inputs import (
    Inputs,
    as_run,
    check_price_sources,
    load_inputs,
    load_prices,
    load_tariffs,
)
from regfleet.daemon.startup.resuming import market_of
from regfleet.errors import InputError

log = structlog.get_logger()


class Reloader:
    """It lasts as long as the process, so each daemon of a takeover gets the newest settings."""

    def __init__(self, config: Config, read_config: Callable[[], Config]) -> None:
        """Reads the files that `config` names, which blocks. Raises `InputError`."""
        self.destinations = read_destinations(config.notify)
        self.inputs = load_inputs(config, market_of(config))
        self._read_config = read_config
        self._asked = asyncio.Event()
        self._followers: list[Callable[[], None]] = []
        self._failure: str | None = None
        self._need_restart: list[str] = []

    @property
    def config(self) -> Config:
        return self.inputs.config

    def ask(self) -> None:
        """To ask during a reload brings one more after it."""
        self._asked.set()

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator[Self]:
        async def serve() -> None:
            while await self._asked.wait():
                self._asked.clear()
                await self.reload()

        task = asyncio.create_task(serve())
        try:
            yield self
        finally:
            task.cancel()

    @contextlib.contextmanager
    def followed_by(self, apply: Callable[[], None]) -> Iterator[None]:
        """Call `apply` now, since a reload may just have passed, and after each good one."""
        apply()
        self._followers.append(apply)
        try:
            yield
        finally:
            self._followers.remove(apply)

    async def reload(self) -> None:
        """All of the new settings, or none."""
        before = self.config
        try:
            self.inputs, self.destinations, self._need_restart = await asyncio.to_thread(self._read)
            for apply in self._followers:
                apply()
        except Exception as error:
            expected = isinstance(error, InputError)
            self._failure = str(error) if expected else f"it failed with {type(error).__name__}"
            log.error("reload_refused", cause=self._failure, exc_info=not expected)
            return
        self._failure = None
        log.info("settings_reloaded", changed=changed_keys(before, self.config))
        if self._need_restart:
            log.warning("restart_needed", keys=self._need_restart)

    def findings(self, now: float) -> Iterator[Finding]:
        if self._failure:
            yield Finding("reload_refused", f"the old settings stay in force: {self._failure}")
        if self._need_restart:
            keys = ", ".join(self._need_restart)
            yield Finding("restart_needed", f"changed, but not in force until a restart: {keys}")
        for destination in self.destinations:
            if destination.fault:
                yield Finding("notification_failing", destination.fault, f"line {destination.line}")

    def _read(self) -> tuple[Inputs, tuple[Destination, ...], list[str]]:
        wanted, market = self._read_config(), self.inputs.market
        config = reloaded(self.config, wanted)
        need_restart = changed_keys(config, wanted)
        named = config.market and "market" not in need_restart
        if named and as_run(config, market_of(config)) != market:  # its file has changed
            need_restart.append("market")
        if load_tariffs(config, market).fingerprint() != self.inputs.tariffs.fingerprint():
            need_restart.append("a tariff's file")
        check_price_sources(config, market)
        prices = load_prices(config, market)
        inputs = dataclasses.replace(self.inputs, config=config, prices=prices)
        return inputs, read_destinations(config.notify), need_restart
