"""Offers as CSV, and the folder to which they are written as they are made."""

from collections.abc import Iterable, Mapping
from datetime import tzinfo
from pathlib import Path

from regfleet.daemon.host.config import Config
from regfleet.daemon.host.exports import csv_text, iso, whole_file
from regfleet.errors import InputError
from regfleet.models.market.offer import Offer

OFFER_COLUMNS = (
    *("offer_id", "stage", "start_utc", "end_utc", "start_local"),
    *("baseline_kw", "up_kw", "down_kw", "provisional", "fallback", "shadow"),
)


def offers_csv(offers: Iterable[Offer], zone: tzinfo, config: Config) -> str:
    """A row for each interval."""
    rows = (
        (
            *(offer.id, offer.gate.stage, iso(i.start), iso(i.end), iso(i.start, zone)),
            *(i.baseline_kw, i.up_kw, i.down_kw),
            *map(int, (offer.gate.provisional, offer.fallback is not None, config.shadow)),
        )
        for offer in offers
        for i in offer.intervals
    )
    return csv_text(OFFER_COLUMNS, rows, practice=config.practice)


class OfferFolder:
    """A file for each offer, written once by each process that sees its gate open."""

    def __init__(self, folder: Path, zone: tzinfo, now: float, config: Config) -> None:
        self._folder, self._zone, self._started, self._config = folder, zone, now, config
        self._written: set[str] = set()
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"offers_dir {self._folder}: {error.strerror}") from None

    def unwritten(self, offers: Mapping[str, Offer]) -> list[Offer]:
        self._written.intersection_update(offers)
        new = (offer for id_, offer in offers.items() if id_ not in self._written)
        return [offer for offer in new if offer.gate.closes > self._started]

    def write(self, offers: Iterable[Offer]) -> None:
        for offer in offers:
            with whole_file(self._folder / f"{offer.id}.csv") as draft:
                draft.write_text(offers_csv([offer], self._zone, self._config), "utf-8")
            self._written.add(offer.id)
