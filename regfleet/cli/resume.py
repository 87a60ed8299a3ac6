"""`regfleet resume`: end a pause."""

import argparse

from regfleet.cli.control import add_control_options, send


def configure(parser: argparse.ArgumentParser) -> None:
    add_control_options(parser)


def run(args: argparse.Namespace) -> int:
    return send(args)
