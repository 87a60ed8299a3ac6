"""`regfleet sweep`: what a risk setting earns and costs."""

import argparse

from regfleet.backtest.experiments import DRIVER_RISKS, sweep
from regfleet.cli.case import add_case_options, case_from, progress_bar, show


def configure(parser: argparse.ArgumentParser) -> None:
    varied = parser.add_mutually_exclusive_group()
    varied.add_argument(
        "--epsilons",
        nargs="+",
        type=float,
        metavar="E",
        help="values to try (default: 0.5 down to 0.05)",
    )
    varied.add_argument(
        "--availabilities",
        nargs="+",
        type=float,
        metavar="P",
        help="what is varied instead in a market of reserves (default: 0.8 up to 0.99)",
    )
    varied.add_argument(
        "--driver-risks",
        nargs="*",
        type=float,
        metavar="R",
        help="vary the drivers' risk instead (with no values: 0.0025 up to 0.04)",
    )
    add_case_options(parser, varied="epsilon")


def run(args: argparse.Namespace) -> int:
    case = case_from(args)
    with progress_bar() as progress:
        results = sweep(
            case,
            args.epsilons,
            driver_risks=None if args.driver_risks is None else args.driver_risks or DRIVER_RISKS,
            availabilities=args.availabilities,
            jobs=args.jobs,
            cluster=args.cluster,
            progress=progress,
        )
    return show(results, args, {"runs": [result.summary for result in results]})
