"""What the daemon keeps across restarts, and the interface of a place to keep it."""

from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from regfleet.controllers.ledger import Sample
from regfleet.models.offer import Interval, Offer
from regfleet.models.settlement import Settled


class StoreError(RuntimeError):
    """The store could not do what it was asked, and changed nothing."""


class StoredOffer(NamedTuple):
    offer: Offer
    epoch: int  # of the daemon that made it


@dataclass
class Records:
    """Each list is in the order in which it happened."""

    awards: list[Interval] = field(default_factory=list)
    samples: list[Sample] = field(default_factory=list)
    settled: list[Settled] = field(default_factory=list)
    arrivals: bytes | None = None

    def __bool__(self) -> bool:
        return any(vars(self).values())


class Store(Protocol):
    """Every call may block, is one transaction, and raises `StoreError` when it fails."""

    def begin_epoch(self, now: float) -> int:
        """A number above every one given before, and no less than `now`."""

    def add_offer(self, offer: Offer, epoch: int) -> StoredOffer:
        """Keep an offer unless its gate has one already. Returns the one that stands."""

    def offers(self, since: float) -> list[StoredOffer]:
        """The offers that end after `since`, oldest first."""

    def write(self, records: Records) -> None: ...

    def resume(self, settled_since: float) -> Records:
        """The blocks settled after an instant, and all that later blocks need."""

    def prune(self, before: float) -> None:
        """Drop old samples. Offers, awards and settlements are kept for good."""
