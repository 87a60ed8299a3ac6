"""`regfleet run`: the daemon."""

import argparse
import time

from regfleet.cli.configured import add_config_options, config_from
from regfleet.cli.process import add_broker_options, run_until_stopped
from regfleet.daemon.inputs import load_aggregator
from regfleet.daemon.service import run_service


def configure(parser: argparse.ArgumentParser) -> None:
    add_config_options(parser)
    parser.add_argument("--http-port", type=int, metavar="P", help="port of metrics and health")
    add_broker_options(parser, defaults=False)


def run(args: argparse.Namespace) -> int:
    config = config_from(args)
    run_until_stopped(run_service(config, load_aggregator(config, time.time())))
    return 0
