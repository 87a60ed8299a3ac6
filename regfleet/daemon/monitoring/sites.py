"""The sites and the tariffs, as a whole."""

from math import isfinite

import msgspec
import numpy as np

from regfleet.controllers.aggregator import Aggregator
from regfleet.controllers.dispatch.fleet import Fleet
from regfleet.models.arrays import Bools


class TariffNow(msgspec.Struct, frozen=True):
    name: str  # as the settings have it
    wholesale: bool
    devices: int
    import_money_per_kwh: float | None  # None at wholesale, and before the first tick
    export_money_per_kwh: float | None
    demand_charge: bool


def tariff_name(fleet: Fleet, number: int) -> str | None:
    known = number >= 0 and fleet.tariffs.given
    return fleet.tariffs.names[number] or "default" if known else None


def tariffs_now(fleet: Fleet) -> tuple[TariffNow, ...]:
    slots, rates, every = fleet.slots, fleet.rates, fleet.tariffs.all
    counts = np.bincount(slots.tariff[slots.used] + 1, minlength=len(every) + 1)[1:].tolist()
    found = []
    for number in range(fleet.tariffs.default is None, len(every)):
        tariff, name = every[number], tariff_name(fleet, number) or ""
        prices = float(rates.per_kwh[number]), float(rates.export_per_kwh[number])
        bought, sold = (p if isfinite(p) and not tariff.wholesale else None for p in prices)
        found.append(
            TariffNow(name, tariff.wholesale, counts[number], bought, sold, bool(tariff.demand))
        )
    return tuple(found)


def site_states(aggregator: Aggregator, now: float) -> dict[str, Bools]:
    """For each row of the sites. One that has neither a device nor a live meter is in no state."""
    fleet, table = aggregator.fleet, aggregator.fleet.sites.table
    occupied = np.bincount(fleet.slots.site + 1, minlength=len(table) + 1)[1:] > 0
    heard = table.metered & (table.meter_at >= fleet.silent_before(now))
    over = np.zeros(len(table), dtype=bool)
    over[fleet.slots.site[[overload.slot for overload in aggregator.overloads()]]] = True
    silent = occupied & table.metered & ~heard
    return {
        "over_limit": over,
        "meter_silent": silent & ~over,
        "metered": heard & ~over,
        "unmetered": occupied & ~table.metered & ~over,
    }
