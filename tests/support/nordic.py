"""A battery in Sweden that does at once what it is told."""

from datetime import date
from functools import cache

import numpy as np

from regfleet.controllers.aggregator import Aggregator
from regfleet.controllers.settings import Bidding, Control, Settings
from regfleet.models.fleet.devices import DeviceDefaults
from regfleet.models.market.generator import generate_frequency
from regfleet.models.market.history import SignalHistory
from regfleet.models.market.offer import AS_PLANNED, Interval
from regfleet.models.market.prices import Prices, Series
from regfleet.readers.market import read_market
from tests.support.core import HOUR, connect, report

SWEDEN = read_market("sweden")
N, UP, DOWN = SWEDEN.products
DAY = date(2026, 6, 2)
START = SWEDEN.instant(DAY)


@cache
def history():
    return SignalHistory.of(generate_frequency(50, 48, seed=3), SWEDEN)


def prices(**given):
    """Each repeats its values hour by hour, over a week before the day and two days from it."""
    usual = {"energy_da": 40, "fcr_n": 25, "fcr_d_up": 5, "fcr_d_down": 4}
    start = np.arange(START - 240 * HOUR, START + 48 * HOUR, HOUR)
    values = {
        name: np.resize(np.array(v, float), len(start)) for name, v in (usual | given).items()
    }
    return Prices({name: Series(start, start + HOUR, value) for name, value in values.items()})


def core(now=START, known=None, *, market=SWEDEN, delay_s=None, **bidding):
    devices = DeviceDefaults(1, 1, wear_per_kwh=0.01, floor_share=0)
    settings = Settings(Bidding(**bidding), Control(delay_s=delay_s), devices)
    return Aggregator(market, settings, history(), known or prices(), now=now)


class Battery:
    """Of 1,000 kW and 2,000 kWh, with no losses."""

    def __init__(self, agg, energy_kwh=1000.0, now=START):
        self.agg, self.now, self.energy_kwh, self.settled = agg, now, energy_kwh, []
        size = {"max_charge_kw": 1000, "max_discharge_kw": 1000, "capacity_kwh": 2000}
        connect(agg, now, [energy_kwh], target_kwh=1000, **size)

    def sell(self, hours=1, baseline_kw=AS_PLANNED, price=None, **kw):
        named = {"n": N, "up": UP, "down": DOWN}
        parts = [named[name].part(own_kw, price) for name, own_kw in kw.items()]
        self.agg.award([Interval.of(START, START + hours * HOUR, baseline_kw, parts)])
        return self

    def hold(self, hz, seconds, step_s=2.0):
        """Gives the power after each reading."""
        found = []
        for _ in range(round(seconds / step_s)):
            self.tick = tick = self.agg.tick(self.now, hz, signal_due=True)
            self.settled += tick.settled
            found.append(kw := float(tick.setpoint_kw[0]))
            self.now += step_s
            self.energy_kwh += kw * step_s / HOUR
            report(self.agg, self.now, kw, self.energy_kwh)
        return found

    def held(self, product):
        return next(held for held in self.tick.reserves.products if held.name == product.name)
