"""What `backtest`, `compare` and `sweep` share: their flags and their output."""

import argparse
import os
import shutil
import sys
import textwrap
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager
from dataclasses import fields
from datetime import date
from pathlib import Path
from typing import Any, get_args

import msgspec
from rich.console import Console
from rich.progress import Progress
from rich.table import Table

from regfleet.backtest import Case, InputError, Result, write_csv, write_report
from regfleet.backtest.answer import answer, best_of, details
from regfleet.backtest.report import check_can_plot
from regfleet.backtest.tables import notes, summary_rows
from regfleet.cli.behaviour import add_behaviour_options
from regfleet.cli.options import add_read_options, read_options
from regfleet.controllers.bidding.strategies import STRATEGIES
from regfleet.gateways.sim.disclosure import Knows
from regfleet.readers.market import market_names


def add_case_options(parser: argparse.ArgumentParser, *, varied: str = "") -> None:
    usual = Case()

    def add(name: str, about: str, **options: Any) -> None:
        default = getattr(usual, name.replace("-", "_"))
        if name != varied:
            shown = (
                f"{about} (default: {default})" if default and "action" not in options else about
            )
            parser.add_argument(f"--{name}", help=shown, default=default, **options)

    add(
        "signal",
        "the signal or frequency to follow (default: a generated one)",
        type=Path,
        metavar="FILE",
    )
    add("history", "the signal to learn from (default: built-in)", type=Path, metavar="FILE")
    parser.add_argument(
        "--prices",
        type=Path,
        action="extend",
        nargs="+",
        default=[],
        metavar="FILE",
        help="price files; repeatable (default: built-in prices)",
    )
    add("sessions", "recorded charging sessions, in place of --devices", type=Path, metavar="FILE")
    add(
        "tariff",
        "wholesale, a price for a kWh, or a TOML or URDB file; needed with --sessions or --sites"
        " (default: a built-in household one)",
        metavar="T",
    )
    add("sites", "a table of sites, with limits, tariffs and batteries", type=Path, metavar="FILE")
    add("load", "interval meter data of the sites' other load and solar", type=Path, metavar="FILE")
    add("start", "the first day, as YYYY-MM-DD", type=date.fromisoformat, metavar="DATE")
    add("days", "how many", type=int, metavar="D")
    add("devices", "simulated vehicles (default: 1000, or one at each site)", type=int, metavar="N")
    add("batteries", "stationary batteries of 5 kW and 13.5 kWh", type=int, metavar="N")
    add("strategy", ", ".join(STRATEGIES), choices=STRATEGIES, metavar="S")
    add("epsilon", "allowed chance of breaking each constraint", type=float, metavar="E")
    add("driver-risk", "share of drivers' energy that may go undelivered", type=float, metavar="R")
    add(
        "knows",
        "what is told of each departure and need (default: stated with --sessions, else nothing)",
        choices=get_args(Knows),
    )
    add("score-floor", "the score that `empirical` and hindsight keep", type=float, metavar="X")
    add("availability", "chance that an hour's reserves are all there", type=float, metavar="P")
    add(
        "products",
        "reserves to sell (default: all)",
        nargs="+",
        metavar="NAME",
    )
    add("split", "how power is shared", choices=("merit", "proportional"))
    add("feedback", "correct on measured power", action=argparse.BooleanOptionalAction)
    add("market", f"{', '.join(market_names())} or a TOML profile", metavar="M")
    add("wear", "cost of a kWh discharged, in the market's currency", type=float, metavar="PRICE")
    add("seed", "for the fleet and the scenarios", type=int, metavar="K")
    add("self-schedule", "let offers take any price", action="store_true")
    add("uncapped", "offer beyond rated power, as the paper does", action="store_true")
    add("hindsight", "also solve the same days with everything known", action="store_true")
    add_behaviour_options(parser)
    parser.add_argument("--report", type=Path, metavar="FILE", help="write an HTML report")
    parser.add_argument("--csv", type=Path, metavar="FILE", help="write each interval's results")
    parser.add_argument("--json", action="store_true", help="print only JSON")
    parser.add_argument("--jobs", type=int, metavar="N", help="cores to use (default: all)")
    if varied:
        parser.add_argument("--cluster", metavar="ADDRESS", help="run on this Dask scheduler")
    add_read_options(parser)


def case_from(args: argparse.Namespace) -> Case:
    """Also refuses outputs that could not be written, before the long wait and not after it."""
    given = {f.name: getattr(args, f.name) for f in fields(Case) if hasattr(args, f.name)}
    given.update(read_options=read_options(args))
    case = Case(**given)
    taken = {
        Path(str(p)).resolve()
        for p in (
            case.signal,
            case.history,
            case.sessions,
            case.tariff,
            case.sites,
            case.load,
            *case.prices,
        )
        if p
    }
    for path in filter(None, (args.report, args.csv)):
        if path.resolve() in taken:
            raise InputError(f"{path}: this run already reads or writes that file")
        if path.is_dir() or not os.access(path if path.exists() else path.parent, os.W_OK):
            raise InputError(f"{path}: cannot be written; check its folder")
        taken.add(path.resolve())
    if args.report:
        check_can_plot()
    return case


@contextmanager
def progress_bar() -> Iterator[Callable[[float], None]]:
    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task("Backtesting", total=1.0)
        try:
            yield lambda done: bar.update(task, completed=done)
        except BrokenExecutor:
            cause = "one of its processes was ended, perhaps for want of memory"
            raise InputError(f"{cause}; --jobs 1 needs less") from None


def show(results: Sequence[Result], args: argparse.Namespace, as_json: dict[str, Any]) -> int:
    if args.json:
        print(msgspec.json.encode(as_json).decode())
    else:
        columns = min(shutil.get_terminal_size().columns, 100)
        for text in filter(None, (answer(results), details(best_of(results)))):
            print(textwrap.fill(text, columns, break_on_hyphens=False), end="\n\n")
        rows = summary_rows(results)
        table = Table(box=None, pad_edge=False)
        for number, (heading, *cells) in enumerate(zip(*rows, strict=True)):
            width = max(len(text) for text in [*cells, *heading.split()])
            table.add_column(
                heading,
                justify="right" if number else "left",
                min_width=width,
                max_width=width if len(results) > 1 else None,
            )
        for row in rows[1:]:
            table.add_row(*row)
        Console(width=max(120, 47 + 13 * len(results))).print(table)
    sys.stdout.flush()
    for warning in notes(results):
        print(f"note: {warning}", file=sys.stderr)
    try:
        if args.csv:
            write_csv(results, args.csv)
        if args.report:
            write_report(results, args.report)
    except OSError as error:
        raise InputError(f"{error.filename}: cannot be written: {error.strerror}") from None
    return 0
