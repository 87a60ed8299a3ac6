"""Each driver's month so far, kept up block by block, since all of it takes long to read."""

import asyncio
from collections import defaultdict
from collections.abc import Iterable
from functools import partial
from math import inf

import numpy as np
import structlog

from regfleet.commands import MonthView
from regfleet.daemon.accounting.statement import shared_out
from regfleet.daemon.store.interface import Account, Shares, Store
from regfleet.daemon.store.write_queue import WriteQueue
from regfleet.models.arrays import Floats
from regfleet.models.market.rules import Market

FRESH_S = 60.0
PATIENCE_S = 0.5  # after which the reading goes on behind the answer

log = structlog.get_logger()


class Month:
    def __init__(self, market: Market, write_queue: WriteQueue) -> None:
        self._market, self._write_queue = market, write_queue
        self._reading: asyncio.Task[None] | None = None
        self._read_at = -inf
        self._begin(-inf)

    async def refresh(self, now: float) -> None:
        due = now - self._read_at >= FRESH_S or self._start_of(now) != self._start
        if due and (not self._reading or self._reading.done()):
            self._read_at, self._reading = now, asyncio.create_task(self._read(now))
            await asyncio.wait([self._reading], timeout=PATIENCE_S)

    def of(self, drivers: Iterable[str], revenue_share: float, now: float) -> MonthView | None:
        if not self._whole or self._start_of(now) != self._start:
            return None
        places = [self._places[name] for name in set(drivers) if name in self._places]
        kwh, pay, _, _, saving = self._amounts[:, places].sum(axis=1).tolist()
        blocks = [account.block for passes in self._counted.values() for account in passes]
        return MonthView(
            kwh,
            saving,
            pay * revenue_share if revenue_share else None,
            any(block.estimated for block in blocks),
            any(block.on_built_in_prices for block in blocks),
        )

    def _start_of(self, now: float) -> float:
        return self._market.instant(self._market.day_of(now).replace(day=1))

    def _begin(self, start: float) -> None:
        self._start, self._whole = start, False
        self._counted: dict[float, list[Account]] = {}  # by the block's start
        self._places: dict[str, int] = {}
        self._amounts = np.zeros((5, 0))

    async def _read(self, now: float) -> None:
        start, blocks = self._start_of(now), defaultdict(list)
        try:
            for account in (await self._write_queue.accounts(start, inf)).values():
                blocks[account.block.start].append(account)
            # A further pass over a block brings shares that were not there to be counted.
            if start != self._start or any(
                len(blocks[at]) != len(p) for at, p in self._counted.items()
            ):
                self._begin(start)
            for at, passes in blocks.items():
                if passes != self._counted.get(at, []):  # it is new, or was settled again
                    await self._count(at, passes)
            self._whole = True
        except Exception as error:
            log.warning("month_unread", cause=str(error))

    async def _count(self, at: float, passes: list[Account]) -> None:
        def change(before: list[Account], store: Store) -> tuple[dict[str, int], Floats]:
            names, amounts = shared_out(store, passes, _drivers)
            return names, amounts - shared_out(store, before, _drivers, names)[1]

        names, amounts = await self._write_queue.read(partial(change, self._counted.get(at, [])))
        places = [self._places.setdefault(name, len(self._places)) for name in names]
        more = len(self._places) - self._amounts.shape[1]
        self._amounts = np.pad(self._amounts, [(0, 0), (0, more)])
        self._amounts[:, places] += amounts
        self._counted[at] = passes


def _drivers(shares: Shares) -> list[str]:
    """As in `DriverNames`."""
    named = zip(shares.labels, shares.drivers or [""] * len(shares.labels), strict=True)
    return [f"{label.partition('/')[0]}/{driver or label}" for label, driver in named]
