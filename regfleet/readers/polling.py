"""Asks a publisher's feeds of prices, at the pace and in the ranges that it accepts."""

import asyncio
import math
import re
import time
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import pairwise
from typing import Any, ClassVar, Protocol, TypeVar
from urllib.parse import urlsplit

import aiohttp
import msgspec
import numpy as np

from regfleet.credentials import is_loopback
from regfleet.errors import InputError
from regfleet.models.arrays import DAY_S
from regfleet.models.market.prices import Prices
from regfleet.readers.apart import prices_from_items
from regfleet.readers.options import Delivery
from regfleet.readers.tables.text import MB

PAST_S = 42 * DAY_S  # asked for each time, which brings late postings and corrections
OUTAGE_S = 1800.0  # a feed that is out of reach is no failure until its last reply is this old
PAGE_ROWS = 50_000
MAX_REQUESTS = 100  # for one feed in one poll
MAX_REPLY_BYTES = 50 * MB
TIMEOUT_S = 60.0
RETRY_WAITS_S = (15.0, 60.0)
LONGEST_WAIT_S = 300.0
LATER = "it will be asked again; meanwhile its CSV export can go into prices.folder"

Item = dict[str, Any]
Span = tuple[int, int]  # in the smallest unit of time that can be asked for, without its end
Sleep = Callable[[float], Awaitable[None]]
Reading = tuple[Prices, list[str], InputError | None]  # with warnings, and why some rows are lost
Page = TypeVar("Page")


class Settings(Protocol):
    @property
    def url(self) -> str: ...
    @property
    def requests_per_minute(self) -> float: ...


@dataclass
class Feed:
    publisher: str
    name: str
    query: dict[str, str]
    live: bool = False
    due: float = -math.inf  # on the monotonic clock
    read_at: float = -math.inf
    failure: InputError | None = None
    warned: frozenset[str] = frozenset()

    @property
    def source(self) -> str:
        return f"{self.publisher} feed {self.name}"


class RefusedError(InputError):
    """No other feed of the publisher would answer either."""


class _PassingError(Exception):
    """A failure that is worth another try, no sooner than `wait_s`."""

    def __init__(self, cause: str, remedy: str = LATER, wait_s: float = 0.0) -> None:
        super().__init__(f"{cause}; {remedy}")
        self.wait_s = wait_s


class _UnreachableError(InputError):
    """A passing failure that outlasted every try."""


