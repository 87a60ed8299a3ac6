"""A stand-in for Data Miner 2 on loopback, with made-up prices."""

import contextlib
import json
import threading
from collections import defaultdict, deque
from datetime import UTC, datetime
from http.server import BaseHTTPRequestHandler, HTTPServer
from types import SimpleNamespace
from urllib.parse import parse_qsl, urlsplit

KEY = "key-for-the-mock"
_FEEDS = {
    "da_hrl_lmps": (3600, {"total_lmp_da": 40}),
    "rt_hrl_lmps": (3600, {"total_lmp_rt": 100}),
    "reserve_market_results": (300, {"reg_ccp": 50, "reg_pcp": 0.5}),
    "reg_market_results": (3600, {"rega_hourly": 6}),
}


@contextlib.contextmanager
def mock_dataminer(start, hours=4, page_rows=20):
    """`rows` holds each feed's items, and `script` the (status, headers, body) to give first."""
    mock = SimpleNamespace(requests=[], script=defaultdict(deque), rows={})
    for feed, (step_s, values) in _FEEDS.items():
        times = (datetime.fromtimestamp(start + s, UTC) for s in range(0, hours * 3600, step_s))
        mock.rows[feed] = [{"datetime_beginning_utc": f"{t:%FT%T}", **values} for t in times]

    def answer(path, key):
        feed, query = urlsplit(path).path.split("/")[-1], dict(parse_qsl(urlsplit(path).query))
        mock.requests.append((feed, query))
        if mock.script[feed]:
            return mock.script[feed].popleft()
        if key != KEY:
            return 401, {}, {"message": "invalid subscription key"}
        since, until = query["datetime_beginning_utc"].split(" to ")
        rows = [row for row in mock.rows[feed] if since <= row["datetime_beginning_utc"] <= until]
        page = rows[int(query["startRow"]) - 1 :][: min(int(query["rowCount"]), page_rows)]
        return 200, {}, {"items": page, "totalRows": len(rows), "links": []}

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            status, headers, body = answer(self.path, self.headers["Ocp-Apim-Subscription-Key"])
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
        mock.url = f"http://127.0.0.1:{server.server_port}/api/v1"
        try:
            yield mock
        finally:
            server.shutdown()
