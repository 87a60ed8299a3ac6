"""`regfleet bridge dnp3`: the link to the grid operator."""

import argparse
import logging
from pathlib import Path

import structlog

from regfleet.bridges.dnp3.settings import read_settings
from regfleet.cli.process import (
    add_broker_options,
    broker_from,
    configure_logging,
    require_extra,
    run_until_stopped,
)
from regfleet.protocol import Topics

log = structlog.get_logger()


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("kind", choices=["dnp3"], help="dnp3: an outstation, as PJM expects")
    parser.add_argument(
        "--config", type=Path, required=True, metavar="FILE", help="TOML of the links and points"
    )
    add_broker_options(parser)


def run(args: argparse.Namespace) -> int:
    require_extra("dnp3", "py1815")
    from regfleet.bridges.dnp3.bridge import serve

    configure_logging()
    logging.getLogger("py1815").setLevel(logging.WARNING)
    run_until_stopped(serve(read_settings(args.config), broker_from(args), Topics(args.prefix)))
    log.info("stopped")
    return 0
