"""Asks the feeds at the pace, and in the ranges, that Data Miner accepts."""

import asyncio
import math
import time
from collections.abc import Awaitable, Callable
from datetime import UTC, datetime
from itertools import pairwise
from typing import Annotated, Any
from urllib.parse import urlsplit
from zoneinfo import ZoneInfo

import aiohttp
import msgspec
from msgspec import Meta

from regfleet.credentials import is_loopback, read_secret
from regfleet.errors import InputError
from regfleet.models.arrays import DAY_S, HOUR_S
from regfleet.models.market.prices import Prices
from regfleet.readers.dataminer.feeds import LATER, TIME, Feed, Item, feeds_for, read_feed, stamp
from regfleet.readers.options import Delivery
from regfleet.readers.tables.text import MB

KEY_VARIABLE = "REGFLEET_DATAMINER_KEY"
PAST_S = 42 * DAY_S  # asked for each time, which brings late postings and corrections
LIVE_PAST_S = 6 * DAY_S  # the verified feeds catch up after the longest weekend
OUTAGE_S = 1800.0  # a feed that is out of reach is no failure until its last reply is this old
PAGE_ROWS = 50_000
MAX_REQUESTS = 100  # for one feed in one poll
MAX_REPLY_BYTES = 50 * MB
TIMEOUT_S = 60.0
RETRY_WAITS_S = (15.0, 60.0)
LONGEST_WAIT_S = 300.0

_KEY_REMEDY = f"check the key in dataminer.key_file or {KEY_VARIABLE}"
_YEAR_ZONES = (UTC, ZoneInfo("America/New_York"))  # reports differ on whose New Year counts

_Span = tuple[int, int]  # in whole minutes of Unix time, without its end


