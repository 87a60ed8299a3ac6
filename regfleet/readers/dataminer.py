"""Prices from PJM's Data Miner 2, with the user's own key."""

import asyncio
import math
import time
from collections.abc import Awaitable, Callable, Mapping
from datetime import UTC, datetime
from typing import Annotated, Any
from urllib.parse import urlsplit

import aiohttp
import msgspec
import numpy as np
from msgspec import Meta

from regfleet.credentials import LOOPBACK, read_secret
from regfleet.errors import InputError
from regfleet.models.arrays import DAY_S, HOUR_S
from regfleet.models.prices import Prices
from regfleet.readers.prices import Delivery, prices_from_items
from regfleet.readers.tables.text import MB

KEY_VARIABLE = "REGFLEET_DATAMINER_KEY"
PAST_S = 42 * DAY_S  # asked for each time, which brings late postings and corrections
PAGE_ROWS = 50_000
MAX_PAGES = 100
MAX_REPLY_BYTES = 50 * MB
TIMEOUT_S = 60.0
RETRY_WAITS_S = (15.0, 60.0)
LONGEST_WAIT_S = 300.0

_TIME = "datetime_beginning_utc"  # the Eastern column repeats an hour each November
_KEY_REMEDY = f"check the key in dataminer.key_file or {KEY_VARIABLE}"
_LATER = "it will be asked again; meanwhile its CSV export can go into prices.folder"


class DataMinerConfig(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    enabled: bool = False
    key_file: str | None = None
    pnode_id: Annotated[int, Meta(ge=0)] = 1  # PJM-RTO
    url: str = "https://api.pjm.com/api/v1"
    requests_per_minute: Annotated[float, Meta(ge=0.1, le=60_000)] = 6.0  # a non-member's limit
    poll_s: Annotated[float, Meta(gt=0, le=86_400)] = HOUR_S

    def __post_init__(self) -> None:
        parts = urlsplit(self.url)
        private = parts.scheme == "https" or (parts.scheme == "http" and parts.hostname in LOOPBACK)
        if not private or not parts.hostname or "@" in parts.netloc or parts.query:
            raise ValueError("url must be a plain https:// address, since the key is sent there")


class _Page(msgspec.Struct, rename="camel"):
    items: list[dict[str, Any]] | None = None
    total_rows: int | None = None
    errors: Any = None


class _PassingError(Exception):
    """A failure that is worth another try, no sooner than `wait_s`."""

    def __init__(self, cause: str, remedy: str = _LATER, wait_s: float = 0.0) -> None:
        super().__init__(f"{cause}; {remedy}")
        self.wait_s = wait_s


class DataMiner:
    def __init__(
        self,
        config: DataMinerConfig,
        *,
        mileage: str,
        sleep: Callable[[float], Awaitable[None]] = asyncio.sleep,
    ) -> None:
        """`mileage` is the market's rule, of which only one needs a feed."""
        self._config, self._sleep = config, sleep
        self._asked_at = -math.inf
        self._warned: set[str] = set()
        node = {"pnode_id": str(config.pnode_id), "row_is_current": "TRUE"}
        regulation = {"locale": "PJM_RTO", "service": "REG"}
        self._feeds = {
            "da_hrl_lmps": node | {"fields": f"{_TIME},total_lmp_da"},
            "rt_hrl_lmps": node | {"fields": f"{_TIME},total_lmp_rt"},
            "reserve_market_results": regulation | {"fields": f"{_TIME},reg_ccp,reg_pcp"},
        }
        if mileage == "ratio-to-rega":
            self._feeds["reg_market_results"] = {"fields": f"{_TIME},rega_hourly"}
        self._key()

    async def poll(self, now: float) -> Delivery:
        """The last six weeks and tomorrow. A feed that fails costs only itself."""
        hour = now - now % HOUR_S
        span = f"{_stamp(hour - PAST_S)} to {_stamp(hour + 2 * DAY_S)}"
        key, prices, warnings, failures = self._key(), Prices({}), [], []
        async with aiohttp.ClientSession(
            headers={"Ocp-Apim-Subscription-Key": key},
            timeout=aiohttp.ClientTimeout(TIMEOUT_S),
            trust_env=self._config.url.startswith("https"),  # through a proxy, but not in clear
        ) as session:
            for feed, query in self._feeds.items():
                source = f"Data Miner feed {feed}"
                try:
                    items = await self._items(session, source, feed, query | {_TIME: span})
                    read = await asyncio.to_thread(prices_from_items, items, source)
                except InputError as error:
                    failures.append(str(error).replace(key, "[key]")[:500])
                else:
                    prices = prices.updated(read.data)
                    warnings += _gaps(source, read.data)
        fresh = [warning for warning in warnings if warning not in self._warned]
        self._warned = set(warnings)
        return Delivery(prices, fresh, failures)

    def _key(self) -> str:
        key = (read_secret(self._config.key_file, KEY_VARIABLE) or "").strip()
        if not (key and key.isascii() and key.isprintable()):
            raise InputError(f"dataminer is enabled, but has no usable key; {_KEY_REMEDY}")
        return key

    async def _items(
        self, session: aiohttp.ClientSession, source: str, feed: str, query: Mapping[str, str]
    ) -> list[dict[str, Any]]:
        """Pages by row number and not by the reply's links, so the key goes to no other address."""
        url = f"{self._config.url.rstrip('/')}/{feed}"
        items: list[dict[str, Any]] = []
        for _ in range(MAX_PAGES):
            rows = {"startRow": str(len(items) + 1), "rowCount": str(PAGE_ROWS)}
            page = await self._page(session, source, url, {**query, **rows})
            if not page.items:
                remedy = "check dataminer.pnode_id" if "pnode_id" in query and not items else _LATER
                raise InputError(f"{source}: an empty page at row {len(items) + 1}; {remedy}")
            items += page.items
            if len(items) >= (page.total_rows or 0):
                return items
        raise InputError(f"{source}: more than {MAX_PAGES} pages; check dataminer.url")

    async def _page(
        self, session: aiohttp.ClientSession, source: str, url: str, query: Mapping[str, str]
    ) -> _Page:
        waits_s, wait_s = list(RETRY_WAITS_S), 0.0
        while True:
            turn_s = self._asked_at + 60 / self._config.requests_per_minute - time.monotonic()
            await self._sleep(max(turn_s, wait_s))
            self._asked_at = time.monotonic()
            try:
                return await _ask(session, source, url, query)
            except _PassingError as error:
                if not waits_s:
                    raise InputError(f"{source}: {error}") from None
                wait_s = min(max(waits_s.pop(0), error.wait_s), LONGEST_WAIT_S)


async def _ask(
    session: aiohttp.ClientSession, source: str, url: str, query: Mapping[str, str]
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
    if reply.status in (401, 403):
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


def _gaps(source: str, prices: Prices) -> list[str]:
    return [
        f"{source}: no {name} from {_stamp(series.end[row])} to {_stamp(series.start[row + 1])}"
        f" UTC, so those blocks stay estimated; {_LATER}"
        for name, series in prices.series.items()
        for row in np.flatnonzero(series.start[1:] > series.end[:-1])[-5:]
    ]


def _stamp(ts: float) -> str:
    return f"{datetime.fromtimestamp(ts, UTC):%Y-%m-%dT%H:%M:%S}"
