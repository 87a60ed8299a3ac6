"""The paper's two-stage model: one energy schedule, and a regulation offer for each scenario."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from regfleet.controllers.bidding.forecast import Forecast
from regfleet.controllers.bidding.strategies import convex, program
from regfleet.controllers.bidding.strategies.paper.uncertainty import LIMIT_DEVIATION
from regfleet.controllers.bidding.strategies.program import Expression
from regfleet.models.arrays import HOUR_S, Bools, Floats
from regfleet.models.market.costs import CapacityPay
from regfleet.models.market.history import SLOT_S, sides


@dataclass(frozen=True, eq=False)
class Scenarios:
    """Arrays are [scenario, block], or [side, scenario, block] with the up side first."""

    signal: Floats  # the mean on each side, both at least 0
    hours: Floats  # spent on each side
    pay: CapacityPay
    charge: Floats
    discharge: Floats
    lower: Floats
    upper: Floats
    start: Floats  # [scenario]

    @classmethod
    def draw(cls, forecast: Forecast, count: int, start_kwh: Floats) -> "Scenarios":
        """The set Omega of equation 1, with the signal aggregated as in Proposition 1."""
        blocks, rng = len(forecast.hours), forecast.rng
        slots = round(forecast.market.block_s / SLOT_S)
        runs = forecast.request.history.paths(count, blocks * slots, rng)
        levels = runs.levels.reshape(count, blocks, -1)
        share = np.stack([(levels >= 0).mean(axis=2), (levels < 0).mean(axis=2)])
        miles = runs.mileage.reshape(count, blocks, slots).mean(axis=2) * HOUR_S / SLOT_S

        limits = np.array(
            [
                (*e.ratings_kw(forecast.edges), *forecast.energy_limits_kwh(e, forecast.edges[1:]))
                for e in forecast.envelopes
            ]
        )[np.arange(count) % len(forecast.envelopes)]
        size = 1 + LIMIT_DEVIATION * np.clip(rng.normal(size=(count, 1, 1)), -3, 3)
        charge, discharge, lower, upper = (limits * size / forecast.unit_kw).transpose(1, 0, 2)
        return cls(
            signal=np.stack([side.mean(axis=2) for side in sides(levels)])
            / np.maximum(share, 1e-9),
            hours=share * forecast.hours,
            pay=forecast.pay_at(miles),
            charge=charge,
            discharge=discharge,
            lower=lower,
            upper=upper,
            start=rng.choice(start_kwh, count) * size[:, 0, 0] / forecast.unit_kw,
        )


class TwoStage:
    """Equations 2 to 9 of the paper, with the choice of charging or discharging left open.

    Limits can be broken at a high price, so that no fleet makes the problem infeasible. With
    `firm_first` the first block has one offer for all scenarios, and its limits are the caller's.
    """

    def __init__(
        self, forecast: Forecast, scenarios: Scenarios, *, firm_first: bool = False
    ) -> None:
        self.scenarios = s = scenarios
        count, blocks = shape = s.charge.shape
        self.baseline = program.baseline(forecast, convex.variable)
        schedule = np.ones((count, 1)) @ cp.reshape(self.baseline, (1, blocks), order="C")
        self.up, self.down, self.constraints = program.capacity(forecast, convex.variable, schedule)
        free = np.ones(shape)
        if firm_first:
            free[:, 0] = 0
            offers = (self.up,) if self.up is self.down else (self.up, self.down)
            self.constraints += [offer[1:, 0] == offer[0, 0] for offer in offers if count > 1]

        # Equations 2 to 4: power on each side of the signal, unmet where the ratings give way.
        self.most_charge = np.where(free, s.charge, 10.0)
        self.most_discharge = np.where(free, s.discharge, 10.0)
        self.charging, self.discharging = (
            [cp.Variable(shape, bounds=[np.zeros(shape), most]) for _ in range(2)]
            for most in (self.most_charge, self.most_discharge)
        )
        over, under, breach = (cp.Variable(shape, nonneg=True) for _ in range(3))
        schedule = schedule - over + under
        self.constraints += [
            schedule - cp.multiply(s.signal[0], self.up) == self.charging[0] - self.discharging[0],
            schedule + cp.multiply(s.signal[1], self.down)
            == self.charging[1] - self.discharging[1],
        ]
        # Equations 6, 7 and 9, then 8.
        charged, discharged = (
            sum(cp.multiply(s.hours[side], power[side]) for side in range(2))
            for power in (self.charging, self.discharging)
        )
        drawn = discharged / forecast.discharge_efficiency
        stored = forecast.charge_efficiency * charged - drawn
        energy = cp.Variable(shape)
        before = cp.hstack([s.start[:, None], energy[:, :-1]])
        wanted = forecast.wanted_kwh() / forecast.unit_kw
        self.constraints += [
            energy == before + stored,
            energy + breach >= np.where(free, s.lower, -100.0),
            energy - breach <= np.where(free, s.upper, 100.0),
        ]
        lacking = convex.excess(wanted - energy[:, -1], self.constraints)
        self.profit = (  # equation 1, before the cost of energy
            s.pay(self.up, self.down, forecast.hours)
            - forecast.wear(discharged)
            - forecast.breach_per_kwh * cp.sum(breach + over + under)
            - forecast.undelivered(lacking)
        ) / count

    def overlap(self) -> Bools:
        """Where the last answer charges and discharges at once, as [side, scenario, block]."""
        both = np.minimum(_values(self.charging), _values(self.discharging))
        return (both > program.TOLERANCE) & (self.scenarios.hours > 0)

    def idle(self) -> Bools:
        return _values(self.charging) + _values(self.discharging) < program.TOLERANCE / 10

    def charges(self) -> Bools:
        return _values(self.charging) >= _values(self.discharging)

    def shared(self) -> list[Expression]:
        """Charging and discharging share one rating. It is all that binaries imply once relaxed."""
        both = np.maximum(self.most_charge + self.most_discharge, 1e-9)
        share = self.most_discharge / both
        return [
            cp.multiply(share, charging) + cp.multiply(1 - share, discharging)
            <= share * self.most_charge
            for charging, discharging in zip(self.charging, self.discharging, strict=True)
        ]

    def one_way(self, where: Bools, charges: Bools | None = None) -> list[Expression]:
        """Equations 3 to 5 at `where`: with binaries, or with the given directions."""
        constraints = []
        for side in range(2):
            if not (mask := where[side]).any():
                continue
            on = (
                cp.Variable(mask.sum(), boolean=True)
                if charges is None
                else 1.0 * charges[side][mask]
            )
            constraints += [
                self.charging[side][mask] <= cp.multiply(self.most_charge[mask], on),
                self.discharging[side][mask] <= cp.multiply(self.most_discharge[mask], 1 - on),
            ]
        return constraints


def _values(variables: list[Expression]) -> Floats:
    return np.stack([variable.value for variable in variables])
