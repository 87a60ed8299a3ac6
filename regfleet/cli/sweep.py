"""`regfleet sweep`: score and revenue against the risk setting."""

import argparse

from regfleet.backtest.experiments import EPSILONS, sweep
from regfleet.cli.case import add_case_options, case_from, progress_bar, show


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--epsilons",
        nargs="+",
        type=float,
        default=EPSILONS,
        metavar="E",
        help="default: 0.5 down to 0.05",
    )
    add_case_options(parser, varied="epsilon")


def run(args: argparse.Namespace) -> int:
    case = case_from(args)
    with progress_bar() as progress:
        results = sweep(
            case, args.epsilons, jobs=args.jobs, cluster=args.cluster, progress=progress
        )
    return show(results, args, {"runs": [result.summary for result in results]})
