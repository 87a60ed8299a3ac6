"""Gathers records on the control loop, and writes them to the store off it."""

import asyncio
from collections.abc import Callable
from concurrent.futures import Executor
from itertools import islice
from math import ceil
from typing import Any, TypeVar

import structlog

from regfleet.daemon.host.config import Config
from regfleet.daemon.monitoring.metrics import Metrics
from regfleet.daemon.monitoring.problems import Finding, Register
from regfleet.daemon.store.interface import Account, Records, Store, StoredOffer, StoreError
from regfleet.models.arrays import DAY_S
from regfleet.models.market.offer import Offer

# What can wait for a failing store: about a day of each. Accounts are small, and all wait.
MAX_WAITING_SAMPLES = 50_000
MAX_WAITING_SHARES = 50
MAX_WAITING_STAYS = 100_000
MAX_WAITING_LOGS = 1440
HUNG_S = 30.0

T = TypeVar("T")

log = structlog.get_logger()


class WriteQueue:
    def __init__(
        self,
        config: Config,
        store: Store,
        executor: Executor,
        metrics: Metrics,
        register: Register,
        clock: Callable[[], float],
    ) -> None:
        """`executor` must run one call at a time."""
        self.filled = asyncio.Event()  # set while there is something to flush
        self._config, self._store, self._executor = config, store, executor
        self._metrics, self._register, self._clock = metrics, register, clock
        self._pending = Records()
        self._flushing = asyncio.Lock()
        self._asked_at: list[float] = []  # of the calls in progress
        self._failure: str | None = None

    @property
    def failure(self) -> str | None:
        waited_s = self._clock() - self._asked_at[0] if self._asked_at else 0.0
        return f"it has not answered for {waited_s:.0f} s" if waited_s > HUNG_S else self._failure

    @property
    def unwritten(self) -> str:
        """What would be lost at a stop, in words; empty if nothing."""
        names = ("accounts", "awards", "samples", "stays")
        counts = {name: len(getattr(self._pending, name)) for name in names}
        return ", ".join(f"{count:,} {name}" for name, count in counts.items() if count)

    def add(self, records: Records) -> None:
        pending = self._pending
        pending.extend(records)
        excess = max(len(pending.samples) - MAX_WAITING_SAMPLES, 0)
        del pending.samples[:excess]
        excess += _trim(pending.shares, MAX_WAITING_SHARES) + _trim(pending.logs, MAX_WAITING_LOGS)
        excess += _trim(pending.stays, MAX_WAITING_STAYS)
        if excess:
            self._metrics.dropped_records.inc(excess)
            cause = "the oldest ticks, shares or stays were dropped while the store failed"
            self._register.report(self._clock(), Finding("records_lost", cause))
        self.filled.set()

    async def add_offer(self, offer: Offer, epoch: int) -> StoredOffer | None:
        """The offer that stands for the gate, once it is safely stored; None if it is not."""
        try:
            return await self._call(lambda: self._store.add_offer(offer, epoch))
        except StoreError:
            return None

    async def read(self, query: Callable[[Store], T]) -> T:
        """Ask the store, once it has what is pending. Raises `StoreError`."""
        if not await self.flush():
            raise StoreError(self._failure)
        return await self._call(lambda: query(self._store))

    async def accounts(self, since: float, until: float) -> dict[str, Account]:
        return await self.read(lambda store: store.accounts(since, until))

    async def flush(self) -> bool:
        """Write what is pending. After a failure it stays pending, for the next call."""
        async with self._flushing:
            batch, self._pending = self._pending, Records()
            self.filled.clear()
            try:
                if batch:
                    await self._call(lambda: self._write(batch))
                    self._note(None)
            except StoreError:
                newer, self._pending = self._pending, batch
                self.add(newer)
                return False
            return True

    async def _call(self, work: Callable[[], T]) -> T:
        self._asked_at.append(self._clock())
        try:
            return await asyncio.wrap_future(self._executor.submit(work))
        except StoreError as error:
            self._note(str(error))
            raise
        finally:
            del self._asked_at[0]

    def _write(self, batch: Records) -> None:
        if batch.accounts:  # first, since on a full disk this is what makes room
            block = next(iter(batch.accounts.values())).block

            def before(days: float) -> float:
                """Only days with accounts count, so a wrong clock cannot age the records."""
                blocks = ceil(days * DAY_S / (block.end - block.start))
                return min(block.start - days * DAY_S, self._store.settled_at(blocks - 1))

            config = self._config
            kept_days = config.keep_samples_days, config.keep_shares_days, config.keep_stays_days
            self._store.prune(*map(before, (*kept_days, config.keep_logs_days)))
        self._store.write(batch)

    def _note(self, failure: str | None) -> None:
        if failure and not self._failure:
            log.error("store_failing", cause=failure)
        elif self._failure and not failure:
            log.info("store_recovered")
        self._failure = failure


def _trim(waiting: dict[Any, Any], most: int) -> int:
    """Drop the oldest, and say how many."""
    oldest = list(islice(waiting, max(len(waiting) - most, 0)))
    for key in oldest:
        del waiting[key]
    return len(oldest)
