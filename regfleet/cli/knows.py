"""The option that says what a live simulated fleet tells the daemon."""

import argparse
from typing import get_args

from regfleet.gateways.sim.disclosure import Knows


def add_knows_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--knows",
        choices=[knows for knows in get_args(Knows) if knows != "hurry"],  # no list can say that
        default="nothing",
        help="what the daemon is told of each departure and need (default: %(default)s)",
    )
