"""One market day, from the store."""

import asyncio
import contextlib
import re
import sys
from datetime import date, timedelta
from functools import partial
from itertools import pairwise

import msgspec
import numpy as np

from regfleet.controllers.accounting.book import Book
from regfleet.daemon.daemon import Daemon
from regfleet.daemon.monitoring.status import Earnings
from regfleet.daemon.store.interface import Store, StoreError
from regfleet.daemon.store.stay_table import StayTable
from regfleet.daemon.web.api import Command
from regfleet.daemon.web.blocks import Block, Sales
from regfleet.daemon.web.shortfalls import pauses
from regfleet.errors import InputError
from regfleet.models.arrays import DAY_S
from regfleet.models.fleet.drivers.stays import SHORT_KWH
from regfleet.models.market.settlement import available_share, weighted_score

FIRST_DAY = date(2000, 1, 1)
MAX_LISTED = 200
STAYS_S = 900.0  # read at once. Unpacking a day's would keep the interpreter from the ticks
PAUSED_S = 2 * DAY_S  # before a day, in which a pause that reaches into it is looked for
PATIENCE_S = 10.0


class EndedStay(msgspec.Struct, frozen=True):
    gateway: str
    id: str
    arrival: float
    departure: float
    delivered_kwh: float
    estimated_undelivered_kwh: float


class EndedStays(msgspec.Struct, frozen=True):
    """Those that ended on one day."""

    count: int
    left_short: int
    delivered_kwh: float
    estimated_undelivered_kwh: float
    listed: tuple[EndedStay, ...]  # those left short first, up to MAX_LISTED
    pruned: bool  # the day is older than stays are kept


class Day(msgspec.Struct, frozen=True):
    date: date
    timezone: str
    currency: str
    blocks: tuple[Block, ...]
    score: float | None  # of its blocks, each weighted by its capacity
    available_share: float | None  # of those in which reserves were sold
    earnings: Earnings
    built_in_prices: bool
    practice: bool
    stays: EndedStays
    commands: tuple[Command, ...]  # the last MAX_LISTED, oldest first


class Days:
    """Reads one day at a time, so that no number of visitors keeps a write waiting for long."""

    def __init__(self, daemon: Daemon) -> None:
        self._daemon, self._reading = daemon, asyncio.Lock()

    async def read(self, text: str, now: float) -> Day:
        """Raises `InputError` for a bad date, and `StoreError`."""
        daemon, market = self._daemon, self._daemon.aggregator.market
        if daemon.standby:
            raise StoreError("this daemon is standing by, and only the active one reads it")
        day = _parse(text, market.day_of(now))
        work = partial(self._from_store, day, now)
        try:
            async with asyncio.timeout(PATIENCE_S):
                await self._reading.acquire()
                reading = asyncio.create_task(daemon.write_queue.read(work))
                reading.add_done_callback(lambda _: self._reading.release())
                # It begins with a flush, whose records would be lost if it were cancelled.
                return await asyncio.shield(reading)
        except TimeoutError:
            raise StoreError(f"it has not answered for {PATIENCE_S:.0f} s") from None

    def _from_store(self, day: date, now: float, store: Store) -> Day:
        config, market = self._daemon.config, self._daemon.aggregator.market
        since, until = market.instant(day), market.instant(day + timedelta(days=1))
        book, unsent = Book(market, require_award=config.settings.bidding.require_award), set()
        book.clearing_prices = self._daemon.aggregator.book.clearing_prices
        for offer, _, sent in store.offers(since, until):
            # As when it was followed: one that missed its gate counts only if it went as a file.
            if sent or offer.gate.closes > now or config.offers_dir:
                book.add(offer)
            if config.shadow or not sent:
                unsent.add(offer.id)
        book.award(store.awards(since, until))
        settled = [account.block for account in store.accounts(since, until).values()]
        spans = pairwise([*np.arange(since, until, STAYS_S).tolist(), until])
        stays = StayTable.join([store.stays(start, sys.maxsize, end) for start, end in spans])
        pruned = since < now - config.keep_stays_days * DAY_S
        commands = store.commands(since - PAUSED_S, until)
        floor, paused = config.bidding.score_floor, pauses(commands)
        return Day(
            date=day,
            timezone=market.timezone,
            currency=market.currency,
            blocks=tuple(
                Sales(market, book, now, unsent.__contains__, floor, paused).blocks(day, settled)
            ),
            score=weighted_score(settled),
            available_share=available_share(settled),
            earnings=Earnings.of(settled),
            built_in_prices=any(block.on_built_in_prices for block in settled),
            practice=config.practice,
            stays=_stays(stays, pruned=pruned),
            commands=tuple(map(Command.of, [c for c in commands if c.ts >= since][-MAX_LISTED:])),
        )


def _parse(text: str, today: date) -> date:
    day = None
    if re.fullmatch(r"\d{4}-\d\d-\d\d", text):
        with contextlib.suppress(ValueError):
            day = date.fromisoformat(text)
    if day is None:
        raise InputError(f"date: expected a day such as {today}, got {text[:40]!r}")
    if not FIRST_DAY <= day <= today:
        raise InputError(f"date: expected a day from {FIRST_DAY} to today, {today}, got {day}")
    return day


def _stays(table: StayTable, *, pruned: bool) -> EndedStays:
    labels, stays = table
    lack_kwh, delivered_kwh = np.nan_to_num(stays.lack_kwh), np.nan_to_num(stays.delivered_kwh)
    short = lack_kwh > SHORT_KWH

    def ended(row: int) -> EndedStay:
        gateway, _, id_ = labels[row].partition("/")
        columns = (stays.arrival, stays.departure, delivered_kwh, lack_kwh)
        return EndedStay(gateway, id_, *(float(column[row]) for column in columns))

    rows = np.argsort(-lack_kwh * short, kind="stable")[:MAX_LISTED]
    return EndedStays(
        count=len(labels),
        left_short=int(short.sum()),
        delivered_kwh=float(delivered_kwh.sum()),
        estimated_undelivered_kwh=float(lack_kwh.sum()),
        listed=tuple(map(ended, rows.tolist())),
        pruned=pruned,
    )
