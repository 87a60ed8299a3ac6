"""The read-only HTTP routes."""

import asyncio
import contextlib
import html
import os
from collections.abc import AsyncIterator
from datetime import datetime
from zoneinfo import ZoneInfo

from aiohttp import web
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, generate_latest

from regfleet.daemon.config import Http
from regfleet.daemon.daemon import Daemon
from regfleet.daemon.status import Status
from regfleet.errors import InputError

_PAGE = """<!doctype html>
<html lang="en"><meta charset="utf-8"><meta http-equiv="refresh" content="2">
<title>regfleet</title>
<h1>regfleet</h1>
<table>{rows}</table>
<p><a href="metrics">metrics</a> <a href="healthz">healthz</a> <a href="readyz">readyz</a></p>
</html>"""


@contextlib.asynccontextmanager
async def serve_http(daemon: Daemon, http: Http) -> AsyncIterator[str]:
    """Serve until the block ends, at the URL that it is given."""

    async def metrics(_: web.Request) -> web.Response:
        daemon.metrics.show(daemon.status())
        body = await asyncio.to_thread(generate_latest, daemon.metrics.registry)
        return web.Response(body=body, headers={"Content-Type": CONTENT_TYPE_PLAIN_0_0_4})

    async def healthz(_: web.Request) -> web.Response:
        return _verdict(daemon.faults(), daemon.warnings())

    async def readyz(_: web.Request) -> web.Response:
        offline = () if daemon.connected else ("not connected to the broker",)
        return _verdict(daemon.faults() + offline, daemon.warnings())

    async def page(_: web.Request) -> web.Response:
        return web.Response(text=_page(daemon.status()), content_type="text/html")

    app = web.Application()
    routes = {"/": page, "/metrics": metrics, "/healthz": healthz, "/readyz": readyz}
    app.add_routes(web.get(path, handler) for path, handler in routes.items())
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=1)
    await runner.setup()
    try:
        try:
            await web.TCPSite(runner, http.host, http.port).start()
        except OSError as error:
            cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
            raise InputError(f"cannot serve HTTP on {http.host}:{http.port}: {cause}") from None
        host = f"[{http.host}]" if ":" in http.host else http.host
        yield f"http://{host}:{runner.addresses[0][1]}"
    finally:
        await runner.cleanup()


def _verdict(faults: tuple[str, ...], warnings: tuple[str, ...]) -> web.Response:
    lines = [*(faults or ["ok"]), *(f"warning: {warning}" for warning in warnings)]
    return web.Response(text="\n".join(lines) + "\n", status=503 if faults else 200)


def _page(status: Status) -> str:
    facts = {
        "Time": f"{datetime.fromtimestamp(status.now, ZoneInfo(status.timezone)):%F %T %Z}",
        "Market": status.market,
        "Mode": "shadow: nothing is commanded or offered" if status.shadow else "live",
        "Health": "; ".join(status.faults + status.warnings) or "ok",
        "Broker": "connected" if status.connected else "not connected",
        "Devices": ", ".join(f"{count:,} {state}" for state, count in status.devices.items()),
        "Score": "none yet" if status.score is None else f"{status.score:.3f}",
    }
    if status.recent:
        last = status.recent[-1]
        facts["Award"] = f"{last.up_kw:,.0f} kW up, {last.down_kw:,.0f} kW down"
        facts["Target"] = f"{last.target_kw:,.1f} kW"
        facts["Measured"] = f"{last.measured_kw:,.1f} kW"
    rows = (f'<tr><th align="left">{k}<td>{html.escape(v)}' for k, v in facts.items())
    return _PAGE.format(rows="".join(rows))
