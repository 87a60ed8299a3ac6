"""`regfleet offers`: stored offers as CSV."""

import argparse

from regfleet.cli.configured import (
    add_config_options,
    add_export_options,
    config_from,
    export,
    market_shown,
    note,
    period_from,
)
from regfleet.daemon.bidding.offer_files import offers_csv
from regfleet.daemon.store.backends import read_store
from regfleet.errors import InputError


def configure(parser: argparse.ArgumentParser) -> None:
    add_config_options(parser)
    add_export_options(parser)
    parser.add_argument(
        "--stage", metavar="GATE", help="such as day-ahead or hour-ahead; default: all"
    )


def run(args: argparse.Namespace) -> int:
    config = config_from(args)
    with read_store(config) as store:
        market = market_shown(config, store)
        stored = store.offers(*period_from(args, market))
    names = sorted({*(s.name for s in market.stages), *(each.offer.gate.stage for each in stored)})
    if args.stage not in (None, *names):
        raise InputError(f"--stage: expected one of {', '.join(names)}")
    stored = [each for each in stored if args.stage in (None, each.offer.gate.stage)]
    export(args, offers_csv((each.offer for each in stored), market.zone, config))
    if unsent := [each.offer.id for each in stored if not each.sent]:
        note(f"not known to have reached the broker: {', '.join(unsent)}")
    return 0
