"""`regfleet statement`: a period's accounts, with each device's share."""

import argparse

import msgspec
import structlog

from regfleet.cli.configured import (
    add_config_options,
    add_export_options,
    config_from,
    export,
    period_from,
)
from regfleet.daemon.accounting.statement import statement
from regfleet.daemon.store.backends import read_store
from regfleet.readers.market import read_market

log = structlog.get_logger()


def configure(parser: argparse.ArgumentParser) -> None:
    add_config_options(parser)
    add_export_options(parser)
    form = parser.add_mutually_exclusive_group()
    form.add_argument("--blocks", action="store_true", help="a row for each block, not each device")
    form.add_argument("--json", action="store_true", help="one JSON object with both")


def run(args: argparse.Namespace) -> int:
    config = config_from(args)
    market = read_market(config.market)
    with read_store(config) as store:
        result = statement(store, *period_from(args, market), shadow=config.shadow)
    if not result.blocks:
        log.warning("no block was settled in this period")
    if result.estimated_blocks:
        log.warning("some prices are still estimates", blocks=result.estimated_blocks)
    if args.json:
        export(args, msgspec.json.encode(result).decode() + "\n")
    else:
        export(args, result.blocks_csv(market.zone) if args.blocks else result.devices_csv())
    return 0
