"""Aggregators at nine in the evening, with a whole fleet plugged in."""

from datetime import date, time

import numpy as np

from regfleet.controllers.aggregator import Aggregator
from regfleet.controllers.settings import Bidding, Settings
from regfleet.models.arrays import DAY_S, HOUR_S, Floats
from regfleet.models.fleet.arrivals import stays_of
from regfleet.models.fleet.devices import DeviceDefaults, Devices
from regfleet.models.fleet.readings import Readings
from regfleet.models.fleet.sessions import Pattern
from regfleet.models.market.generator import generate_signal
from regfleet.models.market.history import SignalHistory
from regfleet.models.market.prices import BUILT_IN, Prices
from regfleet.models.market.rules import Market

MARKET = Market()
DAY = date(2026, 6, 2)
EVENING = MARKET.instant(DAY, time(21))


def connected(
    count: int,
    now: float = EVENING,
    *,
    stepped: bool = False,
    prices: Prices | None = None,
    wear: float = 0.02,
    market: Market = MARKET,
    **bidding: object,
) -> tuple[Aggregator, Floats]:
    """An aggregator and its vehicles' energy. With `stepped`, four in five are slow AC chargers."""
    rng = np.random.default_rng(0)
    history = SignalHistory.of(generate_signal("rega", 28 * 24, seed=0))
    settings = Settings(Bidding(**bidding), devices=DeviceDefaults(wear_per_kwh=wear))
    aggregator = Aggregator(market, settings, history, prices or BUILT_IN, now=now)
    rating_kw = rng.choice([3.3, 6.6], count)
    slow = stepped & (rng.random(count) < 0.8)
    devices = Devices.blank(
        count,
        max_charge_kw=rating_kw,
        max_discharge_kw=rating_kw,
        capacity_kwh=24,
        arrival=now,
        departure=now + rng.normal(10.5, 1.3, count) * HOUR_S,
        min_charge_kw=1.44 * slow,
        step_kw=0.24 * slow,
        min_interval_s=5 * slow,
    )
    energy_kwh = rng.uniform(6, 21, count)
    slots = aggregator.fleet.join(devices)
    aggregator.observe(
        Readings.blank(count, slot=slots, received=now, power_kw=0, energy_kwh=energy_kwh)
    )
    return aggregator, energy_kwh


def teach_arrivals(aggregator: Aggregator, count: int, now: float, days: int = 7) -> None:
    for back in range(days, -1, -1):
        drawn = Pattern(count).draw(MARKET.day_of(now - back * DAY_S), MARKET.zone, 0, 0.92)
        stays = stays_of(drawn.take(drawn.arrival <= now), aggregator.settings.devices, 0)
        aggregator.arrivals.teach(stays, now - days * DAY_S, now)
