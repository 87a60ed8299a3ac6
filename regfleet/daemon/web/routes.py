"""The read-only HTTP routes."""

import asyncio
import contextlib
import ipaddress
import os
from collections.abc import AsyncIterator
from importlib import resources

import msgspec
from aiohttp import web
from aiohttp.typedefs import Handler, Middleware
from msgspec.structs import replace
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, generate_latest

from regfleet.daemon.daemon import Daemon
from regfleet.daemon.host.config import Http
from regfleet.daemon.monitoring.problems import faults
from regfleet.daemon.store.interface import StoreError
from regfleet.daemon.web.api import BuiltIn, Overview, Trace
from regfleet.daemon.web.days import Days
from regfleet.daemon.web.devices import DeviceList
from regfleet.daemon.web.search import Search
from regfleet.daemon.web.sites import SiteList
from regfleet.errors import InputError
from regfleet.models.market.currency import public_json

_PAGE = resources.files("regfleet.daemon.web") / "page"
_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}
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

    def reply(value: msgspec.Struct) -> web.Response:
        body = public_json(value, daemon.aggregator.market.currency)
        return web.Response(body=body, content_type="application/json")

    async def metrics(_: web.Request) -> web.Response:
        daemon.metrics.show(daemon.status())
        body = await asyncio.to_thread(generate_latest, daemon.metrics.registry)
        return web.Response(body=body, headers={"Content-Type": CONTENT_TYPE_PLAIN_0_0_4})

    async def healthz(_: web.Request) -> web.Response:
        return _verdict(daemon, needs_broker=False)

    async def readyz(_: web.Request) -> web.Response:
        return _verdict(daemon, needs_broker=True)

    async def status(_: web.Request) -> web.Response:
        return reply(overview(daemon))

    async def day(request: web.Request) -> web.Response:
        return reply(await days.read(request.query.get("date", ""), daemon.control_loop.ticked))

    async def devices(request: web.Request) -> web.Response:
        return reply(await device_list.search(Search.of(request.query), daemon.control_loop.ticked))

    async def sites(request: web.Request) -> web.Response:
        return reply(await site_list.search(Search.of(request.query), daemon.control_loop.ticked))

    async def device(request: web.Request) -> web.Response:
        label = request.query.get("label", "")
        if found := device_list.detail(label, daemon.control_loop.ticked):
            return reply(found)
        return _refusal(404, f"no device {label[:300]!r} is connected")

    async def trace(_: web.Request) -> web.Response:
        return reply(Trace.of(daemon.control_loop.recent, daemon.control_loop.ticked))

    @web.middleware
    async def after_the_tick(request: web.Request, handler: Handler) -> web.StreamResponse:
        await daemon.make_way()
        return await handler(request)

    days, device_list, site_list = Days(daemon), DeviceList(daemon), SiteList(daemon)
    known = _only_for({"localhost", http.host, *http.hosts})
    app = web.Application(middlewares=[known, after_the_tick, _refusals])
    app.on_response_prepare.append(_add_headers)
    routes: dict[str, Handler] = {
        "/": _asset("index.html"),
        **{f"/{file.name}": _asset(file.name) for file in _PAGE.iterdir() if _type(file.name)},
        "/api/status": status,
        "/api/trace": trace,
        "/api/day": day,
        "/api/devices": devices,
        "/api/device": device,
        "/api/sites": sites,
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


def overview(daemon: Daemon) -> Overview:
    status, aggregator, week = daemon.status(), daemon.aggregator, daemon.accounts.recent
    market = aggregator.market
    series = aggregator.unknown_prices(status.now) if aggregator.prices.built_in else ()
    midnight = market.instant(market.day_of(status.now))
    starts = [block.start for block in week if block.on_built_in_prices]
    return replace(
        Overview.of(status, market, aggregator.book, daemon.bidder.unsent),
        built_in_prices=BuiltIn(series, any(ts >= midnight for ts in starts), bool(starts)),
    )


def _only_for(names: set[str]) -> Middleware:
    """A web page could otherwise point a name of its own at this address, and read the answers."""
    names = {name.lower().rstrip(".") for name in names}

    @web.middleware
    async def check(request: web.Request, handler: Handler) -> web.StreamResponse:
        try:
            if (host := (request.url.host or "").rstrip(".")) not in names:
                ipaddress.ip_address(host)
        except ValueError:
            return _refusal(421, "this daemon does not answer to that name: add it to http.hosts")
        return await handler(request)

    return check


@web.middleware
async def _refusals(request: web.Request, handler: Handler) -> web.StreamResponse:
    try:
        return await handler(request)
    except InputError as error:
        return _refusal(400, str(error))
    except StoreError as error:
        return _refusal(503, f"the store cannot be read: {error}")


def _refusal(status: int, cause: str) -> web.Response:
    return web.json_response({"error": cause}, status=status)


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


def _type(name: str) -> str | None:
    return _TYPES.get(name.rpartition(".")[2])


def _asset(name: str) -> Handler:
    body = (_PAGE / name).read_bytes()

    async def handler(_: web.Request) -> web.Response:
        return web.Response(body=body, content_type=_type(name), charset="utf-8")

    return handler


async def _add_headers(_: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(_HEADERS)