class Poller(ABC):
    table: ClassVar[str]  # of its settings
    paces_each_feed: ClassVar[bool] = False  # and not all of them together

    def __init__(self, settings: Settings, feeds: list[Feed], sleep: Sleep) -> None:
        self._settings, self._feeds, self._sleep = settings, feeds, sleep
        self._asked_at: dict[str, float] = {}

    @abstractmethod
    def _spans(self, feed: Feed, now: float) -> list[Span]: ...

    @abstractmethod
    def _query(self, span: Span) -> dict[str, str]: ...

    @abstractmethod
    def _rows(self, feed: Feed, status: int, body: bytearray) -> tuple[list[Item] | None, int]:
        """Those of a reply, if it is one, and how many there are in all."""

    @abstractmethod
    def _read(self, feed: Feed, items: list[Item]) -> Reading: ...

    @abstractmethod
    def _pause_s(self, feed: Feed, read: Prices, now: float) -> float: ...

    def _secret_headers(self) -> dict[str, str]:
        return {}

    async def poll(self, now: float) -> Delivery:
        """Ask the feeds that are due, or that last failed. One that fails costs only itself."""
        headers, prices = self._secret_headers(), Prices({})
        warnings: list[str] = []
        began = time.monotonic()
        async with aiohttp.ClientSession(
            headers=headers,
            timeout=aiohttp.ClientTimeout(TIMEOUT_S),
            trust_env=self._settings.url.startswith("https"),  # through a proxy, but not in clear
        ) as session:
            for feed in (feed for feed in self._feeds if feed.failure or feed.due <= began):
                try:
                    items = await self._items(session, feed, now)
                    read, notes, feed.failure = await asyncio.to_thread(self._read, feed, items)
                except RefusedError as error:
                    feed.failure = error
                    return Delivery(prices, warnings, [str(error)])
                except InputError as error:
                    feed.failure = error
                else:
                    prices = prices.updated(read)
                    warnings += [note for note in notes if note not in feed.warned]
                    feed.read_at, feed.warned = now, frozenset(notes)
                    feed.due = began + self._pause_s(feed, read, now)
        failures = self._failures(now)
        for secret in headers.values():
            failures = [failure.replace(secret, "[key]") for failure in failures]
        return Delivery(prices, warnings, [failure[:500] for failure in failures])

    def _failures(self, now: float) -> list[str]:
        """A short outage is none, since the next poll makes up for it."""
        unreachable = [f for f in self._feeds if isinstance(f.failure, _UnreachableError)]
        since = max(feed.read_at for feed in self._feeds)
        if len(unreachable) == len(self._feeds) and now - since >= OUTAGE_S:
            last = f"{stamp(since)} UTC" if math.isfinite(since) else "the start"
            first = unreachable[0]
            return [f"{first.publisher} has been out of reach since {last}. {first.failure}"]
        return [
            str(feed.failure)
            for feed in self._feeds
            if feed.failure and not (feed in unreachable and now - feed.read_at < OUTAGE_S)
        ]

    async def _items(self, session: aiohttp.ClientSession, feed: Feed, now: float) -> list[Item]:
        """A span that does not fit one reply is asked for in shorter ones.

        Later pages are never used: rows move between requests, so pages can repeat and miss some.
        """
        spans, items = self._spans(feed, now), []
        for _ in range(MAX_REQUESTS):
            start, end = spans.pop()
            rows, total = await self._page(session, feed, (start, end))
            if len(rows) >= total:
                items += rows
            elif rows and end - start > 1:
                parts = min(total // len(rows) + 1, end - start, MAX_REQUESTS)
                spans += pairwise(start + (end - start) * n // parts for n in range(parts + 1))
            else:
                raise InputError(f"{feed.source}: gave {len(rows)} of {total} rows; {LATER}")
            if not spans:
                return items
        raise InputError(f"{feed.source}: over {MAX_REQUESTS} requests; check {self.table}.url")

    async def _page(
        self, session: aiohttp.ClientSession, feed: Feed, span: Span
    ) -> tuple[list[Item], int]:
        waits_s, wait_s = list(RETRY_WAITS_S), 0.0
        paced, apart_s = feed.name * self.paces_each_feed, 60 / self._settings.requests_per_minute
        while True:
            turn_s = self._asked_at.get(paced, -math.inf) + apart_s - time.monotonic()
            await self._sleep(max(turn_s, wait_s))
            self._asked_at[paced] = time.monotonic()
            try:
                return await self._ask(session, feed, span)
            except _PassingError as error:
                if not waits_s:
                    raise _UnreachableError(f"{feed.source}: {error}") from None
                wait_s = min(max(waits_s.pop(0), error.wait_s), LONGEST_WAIT_S)

    async def _ask(
        self, session: aiohttp.ClientSession, feed: Feed, span: Span
    ) -> tuple[list[Item], int]:
        url, query = f"{self._settings.url.rstrip('/')}/{feed.name}", feed.query | self._query(span)
        body, check = bytearray(), f"check {self.table}.url"
        try:
            async with session.get(url, params=query, allow_redirects=False) as reply:
                async for chunk in reply.content.iter_any():
                    body += chunk
                    if len(body) > MAX_REPLY_BYTES:
                        limit = f"{MAX_REPLY_BYTES // MB} MB"
                        raise InputError(f"{feed.source}: a reply of over {limit}; {check}")
        except (aiohttp.ClientError, TimeoutError) as error:
            raise _PassingError(f"no complete reply ({type(error).__name__})") from None
        if reply.status == 429:
            after = reply.headers.get("Retry-After", "")
            remedy = f"lower {self.table}.requests_per_minute"
            raise _PassingError("HTTP 429", remedy, float(after) if after.isdecimal() else 0.0)
        if reply.status >= 500:
            raise _PassingError(f"HTTP {reply.status}")
        rows, total = self._rows(feed, reply.status, body)
        if reply.status != 200 or rows is None:
            raise InputError(f"{feed.source}: HTTP {reply.status} with no rows in it; {check}")
        return rows, total


def is_private(url: str) -> bool:
    """Whether it is a plain address, and nobody on the way can read or change what passes."""
    parts = urlsplit(url)
    local = parts.scheme == "http" and is_loopback(parts.hostname or "")
    plain = bool(parts.hostname) and "@" not in parts.netloc and not parts.query
    return plain and (parts.scheme == "https" or local)


def decoded(body: bytearray, page: type[Page]) -> Page:
    """An empty page, if the body is none."""
    try:
        return msgspec.json.decode(body, type=page)
    except (ValueError, RecursionError, msgspec.DecodeError):
        return page()


def read_items(feed: Feed, items: list[Item]) -> tuple[Prices, list[str]]:
    """The prices, and what to warn of."""
    read = prices_from_items(items, feed.source)
    notes = [re.sub(r" \(first at item \d+\)$", "", note) for note in read.warnings]
    if feed.live:
        return Prices({}, live=read.data.series), notes
    return read.data, notes + [
        f"{feed.source}: no {name} from {stamp(series.end[row])} to {stamp(series.start[row + 1])}"
        f" UTC, so those blocks stay estimated; {LATER}"
        for name, series in read.data.series.items()
        for row in np.flatnonzero(series.start[1:] > series.end[:-1])[-5:]
    ]


def stamp(ts: float) -> str:
    return f"{datetime.fromtimestamp(ts, UTC):%Y-%m-%d %H:%M}"
