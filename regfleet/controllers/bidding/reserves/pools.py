"""The future as a bid for reserves sees it: the vehicles and the batteries apart, and the pay."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from msgspec import structs

from regfleet.controllers.bidding.fleet import Connected, Pausing
from regfleet.controllers.bidding.forecast import Forecast
from regfleet.controllers.bidding.request import Request
from regfleet.models.arrays import DAY_S, HOUR_S, Floats
from regfleet.models.fleet.envelope import Flexibility
from regfleet.models.fleet.sessions import Pattern
from regfleet.models.market import price_forecast
from regfleet.models.market.prices import Name

_WAIT_S = 10 * HOUR_S  # from an evening's arrival to the end of the night


class Pool(Forecast):
    """Part of the fleet, with its cheapest charging to be planned. Reserves are laid on that."""

    def __init__(self, request: Request) -> None:
        nothing = np.zeros(len(request.most_up_kw))
        super().__init__(replace(request, most_up_kw=nothing, most_down_kw=nothing))
        self.best_pay_per_kwh = nothing

    def _expected_prices(self) -> dict[Name, Floats]:
        """Nobody can foresee the imbalance price, so it is taken to be the day-ahead one."""
        price = super()._expected_prices()
        if spot := self.request.spot:
            given = spot.mean_over(self.edges)
            known, later = ~np.isnan(given), price["energy_da"]
            # Without this, the step to the forecast would look like a reason to trade.
            last_day = np.flatnonzero(known & (self.edges[1:] > spot.end[-1] - DAY_S))
            surprise = (given - later)[last_day].mean() if len(last_day) else 0.0
            price["energy_da"] = np.where(known, given, later + surprise)
        return price | {"energy_rt": price["energy_da"]}

    @cached_property
    def pay_per_kwh(self) -> Floats:
        """[product, block]. A mean would chase the spikes, which priced steps catch anyway."""
        known, zone = self.request.prices, self.market.zone
        names = (product.price for product in self.market.products if product.price)
        usual = [price_forecast.typical(known, name, self.edges, zone) for name in names]
        return np.maximum(usual, 0) / 1000

    @property
    def empty(self) -> bool:
        return not self.rated_kw.any()

    def running_per_kwh(self) -> Floats:
        """[product, block]: the wear and the losses of a kW's activation, if that is fed back."""
        levels_hz = np.quantile(self.request.history.slots.levels, np.linspace(0.005, 0.995, 100))
        fed = [
            np.mean([p.reserve.share(hz) for hz in levels_hz * (1 if p.ways[0] else -1)])
            for p in self.market.products
            if p.reserve
        ]
        lost = 1 / self.charge_efficiency / self.discharge_efficiency - 1
        energy_per_kwh = lost * np.maximum(self.bill.real_time_per_kwh, 0)
        per_kwh = self.wear.per_kwh + energy_per_kwh + self.export_loss.per_kwh
        return np.outer(fed, per_kwh * (self.discharge_kw > 0))


class Vehicles(Pool):
    def __init__(self, request: Request) -> None:
        here = request.connected
        vehicles = here.flexible.take(np.isfinite(here.flexible.departure))
        super().__init__(replace(request, connected=replace(here, flexible=vehicles)))

    def early_per_kwh(self) -> Floats:
        """What a kWh costs more in each block than in the cheapest that it could wait for."""
        outlook, per_kwh = self.request.outlook, self.bill.real_time_per_kwh
        if (billed := outlook.bills(np.arange(len(outlook.per_kwh)))).any():
            per_kwh = outlook.mean_over(outlook.per_kwh[billed, 0].mean(axis=0), self.edges)
        ahead = (self.starts >= self.starts[:, None]) & (
            self.starts <= self.starts[:, None] + _WAIT_S
        )
        return np.asarray(per_kwh - np.where(ahead, per_kwh, np.inf).min(axis=1))


class Batteries(Pool):
    def __init__(self, request: Request) -> None:
        here, nobody = request.connected, Flexibility.blank(0)
        batteries = here.flexible.take(np.isinf(here.flexible.departure))
        alone = len(batteries) == len(here.flexible) and not here.estimated
        committed = tuple(
            i if alone else structs.replace(i, baseline_kw=0.0) for i in request.committed
        )
        own = replace(
            request,
            connected=Connected(batteries, (), nobody, Pausing()),
            arrivals=(),
            settings=structs.replace(request.settings, prior=Pattern()),
            committed=committed,
        )
        super().__init__(own)
        quick = batteries.take(batteries.min_interval_s <= self.market.max_interval_s)
        self.quick_share = quick.charge_kw.sum() / max(batteries.charge_kw.sum(), 1e-9)
        # Stored, from what they hold now.
        self.floor_kwh, self.ceiling_kwh = (
            batteries.to_floor_kwh.sum(),
            batteries.to_ceiling_kwh.sum(),
        )
        products = [(p.ways, p.reserve) for p in self.market.products if p.reserve]
        # [up or down, product]: the power that a kW takes, and the stored energy.
        self.power = np.array(
            [np.add(ways, reserve.restore_share * np.flip(ways)) for ways, reserve in products]
        ).T
        stored = np.array([1 / self.discharge_efficiency, self.charge_efficiency])
        self.energy_h = np.array(
            [stored * ways * 60 * reserve.endurance_minutes / HOUR_S for ways, reserve in products]
        ).T

    def constant_kw(self) -> float:
        """The most of the first product that they could always hold, from a baseline of 0."""
        rated_kw = self.quick_share * np.array([self.discharge_kw.min(), self.charge_kw.min()])
        by_power_kw = (rated_kw / np.maximum(self.power[:, 0], 1e-9)).min()
        by_energy_kw = (self.ceiling_kwh - self.floor_kwh) / max(self.energy_h[:, 0].sum(), 1e-9)
        return float(min(by_power_kw, by_energy_kw))
