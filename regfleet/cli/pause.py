"""`regfleet pause`: stop regulating and selling."""

import argparse

from regfleet.cli.control import add_control_options, send
from regfleet.cli.process import number


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--for",
        dest="minutes",
        type=number(float, 0.01, 527_040),
        metavar="MINUTES",
        help="resume by itself after that long (default: when told to)",
    )
    add_control_options(parser)


def run(args: argparse.Namespace) -> int:
    return send(args, minutes=args.minutes)
