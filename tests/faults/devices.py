"""Batteries and cars as they truly are, whatever is said of them."""

from dataclasses import dataclass, field
from math import inf

from regfleet.protocol import Device

EFFICIENCY, FLOOR_SHARE = 0.92, 0.1
_SMALL = {"min_energy_kwh": 4.7, "wear_usd_per_kwh": 0.0}


@dataclass(eq=False)
class Unit:
    id: int
    charge_kw: float
    discharge_kw: float
    capacity_kwh: float
    energy_kwh: float
    arrival: float = -inf
    departure: float = inf
    need_kwh: float = 0.0  # from the grid
    hidden: bool = False  # it lists its need and counts what is delivered, with no state of charge
    sited: bool = False
    listed: dict = field(default_factory=dict)  # further fields of its entry
    power_kw: float = 0.0
    delivered_kwh: float = 0.0
    suffered: set = field(default_factory=set)  # the kinds of fault that have struck it

    def __post_init__(self):
        self.is_car = self.departure < inf
        self.floor_kwh = self.listed.get("min_energy_kwh", FLOOR_SHARE * self.capacity_kwh)
        self.target_kwh = self.energy_kwh + EFFICIENCY * self.need_kwh

    def entry(self, offset_s, departure_offset_s):
        """As listed by a gateway whose clock is ahead."""
        fields = self.listed | {"site": "yard" if self.sited else None}
        if self.is_car:
            fields["arrival"] = self.arrival + offset_s
            fields["departure"] = self.departure + departure_offset_s
        if self.hidden:
            fields |= {"need_kwh": self.need_kwh}
        else:
            fields |= {"capacity_kwh": self.capacity_kwh}
            fields |= {"target_kwh": self.target_kwh} if self.is_car else {}
        return Device(self.id, self.charge_kw, self.discharge_kw, **fields)

    def draw(self, power_kw):
        stopped = self.energy_kwh >= self.capacity_kwh if power_kw > 0 else self.energy_kwh <= 0
        self.power_kw = 0.0 if stopped else power_kw

    def run(self, seconds):
        grid_kwh = self.power_kw * seconds / 3600
        self.delivered_kwh += grid_kwh
        self.energy_kwh += min(grid_kwh * EFFICIENCY, grid_kwh / EFFICIENCY)

    def short_kwh(self, now):
        """What a car will lack when it leaves, even at its full rating from now on."""
        reach_kwh = EFFICIENCY * self.charge_kw * max(self.departure - now, 0) / 3600
        return self.target_kwh - self.energy_kwh - reach_kwh if self.is_car else 0.0


def draw_units(start, arrivals_s, rng, *, sited):
    """Two batteries, a car with hours to spare, and three that come and go within minutes."""
    # With little range, and the cheapest to discharge, so that its floor is in play.
    small = Unit(0, 10.0, 10.0, 5.0, rng.uniform(4.8, 5.0), listed=_SMALL)
    large = Unit(1, 200.0, 200.0, 200.0, 100.0)
    parked = Unit(2, 22.0, 22.0, 40.0, 25.0, start - 30, start + 7200, rng.uniform(1, 5))
    parked.listed = {"min_interval_s": 4, "wear_usd_per_kwh": 0.0}  # so slow devices are in play
    units = [small, large, parked]
    for id_, arrival_s in enumerate(rng.permutation(arrivals_s).tolist(), 3):
        arrival, stay_s = start + arrival_s + rng.uniform(0, 6), rng.uniform(200, 400)
        charge_kw, hidden = rng.choice([22.0, 50.0]).item(), id_ == 3 or rng.random() < 0.2
        discharge_kw = 0.0 if hidden else rng.choice([0.0, 22.0]).item()
        # Within reach, also on its share of a site.
        need_kwh = rng.uniform(0.2, 0.5 if sited else 0.8) * charge_kw * stay_s / 3600
        stay = (arrival, arrival + stay_s, need_kwh, hidden)
        units.append(Unit(id_, charge_kw, discharge_kw, 40.0, 20.0, *stay))
    for unit in units:
        unit.sited = sited and unit is not large
    return units
