"""A stand-in for Energi Data Service on loopback, with made-up prices.

As its guide says, a range is in Danish time and leaves out its end, and a reply has 100 rows
unless asked for more. As in recorded replies, the newest come first, and each price of a reserve
is repeated for every area.
"""

import contextlib
import json
from collections import defaultdict, deque
from datetime import UTC, datetime
from itertools import product
from types import SimpleNamespace
from urllib.parse import parse_qsl, urlsplit
from zoneinfo import ZoneInfo

from tests.support.dataminer import answering

DENMARK = ZoneInfo("Europe/Copenhagen")
RESERVES, SPOT = "FcrNdDK2", "DayAheadPrices"
_PRODUCTS = {"FCR-N": 20, "FCR-D upp": 6, "FCR-D ned": 3}
_AUCTIONS = {"D-1 early": 1, "D-1 late": -2, "Total": 0}
_KINDS = {
    RESERVES: [
        {"PriceArea": area, "ProductName": name, "AuctionType": auction}
        | {"PriceTotalEUR": _PRODUCTS[name] + _AUCTIONS[auction]}
        for area, name, auction in product(("DK2", "SE3"), _PRODUCTS, _AUCTIONS)
    ],
    SPOT: [
        {"PriceArea": area, "DayAheadPriceEUR": price, "DayAheadPriceDKK": 7.5 * price}
        for area, price in (("DK2", 80), ("SE3", 40))
    ],
}


@contextlib.contextmanager
def mock_energinet(start, end):
    """It has prices from `start` to `end`, and `script` holds the replies to give first."""
    mock = SimpleNamespace(requests=[], script=defaultdict(deque), end=end, page_rows=100_000)

    def answer(path, _):
        name, query = urlsplit(path).path.split("/")[-1], dict(parse_qsl(urlsplit(path).query))
        mock.requests.append(name)
        if mock.script[name]:
            return mock.script[name].popleft()
        wanted = json.loads(query.get("filter", "{}"))
        if (
            query.keys() - {"start", "end", "filter", "limit"}
            or wanted.keys() - _KINDS[name][0].keys()
        ):
            return 400, {}, b"Invalid parameter"
        since, until = (
            datetime.fromisoformat(query[edge]).replace(tzinfo=DENMARK).timestamp()
            for edge in ("start", "end")
        )
        column, step_s = ("Hour", 3600) if name == RESERVES else ("Time", 900)
        rows = [
            {f"{column}UTC": f"{datetime.fromtimestamp(ts, UTC):%FT%T}"}
            | {f"{column}DK": f"{datetime.fromtimestamp(ts, DENMARK):%FT%T}", **kind}
            for ts in reversed(range(int(max(start, since)), int(min(mock.end, until)), step_s))
            for kind in _KINDS[name]
            if all(kind[key] in values for key, values in wanted.items())
        ]
        page = rows[: min(int(query.get("limit", 100)), mock.page_rows)]
        return 200, {}, {"total": len(rows), "dataset": name, "records": page}

    with answering(answer) as address:
        mock.url = f"{address}/dataset"
        yield mock
