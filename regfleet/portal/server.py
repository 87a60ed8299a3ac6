"""The one route: GET shows a link's page, and POST changes something and leads back to it."""

import asyncio
import contextlib
import logging
import time
from collections.abc import AsyncIterator, Callable
from urllib.parse import parse_qsl
from zoneinfo import ZoneInfo

import structlog
from aiohttp import web

from regfleet.commands import DriverView, LookCommand
from regfleet.errors import InputError
from regfleet.portal.asking import Asker
from regfleet.portal.forms import FormError, command_of
from regfleet.portal.limits import Rate
from regfleet.portal.links import Link, Links
from regfleet.portal.page import HEADERS, driver_page, trouble_page

MAX_BODY_BYTES = 1024
BODY_S = 5.0

log = structlog.get_logger()


class Portal:
    def __init__(
        self, operator: str, links: Links, asker: Asker, clock: Callable[[], float] = time.monotonic
    ) -> None:
        self._operator, self._links, self._asker = operator, links, asker
        # By link, since behind a proxy all have one address. Strangers cannot use up a driver's.
        self._requests, self._changes = Rate(30, 1, clock), Rate(10, 1 / 6, clock)
        self._strangers, self._everyone = Rate(30, 5, clock), Rate(100, 20, clock)
        # Each is shown once, so that a reload or a bookmark does not confirm anything anew.
        self._untold: set[tuple[str, str]] = set()

    async def handle(self, request: web.BaseRequest) -> web.Response:
        try:
            return await self._answer(request)
        except Exception:
            log.exception("request_failed")
            return self._trouble(500)

    async def _answer(self, request: web.BaseRequest) -> web.Response:
        posted = request.method == "POST"
        if not (link := self._links.find(request.path.rpartition("/")[2])):
            return self._trouble(404 if self._strangers.allows() else 429)
        if not (posted or request.method in ("GET", "HEAD")):
            return web.Response(status=405, headers=HEADERS | {"Allow": "GET, HEAD, POST"})
        if not (
            self._requests.allows(link.id)
            and (not posted or self._changes.allows(link.id))
            and self._everyone.allows()
        ):
            return self._trouble(429)
        if posted:
            return await self._change(request, link)
        said = request.query.get("said", "")
        said *= (link.id, said) in self._untold
        self._untold.discard((link.id, said))
        if not (view := await self._look(link)):
            return self._trouble(503, said)
        return _html(200, driver_page(self._operator, view, _zone(link, view), said))

    async def _change(self, request: web.BaseRequest, link: Link) -> web.Response:
        body = b""
        try:
            async with asyncio.timeout(BODY_S):
                while part := await request.content.read(MAX_BODY_BYTES):
                    if len(body := body + part) > MAX_BODY_BYTES:
                        return self._trouble(413)
        except (TimeoutError, ConnectionError, web.RequestPayloadError):
            return self._trouble(400)
        if not (view := await self._look(link)):
            return self._trouble(503, "unsent")
        try:
            form = dict(parse_qsl(body.decode(errors="replace")))
            kind, fields = command_of(form, view, _zone(link, view))
        except FormError as error:
            said = str(error)
        else:
            result = await self._asker.ask(kind, drivers=link.drivers, **fields)
            said = "unconfirmed" if result is None else "saved" if result.ok else "refused"
        log.info("driver_asked", link=link.id, outcome=said)
        self._untold.add((link.id, said))
        return web.Response(status=303, headers=HEADERS | {"Location": f"?said={said}"})

    async def _look(self, link: Link) -> DriverView | None:
        result = await self._asker.ask(LookCommand, drivers=link.drivers)
        return result.view if result else None

    def _trouble(self, status: int, said: str = "") -> web.Response:
        response = _html(status, trouble_page(self._operator, status, said))
        if status == 429:
            response.headers["Retry-After"] = "60"
        return response


def _zone(link: Link, view: DriverView) -> ZoneInfo:
    return ZoneInfo(link.timezone or view.timezone)


def _html(status: int, text: str) -> web.Response:
    return web.Response(status=status, text=text, content_type="text/html", headers=HEADERS)


@contextlib.asynccontextmanager
async def serve(portal: Portal, host: str, port: int) -> AsyncIterator[str]:
    """Serve until the block ends, at the URL that it is given."""
    unheard = logging.Logger("portal.http", logging.CRITICAL)  # it would quote a malformed request
    server = web.Server(
        portal.handle,
        access_log=None,
        logger=unheard,
        auto_decompress=False,
        keepalive_timeout=15,
        max_line_size=2048,
    )
    runner = web.ServerRunner(server, shutdown_timeout=1)
    await runner.setup()
    try:
        try:
            await web.TCPSite(runner, host, port).start()
        except OSError as error:
            raise InputError(f"cannot serve HTTP on {host}:{port}: {error.strerror}") from None
        yield f"http://{f'[{host}]' if ':' in host else host}:{runner.addresses[0][1]}"
    finally:
        await runner.cleanup()
