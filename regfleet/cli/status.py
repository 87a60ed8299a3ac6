"""`regfleet status`: the status page, in a terminal."""

import argparse
import http.client
import json
import os
import urllib.request
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path
from urllib.parse import urlsplit
from zoneinfo import ZoneInfo

import msgspec
from rich.console import Console, Group, RenderableType
from rich.table import Table
from rich.text import Text

from regfleet.cli.process import configure_logging
from regfleet.daemon.config import load_config
from regfleet.daemon.monitoring.attention import Troubled
from regfleet.daemon.monitoring.drivers import Served
from regfleet.daemon.monitoring.problems import Problem
from regfleet.daemon.monitoring.status import Earnings
from regfleet.daemon.web.api import Overview
from regfleet.errors import InputError
from regfleet.models.arrays import DAY_S
from regfleet.models.offer import Interval

TIMEOUT_S = 10
MAX_REPLY_BYTES = 4_000_000
_COLOURS = {"ok": "green", "warning": "yellow", "critical": "red", "fault": "red"}
_LOOPBACK_OF = {"0.0.0.0": "127.0.0.1", "::": "::1"}


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--config", type=Path, metavar="FILE", help="the daemon's settings, for its HTTP address")
    add("--http-port", type=int, metavar="P", help="the daemon's port on this machine")
    add("--url", metavar="URL", help="the address of its status page, in place of those two")
    add("--json", action="store_true", help="print the same as one JSON object")
    parser.epilog = "Exits 0 while the daemon works, 1 on a fault, and 2 if it cannot be reached."


def run(args: argparse.Namespace) -> int:
    configure_logging()
    overview = _fetch(args.url or _configured_url(args))
    if args.json:
        # Unlike msgspec, this escapes every character that a terminal could act on.
        print(json.dumps(msgspec.to_builtins(overview)))
    else:
        Console().print(_view(overview))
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
        cause = _inert(str(getattr(error, "reason", error)))
        raise InputError(f"no daemon answers at {_inert(url)}: {cause}") from None
    try:
        overview = msgspec.json.decode(body, type=Overview)
        ZoneInfo(overview.timezone)
    except (msgspec.DecodeError, KeyError, ValueError) as error:
        raise InputError(f"{url} did not send a regfleet status: {_inert(str(error))}") from None
    return overview


