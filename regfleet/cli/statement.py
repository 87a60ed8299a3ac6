"""`regfleet statement`: a period's accounts, with each device's share."""

import argparse
from collections import Counter

from regfleet.cli.configured import (
    add_config_options,
    add_export_options,
    config_from,
    export,
    market_shown,
    note,
    period_from,
)
from regfleet.daemon.accounting.statement import statement
from regfleet.daemon.store.backends import read_store
from regfleet.models.market.currency import public_json

_UNSURE = {
    "unpriced": "lack a price, which counts as 0 until it comes",
    "built-in": "rest on built-in prices, and are not real money",
}

_PRIVATE = 0o600  # it tells who charged, and how much


def configure(parser: argparse.ArgumentParser) -> None:
    add_config_options(parser)
    add_export_options(parser)
    form = parser.add_mutually_exclusive_group()
    form.add_argument("--blocks", action="store_true", help="a row for each block, not each device")
    form.add_argument("--json", action="store_true", help="one JSON object with both")


def run(args: argparse.Namespace) -> int:
    config = config_from(args)
    with read_store(config) as store:
        market = market_shown(config, store)
        result = statement(
            store, *period_from(args, market), shadow=config.shadow, practice=config.practice
        )
    if config.practice:
        note("these are the records of practice, and none of the money is real")
    if not result.blocks:
        note("no block was settled in this period")
    estimated = (_UNSURE.get(b.basis or "", "are estimates") for b in result.blocks if b.estimated)
    for what, count in Counter(estimated).items():
        note(f"{count:,} of {len(result.blocks):,} blocks {what}")
    if args.json:
        export(args, public_json(result, result.currency).decode() + "\n", _PRIVATE)
    else:
        export(
            args, result.blocks_csv(market.zone) if args.blocks else result.devices_csv(), _PRIVATE
        )
    return 0
