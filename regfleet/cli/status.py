"""`regfleet status`: the status page, in a terminal."""

import argparse
import http.client
import json
import os
import urllib.request
from pathlib import Path
from urllib.parse import urlsplit
from zoneinfo import ZoneInfo

import msgspec
from rich.console import Console

from regfleet.cli.process import configure_logging
from regfleet.cli.status_screen import Screen, inert
from regfleet.daemon.host.config import load_config
from regfleet.daemon.web.api import Overview
from regfleet.errors import InputError
from regfleet.models.market.currency import Currency, own_json, public_json

TIMEOUT_S = 10
MAX_REPLY_BYTES = 4_000_000
SCREEN_LINES = 24  # where the output is no terminal
_LOOPBACK_OF = {"0.0.0.0": "127.0.0.1", "::": "::1"}


class _Priced(msgspec.Struct):
    currency: Currency


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--config", type=Path, metavar="FILE", help="the daemon's settings, for its HTTP address")
    add("--http-port", type=int, metavar="P", help="the daemon's port on this machine")
    add("--url", metavar="URL", help="the address of its status page, in place of those two")
    add("--all", action="store_true", help="leave nothing out to fit one screen")
    add("--json", action="store_true", help="print all of it as one JSON object")
    parser.epilog = "Exits 0 while the daemon works, 1 on a fault, and 2 if it cannot be reached."


def run(args: argparse.Namespace) -> int:
    configure_logging()
    overview = _fetch(args.url or _configured_url(args))
    if args.json:
        # Unlike msgspec, this escapes every character that a terminal could act on.
        print(json.dumps(json.loads(public_json(overview, overview.currency))))
    else:
        console = Console()
        height = console.height if console.is_terminal else SCREEN_LINES
        for line in Screen(overview, console).lines(None if args.all else height - 1):
            console.print(line, no_wrap=True, overflow="ellipsis")
    return int(overview.level == "fault")


def _configured_url(args: argparse.Namespace) -> str:
    address = load_config(args.config, os.environ, {"http.port": args.http_port}).http
    if address.port == 0:
        raise InputError("http.port is 0, which means any port: give --http-port or --url")
    host = _LOOPBACK_OF.get(address.host, address.host)
    return f"http://{f'[{host}]' if ':' in host else host}:{address.port}"


def _fetch(url: str) -> Overview:
    # No proxy: the daemon is on this machine or next to it.
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        parts = urlsplit(url)
        if parts.scheme not in ("http", "https") or not parts.hostname or "@" in parts.netloc:
            raise InputError("--url: expected http://HOST:PORT or https://HOST:PORT, with no login")
        with opener.open(f"{url.rstrip('/')}/api/status", timeout=TIMEOUT_S) as reply:
            body = reply.read(MAX_REPLY_BYTES)
    except (OSError, ValueError, http.client.HTTPException) as error:
        cause = inert(str(getattr(error, "reason", error)))
        raise InputError(f"no daemon answers at {inert(url)}: {cause}") from None
    try:
        currency = msgspec.json.decode(body, type=_Priced).currency
        overview = msgspec.json.decode(own_json(body, currency), type=Overview)
        ZoneInfo(overview.timezone)
    except (msgspec.DecodeError, KeyError, ValueError) as error:
        raise InputError(f"{url} did not send a regfleet status: {inert(str(error))}") from None
    return overview
