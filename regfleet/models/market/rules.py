"""A market's rules, and the gates that follow from them."""

from datetime import date, datetime, time, timedelta
from typing import Annotated, Literal
from zoneinfo import ZoneInfo

import msgspec
import numpy as np
from msgspec import Meta

from regfleet.models.arrays import DAY_S, Floats
from regfleet.models.market.offer import Gate

Share = Annotated[float, Meta(ge=0, le=1)]
Minutes = Annotated[int, Meta(ge=0, le=720)]
Kilowatts = Annotated[float, Meta(ge=0, le=1e6)]


class ScoreRule(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    rule: Literal["precision", "three-part", "error"] = "precision"
    sample_s: Annotated[float, Meta(ge=0, le=60)] = 0.0  # 0 scores every sample
    latency_s: Annotated[float, Meta(ge=0, le=60)] = 0.0
    fixed_latency: bool = False  # the response is taken that late, not at its best delay up to it
    lead_in_minutes: Minutes = 0  # unscored, after an assignment begins
    forfeit_below: Share = 0.0
    disqualify_below: Share = 0.0
    rolling_blocks: Annotated[int, Meta(ge=1, le=10_000)] = 100
    qualify_from: Share = 0.75

    def __post_init__(self) -> None:
        if self.rule == "three-part" and self.sample_s < 10:  # its cost is cubic in the rate
            raise ValueError("the three-part rule needs a sample_s of at least 10")


class Market(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """The defaults are the `hourly` profile."""

    name: str = "hourly"
    timezone: str = "America/New_York"
    day_ahead_close: time = time(12, 10)  # local, on the day before
    offer_close_minutes: Minutes = 50  # before the block begins
    solve_lead_minutes: Annotated[int, Meta(ge=1, le=120)] = 10  # before each close
    block_minutes: Literal[5, 10, 15, 20, 30, 60] = 60
    settlement_minutes: Literal[5, 10, 15, 20, 30, 60] = 60
    minimum_kw: Kilowatts = 0.0
    step_kw: Kilowatts = 0.0
    symmetric: bool = True
    within_ratings: bool = True  # the baseline, moved by the whole capacity, must stay within them
    up_price_share: Share = 0.5  # of a price for both ways; down earns the rest
    mileage: Literal["miles", "ratio-to-rega", "ratio-to-history", "none"] = "ratio-to-history"
    score: ScoreRule = ScoreRule()

    def __post_init__(self) -> None:
        try:
            ZoneInfo(self.timezone)
        except (KeyError, ValueError, OSError):
            raise ValueError(f"timezone {self.timezone!r} is not an IANA time zone") from None
        if self.block_minutes % self.settlement_minutes:
            raise ValueError("settlement_minutes must divide block_minutes")
        first = self.day_ahead_close.hour * 60 + self.day_ahead_close.minute
        if first + self.offer_close_minutes + self.solve_lead_minutes > 23 * 60:
            raise ValueError("day_ahead_close must come an hour before the day's first offer")

    @property
    def zone(self) -> ZoneInfo:
        return ZoneInfo(self.timezone)

    @property
    def block_s(self) -> float:
        return 60.0 * self.block_minutes

    @property
    def price_shares(self) -> tuple[float, float]:
        return self.up_price_share, 1 - self.up_price_share

    def day_of(self, ts: float) -> date:
        return datetime.fromtimestamp(ts, self.zone).date()

    def instant(self, day: date, at: time = time()) -> float:
        return datetime.combine(day, at, self.zone).timestamp()

    def block_start(self, ts: float) -> float:
        return ts - (ts - self.instant(self.day_of(ts))) % self.block_s

    def edges(self, start: float, end: float) -> Floats:
        """`start`, then every block boundary up to the first at or after `end`."""
        first = self.block_start(start) + self.block_s
        return np.append(start, np.arange(first, end + self.block_s - 1e-3, self.block_s))

    def day_ahead_gate(self, day: date) -> Gate:
        closes = self.instant(day - timedelta(days=1), self.day_ahead_close)
        start, end = self.instant(day), self.instant(day + timedelta(days=1))
        return Gate("day-ahead", start, end, closes - 60 * self.solve_lead_minutes, closes)

    def hour_ahead_gate(self, start: float) -> Gate:
        closes = start - 60 * self.offer_close_minutes
        opens = closes - 60 * self.solve_lead_minutes
        return Gate("hour-ahead", start, start + self.block_s, opens, closes)

    def gates(self, since: float, until: float) -> list[Gate]:
        """Every gate that is open at some time from `since` to `until`, in order of opening."""
        first = self.day_of(since)
        days = range(1, (self.day_of(until) - first).days + 3)
        gates = [self.day_ahead_gate(first + timedelta(days=n)) for n in days]
        lead_s = 60.0 * (self.offer_close_minutes + self.solve_lead_minutes)
        starts = self.edges(self.block_start(since), until + lead_s)
        gates += [self.hour_ahead_gate(start) for start in starts.tolist()]
        open_ = (gate for gate in gates if gate.closes > since and gate.opens <= until)
        return sorted(open_, key=lambda gate: (gate.opens, gate.stage))

    def next_opening(self, after: float) -> float:
        return min(g.opens for g in self.gates(after, after + DAY_S / 8) if g.opens > after)

    def capacity_kw(self, up_kw: Floats, down_kw: Floats) -> Floats:
        """The capacity that a price for both ways is paid on."""
        return self.up_price_share * up_kw + (1 - self.up_price_share) * down_kw

    def capacity_prices(self, up_down_usd: Floats) -> Floats:
        """What a unit of `capacity_kw` earns, in a row for each way that it can be sold."""
        if self.symmetric:
            return np.array([up_down_usd.sum(axis=0)])
        sides = zip(up_down_usd, self.price_shares, strict=True)
        return np.array([usd / share for usd, share in sides if share])

    def tradable_kw(self, offer_kw: Floats) -> Floats:
        """Rounded down to a whole step, and to nothing under the minimum."""
        step_kw = self.step_kw or 0.001
        whole_kw = np.round(np.floor(offer_kw / step_kw + 1e-4) * step_kw, 6)
        return np.where(whole_kw >= self.minimum_kw, whole_kw, 0.0)
