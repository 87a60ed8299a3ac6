"""A stand-in for Data Miner 2 on loopback, with made-up prices and the habits that others report.

It refuses a range with a `T` or across New Year, and a column that the feed lacks. It shuffles the
rows anew for every request, and gives none that has not been posted.
"""

import contextlib
import json
import random
import re
import threading
from collections import defaultdict, deque
from datetime import UTC, datetime
from http.server import BaseHTTPRequestHandler, HTTPServer
from types import SimpleNamespace
from urllib.parse import parse_qsl, urlsplit
from zoneinfo import ZoneInfo

KEY = "key-for-the-mock"
TIME = "datetime_beginning_utc"
_CURRENT = {"pnode_id": 1, "row_is_current": True, "version_nbr": 1}
_REGULATION = {"locale": "PJM_RTO", "service": "REG"}
_FEEDS = {
    "da_hrl_lmps": (3600, _CURRENT | {"total_lmp_da": 40}),
    "rt_hrl_lmps": (3600, _CURRENT | {"total_lmp_rt": 100}),
    "reserve_market_results": (300, _REGULATION | {"reg_ccp": 50, "reg_pcp": 0.5}),
    "reg_market_results": (3600, {"rega_hourly": 6}),
    "rt_unverified_fivemin_lmps": (300, {"pnode_id": 1, "total_lmp_rt": 90}),
    "reg_prices": (
        300,
        {"area": "PJM_RTO", "capability_clearing_price": 45, "performance_clearing_price": 0},
    ),
}
_MINUTE = r"(\d{4}-\d\d-\d\d \d\d:\d\d)"


def _instant(text):
    return datetime.fromisoformat(text).replace(tzinfo=UTC)


def _refusal(message):
    return 400, {}, {"errors": [{"message": message}]}


@contextlib.contextmanager
def mock_dataminer(start, hours=4):
    """`rows` holds each feed's items, and `script` the (status, headers, body) to give first.

    A feed in `posted_until` gives only the rows that begin before that instant.
    """
    mock = SimpleNamespace(
        requests=[], script=defaultdict(deque), rows={}, posted_until={}, page_rows=50_000
    )
    for feed, (step_s, values) in _FEEDS.items():
        times = (datetime.fromtimestamp(start + s, UTC) for s in range(0, hours * 3600, step_s))
        mock.rows[feed] = [{TIME: f"{t:%FT%T}", **values} for t in times]

    def answer(path, headers):
        feed, query = urlsplit(path).path.split("/")[-1], dict(parse_qsl(urlsplit(path).query))
        mock.requests.append((feed, dict(query)))
        if mock.script[feed]:
            return mock.script[feed].popleft()
        if headers["Ocp-Apim-Subscription-Key"] != KEY:
            return 401, {}, {"message": "invalid subscription key"}
        if not (span := re.fullmatch(f"{_MINUTE} to {_MINUTE}", query.pop(TIME))):
            return _refusal("the date range is not valid")
        since, until = map(_instant, span.groups())
        for zone in (UTC, ZoneInfo("America/New_York")):
            if since.astimezone(zone).year != until.astimezone(zone).year:
                return _refusal("the date range must be within one calendar year")
        first, count = int(query.pop("startRow")) - 1, int(query.pop("rowCount"))
        fields = query.pop("fields").split(",") if "fields" in query else []
        if unknown := {*fields, *query} - {TIME, *_FEEDS[feed][1]}:
            return _refusal(f"no such field: {unknown}")
        rows = [
            {name: row[name] for name in fields or row}
            for row in mock.rows[feed]
            if since <= _instant(row[TIME]) <= until
            and _instant(row[TIME]).timestamp() < mock.posted_until.get(feed, float("inf"))
            and all(str(row[name]).upper() == wanted for name, wanted in query.items())
        ]
        random.Random(len(mock.requests)).shuffle(rows)
        page = rows[first:][: min(count, mock.page_rows)]
        return 200, {}, {"items": page, "totalRows": len(rows), "links": []}

    with answering(answer) as address:
        mock.url = f"{address}/api/v1"
        yield mock


@contextlib.contextmanager
def answering(answer):
    """The address of a server on loopback, for which `answer` gives (status, headers, body)."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            status, headers, body = answer(self.path, self.headers)
            body = body if isinstance(body, bytes) else json.dumps(body).encode()
            with contextlib.suppress(OSError):
                self.send_response(status)
                for name, value in ({"Content-Length": len(body)} | headers).items():
                    self.send_header(name, value)
                self.end_headers()
                self.wfile.write(body)

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()
