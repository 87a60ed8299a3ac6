"""`regfleet logs`: the running logs of reserves, as the Nordic operators take them."""

import argparse
from pathlib import Path

import numpy as np

from regfleet.cli.configured import (
    add_config_options,
    add_period_options,
    config_from,
    note,
    period_from,
)
from regfleet.daemon.accounting.log_files import LogFolder, reserves_named
from regfleet.daemon.startup.resuming import market_of
from regfleet.daemon.store.backends import read_store
from regfleet.errors import InputError


def configure(parser: argparse.ArgumentParser) -> None:
    add_config_options(parser)
    add_period_options(parser)
    add = parser.add_argument
    add("--product", action="append", metavar="NAME", help="a reserve; repeatable (default: all)")
    add("--folder", type=Path, default=Path(), metavar="DIR", help="for a file of each product")


def run(args: argparse.Namespace) -> int:
    config = config_from(args)
    market = market_of(config)
    products = reserves_named(market, args.product)
    with read_store(config) as store:
        minutes, real = store.logs(*period_from(args, market)), "real_fleet" in store.state()
    for product in products:
        found = [minute.of(product.name) for minute in minutes if product.name in minute.products]
        if not found:
            raise InputError(f"the store has no log of {product.name} for that period")
        rows = np.concatenate(found)
        rows = rows[np.unique(rows[:, 0], return_index=True)[1]]
        folder = LogFolder.of(args.folder, config, market, simulated=not real)
        print(folder.write(product, "Operation", rows, 1.0))
        if lacking := round(rows[-1, 0] - rows[0, 0] + 1) - np.isfinite(rows[:, 1:3]).all(1).sum():
            note(f"{lacking:,} s within it have no row, or lack the frequency or the power")
    return 0
