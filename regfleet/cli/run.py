"""`regfleet run`: the daemon."""

import argparse
import os
import time
from pathlib import Path

from regfleet.cli.process import (
    add_broker_options,
    configure_logging,
    credentials_from,
    run_until_stopped,
)
from regfleet.controllers.aggregator import Aggregator
from regfleet.daemon.config import load_config
from regfleet.daemon.inputs import load_history, load_prices
from regfleet.daemon.service import run_service
from regfleet.readers.market import read_market


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--config", type=Path, metavar="FILE", help="TOML settings")
    add_broker_options(parser, defaults=False)
    parser.add_argument("--state-dir", metavar="DIR", help="where offers and accounts are kept")
    parser.add_argument("--http-port", type=int, metavar="P", help="port of metrics and health")
    parser.add_argument("--market", metavar="M", help="a built-in market or a TOML profile")
    parser.epilog = "A flag overrides the environment (REGFLEET_*), which overrides the file."


def run(args: argparse.Namespace) -> int:
    configure_logging()
    flags = {
        "broker": args.broker,
        "prefix": args.prefix,
        "state_dir": args.state_dir,
        "http.port": args.http_port,
        "market": args.market,
        **{f"mqtt.{name}": value for name, value in credentials_from(args).items()},
    }
    config = load_config(args.config, os.environ, flags)
    configure_logging(config.log.level, config.log.format)
    market = read_market(config.market)
    history, prices = load_history(config), load_prices(config)
    aggregator = Aggregator(market, config.settings, history, prices, now=time.time())
    run_until_stopped(run_service(config, aggregator))
    return 0