class DataMinerConfig(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    enabled: bool = False
    key_file: str | None = None
    pnode_id: Annotated[int, Meta(ge=0)] = 1  # PJM-RTO
    url: str = "https://api.pjm.com/api/v1"
    requests_per_minute: Annotated[float, Meta(ge=0.1, le=60_000)] = 6.0  # a non-member's limit
    poll_s: Annotated[float, Meta(gt=0, le=86_400)] = HOUR_S
    live_poll_s: Annotated[float, Meta(ge=0, le=86_400)] = 300.0  # 0 leaves the live feeds out

    def __post_init__(self) -> None:
        parts = urlsplit(self.url)
        local = parts.scheme == "http" and is_loopback(parts.hostname or "")
        private = parts.scheme == "https" or local
        if not private or not parts.hostname or "@" in parts.netloc or parts.query:
            raise ValueError("url must be a plain https:// address, since the key is sent there")


class _Page(msgspec.Struct, rename="camel"):
    items: list[Item] | None = None
    total_rows: int | None = None
    errors: Any = None


class _PassingError(Exception):
    """A failure that is worth another try, no sooner than `wait_s`."""

    def __init__(self, cause: str, remedy: str = LATER, wait_s: float = 0.0) -> None:
        super().__init__(f"{cause}; {remedy}")
        self.wait_s = wait_s


class _UnreachableError(InputError):
    """A passing failure that outlasted every try."""


class _KeyRefusedError(InputError):
    """No other feed would take the key either."""


class DataMiner:
    def __init__(
        self,
        config: DataMinerConfig,
        *,
        mileage: str,
        sleep: Callable[[float], Awaitable[None]] = asyncio.sleep,
    ) -> None:
        """`mileage` is the market's rule, which decides what is asked for."""
        self._config, self._sleep = config, sleep
        self._asked_at = -math.inf
        live = config.live_poll_s > 0
        self._feeds = feeds_for(config.pnode_id, mileage, live=live)
        self._key()

    async def poll(self, now: float) -> Delivery:
        """Ask the feeds that are due, or that last failed. One that fails costs only itself."""
        config, key, prices = self._config, self._key(), Prices({})
        warnings: list[str] = []
        began = time.monotonic()
        async with aiohttp.ClientSession(
            headers={"Ocp-Apim-Subscription-Key": key},
            timeout=aiohttp.ClientTimeout(TIMEOUT_S),
            trust_env=config.url.startswith("https"),  # through a proxy, but not in clear
        ) as session:
            for feed in (feed for feed in self._feeds if feed.failure or feed.due <= began):
                try:
                    items = await self._items(session, feed, now)
                    read, notes, feed.failure = await asyncio.to_thread(read_feed, feed, items)
                except _KeyRefusedError as error:
                    feed.failure = error
                    return Delivery(prices, warnings, [str(error)])
                except InputError as error:
                    feed.failure = error
                else:
                    prices = prices.updated(read)
                    warnings += [note for note in notes if note not in feed.warned]
                    feed.read_at, feed.warned = now, frozenset(notes)
                    feed.due = began + (config.live_poll_s if feed.live else config.poll_s)
        failures = [failure.replace(key, "[key]")[:500] for failure in self._failures(now)]
        return Delivery(prices, warnings, failures)

    def _failures(self, now: float) -> list[str]:
        """A short outage is none, since the next poll makes up for it."""
        unreachable = [f for f in self._feeds if isinstance(f.failure, _UnreachableError)]
        since = max(feed.read_at for feed in self._feeds)
        if len(unreachable) == len(self._feeds) and now - since >= OUTAGE_S:
            last = f"{stamp(since)} UTC" if math.isfinite(since) else "the start"
            return [f"Data Miner has been out of reach since {last}. {unreachable[0].failure}"]
        return [
            str(feed.failure)
            for feed in self._feeds
            if feed.failure and not (feed in unreachable and now - feed.read_at < OUTAGE_S)
        ]

    def _key(self) -> str:
        key = (read_secret(self._config.key_file, KEY_VARIABLE) or "").strip()
        if not (key and key.isascii() and key.isprintable()):
            raise InputError(f"dataminer is enabled, but has no usable key; {_KEY_REMEDY}")
        return key

    async def _items(self, session: aiohttp.ClientSession, feed: Feed, now: float) -> list[Item]:
        """A span that does not fit one reply is asked for in shorter ones.

        Later pages are never used: rows come in no fixed order, so pages can repeat and miss some.
        """
        hour = now - now % HOUR_S
        past_s, ahead_s = (LIVE_PAST_S, 2 * HOUR_S) if feed.live else (PAST_S, 2 * DAY_S)
        spans, items = _within_years(hour - past_s, hour + ahead_s), []
        for _ in range(MAX_REQUESTS):
            start, end = spans.pop()
            page = await self._page(session, feed, (start, end))
            rows, total = page.items or [], page.total_rows or 0
            if len(rows) >= total:
                items += rows
            elif rows and end - start > 1:
                parts = min(total // len(rows) + 1, end - start, MAX_REQUESTS)
                spans += pairwise(start + (end - start) * n // parts for n in range(parts + 1))
            else:
                raise InputError(f"{feed.source}: gave {len(rows)} of {total} rows; {LATER}")
            if not spans:
                return items
        raise InputError(f"{feed.source}: over {MAX_REQUESTS} requests; check dataminer.url")

    async def _page(self, session: aiohttp.ClientSession, feed: Feed, span: _Span) -> _Page:
        url = f"{self._config.url.rstrip('/')}/{feed.name}"
        query = feed.query | {
            TIME: f"{stamp(60 * span[0])} to {stamp(60 * (span[1] - 1))}",  # both ends count
            "startRow": "1",
            "rowCount": str(PAGE_ROWS),
        }
        waits_s, wait_s = list(RETRY_WAITS_S), 0.0
        while True:
            turn_s = self._asked_at + 60 / self._config.requests_per_minute - time.monotonic()
            await self._sleep(max(turn_s, wait_s))
            self._asked_at = time.monotonic()
            try:
                return await _ask(session, feed.source, url, query)
            except _PassingError as error:
                if not waits_s:
                    raise _UnreachableError(f"{feed.source}: {error}") from None
                wait_s = min(max(waits_s.pop(0), error.wait_s), LONGEST_WAIT_S)


async def _ask(
    session: aiohttp.ClientSession, source: str, url: str, query: dict[str, str]
) -> _Page:
    body = bytearray()
    try:
        async with session.get(url, params=query, allow_redirects=False) as reply:
            async for chunk in reply.content.iter_any():
                body += chunk
                if len(body) > MAX_REPLY_BYTES:
                    limit = f"{MAX_REPLY_BYTES // MB} MB"
                    raise InputError(f"{source}: a reply of over {limit}; check dataminer.url")
    except (aiohttp.ClientError, TimeoutError) as error:
        raise _PassingError(f"no complete reply ({type(error).__name__})") from None
    if reply.status == 429:
        after = reply.headers.get("Retry-After", "")
        remedy = "lower dataminer.requests_per_minute"
        raise _PassingError("HTTP 429", remedy, float(after) if after.isdecimal() else 0.0)
    if reply.status >= 500:
        raise _PassingError(f"HTTP {reply.status}")
    if reply.status == 401:
        raise _KeyRefusedError(f"Data Miner refuses the key with HTTP 401; {_KEY_REMEDY}")
    if reply.status == 403:
        raise InputError(f"{source}: HTTP {reply.status}; {_KEY_REMEDY}")
    try:
        page = msgspec.json.decode(body, type=_Page)
    except (ValueError, RecursionError, msgspec.DecodeError):
        page = _Page()
    if page.errors:
        remedy = "check the [dataminer] settings against PJM's message"
        raise InputError(f"{source}: refused; {remedy}: {page.errors!r}")
    if reply.status != 200 or page.items is None:
        raise InputError(f"{source}: HTTP {reply.status} with no rows in it; check dataminer.url")
    return page


def _within_years(start: float, end: float) -> list[_Span]:
    """Data Miner can refuse a range that crosses New Year."""
    year = datetime.fromtimestamp(end, UTC).year
    new_years = (datetime(year, 1, 1, tzinfo=zone).timestamp() for zone in _YEAR_ZONES)
    edges = start, *(ts for ts in new_years if start < ts < end), end
    return list(pairwise(int(ts // 60) for ts in edges))