def _inert(text: str) -> str:
    """With control and invisible characters spelled out."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def _view(view: Overview) -> RenderableType:
    zone, tick, age_s = ZoneInfo(view.timezone), view.tick, view.signal_age_s

    def local(ts: float | None, layout: str) -> str:
        return "-" if ts is None else datetime.fromtimestamp(ts, zone).strftime(layout)

    states = ", ".join(f"{count:,} {state}" for state, count in view.devices.items() if count)
    facts = [
        ("Time", local(view.now, "%a %F %T %Z")),
        ("Market", f"{view.market}, {view.strategy} strategy"),
        ("Signal", "none yet" if age_s is None else f"{age_s:,.0f} s ago"),
    ]
    if tick:
        assumed = f" and {tick.assumed_kw:,.1f} kW assumed" if round(tick.assumed_kw, 1) else ""
        power = f"{tick.measured_kw:,.1f} kW measured{assumed}, {tick.target_kw:,.1f} kW target"
        facts += [
            ("Power", power),
            ("Award", f"{tick.up_kw:,.0f} kW up, {tick.down_kw:,.0f} kW down"),
        ]
    facts += [
        ("Score", f"{_score(view.score)} this block, {_score(view.rolling_score)} rolling"),
        ("Today", _earnings(view.today)),
        ("Seven days", _earnings(view.week)),
        ("Fleet", f"{states or 'no device'}; gateways: {view.gateways:,}"),
    ]
    offers = [
        (
            local(block.start, "%H:%M") + (" now" if block.start <= view.now < block.end else ""),
            *map(_capacity, (block.day_ahead, block.hour_ahead, block.held)),
            _score(block.score),
            "-" if block.regulation_usd is None else _usd(block.regulation_usd),
        )
        for block in view.blocks
        if any(i and i.up_kw + i.down_kw > 0 for i in (block.day_ahead, block.held))
    ]
    troubled = [
        (
            f"{device.gateway}/{device.id}",
            _reasons(device),
            f"{device.short_kwh:,.1f} kWh" if device.short_kwh else "-",
            local(device.departure, "%a %H:%M"),
        )
        for device in view.attention.devices
    ]
    drivers = view.drivers
    served = [("24 hours", *_served(drivers.day)), ("Seven days", *_served(drivers.week))]
    short = [
        (
            f"{stay.gateway}/{stay.id}",
            local(stay.departure, "%a %H:%M"),
            f"about {stay.estimated_undelivered_kwh:,.1f} kWh",
        )
        for stay in drivers.left_short
    ]
    counts = ", ".join(f"{n:,} {_words(why)}" for why, n in view.attention.counts.items() if n)
    critical = any(p.severity == "critical" and p.ended is None for p in view.register)
    colour = _COLOURS["critical" if critical else view.level]
    cleared = [(p.kind, _period(p, view), _cause(p, more)) for p, more in _grouped(view.cleared)]
    return Group(
        Text(_inert(view.headline), f"bold {colour}"),
        _problems(view),
        _table(facts),
        Text(f"\nToday's offers{', kW up / down' if offers else ': none'}", "bold"),
        _table(offers, "From", "Day-ahead", "Hour-ahead", "Held", "Score", "Pay"),
        Text(f"\nDevices that need attention: {counts or 'none'}", "bold"),
        _table(troubled, "Device", "Why", "Short by", "Leaves"),
        Text(f"\nDrivers: up to {drivers.risk:.2%} of the energy may go undelivered", "bold"),
        _table(served, "", "Stays finished", "Left short", "Undelivered, estimated"),
        Text(f"\nLeft short in the last day: {drivers.day.left_short or 'nobody'}", "bold"),
        _table(short, "Device", "Left", "Short by, estimated"),
        Text(f"\nCleared in the last day: {len(view.cleared) or 'nothing'}", "bold"),
        _table(cleared),
    )


def _problems(view: Overview) -> RenderableType:
    if not view.register:  # an older daemon sends the causes alone
        return Group(*(Text(f"! {_inert(cause)}", _COLOURS[view.level]) for cause in view.problems))
    table = Table.grid(padding=(0, 2))
    table.add_column(no_wrap=True)
    table.add_column(overflow="fold")
    for problem, more in _grouped(view.register):
        lines = (
            Text(_inert(f"{problem.kind}, {_period(problem, view)}"), "bold"),
            Text(_inert(_cause(problem, more))),
            Text(_inert(problem.remedy), "dim"),
        )
        table.add_row(Text(problem.severity, _COLOURS[problem.severity]), Group(*lines))
    return Group(table, Text())


def _grouped(problems: Sequence[Problem]) -> list[tuple[Problem, int]]:
    """Each that lasts. Of those that are over, the first of each kind and how many more."""
    groups: dict[tuple[str, str | None], list[Problem]] = {}
    for problem in problems:
        key = problem.kind, problem.subject if problem.ended is None else None
        groups.setdefault(key, []).append(problem)
    return [(first, len(others)) for first, *others in groups.values()]


def _cause(problem: Problem, more: int) -> str:
    return problem.cause + (f" (and {more} more of this kind)" if more else "")


def _period(problem: Problem, view: Overview) -> str:
    def at(ts: float) -> str:
        layout = "%a %H:%M" if view.now - ts < 6 * DAY_S else "%F %H:%M"
        return datetime.fromtimestamp(ts, ZoneInfo(view.timezone)).strftime(layout)

    if problem.ended is None:
        return f"since {at(problem.started)}"
    return "over, " + " to ".join(dict.fromkeys((at(problem.started), at(problem.ended))))


def _reasons(device: Troubled) -> str:
    reasons = (f"doubted ({device.doubt})" if why == "doubted" else why for why in device.reasons)
    return _words(", ".join(reasons))


def _table(rows: Sequence[Sequence[str]], *heads: str) -> RenderableType:
    if not rows:
        return Group()
    table = Table(box=None, show_header=bool(heads), pad_edge=False)
    for head in heads:
        table.add_column(head, overflow="fold")
    for row in rows:
        table.add_row(*(Text(_inert(cell)) for cell in row))
    return table


def _earnings(money: Earnings) -> str:
    return (
        f"{_usd(money.net_usd)} net: {_usd(money.regulation_usd)} regulation,"
        f" {_usd(-money.energy_usd)} energy, {_usd(-money.wear_usd)} wear"
        + (" (estimated)" if money.estimated_blocks else "")
    )


def _served(served: Served) -> tuple[str, str, str]:
    share = served.estimated_undelivered_share
    return f"{served.stays:,}", f"{served.left_short:,}", "-" if share is None else f"{share:.2%}"


def _capacity(interval: Interval | None) -> str:
    return f"{interval.up_kw:,.0f} / {interval.down_kw:,.0f}" if interval else "-"


def _usd(amount_usd: float) -> str:
    return f"{'-' if round(amount_usd, 2) < 0 else ''}${abs(amount_usd):,.2f}"


def _score(score: float | None) -> str:
    return "-" if score is None else f"{score:.3f}"


def _words(name: str) -> str:
    return name.replace("_", " ")
