"""A read-only picture of the daemon, for metrics, pages and terminals."""

import msgspec

from regfleet.models.offer import Interval, Offer, Stage
from regfleet.models.settlement import Settled
from regfleet.protocol import Response


class Status(msgspec.Struct, frozen=True):
    now: float
    market: str
    timezone: str
    strategy: str
    epoch: int
    connected: bool
    faults: tuple[str, ...]  # empty while healthy
    signal_age_s: float | None  # None before the first signal
    recent: tuple[Response, ...]  # the last ticks, oldest first
    shortfall_kw: float
    score: float | None  # of the running block
    rolling_score: float | None
    gateways: int
    devices: dict[str, int]  # by state
    solving: Stage | None
    offers: tuple[Offer, ...]  # of the last day and those to come, oldest first
    settled: tuple[Settled, ...]  # within the last day, oldest first

    def offered(self, stage: Stage) -> Interval | None:
        """What was offered for the present instant at one stage."""
        offers = (offer for offer in reversed(self.offers) if offer.gate.stage == stage)
        intervals = (interval for offer in offers for interval in offer.intervals)
        return next((i for i in intervals if i.start <= self.now < i.end), None)
