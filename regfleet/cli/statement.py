"""`regfleet statement`: a period's accounts, by device, block, settlement period or driver."""

import argparse
from collections import Counter
from collections.abc import Sequence

from regfleet.cli.configured import (
    add_config_options,
    add_export_options,
    config_from,
    export,
    market_shown,
    note,
    period_from,
)
from regfleet.cli.process import number
from regfleet.daemon.accounting.payouts import Payouts, payouts
from regfleet.daemon.accounting.statement import Statement, statement
from regfleet.daemon.host.config import Config
from regfleet.daemon.store.backends import read_store
from regfleet.models.market.currency import public_json
from regfleet.models.market.settlement import Settled

_UNSURE = {
    "unpriced": "lack a price, which counts as 0 until it comes",
    "built-in": "rest on built-in prices, and are not real money",
}

_PRIVATE = 0o600  # it tells who charged, and how much


def configure(parser: argparse.ArgumentParser) -> None:
    add_config_options(parser)
    add_export_options(parser)
    add = parser.add_mutually_exclusive_group().add_argument
    add("--blocks", action="store_true", help="a row for each block, not each device")
    add("--periods", action="store_true", help="a row for each settlement period and product")
    add("--drivers", action="store_true", help="each driver's energy, saving and payout")
    parser.add_argument(
        "--json", action="store_true", help="one JSON object: devices and blocks, or the drivers"
    )
    parser.add_argument(
        "--revenue-share",
        dest="drivers_revenue_share",
        type=number(float, 0, 1),
        metavar="SHARE",
        help="drivers' part of the pay, from 0 to 1 (default: drivers.revenue_share)",
    )


def run(args: argparse.Namespace) -> int:
    config = config_from(args)
    records = {"shadow": config.shadow, "practice": config.practice}
    with read_store(config) as store:
        market = market_shown(config, store)
        span = period_from(args, market)
        note_doubts(config, [account.block for account in store.accounts(*span).values()])
        if args.drivers:
            owed = payouts(store, *span, config.drivers.revenue_share, **records)
            if not owed.revenue_share:
                note(
                    "drivers are owed nothing until drivers.revenue_share or --revenue-share is set"
                )
            if not owed.drivers:
                note("no gateway named a driver in this period")
            text = _json(owed) if args.json else owed.csv()
        else:
            result = statement(store, *span, **records)
            if args.json:
                text = _json(result)
            elif args.blocks or args.periods:
                text = (result.blocks_csv if args.blocks else result.periods_csv)(market.zone)
            else:
                text = result.devices_csv()
    export(args, text, _PRIVATE)
    return 0


def note_doubts(config: Config, blocks: Sequence[Settled]) -> None:
    if config.practice:
        note("these are the records of practice, and none of the money is real")
    if not blocks:
        note("no block was settled in this period")
    estimated = (_UNSURE.get(b.basis or "", "are estimates") for b in blocks if b.estimated)
    for what, count in Counter(estimated).items():
        note(f"{count:,} of {len(blocks):,} blocks {what}")


def _json(result: Statement | Payouts) -> str:
    return public_json(result, result.currency).decode() + "\n"
