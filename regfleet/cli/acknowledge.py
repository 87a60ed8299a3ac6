"""`regfleet acknowledge`: take problems that are over out of the register."""

import argparse

from regfleet.cli.control import add_control_options, send


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "kind", nargs="?", metavar="KIND", help="the kind of problem (default: all)"
    )
    add_control_options(parser)


def run(args: argparse.Namespace) -> int:
    return send(args, kind=args.kind)
