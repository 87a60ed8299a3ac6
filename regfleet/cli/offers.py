"""`regfleet offers`: stored offers as CSV, or one auction's as a bid document."""

import argparse
import time

from regfleet.bridges.cim.bids import Provider, bid_document, bids_of, codes_of
from regfleet.cli.configured import (
    add_config_options,
    add_export_options,
    config_from,
    export,
    market_shown,
    note,
    period_from,
)
from regfleet.daemon.bidding.offer_files import has_bids, offers_csv
from regfleet.daemon.host.config import Config
from regfleet.daemon.host.exports import iso
from regfleet.daemon.startup.resuming import market_of
from regfleet.daemon.store.backends import read_store
from regfleet.daemon.store.interface import StoredOffer, currency_of
from regfleet.errors import InputError
from regfleet.models.market.rules import Market


def configure(parser: argparse.ArgumentParser) -> None:
    add_config_options(parser)
    add_export_options(parser)
    add = parser.add_argument
    add("--stage", metavar="GATE", help="such as day-ahead or first-auction; default: all")
    add(
        "--format",
        choices=("csv", "cim"),
        default="csv",
        help="cim is a ReserveBid_MarketDocument, of the newest auction (default: %(default)s)",
    )
    add("--party-code", metavar="CODE", help="your EIC or GLN code, for a bid document")


def run(args: argparse.Namespace) -> int:
    config = config_from(args)
    with read_store(config) as store:
        shown, state = market_shown(config, store), store.state()
        stored = store.offers(*period_from(args, shown))
    market = market_of(config) if args.format == "cim" else _market(config)
    stages = (market or shown).stages
    names = sorted({*(s.name for s in stages), *(each.offer.gate.stage for each in stored)})
    if args.stage not in (None, *names):
        raise InputError(f"--stage: expected one of {', '.join(names)}")
    if args.stage:
        stored = [each for each in stored if each.offer.gate.stage == args.stage]
    elif market:
        stored = [each for each in stored if has_bids(each.offer, market)]
    if market and args.format == "cim":
        if config.practice or config.shadow or "not_real" in state:
            raise InputError("the offers of a practice or a shadow never become a bid document")
        provider = _provider(config, market)
        stored = _newest_auction(stored, market)
        export(args, _document(stored, market, provider))
    else:
        offers = (each.offer for each in stored)
        export(args, offers_csv(offers, shown.zone, currency_of(state), market, config))
    if unsent := [each.offer.id for each in stored if not each.sent]:
        note(f"not known to have reached the broker: {', '.join(unsent)}")
    return 0


def _market(config: Config) -> Market | None:
    """An older store names its profile but does not hold it, and can be exported even so."""
    try:
        return market_of(config)
    except InputError as error:
        note(f"offers without prices are given only in kW, since {error}")
        return None


def _provider(config: Config, market: Market) -> Provider:
    codes_of(market)  # a market that has none is the first thing to say
    if not config.party_code:
        raise InputError(
            "a bid document needs the EIC or GLN code by which the grid operator knows you:"
            " set party_code in the settings, or pass --party-code"
        )
    resource_id = None if config.resource_id is None else str(config.resource_id)
    return Provider(config.party_code, resource_id, config.control.delay_s)


def _newest_auction(stored: list[StoredOffer], market: Market) -> list[StoredOffer]:
    """Every revision of it. The market rejects a document with bids for a gate that is closed."""
    real = [s for s in stored if has_bids(s.offer, market) and not s.offer.gate.provisional]
    if not real:
        raise InputError(
            "no auction's offer is stored for those days and that stage. Provisional offers and"
            " baselines are no bids for the market"
        )
    name = max((each.offer.gate for each in real), key=lambda gate: gate.closes).name
    revisions = [each for each in real if each.offer.gate.name == name]
    return sorted(revisions, key=lambda each: each.offer.gate.revision)


def _document(revisions: list[StoredOffer], market: Market, provider: Provider) -> str:
    offers, now = [each.offer for each in revisions], time.time()
    text = bid_document(offers, market, provider, now)
    gate, bids = offers[-1].gate, bids_of(offers, market, provider).values()
    cancelled = sum(not bid.mw for bid in bids)
    note(
        f"{gate.id} is for {market.day_of(gate.start)}. Bids: {len(bids) - cancelled:,}, cancelled:"
        f" {cancelled:,}. Its gate {'closes' if now < gate.closes else 'CLOSED'} at"
        f" {iso(gate.closes, market.zone)}"
    )
    return text
