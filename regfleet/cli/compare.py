"""`regfleet compare`: the paper's table of strategies."""

import argparse

from regfleet.backtest.experiments import compare
from regfleet.cli.case import add_case_options, case_from, progress_bar, show
from regfleet.controllers.bidding.strategies import STRATEGIES


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--strategies",
        nargs="+",
        choices=STRATEGIES,
        metavar="S",
        help="default: all, but timer only where a tariff has a cheapest period",
    )
    add_case_options(parser, varied="strategy")


def run(args: argparse.Namespace) -> int:
    case = case_from(args)
    with progress_bar() as progress:
        results = compare(
            case, args.strategies, jobs=args.jobs, cluster=args.cluster, progress=progress
        )
    return show(results, args, {"runs": [result.summary for result in results]})
