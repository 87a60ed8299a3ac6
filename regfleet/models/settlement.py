"""What a block delivered, and what it was worth."""

from collections.abc import Sequence
from typing import Any

import msgspec
import numpy as np
from msgspec.structs import replace

from regfleet.models.arrays import DAY_S, HOUR_S, Floats
from regfleet.models.market import Market
from regfleet.models.offer import Prediction
from regfleet.models.price_forecast import known_at, usual
from regfleet.models.prices import NAMES, Name, Prices
from regfleet.models.signal import Aggregate

# The paper's four chance constraints, in its order.
CONSTRAINTS = ("charge_power", "discharge_power", "energy_low", "energy_high")


class Period(msgspec.Struct, frozen=True):
    """The quantities of one settlement period, from which its money follows."""

    capacity_kwh: float  # awarded capacity times the time for which there was a signal
    score: float
    mileage_per_hour: float
    energy_kwh: float
    day_ahead_kwh: float


class Settled(msgspec.Struct, frozen=True, kw_only=True):
    """One market block. Energy and wear are costs; powers are means over `seconds`."""

    start: float
    end: float
    seconds: float  # for which the fleet was watched, or was under an award
    lost_s: float = 0.0  # of those, under an award with no signal followed
    ticks: int
    awarded_ticks: int
    baseline_kw: float
    up_kw: float
    down_kw: float
    capacity_kw: float
    rated_kw: float
    score: float | None
    score_parts: dict[str, float]
    violations: dict[str, int]
    signal: Aggregate
    signal_levels: list[list[float]]  # with `signal_mileage`, the slots that are learned from
    signal_mileage: list[float]
    usual_mileage_per_hour: float
    periods: list[Period]
    prediction: Prediction | None
    wear_usd: float
    regulation_usd: float = 0.0
    full_pay_usd: float = 0.0  # what regulation would have paid at a perfect score
    energy_usd: float = 0.0
    estimated: bool = True  # some price had not been published, and its forecast stood in

    @property
    def capacity_kwh(self) -> float:
        return self.capacity_kw * self.seconds / HOUR_S

    @property
    def net_usd(self) -> float:
        return self.regulation_usd - self.energy_usd - self.wear_usd


def regulation_price(
    market: Market,
    price: dict[Name, Floats],
    mileage_per_hour: Floats | float,
    usual_miles: Floats | float,
) -> Floats:
    """Dollars per MW per hour at a perfect score."""
    miles_per_unit: dict[str, Floats | float] = {
        "miles": 1.0,
        "ratio-to-rega": np.maximum(price["mileage"], 0.1),  # RegA can sit still for an hour
        "ratio-to-history": np.maximum(usual_miles, 0.1),
        "none": np.inf,
    }
    units = mileage_per_hour / miles_per_unit[market.mileage]
    return price["capability"] + price["performance"] * units


def published(prices: Prices, market: Market, edges: Floats) -> tuple[dict[Name, Floats], bool]:
    """Each price between `edges`, and whether a forecast had to stand in for any."""
    found: dict[Name, Floats] = {}
    estimated = False
    for name in NAMES:
        series = prices.get(name)
        values = np.full(len(edges) - 1, np.nan) if series is None else series.mean_over(edges)
        missing = np.isnan(values)
        if missing.any():
            values[missing] = usual(known_at(prices, edges[0]), name, edges, market.zone)[missing]
            estimated |= name != "mileage" or market.mileage == "ratio-to-rega"
        found[name] = values
    return found, estimated


def priced(block: Settled, prices: Prices, market: Market) -> Settled:
    """The block with its money worked out. Call it again when better prices arrive."""
    edges = np.linspace(block.start, block.end, len(block.periods) + 1)
    price, estimated = published(prices, market, edges)
    capacity_kwh, score, miles, energy_kwh, bought_kwh = np.array(
        [msgspec.structs.astuple(period) for period in block.periods]
    ).T
    paid_kwh = capacity_kwh * np.where(score < market.score.forfeit_below, 0, score)
    rate = regulation_price(market, price, miles, block.usual_mileage_per_hour)
    energy_usd = price["energy_da"] @ bought_kwh + price["energy_rt"] @ (energy_kwh - bought_kwh)
    return replace(
        block,
        regulation_usd=float(rate @ paid_kwh) / 1000,
        full_pay_usd=float(rate @ capacity_kwh) / 1000,
        energy_usd=float(energy_usd) / 1000,
        estimated=estimated,
    )


def weighted_score(blocks: Sequence[Settled]) -> float | None:
    """The score of several blocks, each weighted by its offer."""
    scored = [(b.score, b.capacity_kwh) for b in blocks if b.score is not None]
    weight = sum(kwh for _, kwh in scored)
    return sum(score * kwh for score, kwh in scored) / weight if weight else None


def summarise(blocks: Sequence[Settled]) -> dict[str, Any]:
    days = sum(block.seconds for block in blocks) / DAY_S or 1.0
    awarded_ticks = max(sum(block.awarded_ticks for block in blocks), 1)
    violations = {
        name: sum(block.violations[name] for block in blocks) / awarded_ticks
        for name in CONSTRAINTS
    }
    scores = [block.score for block in blocks if block.score is not None]
    return {
        "ticks": sum(block.ticks for block in blocks),
        "offered_mwh_per_day": sum(block.capacity_kwh for block in blocks) / 1000 / days,
        "rated_mwh_per_day": sum(b.rated_kw * b.seconds for b in blocks) / HOUR_S / 1000 / days,
        "charged_mwh_per_day": sum(p.energy_kwh for b in blocks for p in b.periods) / 1000 / days,
        "score": weighted_score(blocks),
        "mean_score": sum(scores) / len(scores) if scores else None,
        "violation_ratio": sum(violations.values()),
        "violation_ratios": violations,
        **{
            f"{name}_per_day": sum(getattr(block, name) for block in blocks) / days
            for name in ("regulation_usd", "energy_usd", "wear_usd", "net_usd")
        },
    }


def foreseen(blocks: Sequence[Settled]) -> dict[str, float]:
    """What the hour-ahead solves predicted beside what happened, over the blocks with both."""
    pairs = [(b.prediction, b) for b in blocks if b.prediction and b.awarded_ticks]
    ticks = max(sum(block.awarded_ticks for _, block in pairs), 1)
    return {
        "predicted_violation_ratio": sum(p.violation_ratio * b.awarded_ticks for p, b in pairs)
        / ticks,
        "actual_violation_ratio": sum(sum(b.violations.values()) for _, b in pairs) / ticks,
        "predicted_regulation_usd": sum(
            p.regulation_usd * b.seconds / (b.end - b.start) for p, b in pairs
        ),
        "actual_regulation_usd": sum(block.regulation_usd for _, block in pairs),
    }
