"""What one driver may see and change: their own stays, their week and their month."""

from collections.abc import Iterator
from functools import partial
from hashlib import blake2b
from math import isfinite
from typing import Literal, NamedTuple
from zoneinfo import ZoneInfo

import msgspec
import numpy as np
from msgspec.structs import replace

from regfleet.commands import (
    DeviceCommand,
    DriverNames,
    DriverView,
    StayCommand,
    StayView,
    WeekCommand,
)
from regfleet.controllers.aggregator import Aggregator
from regfleet.controllers.dispatch.fleet import STATES
from regfleet.daemon.accounting.month import Month
from regfleet.daemon.commands import device
from regfleet.daemon.following.device_table import DeviceTable
from regfleet.daemon.following.gateway import Gateway
from regfleet.daemon.following.weeks import Week
from regfleet.daemon.host.config import Config
from regfleet.daemon.store.interface import Records
from regfleet.daemon.store.write_queue import WriteQueue
from regfleet.errors import InputError
from regfleet.models.arrays import DAY_S, HOUR_S
from regfleet.models.fleet.drivers.stays import driver_number

MOST_STAYS = 10  # at once, of one driver


class _Stay(NamedTuple):
    gateway: Gateway
    slot: int
    label: str


def _split(name: str) -> tuple[str, float]:
    gateway, _, driver = name.partition("/")
    return gateway, driver_number(driver)


class Drivers:
    def __init__(
        self, config: Config, aggregator: Aggregator, table: DeviceTable, write_queue: WriteQueue
    ) -> None:
        self.config, self.month = config, Month(aggregator.market, write_queue)
        self._aggregator, self._table, self._write_queue = aggregator, table, write_queue
        self._fleet, self._weeks = aggregator.fleet, table.overrides.weeks

    def view(self, drivers: DriverNames, now: float) -> DriverView:
        self._table.inbox.flush()
        market, config = self._aggregator.market, self.config
        week = next(filter(None, (self._weeks.get(*_split(name)) for name in drivers)), None)
        stays = list(self._stays(drivers).items())[:MOST_STAYS]
        return DriverView(
            now,
            market.timezone,
            market.currency,
            config.practice
            or config.shadow
            or bool(self._table.simulated and not self._table.real),
            tuple(self._shown(mark, stay, now) for mark, stay in stays),
            week.ready_by if week else None,
            self.month.of(drivers, config.drivers.revenue_share, now),
        )

    def override(self, command: StayCommand, now: float) -> str:
        """Raises `InputError`."""
        if not (stay := self._stays(command.drivers).get(command.stay)):
            raise InputError("That stay is over. Nothing was changed.")
        new, detail = self._table.override_of(stay.label), f"{stay.label} charges as usual."
        if new and command.charge_now is False:
            new = replace(new, charge_now=False)
        if new and command.clear_departure:
            new, detail = replace(new, departure=None), f"{stay.label} leaves as usual."
        if command.charge_now or command.departure is not None:
            asked = DeviceCommand(
                command.id,
                ts=command.ts,
                device=stay.label,
                charge_now=bool(command.charge_now),
                departure=command.departure,
            )
            new, detail = device.override(self._aggregator, self._table, asked, new, now)
        self._table.override(now, stay.label, new)
        return detail

    def set_week(self, command: WeekCommand, now: float) -> str:
        """Raises `InputError`."""
        try:
            ZoneInfo(command.timezone)
        except (KeyError, ValueError, OSError):
            raise InputError(f"{command.timezone!r} is not an IANA time zone.") from None
        week = Week(command.ready_by, command.timezone, now) if any(command.ready_by) else None
        names = list(map(_split, command.drivers))
        known = all(self._weeks.get(*name) for name in names)
        if week and not known and len(self._weeks) >= self.config.limits.devices:
            raise InputError("There are as many weeks as limits.devices. Nothing was changed.")
        for name in names:
            self._weeks.set(*name, week)
        pack = partial(msgspec.json.encode, self._weeks.snapshot())
        self._write_queue.add(Records(state={"weeks": pack}))
        for stay in self._stays(command.drivers).values():
            self._table.override(now, stay.label, self._table.override_of(stay.label))
        return f"A driver {'set' if week else 'cleared'} their weekly times."

    def _stays(self, drivers: DriverNames) -> dict[str, _Stay]:
        """By a mark that no later stay has, even at the same charger."""

        def mark(stay: _Stay) -> str:
            arrival = self._fleet.listed.arrival[stay.slot]
            began = arrival if isfinite(arrival) else self._fleet.slots.began[stay.slot]
            return blake2b(f"{stay.label} {began}".encode(), digest_size=8).hexdigest()

        return {mark(stay): stay for name in drivers for stay in self._listed(*_split(name))}

    def _listed(self, name: str, driver: float) -> Iterator[_Stay]:
        if gateway := self._table.gateways.get(name):
            for slot in gateway.slots[self._fleet.listed.driver[gateway.slots] == driver].tolist():
                yield _Stay(gateway, slot, self._table.labels[slot])

    def _shown(self, mark: str, stay: _Stay, now: float) -> StayView:
        fleet, slot = self._fleet, stay.slot
        d, found = fleet.slots.row(slot), self._aggregator.explain(slot, now)
        said, listed = self._table.override_of(stay.label), fleet.listed.row(slot)
        week = self._weeks.get(stay.gateway.name, listed.driver)
        departure = float(listed.departure) if isfinite(listed.departure) else None
        source: Literal["driver", "week", "gateway", "estimate"] = "gateway"
        if said and said.departure is not None:
            source = "driver"
        elif week and departure == week.departure(listed.arrival, stay.gateway.relisted):
            source = "week"
        elif found.departure_estimated or departure is None:
            source, departure = "estimate", found.departure
        held_back = found.why in ("site_limit", "site_peak") and d.hurried
        rate_kw = d.power_kw if held_back else d.shared_charge_kw
        takes_s = (
            HOUR_S * found.wanted_kwh / rate_kw if found.wanted_kwh and rate_kw > 0 else np.inf
        )
        return StayView(
            stay=mark,
            device=stay.label.partition("/")[2],
            vehicle=bool(d.vehicle),
            state=STATES[fleet.classes(now)[slot]],
            why=found.why,
            power_kw=float(d.power_kw) if fleet.metered(now)[slot] else None,
            charge_now=bool(said and said.charge_now),
            departure=departure,
            departure_from=source,
            wanted_kwh=found.wanted_kwh,
            wanted_estimated=found.wanted_estimated,
            soonest=float(now + takes_s) if takes_s < 7 * DAY_S else None,
        )
