"""Offers, and the intervals that offers and awards are made of."""

from math import inf

import msgspec

AS_PLANNED = inf  # the baseline of an award that names none, until `Book` fills it in


class Interval(msgspec.Struct, frozen=True):
    start: float
    end: float
    baseline_kw: float
    up_kw: float = 0.0
    down_kw: float = 0.0

    def target_kw(self, signal: float) -> float:
        return self.baseline_kw - signal * (self.up_kw if signal >= 0 else self.down_kw)


class Gate(msgspec.Struct, frozen=True):
    """One chance to bid for `start`..`end`: solve from `opens`, and send before `closes`."""

    stage: str
    start: float
    end: float
    opens: float
    closes: float
    provisional: bool = False  # stands in for a day-ahead bid that was never made
    revision: int = 0  # rises with each rebid, and the highest stands

    @property
    def name(self) -> str:
        """The same for every offer that takes the place of this gate's."""
        return "provisional" if self.provisional else f"{self.stage}-{self.start:.0f}"

    @property
    def id(self) -> str:
        first = f"{self.name}-{self.opens:.0f}" if self.provisional else self.name
        return f"{first}-r{self.revision}" if self.revision else first


class Prediction(msgspec.Struct, frozen=True):
    """What the last solve expected of its block."""

    score: float
    regulation_money: float = msgspec.field(name="regulation_usd")  # as stores have it
    violation_ratio: float


class Offer(msgspec.Struct, frozen=True):
    gate: Gate
    intervals: tuple[Interval, ...]
    fallback: str | None = None  # why the safe offer was made instead of a solved one
    prediction: Prediction | None = None
    rated_kw: tuple[float, ...] = ()  # the fleet that each interval counted on
    reasons: tuple[str, ...] = ()  # why each interval is no larger

    @property
    def id(self) -> str:
        return self.gate.id

    def at(self, ts: float) -> Interval | None:
        return next((i for i in self.intervals if i.start <= ts < i.end), None)
