"""The future as one bid sees it: fleet envelopes and prices."""

from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np

from regfleet.controllers.bidding.capability import Capability, first_block
from regfleet.controllers.bidding.request import Request
from regfleet.models.arrays import HOUR_S, Floats
from regfleet.models.fleet import arrivals
from regfleet.models.fleet.drivers.model import DRAWS
from regfleet.models.fleet.envelope import Envelope, Flexibility, envelope
from regfleet.models.market import price_forecast
from regfleet.models.market.costs import CapacityPay, EnergyBill, ExportLoss, Undelivered, Wear
from regfleet.models.market.prices import Name

# Of the room above its target, which a regulating vehicle leaves with. More keeps more room for
# the signal, and buys energy that earns nothing.
_SURPLUS_SHARE = 0.25
# Of the fleet's peak rating. Lower guards larger fleets against an odd day, and offers less.
_ERRATIC_SHARE = 0.03
# The dearest step is planned for this quantile of recent prices, or this many times the forecast.
# More keeps more of a surprise in reach, and makes an offer a poorer guide to what will be sold.
_DEAR_QUANTILE, _DEAR_TIMES = 0.98, 2.0
_UNCAPPED = 3.0  # times the rating: a quiet scenario would otherwise offer without end


@dataclass(frozen=True, eq=False)
class Plan:
    """For each block from the first that can change. The baseline leaves out fixed load."""

    baseline_kw: Floats
    up_kw: Floats
    down_kw: Floats


@dataclass(frozen=True, eq=False)
class Outcome:
    """A plan for one way in which the first block may clear, and what that would cost."""

    plan: Plan
    costs: dict[str, float] = field(default_factory=dict)  # by cause, over the whole horizon
    paid: float = 0.0  # for the first block at `Forecast.first_pay`, less what errors lose

    @property
    def first_kw(self) -> float:
        return round(float(self.plan.up_kw[0] + self.plan.down_kw[0]), 3)


