"""Nordic reserve and day-ahead prices from Energinet's Energi Data Service, which needs no key."""

import asyncio
import json
from datetime import date, datetime, time, timedelta
from typing import Annotated
from zoneinfo import ZoneInfo

import msgspec
from msgspec import Meta

from regfleet.errors import InputError
from regfleet.models.arrays import DAY_S, HOUR_S
from regfleet.models.market.prices import Prices
from regfleet.models.market.rules import Market
from regfleet.readers import polling
from regfleet.readers.polling import Feed, Item, Reading, Sleep, Span

AWAITED_S = 300.0  # between polls, while tomorrow's prices are due
WITHOUT_SPOT = ("SE1", "SE2")  # it has day-ahead prices only for Denmark and its neighbours

_ZONE = ZoneInfo("Europe/Copenhagen")  # of the dates in a request
_RESERVES, _SPOT = "FcrNdDK2", "DayAheadPrices"
_TOMORROW_FROM = {_RESERVES: time(18, 30), _SPOT: time(13)}  # soon after the day's last auction


class EnerginetConfig(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    enabled: bool = False  # Fetch Nordic prices from Energi Data Service
    url: str = "https://api.energidataservice.dk/dataset"  # HTTPS, except on loopback
    # For each dataset; it allows 1
    requests_per_minute: Annotated[float, Meta(ge=0.1, le=60_000)] = 1.0
    poll_s: Annotated[float, Meta(gt=0, le=86_400)] = HOUR_S  # How often prices are fetched

    def __post_init__(self) -> None:
        if not polling.is_private(self.url):
            raise ValueError("url must be a plain https:// address")


class _Page(msgspec.Struct):
    records: list[Item] | None = None
    total: int | None = None


class Energinet(polling.Poller):
    table = "energinet"
    paces_each_feed = True

    def __init__(
        self, config: EnerginetConfig, market: Market, sleep: Sleep = asyncio.sleep
    ) -> None:
        if not market.frequency or market.currency != "EUR":
            raise InputError(
                "energinet is enabled, but its prices are for a Nordic market in EUR, such as"
                f" sweden or dk2, and the market is {market.name}"
            )
        # Reserves have one price in all areas, and `Total` is that of both auctions.
        filters = {_RESERVES: {"PriceArea": ["DK2"], "AuctionType": ["Total"]}}
        if market.frequency.area not in WITHOUT_SPOT:
            filters[_SPOT] = {"PriceArea": [market.frequency.area]}
        feeds = [Feed("Energinet", name, {"filter": json.dumps(v)}) for name, v in filters.items()]
        super().__init__(config, feeds, sleep)
        self._poll_s = config.poll_s

    def _spans(self, feed: Feed, now: float) -> list[Span]:
        """In whole days, which no clock change makes ambiguous."""
        today = datetime.fromtimestamp(now, _ZONE).toordinal()
        return [(today - int(polling.PAST_S // DAY_S), today + 2)]

    def _query(self, span: Span) -> dict[str, str]:
        start, end = (date.fromordinal(day).isoformat() for day in span)
        return {"start": start, "end": end, "limit": str(polling.PAGE_ROWS)}

    def _rows(self, feed: Feed, status: int, body: bytearray) -> tuple[list[Item] | None, int]:
        page = polling.decoded(body, _Page)
        return page.records, page.total or 0

    def _read(self, feed: Feed, items: list[Item]) -> Reading:
        if not items:
            raise InputError(f"{feed.source}: has no rows; {polling.LATER}")
        return *polling.read_items(feed, items), None

    def _pause_s(self, feed: Feed, read: Prices, now: float) -> float:
        today = datetime.fromtimestamp(now, _ZONE).date()
        out = datetime.combine(today, _TOMORROW_FROM[feed.name], _ZONE).timestamp()
        end = datetime.combine(today + timedelta(days=2), time(), _ZONE).timestamp()
        if now >= out and all(rows.end[-1] >= end for rows in read.series.values()):
            out += DAY_S
        return min(self._poll_s, out - now if out > now else AWAITED_S)
