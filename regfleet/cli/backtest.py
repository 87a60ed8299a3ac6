"""`regfleet backtest`: what a fleet would have earned."""

import argparse

from regfleet import backtest
from regfleet.cli.case import add_case_options, case_from, progress_bar, show


def configure(parser: argparse.ArgumentParser) -> None:
    add_case_options(parser)


def run(args: argparse.Namespace) -> int:
    case = case_from(args)
    with progress_bar() as progress:
        result = backtest.run(case, progress, jobs=args.jobs)
    return show([result], args, result.summary)
