"""What the commands share that read the daemon's configuration or its store."""

import argparse
import math
import os
import sys
from datetime import date, timedelta
from pathlib import Path

from regfleet.cli.process import configure_logging
from regfleet.daemon.host.config import Config, keys, load_config
from regfleet.daemon.host.exports import whole_file
from regfleet.daemon.startup.resuming import zone_of
from regfleet.daemon.store.interface import Store
from regfleet.errors import InputError
from regfleet.models.market.rules import Market


def add_config_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--config", type=Path, metavar="FILE", help="the daemon's TOML settings")
    parser.add_argument(
        "--market",
        metavar="M",
        help="a built-in market or a TOML profile (default: the store's, or hourly)",
    )
    parser.add_argument("--state-dir", metavar="DIR", help="where offers and accounts are kept")
    parser.add_argument("--store-url", metavar="URL", help="keep them in PostgreSQL instead")
    parser.add_argument(
        "--shadow",
        action="store_true",
        default=None,
        help="shadow mode, which commands and offers nothing, and keeps records of its own",
    )
    parser.add_argument(
        "--practice",
        action="store_true",
        default=None,
        help="practice, with built-in prices, its own clearing, and records of its own",
    )
    parser.epilog = "A flag overrides the environment (REGFLEET_*), which overrides the file."


def config_from(args: argparse.Namespace, *, starting: bool = False) -> Config:
    """The configuration, with each flag that is named after a key. It also sets up logging."""
    configure_logging()
    config = read_config(args, starting=starting)
    configure_logging(config.log.level, config.log.format)
    return config


def read_config(
    args: argparse.Namespace, faults: list[tuple[str, str]] | None = None, *, starting: bool = False
) -> Config:
    flags = {key: getattr(args, key.replace(".", "_"), None) for key, _ in keys()}
    return load_config(args.config, os.environ, flags, faults, starting=starting)


def add_period_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--start", type=_day, metavar="DATE", help="first day, in the market's time zone")
    add("--end", type=_day, metavar="DATE", help="last day, which is included")


def add_export_options(parser: argparse.ArgumentParser) -> None:
    add_period_options(parser)
    parser.add_argument("--output", type=Path, metavar="FILE", help="default: standard output")


def market_shown(config: Config, store: Store) -> Market:
    """As much of the store's market as dates and times need."""
    state = store.state()
    market = Market(timezone=zone_of(config, state))
    if not (config.market or "market" in state):
        note(
            f"this store does not name its market, so times are in {market.timezone}; see --market"
        )
    return market


def note(text: str) -> None:
    print(f"note: {text}", file=sys.stderr)


def period_from(args: argparse.Namespace, market: Market) -> tuple[float, float]:
    if args.start and args.end and args.end < args.start:
        raise InputError(f"--end {args.end} is before --start {args.start}")
    return (
        market.instant(args.start) if args.start else -math.inf,
        market.instant(args.end + timedelta(days=1)) if args.end else math.inf,
    )


def export(args: argparse.Namespace, text: str, mode: int = 0o666) -> None:
    if args.output:
        with whole_file(args.output, mode) as draft:
            # Excel takes UTF-8 for a code page unless it is marked.
            marked = args.output.suffix.lower() == ".csv" and not text.isascii()
            draft.write_text(text, "utf-8-sig" if marked else "utf-8")
    else:
        sys.stdout.buffer.write(text.encode())


def _day(text: str) -> date:
    try:
        if 1970 <= (day := date.fromisoformat(text)).year < 9999:
            return day
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a date such as 2026-06-30")
