"""`regfleet device`: override one vehicle's stay."""

import argparse
import contextlib
import re
from datetime import datetime, time, timedelta

from regfleet.cli.control import add_control_options, send
from regfleet.cli.process import number
from regfleet.errors import InputError


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("device", metavar="GATEWAY/ID", help="the vehicle's charger")
    add("--charge-now", action="store_true", help="at full power, until it has what it needs")
    add(
        "--departure",
        type=_instant,
        metavar="TIME",
        help="the next 07:30, 2026-07-01T07:30 or Unix seconds; without an offset such as -04:00,"
        " by this computer's time zone",
    )
    add("--need", type=number(float, 0, 10**6), metavar="KWH", help="from the grid, since plug-in")
    add("--clear", action="store_true", help="go by the gateway's list again")
    add_control_options(parser)


def run(args: argparse.Namespace) -> int:
    if args.clear == (args.charge_now or args.departure is not None or args.need is not None):
        raise InputError("give --clear alone, or any of --charge-now, --departure and --need")
    return send(
        args,
        device=args.device,
        charge_now=args.charge_now,
        departure=args.departure,
        need_kwh=args.need,
        clear=args.clear,
    )


def _instant(text: str) -> float:
    with contextlib.suppress(ValueError, OverflowError):
        if re.fullmatch(r"\d{10}(\.\d*)?", text):
            return float(text)
        if re.match(r"\d{4}-\d\d-\d\d.\d", text):
            return datetime.fromisoformat(text).timestamp()
        if re.match(r"\d\d?:\d\d", text):
            clock = time.fromisoformat(text if text[2] == ":" else f"0{text}")
            now = datetime.now(clock.tzinfo)
            today = datetime.combine(now.date(), clock)
            return (today + timedelta(days=today <= now)).timestamp()
    raise argparse.ArgumentTypeError(f"{text!r} is not a time such as 07:30 or 2026-07-01T07:30")
