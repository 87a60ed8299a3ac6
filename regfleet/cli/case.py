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

from regfleet.backtest import Case, InputError, Result, write_csv, write_report, write_stays
from regfleet.backtest.answer import answer, details, too_slow
from regfleet.backtest.assumptions import assumed, purpose, terms
from regfleet.backtest.ranking import best_of, without_effect
from regfleet.backtest.report import check_can_plot
from regfleet.backtest.tables import notes, summary_rows, verdict_rows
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
    add("days", "days to run", type=int, metavar="D")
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
    add(
        "feedback", "correct on measured power (default: on)", action=argparse.BooleanOptionalAction
    )
    add("market", f"{', '.join(market_names())} or a TOML profile", metavar="M")
    add("wear", "cost of a kWh discharged, in the market's currency", type=float, metavar="PRICE")
    add("seed", "for the fleet and the scenarios", type=int, metavar="K")
    add(
        "self-schedule",
        "let offers take any price, rather than ask their cost",
        action="store_true",
    )
    add(
        "uncapped",
        "offer up to three times the rated power, as the paper does",
        action="store_true",
    )
    add("hindsight", "also solve the same days with everything known", action="store_true")
    add_behaviour_options(parser)
    parser.add_argument("--report", type=Path, metavar="FILE", help="write an HTML report")
    parser.add_argument("--csv", type=Path, metavar="FILE", help="write each interval's results")
    parser.add_argument(
        "--stays", type=Path, metavar="FILE", help="write each stay's energy, lack, cost and pay"
    )
    parser.add_argument("--json", action="store_true", help="print only JSON")
    parser.add_argument(
        "--jobs", type=int, metavar="N", help="cores to use, which changes no result (default: all)"
    )
    if varied:
        parser.add_argument(
            "--cluster",
            metavar="ADDRESS",
            help="run on this Dask scheduler, whose workers need regfleet",
        )
    add_read_options(parser)


def case_from(args: argparse.Namespace) -> Case:
    """Also refuses outputs that could not be written, before the long wait and not after it."""
    given = {f.name: getattr(args, f.name) for f in fields(Case) if hasattr(args, f.name)}
    given.update(read_options=read_options(args), share_out=bool(args.stays))
    case = Case(**given)
    taken = {Path(path).resolve() for path in case.files}
    for path in filter(None, (args.report, args.csv, args.stays)):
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
    """Neither a closed pipe nor a file that cannot be written costs the other its result."""
    try:
        if args.json:
            print(msgspec.json.encode(as_json).decode())
        else:
            _print_summary(results)
        sys.stdout.flush()
        for warning in (*notes(results, on_files=False), *notes(results, on_files=True)):
            print(f"note: {_plain(warning)}", file=sys.stderr)
    finally:
        _write_files(results, args)
    return 0


def _write_files(results: Sequence[Result], args: argparse.Namespace) -> None:
    try:
        if args.csv:
            write_csv(results, args.csv)
        if args.stays:
            write_stays(results, args.stays)
        if args.report:
            write_report(results, args.report)
    except OSError as error:
        raise InputError(f"{error.filename}: cannot be written: {error.strerror}") from None


def _print_summary(results: Sequence[Result]) -> None:
    def fill(text: str, indent: str = "") -> str:
        return textwrap.fill(
            _plain(text), columns, break_on_hyphens=False, subsequent_indent=indent
        )

    def define(title: str, meanings: dict[str, str]) -> None:
        lines = (fill(f"  {term}: {text}", "    ") for term, text in meanings.items())
        print(title, *lines, sep="\n")

    columns, several = min(shutil.get_terminal_size().columns, 100), len(results) > 1
    opening = purpose(results), answer(results), too_slow(results), *without_effect(results)
    for text in filter(None, (*opening, " ".join(details(best_of(results))))):
        print(fill(text), end="\n\n")
    define("Assumed", assumed(results))
    if several:
        _print_table(verdict_rows(results), texts=2)
    _print_table(summary_rows(results), texts=1)
    if several:
        define("\nWhat the words mean", terms(results))


def _print_table(rows: list[list[str]], texts: int) -> None:
    """The first `texts` columns are words. Long headings fold, unless there is only one."""
    table = Table(box=None, pad_edge=False)
    for number, (heading, *cells) in enumerate(zip(*rows, strict=True)):
        width = max(len(text) for text in [*cells, *heading.split(), " " * 14 * (texts > 1)])
        table.add_column(
            heading,
            justify="left" if number < texts else "right",
            min_width=width,
            max_width=width if len(rows[0]) > 2 else None,
        )
    for row in rows[1:]:
        table.add_row(*row)
    print()
    Console(width=max(160, 47 + 19 * len(rows[0])), markup=False).print(table)


def _plain(text: str) -> str:
    """A name from a file must not steer the terminal."""
    return "".join(c if c.isprintable() else " " for c in text)
