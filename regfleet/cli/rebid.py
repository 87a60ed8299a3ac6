"""`regfleet rebid`: solve an open gate again."""

import argparse

from regfleet.cli.control import add_control_options, send
from regfleet.cli.process import number


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--stage", metavar="GATE", help="such as day-ahead or hour-ahead; default: every open gate"
    )
    parser.add_argument(
        "--max-kw",
        type=number(float, 0, 10**9),
        metavar="KW",
        help="offer no more than this in any block; 0 withdraws",
    )
    add_control_options(parser)


def run(args: argparse.Namespace) -> int:
    return send(args, stage=args.stage, max_kw=args.max_kw)
