"""The options that choose how simulated devices behave."""

import argparse
from functools import partial


def add_behaviour_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_mutually_exclusive_group()
    add = partial(group.add_argument, dest="behaviour", default="home")
    add("--ideal", action="store_const", const="ideal", help="two-way devices that obey at once")
    add(
        "--realistic",
        action="store_const",
        const="realistic",
        help="a mix of slow and faulty devices, most of them two-way",
    )
    add("--behaviour", metavar="FILE", help="your own mix (default: slow, one-way home chargers)")