class Forecast:
    """Arrays have an entry for each block of `edges`. A strategy may subclass it."""

    def __init__(self, request: Request) -> None:
        self.request, self.market, self.bidding = request, request.market, request.settings.bidding
        self.edges = request.edges
        self.starts = np.append(self.market.block_start(self.edges[0]), self.edges[1:-1])
        self.hours = np.diff(self.edges) / HOUR_S
        self.rng = np.random.default_rng([self.bidding.seed, int(abs(request.gate.start))])
        self.firm = self.market.firm(request.gate)
        self.recent_signal = request.recent_signal
        self._sells = bool(request.most_up_kw.any() or request.most_down_kw.any())
        self._surplus_share = _SURPLUS_SHARE if self._sells else 0.0
        self._see_fleet()
        self._see_prices()

    def _see_fleet(self) -> None:
        request, settings = self.request, self.request.settings
        now, end = request.now, float(self.edges[-1])
        here, coming = request.connected, self._arrivals(end, arrivals.SCENARIOS)
        both = Flexibility.join([here.flexible, self._unknown(coming, 0)])
        # Where this does not hold, the ratings and the envelope say all that there is to say.
        self.vehicle_by_vehicle = bool(
            here.estimated or here.pausing.charge_share or both.one_way.any()
        )
        known = envelope(self._as_planned(here.flexible), now, end)
        count = max(len(coming), min(len(here.estimated), arrivals.SCENARIOS))
        self.envelopes = [
            known + envelope(self._as_planned(self._unknown(coming, number)), now, end)
            for number in range(count)
        ]
        ratings_kw = np.array([e.ratings_kw(self.edges)[0] for e in self.envelopes])
        first_kw = ratings_kw[:, 0]
        spread_kw = np.abs(first_kw - first_kw.mean()).max()
        self.erratic = spread_kw > _ERRATIC_SHARE * ratings_kw.max() and not self.vehicle_by_vehicle
        self.envelope = self._planned_envelope(first_kw)
        self.charge_kw, self.discharge_kw = self.envelope.ratings_kw(self.edges)
        self.rated_kw = np.maximum(self.charge_kw, self.discharge_kw)
        self.unit_kw = max(float(self.rated_kw.max()), 1e-3)  # solvers work in this unit

        cap_kw = self.rated_kw * (1 if request.capped else _UNCAPPED)
        self.quick_kw = np.full(len(cap_kw), np.inf)  # what those that can follow have, each way
        if (slow := both.min_interval_s > self.market.max_interval_s).any():
            charge_kw, discharge_kw = envelope(both.take(~slow), now, end).ratings_kw(self.edges)
            self.quick_kw = (charge_kw + discharge_kw) / 2
            cap_kw = np.minimum(cap_kw, self.quick_kw)
        up_kw, down_kw = (
            cap_kw * (cap_kw >= (product.minimum_kw if product else np.inf))
            for product in self.market.sides
        )
        self.most_up_kw = np.minimum(request.most_up_kw, up_kw)
        self.most_down_kw = np.minimum(request.most_down_kw, down_kw)
        self.within_ratings = request.capped and self.market.within_ratings
        self.most_sum_kw = self.charge_kw + self.discharge_kw if request.capped else up_kw + down_kw

        defaults = settings.devices
        self.charge_efficiency, self.discharge_efficiency = self._efficiencies(both)
        wear_per_kwh = _mean(both.wear_per_kwh, both.discharge_kw, defaults.wear_per_kwh)
        self.wear = Wear.of(wear_per_kwh, self.discharge_efficiency)
        self._fixed = envelope(here.fixed, now, end)
        # Vehicles are timed by their own tariffs, so it is for the others that prices count here.
        self._all_timed = bool(both.one_way.all())
        priced = both if self._all_timed else both.take(~both.one_way)
        self._tariff_kw = np.bincount(
            np.maximum(priced.tariff, 0), priced.charge_kw, len(request.outlook.per_kwh)
        )[: len(request.outlook.per_kwh)]

    def _arrivals(self, end: float, count: int) -> list[Flexibility]:
        request, settings = self.request, self.request.settings
        margin_s = settings.control.ready_before_s
        return list(request.arrivals[:count]) or arrivals.from_prior(
            settings.prior, settings.devices, request.now, end, self.market.zone, margin_s
        )

    def _unknown(self, coming: list[Flexibility], number: int) -> Flexibility:
        """One scenario of the arrivals, and of the connected vehicles that had to be estimated."""
        estimated = self.request.connected.estimated or (Flexibility.blank(0),)
        return Flexibility.join([estimated[number % len(estimated)], coming[number % len(coming)]])

    def _as_planned(self, stays: Flexibility) -> Flexibility:
        """Only regulation is a reason to buy a surplus, or to begin in time to charge at PACE."""
        if not self._sells:
            enough_kwh = np.minimum(np.maximum(stays.to_target_kwh, 0), stays.to_ceiling_kwh)
            vehicle = np.isfinite(stays.departure)
            return stays.copy(to_ceiling_kwh=np.where(vehicle, enough_kwh, stays.to_ceiling_kwh))
        in_time = np.where(stays.one_way, stays.pace_in_time, np.inf)
        return stays.copy(paced_from=np.minimum(stays.paced_from, in_time))

    @cached_property
    def capability(self) -> Capability:
        """In the first block."""
        coming, known = self._arrivals(float(self.edges[1]), DRAWS), self.request.connected.flexible

        def scenario(number: int) -> Flexibility:
            return Flexibility.join([known, self._unknown(coming, number)])

        return first_block(self.request, scenario, self.fixed_kw, self.rng)

    def _planned_envelope(self, first_block_kw: Floats) -> Envelope:
        if self.erratic and self.firm:
            # Few vehicles come and go by chance, and a firm offer cannot rest on their average.
            return self.envelopes[first_block_kw.argmin()]
        return Envelope.mean(self.envelopes)

    def _efficiencies(self, stays: Flexibility) -> tuple[float, float]:
        defaults = self.request.settings.devices
        return (
            _mean(stays.charge_efficiency, stays.charge_kw, defaults.charge_efficiency),
            _mean(stays.discharge_efficiency, stays.discharge_kw, defaults.discharge_efficiency),
        )

    def _expected_prices(self) -> dict[Name, Floats]:
        known = self.request.prices
        return price_forecast.expected(known, self.market, self.edges, price_forecast.nowcast)

    def _see_prices(self) -> None:
        self.price = self._expected_prices()
        self.pay = self.pay_at(self.request.history.mileage_per_hour())
        self.bill, self.export_loss = EnergyBill.of(self.price), ExportLoss(0 * self.hours)
        outlook, self.billed = self.request.outlook, False
        if (billed := outlook.bills(np.arange(len(outlook.per_kwh)))).any():
            weights = self._tariff_kw + 1e-9 * billed
            weights, self.billed = weights / weights.sum(), True
            own = np.tensordot(weights[billed], outlook.per_kwh[billed], 1)
            buying, selling = (outlook.mean_over(prices, self.edges) for prices in own)
            if self._all_timed:
                buying, selling = (np.full(len(p), p.min()) for p in (buying, selling))
            self.bill = EnergyBill(*(weights[~billed].sum() * p + buying for p in self.bill))
            self.export_loss = ExportLoss(np.maximum(buying - selling, 0))
        self.other_kw = self.request.other_kw[(self.edges[:-1] // HOUR_S % 24).astype(np.int64)]
        self.undelivered = Undelivered.of(self.bill, self.charge_efficiency)
        # For a kW of capacity that is sold in the way that pays best.
        self.best_pay_per_kwh = self.market.capacity_prices(self.pay.per_kwh).max(0)
        # Worth more than any use of the energy, so that limits give way only when they must.
        dearest = float(np.abs([*self.bill, self.best_pay_per_kwh]).max())
        self.breach_per_kwh = 50 * (dearest + self.wear.per_kwh * self.discharge_efficiency + 0.01)

    @property
    def regulates(self) -> bool:
        return bool(self.most_up_kw.any() or self.most_down_kw.any())

    @cached_property
    def dear_pay(self) -> CapacityPay:
        """As high as each block's price may well turn out, or as any step may be priced."""
        dear = _DEAR_TIMES * self.pay.per_kwh
        if self.bidding.self_schedule:
            return CapacityPay(dear)
        recent = price_forecast.expected(
            self.request.prices,
            self.market,
            self.edges,
            partial(price_forecast.high, _DEAR_QUANTILE),
        )
        miles = self.request.history.mileage_per_hour(days=30)
        dear = np.maximum(
            dear,
            CapacityPay.of(
                self.market, recent | {"mileage": self.price["mileage"]}, miles, miles
            ).per_kwh,
        )
        whole = dear.sum(axis=0) if self.market.symmetric else dear
        return CapacityPay(
            dear * np.minimum(self.bidding.price_cap / 1000 / np.maximum(whole, 1e-9), 1)
        )

    @property
    def first_pay(self) -> Floats:
        """[up or down]: what the first block is expected to pay, but never quite nothing."""
        return np.asarray(np.maximum(self.pay.per_kwh, 1e-3 * self.dear_pay.per_kwh + 1e-9)[:, 0])

    def pay_at(self, mileage_per_hour: Floats | float) -> CapacityPay:
        usual_miles = self.request.history.mileage_per_hour(days=30)
        return CapacityPay.of(self.market, self.price, mileage_per_hour, usual_miles)

    def fixed_kw(self, edges: Floats) -> Floats:
        stored_kwh = np.diff(self._fixed.at(self._fixed.upper_kwh, edges))
        return (
            stored_kwh / (np.diff(edges) / HOUR_S) / self.request.settings.devices.charge_efficiency
        )

    def energy_limits_kwh(self, of: Envelope, ts: Floats) -> tuple[Floats, Floats]:
        """A vehicle that has left keeps its expected energy, and none of its band."""
        surplus_kwh = self._surplus_share * of.gone_above_kwh
        lower_kwh = of.lower_kwh + of.gone_below_kwh + surplus_kwh
        upper_kwh = of.upper_kwh - of.gone_above_kwh + surplus_kwh
        return of.at(lower_kwh, ts), of.at(upper_kwh, ts)

    def power_limits_kw(self) -> tuple[Floats, Floats]:
        """The least and the most that each block is expected to be able to draw."""
        if not self.vehicle_by_vehicle:
            return -self.discharge_kw, self.charge_kw
        fleet = self.envelope
        low_kw = fleet.mean_kw(fleet.must_run_kwh, self.edges) - self.discharge_kw
        high_kw = fleet.mean_kw(fleet.usable_kwh, self.edges)
        if self.firm:
            low_kw[0], high_kw[0] = self.capability.low_kw, self.capability.high_kw
        high_kw = np.clip(high_kw, 0, self.charge_kw)
        return np.clip(low_kw, -self.discharge_kw, high_kw), high_kw

    def paced_kwh(self, ts: Floats) -> Floats:
        """The lower limit, if every vehicle keeps its pace."""
        of = self.envelope
        return self.energy_limits_kwh(of, ts)[0] + of.at(of.paced_kwh - of.lower_kwh, ts)

    def surplus_range_kwh(self, of: Envelope, since: Floats, until: Floats, sign: int) -> Floats:
        """How much more (1) or less (-1) than expected can leave with departing vehicles."""
        before_kwh, after_kwh = (of.at(of.gone_above_kwh, ts) for ts in (since, until))
        share = 1 - self._surplus_share if sign > 0 else self._surplus_share
        return (after_kwh - before_kwh) * share

    def wanted_kwh(self) -> float:
        """The energy at the horizon that leaves no device short."""
        return float(
            self.envelope.wanted_kwh[-1] + self._surplus_share * self.envelope.gone_above_kwh[-1]
        )

    def baseline_range_kw(self, up_kw: Floats, down_kw: Floats) -> tuple[Floats, Floats]:
        """The lowest and the highest baseline that may be offered with that capacity."""
        if self.within_ratings:
            return up_kw - self.discharge_kw, self.charge_kw - down_kw
        return -self.discharge_kw, self.charge_kw

    def within_sum(self, up_kw: Floats, down_kw: Floats) -> tuple[Floats, Floats]:
        """Both offers, scaled down where together they exceed the two ratings."""
        fits = np.minimum(1, self.most_sum_kw / np.maximum(up_kw + down_kw, 1e-9))
        return up_kw * fits, down_kw * fits


def _mean(values: Floats, weights: Floats, default: float) -> float:
    return float(values @ weights / weights.sum()) if weights.sum() > 0 else default
