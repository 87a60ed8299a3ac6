"""`regfleet rebid`: solve an open gate again."""

import argparse
from typing import get_args

from regfleet.cli.control import add_control_options, send
from regfleet.cli.process import number
from regfleet.models.market.offer import Stage


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--stage", choices=get_args(Stage), help="default: every open gate")
    parser.add_argument(
        "--max-kw",
        type=number(float, 0, 10**9),
        metavar="KW",
        help="offer no more than this in any block; 0 withdraws",
    )
    add_control_options(parser)


def run(args: argparse.Namespace) -> int:
    return send(args, stage=args.stage, max_kw=args.max_kw)
