"""The options that choose how simulated devices behave."""

import argparse
from pathlib import Path


def add_behaviour_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_mutually_exclusive_group()
    group.add_argument("--realistic", action="store_true", help="slow, stepped and faulty devices")
    group.add_argument("--behaviour", type=Path, metavar="FILE", help="your own mix, in TOML")


def behaviour_name(args: argparse.Namespace) -> str | Path:
    return "realistic" if args.realistic else args.behaviour or "ideal"
