"""Offers as CSV, and the folder to which they are written as they are made."""

from collections.abc import Iterable, Mapping
from datetime import tzinfo
from itertools import chain
from pathlib import Path

from msgspec.structs import replace

from regfleet.daemon.host.config import Config
from regfleet.daemon.host.exports import csv_text, iso, whole_file
from regfleet.errors import InputError
from regfleet.models.market.offer import Ladder, Offer
from regfleet.models.market.rules import Market
from regfleet.protocol import Bid, OfferedInterval

OFFER_COLUMNS = (
    *("offer_id", "stage", "start_utc", "end_utc", "start_local"),
    *("baseline_kw", "up_kw", "down_kw", "provisional", "fallback", "shadow"),
    *("resource_id", "currency", "baseline_mw"),
)
STEPS = 3  # that each product has columns for at the least, so that the header stays the same


def has_bids(offer: Offer, market: Market) -> bool:
    """Where auctions sell everything, the stage after them only plans a baseline."""
    return not (market.auctions and market.firm(offer.gate))


def offers_csv(
    offers: Iterable[Offer],
    zone: tzinfo,
    currency: str,
    market: Market | None,
    config: Config,
) -> str:
    """A row for each interval, with its steps side by side."""
    products = market.products if market else ()
    offers = (o if not market or has_bids(o, market) else _without_bids(o) for o in offers)
    found = [(offer, i) for offer in offers for i in OfferedInterval.all_of(offer, products)]
    named = (bid.product for _, i in found for bid in i.bids or ())
    names = list(dict.fromkeys([*(product.name for product in products), *named]))
    steps = max([STEPS, *(len(_bids(i, name)) for _, i in found for name in names)])
    units = "mw", f"price_{currency.lower()}_per_mwh"
    parts = ["mw", *(f"step{n + 1}_{unit}" for n in range(steps) for unit in units)]
    header = (*OFFER_COLUMNS, *(f"{n.replace('-', '_')}_{part}" for n in names for part in parts))
    resource_id = "" if config.resource_id is None else str(config.resource_id)
    rows = (
        (
            *(offer.id, offer.gate.stage, iso(i.start), iso(i.end), iso(i.start, zone)),
            *(i.baseline_kw, i.up_kw, i.down_kw),
            *map(int, (offer.gate.provisional, offer.fallback is not None, config.shadow)),
            *(resource_id, currency, _mw(i.baseline_kw)),
            *chain.from_iterable(_cells(_bids(i, name), steps) for name in names),
        )
        for offer, i in found
    )
    return csv_text(header, rows, practice=config.practice)


def _without_bids(offer: Offer) -> Offer:
    return replace(offer, ladders=tuple(Ladder((), i.baseline_kw) for i in offer.intervals))


def _bids(interval: OfferedInterval, product: str) -> list[Bid]:
    return [bid for bid in interval.bids or () if bid.product == product]


def _cells(bids: list[Bid], steps: int) -> list[float | None]:
    cells = [cell for bid in bids for cell in (_mw(bid.kw), bid.price)]
    return [_mw(sum(bid.kw for bid in bids)), *cells, *[None] * (2 * steps - len(cells))]


def _mw(kw: float) -> float:
    return round(kw / 1000, 9)


class OfferFolder:
    """A file for each offer of bids, written once by each process that sees its gate open."""

    def __init__(self, folder: Path, market: Market, now: float, config: Config) -> None:
        self._folder, self._market, self._started, self._config = folder, market, now, config
        self._written: set[str] = set()
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"offers_dir {self._folder}: {error.strerror}") from None

    def unwritten(self, offers: Mapping[str, Offer]) -> list[Offer]:
        self._written.intersection_update(offers)
        new = (offer for id_, offer in offers.items() if id_ not in self._written)
        return [
            offer
            for offer in new
            if offer.gate.closes > self._started and has_bids(offer, self._market)
        ]

    def write(self, offers: Iterable[Offer]) -> None:
        market = self._market
        for offer in offers:
            text = offers_csv([offer], market.zone, market.currency, market, self._config)
            with whole_file(self._folder / f"{offer.id}.csv") as draft:
                draft.write_text(text, "utf-8")
            self._written.add(offer.id)
