"""`regfleet run`: the daemon."""

import argparse
import time

import structlog

from regfleet.cli.configured import add_config_options, config_from
from regfleet.cli.process import add_broker_options, run_until_stopped
from regfleet.daemon.inputs import load_inputs
from regfleet.daemon.service import run_service
from regfleet.daemon.standby.failover import run_with_failover

log = structlog.get_logger()


def configure(parser: argparse.ArgumentParser) -> None:
    add_config_options(parser)
    parser.add_argument("--http-port", type=int, metavar="P", help="port of metrics and health")
    add_broker_options(parser, defaults=False)


def run(args: argparse.Namespace) -> int:
    config = config_from(args)
    new_aggregator = load_inputs(config)
    if config.shares_store:
        run_until_stopped(run_with_failover(config, new_aggregator))
    else:
        run_until_stopped(run_service(config, new_aggregator(time.time())))
    log.info("stopped")
    return 0
