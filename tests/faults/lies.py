"""How a device or its gateway departs from what it is told, or from the truth."""

from math import nan

_VICTIMS = {
    "bad_entry": lambda unit: unit.is_car and unit.power_kw <= 0,
    "unknown_site": lambda unit: unit.sited,
    "overdraw": lambda unit: unit.sited and unit.is_car,
    "deaf": lambda unit: unit.sited,
    "weak_car": lambda unit: unit.is_car and unit.power_kw > 0,
    "energy_over_capacity": lambda unit: not unit.hidden,
    "old_counter": lambda unit: unit.hidden,
    "stuck_energy": lambda unit: unit.power_kw < 0,
    "stuck_meter": lambda unit: True,
    "inverted_meter": lambda unit: True,
}
IN_THE_LIST = ("bad_entry", "unknown_site")


class Lie:
    """One fault of one device, from the moment that it struck."""

    def __init__(self, fault, unit, now):
        self.fault, self.unit, self.since = fault, unit, now
        self._power_kw, self._energy_kwh = unit.power_kw, unit.energy_kwh
        unit.suffered.add(fault.kind)

    @classmethod
    def strike(cls, fault, units, now, rng):
        """None while no device is fit to be its victim."""
        fit = list(filter(_VICTIMS[fault.kind], units))
        return cls(fault, fit[rng.integers(len(fit))], now) if fit else None

    def drawn_kw(self, told_kw):
        match self.fault.kind:
            case "overdraw":
                return told_kw + self.fault.between(0.1, 2.0) * self.unit.charge_kw
            case "deaf":
                return self.unit.charge_kw if self.unit.is_car else -self.unit.discharge_kw
            case "weak_car":
                return min(told_kw, told_kw * self.fault.between(0.0, 0.4))
        return told_kw

    def reading(self, power_kw, energy_kwh, delivered_kwh):
        match self.fault.kind:
            case "energy_over_capacity":
                energy_kwh = self.fault.between(1.01, 1.5) * self.unit.capacity_kwh
            case "old_counter":
                delivered_kwh += self.fault.between(3, 30)
            case "stuck_energy":
                energy_kwh = self._energy_kwh
            case "stuck_meter":
                power_kw = self._power_kw
            case "inverted_meter":
                power_kw = -power_kw
        return power_kw, energy_kwh, delivered_kwh

    def entry(self, entry):
        match self.fault.kind:
            case "bad_entry":
                entry["departure"] *= 1000
            case "unknown_site":
                entry["site"] = "nowhere"


def reading(unit, lies):
    """Its power, stored energy and delivered energy, as reported."""
    values = (
        unit.power_kw,
        *((nan, unit.delivered_kwh) if unit.hidden else (unit.energy_kwh, nan)),
    )
    for lie in lies:
        if lie.unit is unit:
            values = lie.reading(*values)
    return values
