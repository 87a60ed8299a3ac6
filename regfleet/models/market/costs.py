"""Each term of the profit, written once.

A term is called with quantities for each period. Given numbers, it gives the accounts their
amount; given a program's expressions, it gives the planner its own. A quantity is in kWh, or in kW
with the `hours` for which it holds.
"""

from typing import Any, NamedTuple, Self

import numpy as np

from regfleet.models.arrays import Floats
from regfleet.models.compiled import helper
from regfleet.models.market.prices import DIRECTIONS, Name
from regfleet.models.market.rules import Market

Quantity = Any
Hours = Floats | float


class CapacityPay(NamedTuple):
    per_kwh: Floats  # [up or down, period]: for a kW held for an hour, at a perfect score

    @classmethod
    def of(
        cls,
        market: Market,
        price: dict[Name, Floats],
        mileage_per_hour: Floats | float,
        usual_miles: Floats | float,
    ) -> Self:
        held, moved = side_prices(price, "capability"), side_prices(price, "performance")
        ratios = mileage_ratios(market, price, mileage_per_hour, usual_miles)
        sides = zip(held, moved, ratios, strict=True)
        return cls(np.array([h + m * ratio for h, m, ratio in sides]) / 1000)

    def __call__(self, up: Quantity, down: Quantity, hours: Hours = 1.0) -> Quantity:
        return _total(self.per_kwh[0] * hours, up) + _total(self.per_kwh[1] * hours, down)


def product_prices(market: Market, price: dict[Name, Floats], miles: float) -> Floats:
    """[product, period]: for a MW and an hour, when the signal moves as it usually does."""
    up, down = 1000 * CapacityPay.of(market, price, miles, miles).per_kwh
    return np.array([price[p.price] if p.price else p.price_of(up, down) for p in market.products])


def side_prices(price: dict[Name, Floats], name: Name) -> Floats:
    """[up or down, period]."""
    return np.array([price[part] for part in DIRECTIONS[name]])


def mileage_ratios(
    market: Market,
    price: dict[Name, Floats],
    mileage_per_hour: Floats | float,
    usual_miles: Floats | float,
) -> Floats:
    """[up or down, period]: how many times the performance price is paid."""
    miles_per_unit: dict[str, Floats | float] = {
        "miles": 1.0,
        "ratio-to-rega": np.maximum(price["mileage"], 0.1),  # RegA can sit still for an hour
        "ratio-to-history": np.maximum(usual_miles, 0.1),
        "none": np.inf,
    }
    miles = mileage_per_hour * np.ones_like(price["mileage"])
    return np.array([miles / miles_per_unit[p.mileage if p else "none"] for p in market.sides])


class EnergyBill(NamedTuple):
    day_ahead_per_kwh: Floats
    real_time_per_kwh: Floats

    @classmethod
    def of(cls, price: dict[Name, Floats]) -> Self:
        return cls(price["energy_da"] / 1000, price["energy_rt"] / 1000)

    def __call__(self, drawn: Quantity, bought: Quantity = None, hours: Hours = 1.0) -> Quantity:
        """What was not `bought` a day ahead is settled in real time, either way."""
        if bought is None:
            return _total(self.real_time_per_kwh * hours, drawn)
        premium = (self.day_ahead_per_kwh - self.real_time_per_kwh) * hours
        return self(drawn, hours=hours) + _total(premium, bought)


class ExportLoss(NamedTuple):
    """What a tariff pays less for an export than it takes for an import."""

    per_kwh: Floats

    def __call__(self, exported: Quantity, hours: Hours = 1.0) -> Quantity:
        return _total(self.per_kwh * hours, exported)


class Wear(NamedTuple):
    per_kwh: float  # that is fed to the grid

    @classmethod
    def of(cls, per_stored_kwh: float, discharge_efficiency: float) -> Self:
        return cls(wear_per_kwh_fed(per_stored_kwh, discharge_efficiency))

    def __call__(self, discharged: Quantity, hours: Hours = 1.0) -> Quantity:
        return _total(self.per_kwh * hours, discharged)


class Undelivered(NamedTuple):
    """Energy that a device still lacks, which somebody will have to buy."""

    per_kwh: float

    @classmethod
    def of(cls, bill: EnergyBill, charge_efficiency: float = 1.0) -> Self:
        """With an efficiency, for energy as it is stored."""
        return cls(max(float(bill.real_time_per_kwh.mean()), 0) / charge_efficiency)

    def __call__(self, lacking: Quantity) -> Quantity:
        return _total(self.per_kwh, lacking)


@helper
def wear_per_kwh_fed(per_stored_kwh: float, discharge_efficiency: float) -> float:
    return per_stored_kwh / discharge_efficiency


def _total(prices: Floats | float, quantity: Quantity) -> Quantity:
    shape = getattr(quantity, "shape", ())
    if not shape:
        return prices * quantity
    flat = quantity if len(shape) == 1 else quantity.flatten(order="C")
    return np.broadcast_to(prices, shape).ravel() @ flat
