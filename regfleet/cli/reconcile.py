"""`regfleet reconcile`: the operator's settlement beside ours."""

import argparse
from collections import defaultdict
from collections.abc import Sequence
from datetime import timedelta, tzinfo
from math import isfinite
from pathlib import Path

from regfleet.cli.configured import (
    add_config_options,
    add_export_options,
    config_from,
    export,
    market_shown,
    note,
    period_from,
)
from regfleet.cli.options import add_read_options, read_options
from regfleet.cli.statement import note_doubts
from regfleet.daemon.accounting.reconciling import Compared, reconcile
from regfleet.daemon.host.exports import csv_text, iso
from regfleet.daemon.store.backends import read_store
from regfleet.daemon.store.interface import currency_of
from regfleet.errors import InputError
from regfleet.models.arrays import DAY_S
from regfleet.models.market.currency import amount, public
from regfleet.models.market.rules import Market
from regfleet.readers.settlement import Paid, read_settlement

_SHOWN = {
    "kw": "kw",
    "score": "score",
    "price": "price_money_per_mwh",
    "capability": "capability_money_per_mwh",
    "performance": "performance_money_per_mwh",
    "mileage_ratio": "mileage_ratio",
}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, metavar="FILE", help="the operator's settlement")
    add_config_options(parser)
    add_export_options(parser)
    parser.add_argument("--all", action="store_true", help="also list the intervals that agree")
    add_read_options(parser)


def run(args: argparse.Namespace) -> int:
    config = config_from(args)
    with read_store(config) as store:
        market, currency = market_shown(config, store), currency_of(store.state())
        read = read_settlement(args.file, read_options(args).assuming(market.timezone), currency)
        for warning in read.warnings:
            note(warning)
        paid = read.data.rows
        spans = zip(period_from(args, market), _days_of(paid, market), strict=True)
        start, end = (chosen if isfinite(chosen) else own for chosen, own in spans)
        blocks = [account.block for account in store.accounts(start, end).values()]
    paid = paid.take((paid.start >= start) & (paid.start < end))
    if not len(paid):
        raise InputError(f"{args.file}: has no row between --start and --end")
    if "both" in paid.direction and {c.direction for b in blocks for c in b.credits} > {"up"}:
        raise InputError(
            f"{args.file}: up and down are paid apart, so each row must say which it is;"
            " name that column with --column product=HEADER"
        )
    note_doubts(config, blocks)
    checked = {*read.taken, *(["price"] if "capability" in read.taken else [])}
    for name in sorted({"score", "price", "credit"} - checked):
        note(f"no {name} was checked; if the file has one, pass --column {name}=HEADER")
    found = reconcile(blocks, read.data._replace(rows=paid), config.signal.period_s)
    listed = [interval for interval in found if interval.differs or args.all]
    export(args, _csv(listed, market.zone, currency, practice=config.practice))
    _summarise(found, currency)
    return int(any(interval.differs for interval in found))


def _days_of(paid: Paid, market: Market) -> tuple[float, float]:
    """Whole ones, so that a first or last interval that is missing shows."""
    start, end = float(paid.start.min()), float(paid.end.max())
    if start % DAY_S == end % DAY_S == 0:  # they are days of UTC
        return start, end
    last = market.day_of(end - 1)
    return market.instant(market.day_of(start)), market.instant(last + timedelta(days=1))


def _csv(found: Sequence[Compared], zone: tzinfo, currency: str, *, practice: bool) -> str:
    header = (
        *("start_utc", "end_utc", "start_local", "direction", "differs"),
        *("at_stake_money", "our_money", "their_money"),
        *(f"{side}_{name}" for name in _SHOWN.values() for side in ("our", "their")),
    )

    def cells(c: Compared) -> tuple[object, ...]:
        money = c.their_money - c.our_money, c.our_money, c.their_money
        terms = (getattr(side, name, None) for name in _SHOWN for side in (c.ours, c.theirs))
        return (
            *(iso(c.start), iso(c.end), iso(c.start, zone), c.direction, " and ".join(c.differs)),
            *(round(each, 2) + 0.0 for each in money),
            *(None if term is None else round(term, 6) for term in terms),
        )

    names = [public(name, currency) for name in header]
    return csv_text(names, map(cells, found), practice=practice)


def _summarise(found: Sequence[Compared], currency: str) -> None:
    stakes: dict[tuple[str, ...], list[float]] = defaultdict(list)
    for interval in found:
        stakes[interval.differs].append(interval.their_money - interval.our_money)
    ours, theirs = sum(c.our_money for c in found), sum(c.their_money for c in found)
    note(
        f"{len(stakes.pop((), [])):,} of {len(found):,} intervals agree; the operator pays"
        f" {amount(theirs, currency)}, and we count {amount(ours, currency)}"
    )
    for differs, each in stakes.items():
        note(f"{' and '.join(differs)}: {len(each):,}, with {amount(sum(each), currency)} at stake")
