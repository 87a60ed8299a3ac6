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
from regfleet.daemon.host.config import Config
from regfleet.daemon.startup.resuming import market_of
from regfleet.daemon.store.backends import read_store
from regfleet.daemon.store.interface import currency_of
from regfleet.errors import InputError
from regfleet.models.market.products import Product


def configure(parser: argparse.ArgumentParser) -> None:
    add_config_options(parser)
    add_export_options(parser)
    parser.add_argument(
        "--stage", metavar="GATE", help="such as day-ahead or hour-ahead; default: all"
    )


def run(args: argparse.Namespace) -> int:
    config = config_from(args)
    with read_store(config) as store:
        market, currency = market_shown(config, store), currency_of(store.state())
        stored = store.offers(*period_from(args, market))
    names = sorted({*(s.name for s in market.stages), *(each.offer.gate.stage for each in stored)})
    if args.stage not in (None, *names):
        raise InputError(f"--stage: expected one of {', '.join(names)}")
    stored = [each for each in stored if args.stage in (None, each.offer.gate.stage)]
    offers = (each.offer for each in stored)
    export(args, offers_csv(offers, market.zone, currency, _products(config), config))
    if unsent := [each.offer.id for each in stored if not each.sent]:
        note(f"not known to have reached the broker: {', '.join(unsent)}")
    return 0


def _products(config: Config) -> tuple[Product, ...]:
    """An older store names its profile but does not hold it, and can be exported even so."""
    try:
        return market_of(config).products
    except InputError as error:
        note(f"offers without prices are given only in kW, since {error}")
        return ()
