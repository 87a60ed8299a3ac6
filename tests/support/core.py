"""Small fleets and aggregators for tests of the decision core."""

import tempfile
from datetime import date
from functools import cache
from pathlib import Path

import numpy as np

from regfleet.controllers.aggregator import Aggregator
from regfleet.controllers.bidding.solve import solve
from regfleet.controllers.settings import Bidding, Control, Settings
from regfleet.models.fleet.devices import DeviceDefaults, Devices
from regfleet.models.fleet.readings import Readings
from regfleet.models.fleet.sessions import Pattern
from regfleet.models.fleet.tariffs import AT_WHOLESALE
from regfleet.models.market.generator import generate_signal
from regfleet.models.market.history import SignalHistory
from regfleet.models.market.offer import Interval
from regfleet.models.market.prices import BUILT_IN, Prices, Series
from regfleet.models.market.rules import Market
from regfleet.readers.market import market_from, read_market

MARKET = Market()
PAPER = read_market("paper")
MIDNIGHT = MARKET.instant(date(2026, 6, 2))
HOUR = 3600.0
NOON = MIDNIGHT + 12 * HOUR


def market_with(**keys):
    """From the keys of a profile."""
    return market_from(keys, "profile")


@cache
def _profiles():
    return tempfile.TemporaryDirectory()


def quick_market(name, block_minutes=120, day_ahead_close="21:30"):
    """The path of a built-in market's profile, changed so that a backtest has less to do.

    A run begins at the day-ahead gate, which is late here, and solves once for each block.
    """
    path = Path(_profiles().name, f"{name}-{block_minutes}-{day_ahead_close}.toml")
    path.write_text(
        f'based_on = "{name}"\nname = "{name}"\nday_ahead_close = {day_ahead_close}:00\n'
        f"block_minutes = {block_minutes}\n"
    )
    return str(path)


@cache
def history(kind="rega"):
    return SignalHistory.of(generate_signal(kind, 24 * 10, seed=3))


def flat_prices(until=MIDNIGHT + 96 * HOUR, **usd_per_mwh):
    start = np.arange(MIDNIGHT - 72 * HOUR, until, HOUR)
    return Prices(
        {
            name: Series(start, start + HOUR, np.resize(np.asarray(value, float), len(start)))
            for name, value in usd_per_mwh.items()
        },
        built_in=True,
    )


def aggregator(
    now=NOON,
    *,
    market=MARKET,
    prices=None,
    kind="rega",
    vehicles=0,
    wear=0.02,
    control=None,
    tariffs=AT_WHOLESALE,
    **bidding,
):
    settings = Settings(
        Bidding(**{"scenarios": 6, "require_award": False} | bidding),
        control or Control(),
        DeviceDefaults(wear_per_kwh=wear),
        Pattern(vehicles=vehicles),
    )
    return Aggregator(market, settings, history(kind), prices or BUILT_IN, now=now, tariffs=tariffs)


def report(agg, now, power_kw, energy_kwh, delivered_kwh=np.nan, slots=None):
    """A reading of every device, or of some."""
    slots = np.flatnonzero(agg.fleet.slots.used) if slots is None else slots
    columns = {"power_kw": power_kw, "energy_kwh": energy_kwh, "delivered_kwh": delivered_kwh}
    agg.observe(Readings.blank(len(slots), slot=slots, received=now, **columns))


def connect(agg, now, energy_kwh, **columns):
    """Plug in one device for each energy: a 10 kW, 40 kWh battery unless `columns` says more.

    Their readings are not compared over time, so that a test may leave the energy as it is.
    """
    columns = {"max_charge_kw": 10, "max_discharge_kw": 10, "capacity_kwh": 40} | columns
    agg.fleet.compares_readings = False
    report(agg, now, 0, energy_kwh, slots=agg.fleet.join(Devices.blank(len(energy_kwh), **columns)))
    return agg


def ask(agg, now, target_kw):
    """One tick whose target is `target_kw`."""
    agg.award([Interval(now, now + HOUR, target_kw)])
    return agg.tick(now, 0.0)


def bid(agg, now):
    """Solve and accept all that is due."""
    offers = []
    while gates := agg.due(now):
        offers.append(solve(agg.request(gates[0], now)))
        agg.accept(offers[-1])
    return offers
