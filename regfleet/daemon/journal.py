"""Gathers records on the control loop, and writes them to the store off it."""

import asyncio
from concurrent.futures import Executor

import structlog

from regfleet.daemon.store import Records, Store, StoredOffer, StoreError
from regfleet.models.offer import Offer

MAX_BACKLOG = 50_000  # records of each kind that wait for a failing store: a day of samples

log = structlog.get_logger()


class Journal:
    def __init__(self, store: Store, executor: Executor, keep_samples_s: float) -> None:
        """`executor` must run one call at a time."""
        self.pending = Records()
        self.failure: str | None = None
        self._store, self._executor = store, executor
        self._keep_samples_s = keep_samples_s

    async def add_offer(self, offer: Offer, epoch: int) -> StoredOffer | None:
        """The offer that stands for the gate, once it is safely stored; None if it is not."""
        try:
            call = self._executor.submit(self._store.add_offer, offer, epoch)
            stored = await asyncio.wrap_future(call)
        except StoreError as error:
            self._note(str(error))
            return None
        return stored

    async def flush(self) -> None:
        """Write what is pending. After a failure it stays pending, for the next call."""
        batch, self.pending = self.pending, Records()
        if not batch:
            return
        try:
            await asyncio.wrap_future(self._executor.submit(self._write, batch))
        except StoreError as error:
            self._note(str(error))
            newer = self.pending
            self.pending = Records(
                awards=(batch.awards + newer.awards)[-MAX_BACKLOG:],
                samples=(batch.samples + newer.samples)[-MAX_BACKLOG:],
                settled=(batch.settled + newer.settled)[-MAX_BACKLOG:],
                arrivals=newer.arrivals or batch.arrivals,
            )
        else:
            self._note(None)

    def _write(self, batch: Records) -> None:
        if batch.settled:
            self._store.prune(batch.settled[-1].start - self._keep_samples_s)
        self._store.write(batch)

    def _note(self, failure: str | None) -> None:
        if failure and not self.failure:
            log.error("store_failing", cause=failure)
        elif self.failure and not failure:
            log.info("store_recovered")
        self.failure = failure
