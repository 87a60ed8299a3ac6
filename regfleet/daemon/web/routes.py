"""The read-only HTTP routes."""

import asyncio
import contextlib
import os
from collections.abc import AsyncIterator
from importlib import resources

import msgspec
from aiohttp import web
from aiohttp.typedefs import Handler
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, generate_latest

from regfleet.daemon.config import Http
from regfleet.daemon.daemon import Daemon
from regfleet.daemon.monitoring.problems import faults
from regfleet.daemon.web.api import Overview, Trace
from regfleet.errors import InputError

_ASSETS = {
    "index.html": "text/html",
    "page.css": "text/css",
    "page.js": "text/javascript",
    "charts.js": "text/javascript",
    "icon.svg": "image/svg+xml",
}
_HEADERS = {
    # Trusted types make the browser refuse any string that a script would parse as HTML.
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self';"
    " img-src 'self'; connect-src 'self'; base-uri 'none'; form-action 'none';"
    " frame-ancestors 'none'; require-trusted-types-for 'script'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


@contextlib.asynccontextmanager
async def serve_http(daemon: Daemon, http: Http) -> AsyncIterator[str]:
    """Serve until the block ends, at the URL that it is given."""

    async def metrics(_: web.Request) -> web.Response:
        daemon.metrics.show(daemon.status())
        body = await asyncio.to_thread(generate_latest, daemon.metrics.registry)
        return web.Response(body=body, headers={"Content-Type": CONTENT_TYPE_PLAIN_0_0_4})

    async def healthz(_: web.Request) -> web.Response:
        return _verdict(daemon, needs_broker=False)

    async def readyz(_: web.Request) -> web.Response:
        return _verdict(daemon, needs_broker=True)

    async def status(_: web.Request) -> web.Response:
        aggregator = daemon.aggregator
        return _json(Overview.of(daemon.status(), aggregator.market, aggregator.book))

    async def trace(_: web.Request) -> web.Response:
        return _json(Trace.of(daemon.control_loop.recent, daemon.control_loop.ticked))

    app = web.Application()
    app.on_response_prepare.append(_add_headers)
    routes: dict[str, Handler] = {
        "/": _asset("index.html"),
        **{f"/{name}": _asset(name) for name in _ASSETS},
        "/api/status": status,
        "/api/trace": trace,
        "/metrics": metrics,
        "/healthz": healthz,
        "/readyz": readyz,
    }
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


def _verdict(daemon: Daemon, *, needs_broker: bool) -> web.Response:
    problems = daemon.review()
    grave = [problem.cause for problem in problems if problem.severity == "fault"]
    failing = grave if needs_broker else list(faults(problems))
    if needs_broker and not (failing or daemon.connected):
        failing = ["not connected to the broker"]
    lines = [*(failing or ["ok"])]
    lines += [f"warning: {problem.cause}" for problem in problems if problem.cause not in grave]
    if daemon.standby:
        lines.append("standing by")
    return web.Response(text="\n".join(lines) + "\n", status=503 if failing else 200)


def _json(value: msgspec.Struct) -> web.Response:
    return web.Response(body=msgspec.json.encode(value), content_type="application/json")


def _asset(name: str) -> Handler:
    body = (resources.files("regfleet.daemon.web") / "page" / name).read_bytes()

    async def handler(_: web.Request) -> web.Response:
        return web.Response(body=body, content_type=_ASSETS[name], charset="utf-8")

    return handler


async def _add_headers(_: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(_HEADERS)
