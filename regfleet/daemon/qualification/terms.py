"""A qualification test: its wave, its size and its verdict."""

from collections.abc import Sequence
from dataclasses import dataclass

import msgspec
import numpy as np

from regfleet.controllers.aggregator import Aggregator
from regfleet.controllers.dispatch.bounds import bound_to_last
from regfleet.controllers.dispatch.fleet import Fleet
from regfleet.controllers.dispatch.progress import open_stays
from regfleet.errors import InputError
from regfleet.models.arrays import HOUR_S, Floats
from regfleet.models.fleet.drivers.model import DriverModel
from regfleet.models.market.offer import Interval
from regfleet.models.market.products import Product
from regfleet.models.market.rules import Market
from regfleet.models.market.score import Score, Track, score_block
from regfleet.models.market.signal import Signal
from regfleet.protocol import Response

TEST_S = 2400.0

# Minutes and values: both limits held, half steps, and then a fast swing. It is energy-neutral.
_MINUTES = (0, 2, 7, 11, 16, 18, 20, 21, 24, 26, 29, 30, 31, 33, 35, 37, 38, 40)
_VALUES = (0, 1, 1, -1, -1, 0, 0, -0.5, -0.5, 0.5, 0.5, 0, 1, 1, -1, -1, 0, 0)
_LONGEST_GAP_PERIODS = 5
_USED_SHARE = 0.8  # of the fleet's range; the rest makes up for devices that fall short
_USED_FOR_RESERVES = 0.7  # which also leaves batteries the power to restore their energy


@dataclass(frozen=True, eq=False, kw_only=True)
class Conditions:
    """What the operator sets for any test."""

    capacity_kw: float | None = None
    baseline_kw: float | None = None
    abandon_award: bool = False
    speed: float = 1.0


@dataclass(frozen=True, eq=False)
class Terms(Conditions):
    wave: Floats  # a value for each tick


class Verdict(msgspec.Struct, frozen=True):
    passed: bool
    score: float
    score_parts: dict[str, float]
    qualify_from: float
    market: str
    start: float
    capacity_kw: float
    baseline_kw: float
    minimum_kw: float
    devices: int
    rehearsal: bool


def built_in_wave(period_s: float) -> Floats:
    return np.interp(np.arange(0, TEST_S, period_s) / 60, _MINUTES, _VALUES)


def recorded_wave(signal: Signal, period_s: float, source: str) -> Floats:
    ts = signal.ts[0] + np.arange(0, TEST_S, period_s)
    rows = np.searchsorted(signal.ts, ts + 1e-3) - 1
    missing = ts - signal.ts[rows] > _LONGEST_GAP_PERIODS * signal.period_s
    if missing.any():
        minutes = (signal.ts[rows[missing.argmax()]] - ts[0]) / 60
        raise InputError(f"{source}: a test needs 40 minutes, and it stops after {minutes:.1f}")
    if np.abs(signal.value[rows]).mean() < 0.05:
        raise InputError(f"{source}: its first 40 minutes are too near zero to test anything")
    return np.asarray(np.clip(signal.value[rows], -1, 1))


def assignment(
    of: Aggregator,
    size: Conditions,
    now: float,
    span_s: float = TEST_S,
    product: Product | None = None,
) -> Interval:
    """The award to test. By default, what the devices that stay could hold for half the test."""
    fleet, tested = of.fleet, product or of.market.products[0]
    # A vehicle's need is all the energy it has, and hours around a baseline use that up.
    slots, lasting_s = fleet.slots, span_s if product else span_s / 2
    low_kw, high_kw = np.where(
        slots.vehicle, _held_kw(fleet, now, lasting_s), _held_kw(fleet, now, span_s / 2)
    )
    _keep_to_estimates(fleet, of.drivers, low_kw, high_kw, now, span_s, lasting_s)
    staying = fleet.following(now) & (slots.departure > now + span_s)
    least_kw, most_kw = float(low_kw @ staying), float(high_kw @ staying)
    usable_kw = (_USED_FOR_RESERVES if product else _USED_SHARE) * (most_kw - least_kw) / 2
    tradable_kw = tested.tradable_kw(np.array(usable_kw))
    capacity_kw = size.capacity_kw or float(tradable_kw) or usable_kw
    if capacity_kw < 1e-3:
        cause = "all are full, leaving or must charge"
        raise InputError(f"no device can move for {span_s / 60:.0f} minutes: {cause}")
    middle_kw = (least_kw + most_kw) / 2 + float(fleet.uncontrolled(now).charge_kw.sum())
    terms = now, now + 2 * span_s, middle_kw if size.baseline_kw is None else size.baseline_kw
    if product:  # the others are named too, or an earlier test's would stand
        return Interval.of(
            *terms, (p.part(capacity_kw * (p == product)) for p in of.market.products)
        )
    return Interval(*terms, capacity_kw, capacity_kw)


def _held_kw(fleet: Fleet, now: float, lasting_s: float) -> Floats:
    slots = fleet.slots.copy()
    bound_to_last(slots.rows, now, lasting_s, fleet.control)
    bounds_kw = np.array([slots.low_kw, slots.high_kw])
    return np.asarray(np.clip(bounds_kw, -slots.shared_discharge_kw, slots.shared_charge_kw))


def _keep_to_estimates(
    of: Fleet,
    drivers: DriverModel,
    low_kw: Floats,
    high_kw: Floats,
    now: float,
    span_s: float,
    lasting_s: float,
) -> None:
    """A vehicle of unknown departure or need gives a range only if it can wait out the test."""
    rows = np.flatnonzero(
        of.following(now) & (of.slots.open_ended | of.slots.vehicle & ~of.slots.firm)
    )
    slots = of.slots.take(rows)
    drivers.learn(now)
    found = drivers.estimate(open_stays(slots, of.listed.take(rows), 1.0), now)
    waits = found.slack_h * HOUR_S > span_s
    wanted_kw = np.maximum(found.wanted_kwh.mean(axis=1), 0) * HOUR_S / lasting_s
    taken_kw = np.minimum(high_kw[rows], wanted_kw)
    high_kw[rows] = np.where(slots.open_ended & waits, taken_kw, high_kw[rows])
    low_kw[rows] = np.where(
        waits,
        np.minimum(np.maximum(low_kw[rows], 0), high_kw[rows]),
        np.where(slots.open_ended, high_kw[rows], taken_kw),
    )


def score_test(market: Market, responses: Sequence[Response], start: float) -> Score | None:
    """All 40 minutes count: the lead-in that a market forgives belongs to its awards."""
    table = np.array([msgspec.structs.astuple(response) for response in responses])
    ts, target_kw, measured_kw, baseline_kw, up_kw, *_ = table.T
    # Each tick's measurement answers the tick before.
    track = Track(
        ts[:-1], (baseline_kw - target_kw)[:-1], baseline_kw[:-1] - measured_kw[1:], up_kw[:-1]
    )
    rule = msgspec.structs.replace(market.score, lead_in_minutes=0)
    return score_block(rule, track, start, start + TEST_S)
