"""`regfleet portal`: serve the drivers' page, or make, list or withdraw links to it."""

import argparse
import asyncio
import contextlib
import sys
from datetime import UTC, datetime
from pathlib import Path
from urllib.parse import urlsplit
from zoneinfo import ZoneInfo

import msgspec
import structlog

from regfleet.cli.process import (
    add_broker_options,
    broker_from,
    configure_logging,
    number,
    run_until_stopped,
)
from regfleet.commands import DriverNames
from regfleet.credentials import is_loopback
from regfleet.errors import InputError
from regfleet.portal.asking import Asker
from regfleet.portal.links import Link, Links
from regfleet.portal.server import Portal, serve
from regfleet.protocol import Topics
from regfleet.transport import MqttBus

log = structlog.get_logger()


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "action",
        nargs="?",
        default="serve",
        choices=["serve", "link", "list", "withdraw"],
        help="default: serve",
    )
    add(
        "--links",
        type=Path,
        default=Path("links.sqlite"),
        metavar="FILE",
        help="where links are kept (default: %(default)s)",
    )
    add = parser.add_argument_group("serve").add_argument
    add("--name", metavar="TEXT", help="the operator's name, at the top of the page")
    add(
        "--http-host",
        default="127.0.0.1",
        metavar="HOST",
        help="to listen on (default: %(default)s)",
    )
    add("--http-port", type=number(int, 0, 65_535), default=9420, metavar="P", help="default: 9420")
    add = parser.add_argument_group("link and withdraw").add_argument
    for flag, kind, text in (
        ("--driver", _driver, "a driver as that gateway names them; repeatable, for one person"),
        ("--charger", _charger, "one household's charger, while its gateway names no driver there"),
    ):
        add(flag, dest="drivers", action="append", type=kind, metavar="GATEWAY/ID", help=text)
    add("--public-url", type=_url, metavar="URL", help="link: where drivers reach the portal")
    add("--timezone", type=_zone, metavar="ZONE", help="link: the driver's (default: the market's)")
    add("--id", help="withdraw: one link, as `list` names it")
    add_broker_options(parser)


def run(args: argparse.Namespace) -> int:
    try:
        drivers: DriverNames = msgspec.convert(args.drivers or (), DriverNames)
    except msgspec.ValidationError:
        raise InputError("give at most 8 drivers and chargers, of up to 400 characters") from None
    if args.action == "serve" and not args.name:
        raise InputError("give --name, by which drivers know you")
    if args.action == "link" and not (drivers and args.public_url):
        raise InputError("give --public-url, and --driver or --charger")
    if args.action == "withdraw" and not (drivers or args.id):
        raise InputError("give --id, --driver or --charger")
    if args.action in ("list", "withdraw") and not args.links.exists():
        raise InputError(f"there is no {args.links}; give the portal's own file as --links")
    with Links.open(args.links) as links:
        if args.action == "serve":
            configure_logging()
            run_until_stopped(_serve(args, links))
            log.info("stopped")
        elif args.action == "link":
            link, token = links.add(drivers, args.timezone)
            print(f"{args.public_url}/{token}")
            print(f"note: its id is {link.id}, and it cannot be shown again", file=sys.stderr)
        elif args.action == "list":
            for link in links.all().values():
                print(_line(link))
        elif gone := links.withdraw(args.id, drivers):
            for link in gone:
                print(f"Withdrawn: {_line(link)}")
        else:
            raise InputError(f"{args.links} has no such link, so none was withdrawn")
    return 0


async def _serve(args: argparse.Namespace, links: Links) -> None:
    asker = Asker(MqttBus(broker_from(args)), Topics(args.prefix))
    portal = Portal(args.name, links, asker)
    async with asker.open(), serve(portal, args.http_host, args.http_port) as url:
        log.info("http_listening", url=url, links=len(links.all()))
        await asyncio.Event().wait()


def _line(link: Link) -> str:
    def shown(name: str) -> str:
        gateway, _, driver = name.partition("/")
        return f"charger {driver}" if driver.startswith(f"{gateway}/") else f"driver {name}"

    made = datetime.fromtimestamp(link.made, UTC)
    return f"{link.id}  {made:%Y-%m-%d %H:%M} UTC  {', '.join(map(shown, link.drivers))}"


def _driver(text: str) -> str:
    if not (all(text.partition("/")) and text.isprintable()):
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form GATEWAY/ID")
    if text.startswith("driver/"):
        raise argparse.ArgumentTypeError(
            f"{text!r} is a statement's name; put the gateway's name in place of 'driver'"
        )
    return text


def _charger(text: str) -> str:
    return f"{text.partition('/')[0]}/{_driver(text)}"


def _url(text: str) -> str:
    with contextlib.suppress(ValueError):
        parts = urlsplit(text)
        schemes = ("https", "http") if is_loopback(parts.hostname or "") else ("https",)
        if parts.hostname and parts.scheme in schemes and not {"?", "#"} & set(text):
            return text.rstrip("/")
    raise argparse.ArgumentTypeError(f"{text!r} is not https://HOST/, which keeps a link secret")


def _zone(text: str) -> str:
    try:
        return str(ZoneInfo(text).key)
    except (KeyError, ValueError, OSError):
        raise argparse.ArgumentTypeError(f"{text!r} is not an IANA time zone") from None
