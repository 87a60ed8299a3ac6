"""The future as one bid sees it: fleet envelopes, prices, and the energy that it starts from."""

from copy import copy
from dataclasses import dataclass

import numpy as np
from msgspec.structs import astuple

from regfleet.controllers.request import Request
from regfleet.models import arrivals, forecast
from regfleet.models.arrays import HOUR_S, Floats
from regfleet.models.envelope import Envelope, Stays, envelope
from regfleet.models.fleet import stored_kw
from regfleet.models.history import SLOT_S, Slots, sides
from regfleet.models.offer import Interval, Offer, Prediction
from regfleet.models.prices import Name
from regfleet.models.settlement import regulation_price

_PATHS = 240
_GIFT_SHARE = 0.25  # of the room above its target, which a regulating vehicle leaves with
_CHANCY_SHARE = 0.03  # of the fleet's peak rating
_UNCAPPED = 3.0  # times the rating: a quiet scenario would otherwise offer without end
_PRICES: tuple[Name, ...] = ("energy_da", "energy_rt", "capability", "performance", "mileage")


@dataclass(frozen=True, eq=False)
class Plan:
    """For each block from the first that can change. The baseline leaves out fixed load."""

    baseline_kw: Floats
    up_kw: Floats
    down_kw: Floats


class Outlook:
    """Arrays have an entry for each block of `edges`."""

    def __init__(self, request: Request) -> None:
        self.request, self.market, self.bidding = request, request.market, request.settings.bidding
        self.edges = request.edges
        self.hours = np.diff(self.edges) / HOUR_S
        self.rng = np.random.default_rng([self.bidding.seed, int(abs(request.gate.start))])
        self.informed = self.bidding.strategy in ("empirical", "no-regulation")
        regulates = request.most_up_kw.any() or request.most_down_kw.any()
        self._gift_share = _GIFT_SHARE if self.informed and regulates else 0.0
        self._see_fleet()
        self._see_prices()

    def _see_fleet(self) -> None:
        request, settings = self.request, self.request.settings
        now, end, zone = request.now, float(self.edges[-1]), self.market.zone
        coming = arrivals.from_log(
            request.arrivals, request.arrivals_since, now, end, zone
        ) or arrivals.from_prior(
            settings.prior, settings.devices, now, end, zone, settings.control.departure_margin_s
        )
        present = envelope(request.flexible, now, end)
        self.envelopes = [present + envelope(stays, now, end) for stays in coming]
        self.envelope = Envelope.mean(self.envelopes)
        ratings_kw = np.array([e.ratings_kw(self.edges)[0] for e in self.envelopes])
        first_kw = ratings_kw[:, 0]
        self.chancy = np.abs(first_kw - first_kw.mean()).max() > _CHANCY_SHARE * ratings_kw.max()
        if self.chancy and self.informed and request.gate.stage == "hour-ahead":
            # Few vehicles come and go by chance, and a firm offer cannot rest on their average.
            self.envelope = self.envelopes[first_kw.argmin()]
        self.charge_kw, self.discharge_kw = self.envelope.ratings_kw(self.edges)
        self.rated_kw = np.maximum(self.charge_kw, self.discharge_kw)
        self.unit_kw = max(float(self.rated_kw.max()), 1e-3)  # solvers work in this unit

        cap_kw = self.rated_kw * (1 if request.capped else _UNCAPPED)
        cap_kw = cap_kw * (cap_kw >= self.market.minimum_kw)
        self.most_up_kw = np.minimum(request.most_up_kw, cap_kw)
        self.most_down_kw = np.minimum(request.most_down_kw, cap_kw)
        self.most_sum_kw = self.charge_kw + self.discharge_kw if request.capped else 2 * cap_kw

        both, defaults = Stays.join([request.flexible, coming[0]]), settings.devices
        self.charge_efficiency = _mean(
            both.charge_efficiency, both.charge_kw, defaults.charge_efficiency
        )
        self.discharge_efficiency = _mean(
            both.discharge_efficiency, both.discharge_kw, defaults.discharge_efficiency
        )
        self.wear_usd_per_kwh = _mean(
            both.wear_usd_per_kwh, both.discharge_kw, defaults.wear_usd_per_kwh
        )
        self._fixed = envelope(request.fixed, now, end)
        if self.bidding.strategy == "ignore-efficiency":
            self.charge_efficiency = self.discharge_efficiency = 1.0

    def _see_prices(self) -> None:
        """All in $/kWh, regulation per kW of capacity for an hour."""
        request = self.request
        expect = forecast.nowcast if self.informed else forecast.usual
        self.price = {n: expect(request.prices, n, self.edges, self.market.zone) for n in _PRICES}
        self.day_ahead_usd = self.price["energy_da"] / 1000
        self.real_time_usd = self.price["energy_rt"] / 1000
        self.regulation_usd = self.regulation_at(request.history.mileage_per_hour())
        # Worth more than any use of the energy, so that limits give way only when they must.
        dearest = np.abs([self.day_ahead_usd, self.real_time_usd, self.regulation_usd]).max()
        self.breach_usd = 50 * (float(dearest) + self.wear_usd_per_kwh + 0.01)
        self.leftover_usd = max(float(self.real_time_usd.mean()), 0) / self.charge_efficiency

    def regulation_at(self, mileage_per_hour: Floats | float) -> Floats:
        usual_miles = self.request.history.mileage_per_hour(days=30)
        return regulation_price(self.market, self.price, mileage_per_hour, usual_miles) / 1000

    def fixed_kw(self, edges: Floats) -> Floats:
        stored_kwh = np.diff(self._fixed.at(self._fixed.upper_kwh, edges))
        return (
            stored_kwh / (np.diff(edges) / HOUR_S) / self.request.settings.devices.charge_efficiency
        )

    def energy_limits_kwh(self, of: Envelope, ts: Floats) -> tuple[Floats, Floats]:
        """The paper lets departed vehicles keep their band. An informed plan does not."""
        lower_kwh, upper_kwh = of.lower_kwh, of.upper_kwh
        if self.informed:
            gift_kwh = self._gift_share * of.gone_above_kwh
            lower_kwh = lower_kwh + of.gone_below_kwh + gift_kwh
            upper_kwh = upper_kwh - of.gone_above_kwh + gift_kwh
        return of.at(lower_kwh, ts), of.at(upper_kwh, ts)

    def give_kwh(self, since: Floats, until: Floats, sign: int) -> Floats:
        """How much more (1) or less (-1) than expected can leave with departing vehicles."""
        before_kwh, after_kwh = (
            self.envelope.at(self.envelope.gone_above_kwh, ts) for ts in (since, until)
        )
        share = 1 - self._gift_share if sign > 0 else self._gift_share
        return (after_kwh - before_kwh) * (share if self.informed else 0.0)

    def wanted_kwh(self) -> float:
        """The energy at the horizon that leaves no device short."""
        return float(
            self.envelope.wanted_kwh[-1] + self._gift_share * self.envelope.gone_above_kwh[-1]
        )

    def committed_charge_kwh(self) -> float:
        """What the committed intervals are expected to put into batteries, before any is taken."""
        up, down = sides(self.request.history.slots.levels)
        total_kwh = 0.0
        for i in self.request.committed:
            baseline_kw = i.baseline_kw - self.fixed_kw(np.array([i.start, i.end]))
            charging_kw = np.maximum(baseline_kw - up * i.up_kw + down * i.down_kw, 0).mean()
            total_kwh += float(charging_kw) * (i.end - i.start) / HOUR_S
        return total_kwh * self.charge_efficiency

    def futures(self) -> tuple[Floats, Slots]:
        """Runs of the signal: the energy that each leaves at the first free block, and its rest."""
        request = self.request
        lead = _slot_edges(request.now, float(self.edges[0]))
        count = len(lead) - 1
        length = count + round(self.market.block_s / SLOT_S)
        recent = request.recent_signal if self.informed else None
        paths = request.history.paths(_PATHS, length, self.rng, recent)
        energy_kwh = np.zeros(_PATHS)
        if count:
            terms = np.array([(i.baseline_kw, i.up_kw, i.down_kw) for i in request.committed])
            rows = np.searchsorted([i.end for i in request.committed], lead[:-1], side="right")
            baseline_kw, up_kw, down_kw = terms[rows].T
            plan = Plan(baseline_kw - self.fixed_kw(lead), up_kw, down_kw)
            energy_kwh, _, _ = self._follow(energy_kwh, lead, paths.levels[:, :count], plan)
        return energy_kwh, Slots(paths.levels[:, count:], paths.mileage[:, count:])

    def predict(self, plan: Plan) -> Prediction:
        """Follow the first block through runs of the signal, and each fleet that may turn up."""
        found = []
        for fleet in self.envelopes if self.chancy else [self.envelope]:
            view = copy(self)
            view.envelope = fleet
            found.append(astuple(view._predict(plan)))
        return Prediction(*np.mean(found, axis=0).tolist())

    def _predict(self, plan: Plan) -> Prediction:
        energy_kwh, paths = self.futures()
        edges = _slot_edges(*self.edges[:2])
        first = Plan(*(np.full(len(edges) - 1, kw[0]) for kw in vars(plan).values()))
        _, error_kw, violated = self._follow(energy_kwh, edges, paths.levels, first)
        up, down = sides(paths.levels)
        asked_kw = (up * plan.up_kw[0] + down * plan.down_kw[0]).mean(axis=(1, 2))
        capacity_kw = float(self.market.capacity_kw(plan.up_kw, plan.down_kw)[0])
        rule = self.market.score.rule
        scale_kw = (asked_kw + capacity_kw) / 2 if rule == "error" else asked_kw
        score = float(np.maximum(1 - error_kw / np.maximum(scale_kw, 1e-9), 0).mean())
        pay_usd = float(self.regulation_usd[0] * self.hours[0]) * capacity_kw * score
        return Prediction(score, pay_usd, violated)

    def _follow(
        self, energy_kwh: Floats, edges: Floats, levels: Floats, plan: Plan
    ) -> tuple[Floats, Floats, float]:
        """Each run's final energy and mean error, and the share of the time outside the limits."""
        charge_kw, discharge_kw = self.envelope.ratings_kw(edges)
        lower_kwh, upper_kwh = self.energy_limits_kwh(self.envelope, edges[1:])
        lower_kwh = lower_kwh - self.give_kwh(self.envelope.ts[:1], edges[1:], -1)
        upper_kwh = upper_kwh + self.give_kwh(self.envelope.ts[:1], edges[1:], 1)
        hours = np.diff(edges) / HOUR_S
        up, down = sides(levels.transpose(0, 2, 1))
        target_kw = plan.baseline_kw - up * plan.up_kw + down * plan.down_kw
        power_kw = np.clip(target_kw, -discharge_kw, charge_kw)
        error_kwh = np.abs(target_kw - power_kw).mean(axis=1) @ hours
        violated = (np.abs(target_kw - power_kw) > 1e-6 * self.unit_kw).mean(axis=1)
        stored = stored_kw(power_kw, self.charge_efficiency, self.discharge_efficiency)
        for slot, step_kwh in enumerate((stored.mean(axis=1) * hours).T):
            wanted_kwh = energy_kwh + step_kwh
            energy_kwh = np.clip(wanted_kwh, lower_kwh[slot], upper_kwh[slot])
            refused_kwh = np.abs(wanted_kwh - energy_kwh)
            error_kwh += refused_kwh
            stuck = np.minimum(refused_kwh / (np.abs(step_kwh) + 1e-6 * self.unit_kw), 1)
            violated[:, slot] = np.maximum(violated[:, slot], stuck)
        return energy_kwh, error_kwh / hours.sum(), float(violated.mean())

    def within_sum(self, up_kw: Floats, down_kw: Floats) -> tuple[Floats, Floats]:
        """Both offers, scaled down where together they exceed the two ratings."""
        fits = np.minimum(1, self.most_sum_kw / np.maximum(up_kw + down_kw, 1e-9))
        return up_kw * fits, down_kw * fits

    def offer(self, plan: Plan, fallback: str | None = None) -> Offer:
        """The part of a plan that the gate asks for, in the market's own steps."""
        gate = self.request.gate
        up_kw = np.clip(plan.up_kw, 0, self.most_up_kw)
        down_kw = np.clip(plan.down_kw, 0, self.most_down_kw)
        up_kw, down_kw = self.within_sum(up_kw, down_kw)
        if self.market.symmetric:
            up_kw = down_kw = np.minimum(up_kw, down_kw)
        # A solver's dust is no offer.
        up_kw, down_kw = (
            self.market.tradable_kw(kw * (kw > 1e-4 * self.unit_kw)) for kw in (up_kw, down_kw)
        )
        own_kw = plan.baseline_kw
        if gate.stage == "hour-ahead" and (self.market.step_kw or self.market.minimum_kw):
            # The baseline offset the mean signal, also on the capacity that was rounded away.
            up, down = (side.mean() for side in sides(self.request.history.slots.levels))
            own_kw = own_kw - up * (plan.up_kw - up_kw) + down * (plan.down_kw - down_kw)
            own_kw = np.clip(own_kw, -self.discharge_kw, self.charge_kw)
        baseline_kw = np.round(own_kw + self.fixed_kw(self.edges), 3) + 0.0
        ends = self.edges[1:]
        rows = (ends > gate.start) & (ends <= gate.end)
        table = np.stack([ends - self.market.block_s, ends, baseline_kw, up_kw, down_kw], axis=1)
        firm = gate.stage == "hour-ahead" and up_kw[0] + down_kw[0] > 0
        return Offer(
            gate=gate,
            intervals=tuple(Interval(*row) for row in table[rows].tolist()),
            fallback=fallback,
            prediction=self.predict(Plan(own_kw, up_kw, down_kw)) if firm else None,
            rated_kw=tuple(self.rated_kw[rows].round(3).tolist()),
        )


def _slot_edges(start: float, end: float) -> Floats:
    return np.append(start, np.arange((start // SLOT_S + 1) * SLOT_S, end + 1, SLOT_S))


def _mean(values: Floats, weights: Floats, default: float) -> float:
    return float(values @ weights / weights.sum()) if weights.sum() > 0 else default
