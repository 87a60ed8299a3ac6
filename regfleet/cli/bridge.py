"""`regfleet bridge`: the link to the grid operator, or to a frequency meter."""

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
from regfleet.readers.toml import convert, read_toml

log = structlog.get_logger()


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "kind",
        choices=["dnp3", "frequency"],
        help="dnp3: an outstation, as PJM expects; frequency: a meter on Modbus TCP",
    )
    parser.add_argument(
        "--config", type=Path, required=True, metavar="FILE", help="TOML of its links or its meter"
    )
    add_broker_options(parser)


def run(args: argparse.Namespace) -> int:
    configure_logging()
    if args.kind == "dnp3":
        require_extra("dnp3", "py1815")
        from regfleet.bridges.dnp3.bridge import serve

        logging.getLogger("py1815").setLevel(logging.WARNING)
        work = serve(read_settings(args.config), broker_from(args), Topics(args.prefix))
    else:
        require_extra("modbus", "pymodbus")
        from regfleet.bridges import frequency

        meter = convert(read_toml(args.config), frequency.MeterSettings, str(args.config))
        work = frequency.serve(meter, broker_from(args), Topics(args.prefix))
    run_until_stopped(work)
    log.info("stopped")
    return 0
