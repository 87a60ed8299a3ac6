"""Prices from PJM's Data Miner 2, with the user's own key."""

import asyncio
from collections import defaultdict
from datetime import UTC, datetime
from functools import partial
from itertools import pairwise
from typing import Annotated, Any
from zoneinfo import ZoneInfo

import msgspec
from msgspec import Meta

from regfleet.credentials import read_secret
from regfleet.errors import InputError
from regfleet.models.arrays import DAY_S, HOUR_S
from regfleet.models.market.prices import Prices
from regfleet.readers import polling
from regfleet.readers.polling import LATER, PAST_S, Feed, Item, Reading, Sleep, Span, stamp

KEY_VARIABLE = "REGFLEET_DATAMINER_KEY"
LIVE_PAST_S = 6 * DAY_S  # the verified feeds catch up after the longest weekend
TIME = "datetime_beginning_utc"  # the Eastern column repeats an hour each November

_ROW_KEY = (TIME, "service", "area", "version_nbr")  # what may tell two rows apart
_KEY_REMEDY = f"check the key in dataminer.key_file or {KEY_VARIABLE}"
_YEAR_ZONES = (UTC, ZoneInfo("America/New_York"))  # reports differ on whose New Year counts


class DataMinerConfig(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    enabled: bool = False  # Fetch prices from PJM's Data Miner 2
    key_file: str | None = None  # Otherwise `REGFLEET_DATAMINER_KEY` is used
    pnode_id: Annotated[int, Meta(ge=0)] = 1  # Your pricing node; 1 is PJM-RTO
    url: str = "https://api.pjm.com/api/v1"  # HTTPS, except on loopback
    requests_per_minute: Annotated[float, Meta(ge=0.1, le=60_000)] = 6.0  # PJM allows non-members 6
    poll_s: Annotated[float, Meta(gt=0, le=86_400)] = HOUR_S  # How often final prices are fetched
    # The same for live prices; 0 for never
    live_poll_s: Annotated[float, Meta(ge=0, le=86_400)] = 300.0

    def __post_init__(self) -> None:
        if not polling.is_private(self.url):
            raise ValueError("url must be a plain https:// address, since the key is sent there")


class _Page(msgspec.Struct, rename="camel"):
    items: list[Item] | None = None
    total_rows: int | None = None
    errors: Any = None


class DataMiner(polling.Poller):
    table = "dataminer"

    def __init__(
        self, config: DataMinerConfig, *, mileage: str, sleep: Sleep = asyncio.sleep
    ) -> None:
        """`mileage` is the market's rule, which decides what is asked for."""
        super().__init__(
            config, _feeds(config.pnode_id, mileage, live=config.live_poll_s > 0), sleep
        )
        self._config = config
        self._secret_headers()

    def _secret_headers(self) -> dict[str, str]:
        key = (read_secret(self._config.key_file, KEY_VARIABLE) or "").strip()
        if not (key and key.isascii() and key.isprintable()):
            raise InputError(f"dataminer is enabled, but has no usable key; {_KEY_REMEDY}")
        return {"Ocp-Apim-Subscription-Key": key}

    def _spans(self, feed: Feed, now: float) -> list[Span]:
        hour = now - now % HOUR_S
        past_s, ahead_s = (LIVE_PAST_S, 2 * HOUR_S) if feed.live else (PAST_S, 2 * DAY_S)
        return _within_years(hour - past_s, hour + ahead_s)

    def _query(self, span: Span) -> dict[str, str]:
        return {
            TIME: f"{stamp(60 * span[0])} to {stamp(60 * (span[1] - 1))}",  # both ends count
            "startRow": "1",
            "rowCount": str(polling.PAGE_ROWS),
        }

    def _rows(self, feed: Feed, status: int, body: bytearray) -> tuple[list[Item] | None, int]:
        if status == 401:
            raise polling.RefusedError(f"Data Miner refuses the key with HTTP 401; {_KEY_REMEDY}")
        if status == 403:
            raise InputError(f"{feed.source}: HTTP 403; {_KEY_REMEDY}")
        page = polling.decoded(body, _Page)
        if page.errors:
            remedy = "check the [dataminer] settings against PJM's message"
            raise InputError(f"{feed.source}: refused; {remedy}: {page.errors!r}")
        return page.items, page.total_rows or 0

    def _read(self, feed: Feed, items: list[Item]) -> Reading:
        by_key: defaultdict[tuple[str, ...], list[Item]] = defaultdict(list)
        for item in items:
            if "reg" in str(item.get("service") or "reg").lower():
                by_key[tuple(str(item.get(column)) for column in _ROW_KEY)].append(item)
        if not by_key:
            remedy = "check dataminer.pnode_id" if "pnode_id" in feed.query else LATER
            raise InputError(f"{feed.source}: has no rows; {remedy}")
        clashes = {key[0] for key, rows in by_key.items() if any(row != rows[0] for row in rows)}
        failure = None
        if clashes:
            failure = InputError(
                f"{feed.source}: intervals left out for differing rows that are neither versions"
                f" nor named up and down: {len(clashes):,}, from {min(clashes)} UTC; put their"
                " prices into prices.folder"
            )
        usable = [by_key[key][0] for key in sorted(by_key) if key[0] not in clashes]
        return *polling.read_items(feed, usable), failure

    def _pause_s(self, feed: Feed, read: Prices, now: float) -> float:
        return self._config.live_poll_s if feed.live else self._config.poll_s


def _feeds(pnode_id: int, mileage: str, *, live: bool) -> list[Feed]:
    feed = partial(Feed, "Data Miner")
    node = {"pnode_id": str(pnode_id)}
    current = node | {"row_is_current": "TRUE"}
    # PJM's names for up and down are not known, and any market must see them if they come.
    regulation = {"locale": "PJM_RTO"}  # so every service is asked for
    feeds = [
        feed("da_hrl_lmps", current | {"fields": f"{TIME},total_lmp_da,version_nbr"}),
        feed("rt_hrl_lmps", current | {"fields": f"{TIME},total_lmp_rt,version_nbr"}),
        feed("reserve_market_results", regulation | {"fields": f"{TIME},service,reg_ccp,reg_pcp"}),
    ]
    if mileage == "ratio-to-rega":
        feeds.append(feed("reg_market_results", {"fields": f"{TIME},rega_hourly"}))
    if live:
        energy = node | {"fields": f"{TIME},total_lmp_rt"}  # it has no versions
        feeds.append(feed("rt_unverified_fivemin_lmps", energy, live=True))
        # Its columns have changed before, so none is named.
        feeds.append(feed("reg_prices", {}, live=True))
    return feeds


def _within_years(start: float, end: float) -> list[Span]:
    """In minutes of Unix time. Data Miner can refuse a range that crosses New Year."""
    year = datetime.fromtimestamp(end, UTC).year
    new_years = (datetime(year, 1, 1, tzinfo=zone).timestamp() for zone in _YEAR_ZONES)
    edges = start, *(ts for ts in new_years if start < ts < end), end
    return list(pairwise(int(ts // 60) for ts in edges))
