"""A market's rules, and the gates that follow from them."""

from bisect import bisect_left, bisect_right
from datetime import date, datetime, time, timedelta
from functools import lru_cache
from itertools import pairwise
from math import ceil
from typing import Annotated, Literal, get_args
from zoneinfo import ZoneInfo

import msgspec
import numpy as np
from msgspec import Meta
from msgspec.structs import replace

from regfleet.models.arrays import HOUR_S, Floats
from regfleet.models.market.codes import Codes
from regfleet.models.market.currency import Currency
from regfleet.models.market.frequency import Frequency
from regfleet.models.market.offer import Gate
from regfleet.models.market.products import Mileage, Name, Product

Share = Annotated[float, Meta(ge=0, le=1)]
Minutes = Annotated[int, Meta(ge=0, le=720)]
Lead = Annotated[int, Meta(ge=1, le=120)]
Length = Literal[5, 10, 15, 20, 30, 60, 120, 180, 240, 360]

_DIRECTIONS = (["both"], ["down", "up"], ["up"], ["down"])


class ScoreRule(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    rule: Literal["precision", "three-part", "error"] = "precision"
    by_product: bool = False  # up and down are each scored on their own side of the signal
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
        if self.rule == "three-part" and self.by_product:  # half a signal has no correlation
            raise ValueError("the three-part rule cannot score by_product")


class Stage(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """A gate that comes again each day, for all of the next; or else before each block."""

    name: Name
    closes_at: time | None = None  # local, on the day before
    close_minutes: Minutes | None = None  # before the block begins
    solve_lead_minutes: Lead = 10  # before it closes

    def __post_init__(self) -> None:
        if (self.closes_at is None) == (self.close_minutes is None):
            raise ValueError("a gate has either closes_at or close_minutes")

    def gate(self, start: float, end: float, closes: float) -> Gate:
        return Gate(self.name, start, end, closes - 60 * self.solve_lead_minutes, closes)


# Where everything is sold on the day before, each block still needs its baseline planned.
_BASELINE = Stage("baseline", close_minutes=5)


class Market(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """The defaults are the `hourly` profile.

    Each gate can only lower the offer of the last. But the gates for reserves of `frequency` are
    auctions, whose awards add up.
    """

    name: str = "hourly"
    currency: Currency = "USD"
    timezone: str = "America/New_York"
    block_minutes: Length = 60
    settlement_minutes: Length = 60
    within_ratings: bool = True  # the baseline, moved by the whole capacity, must stay within them
    award_minutes: Minutes = 10  # before its block, by when the market answers the last offer
    up_price_share: Share = 0.5  # of a price for both ways; down earns the rest
    selling: tuple[Stage, ...] = msgspec.field(
        name="gates",
        default=(Stage("day-ahead", closes_at=time(12, 10)), Stage("hour-ahead", close_minutes=50)),
    )
    products: tuple[Product, ...] = (Product(),)
    score: ScoreRule = ScoreRule()
    frequency: Frequency | None = None
    codes: Codes | None = None  # without them it has no bid documents

    def __post_init__(self) -> None:
        try:
            ZoneInfo(self.timezone)
        except (KeyError, ValueError, OSError):
            raise ValueError(f"timezone {self.timezone!r} is not an IANA time zone") from None
        if self.block_minutes % self.settlement_minutes:
            raise ValueError("settlement_minutes must divide block_minutes")
        if {bool(product.reserve) for product in self.products} - {bool(self.frequency)}:
            raise ValueError("products: with [frequency] each needs a reserve, and otherwise none")
        directions = sorted(product.direction for product in self.products)
        if directions not in _DIRECTIONS and not (self.frequency and directions):
            raise ValueError("products: give one for both directions, or at most one for each")
        if self.frequency and not all(stage.closes_at for stage in self.selling):
            raise ValueError("gates: with [frequency], each is an auction with closes_at")
        for entries in (self.stages, self.products):
            if len({entry.name for entry in entries}) < len(entries):
                raise ValueError("each gate, and each product, needs a name of its own")
        daily = [60 * s.closes_at.hour + s.closes_at.minute for s in self.stages if s.closes_at]
        if not 0 < len(daily) == len(self.stages) - 1 or self.stages[-1].closes_at:
            raise ValueError("gates: give one or more with closes_at, then one with close_minutes")
        later = zip(pairwise(daily), self.stages[1:], strict=False)
        if any(closes - stage.solve_lead_minutes < last for (last, closes), stage in later):
            raise ValueError("gates: each must open after the one before has closed")
        if daily[-1] + self.firm_lead_s / 60 > 23 * 60:
            raise ValueError(
                "day_ahead_close, or the last closes_at, must come an hour before the day's first"
                " block is planned"
            )

    @property
    def stages(self) -> tuple[Stage, ...]:
        return (*self.selling, _BASELINE) if self.frequency else self.selling

    @property
    def auctions(self) -> list[str]:
        return [stage.name for stage in self.selling] if self.frequency else []

    @property
    def zone(self) -> ZoneInfo:
        return ZoneInfo(self.timezone)

    @property
    def block_s(self) -> float:
        """The usual length. One of several hours goes by the local clock, and changes with it."""
        return 60.0 * self.block_minutes

    @property
    def firm_close_s(self) -> float:
        """How long before its block the last offer closes."""
        return 60.0 * (self.stages[-1].close_minutes or 0)

    @property
    def firm_lead_s(self) -> float:
        """And how long before it that offer is solved."""
        return self.firm_close_s + 60 * self.stages[-1].solve_lead_minutes

    @property
    def award_lead_s(self) -> float:
        return min(60.0 * self.award_minutes, self.firm_close_s)

    @property
    def symmetric(self) -> bool:
        return all(product.direction == "both" for product in self.products)

    @property
    def sides(self) -> tuple[Product | None, Product | None]:
        """What is sold up, and what down."""
        by = {product.direction: product for product in self.products}
        return by.get("both") or by.get("up"), by.get("both") or by.get("down")

    @property
    def max_interval_s(self) -> float:
        """Between a device's writes, for every product."""
        return min(product.max_interval_s for product in self.products)

    @property
    def minimum_kw(self) -> float:
        """Of any product."""
        return min(product.minimum_kw for product in self.products)

    @property
    def mileage(self) -> Mileage:
        """The products' rule; or, where they differ, the one that needs the most prices."""
        return min((product.mileage for product in self.products), key=get_args(Mileage).index)

    def too_quick(self, delay_s: float) -> list[str]:
        """The reserves whose tests a fleet with that delay would fail."""
        return [p.name for p in self.products if p.reserve and delay_s > p.reserve.respond_s]

    def paying(self, mileage: Mileage) -> "Market":
        return replace(self, products=tuple(replace(p, mileage=mileage) for p in self.products))

    @property
    def price_shares(self) -> tuple[float, float]:
        return self.up_price_share, 1 - self.up_price_share

    def day_of(self, ts: float) -> date:
        return datetime.fromtimestamp(ts, self.zone).date()

    def instant(self, day: date, at: time = time()) -> float:
        return datetime.combine(day, at, self.zone).timestamp()

    def block_start(self, ts: float) -> float:
        edges = _day_edges(self.timezone, self.block_minutes, self.day_of(ts))
        return edges[bisect_right(edges, ts) - 1]

    def block_end(self, ts: float) -> float:
        edges = _day_edges(self.timezone, self.block_minutes, self.day_of(ts))
        return edges[bisect_right(edges, ts)]

    def edges(self, start: float, end: float) -> Floats:
        """`start`, then every block boundary up to the first at or after `end`."""
        edges, day = [start], self.day_of(start)
        while edges[-1] < end - 1e-3:
            later = _day_edges(self.timezone, self.block_minutes, day)
            edges += later[bisect_right(later, edges[-1]) : bisect_left(later, end - 1e-3) + 1]
            day += timedelta(days=1)
        return np.array(edges)

    def periods(self, start: float) -> Floats:
        """The edges of a block's settlement periods."""
        end = self.block_end(start)
        return np.linspace(start, end, ceil((end - start) / 60 / self.settlement_minutes) + 1)

    def firm(self, gate: Gate) -> bool:
        return gate.stage == self.stages[-1].name

    def daily_gates(self, day: date) -> list[Gate]:
        span, before = (self.instant(day), self.instant(day + timedelta(1))), day - timedelta(1)
        return [
            s.gate(*span, self.instant(before, s.closes_at)) for s in self.stages if s.closes_at
        ]

    def day_ahead_gate(self, day: date) -> Gate:
        """The first for that day."""
        return self.daily_gates(day)[0]

    def firm_gate(self, start: float) -> Gate:
        return self.stages[-1].gate(start, self.block_end(start), start - self.firm_close_s)

    def gates(self, since: float, until: float) -> list[Gate]:
        """Every gate that is open at some time from `since` to `until`, in order of opening."""
        first = self.day_of(since)
        days = range(1, (self.day_of(until) - first).days + 3)
        gates = [gate for n in days for gate in self.daily_gates(first + timedelta(days=n))]
        starts = self.edges(self.block_start(since), until + self.firm_lead_s)
        gates += [self.firm_gate(start) for start in starts.tolist()]
        open_ = (gate for gate in gates if gate.closes > since and gate.opens <= until)
        return sorted(open_, key=lambda gate: (gate.opens, self.firm(gate)))

    def next_opening(self, after: float) -> float:
        gates = self.gates(after, after + self.block_s + 2 * HOUR_S)
        return min(gate.opens for gate in gates if gate.opens > after)

    def capacity_kw(self, up_kw: Floats, down_kw: Floats) -> Floats:
        """The capacity that a price for both ways is paid on."""
        return self.up_price_share * up_kw + (1 - self.up_price_share) * down_kw

    def capacity_prices(self, up_down_pay: Floats) -> Floats:
        """What a unit of `capacity_kw` earns, in a row for each way that it can be sold."""
        if self.symmetric:
            return np.array([up_down_pay.sum(axis=0)])
        sides = zip(up_down_pay, self.price_shares, self.sides, strict=True)
        return np.array(
            [pay / share for pay, share, sold in sides if sold and share] or [0 * up_down_pay[0]]
        )

    def tradable_kw(self, up_kw: Floats, down_kw: Floats) -> tuple[Floats, Floats]:
        """As much of each as its product takes."""
        up, down = self.sides
        return (
            up.tradable_kw(up_kw) if up else np.zeros(np.shape(up_kw)),
            down.tradable_kw(down_kw) if down else np.zeros(np.shape(down_kw)),
        )


@lru_cache(maxsize=64)
def _day_edges(timezone: str, block_minutes: int, day: date) -> list[float]:
    """Blocks of an hour or less all keep their length when the clocks change."""
    midnight = datetime.combine(day, time(), ZoneInfo(timezone))
    start, end = midnight.timestamp(), (midnight + timedelta(days=1)).timestamp()
    if block_minutes <= 60:
        return [*np.arange(start, end, 60 * block_minutes).tolist(), end]
    minutes = range(0, 24 * 60 + 1, block_minutes)
    return sorted({(midnight + timedelta(minutes=n)).timestamp() for n in minutes})
