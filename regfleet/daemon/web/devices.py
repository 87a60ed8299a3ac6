"""The connected devices: a list that is searched and paged, and one device in full."""

import asyncio
from math import isfinite

import msgspec
import numpy as np

from regfleet.controllers.dispatch.fleet import STATES
from regfleet.controllers.dispatch.slot import DOUBTS
from regfleet.controllers.dispatch.troubles import troubles
from regfleet.daemon.daemon import Daemon
from regfleet.daemon.monitoring.sites import tariff_name
from regfleet.daemon.web.search import Search
from regfleet.daemon.web.wording import DEVICE_REASONS


class Listed(msgspec.Struct, frozen=True):
    gateway: str
    id: str
    state: str
    power_kw: float | None  # None where it is not measured
    setpoint_kw: float | None  # None while it is released


class Found(msgspec.Struct, frozen=True):
    total: int
    matching: int
    offset: int
    limit: int
    devices: tuple[Listed, ...]


class Overridden(msgspec.Struct, frozen=True):
    charge_now: bool
    departure: float | None
    need_kwh: float | None


class Detail(Listed, frozen=True):
    reason: str
    why: str  # the same, in words
    doubt: str | None
    heard_at: float | None
    assumed_kw: float | None  # in place of a measurement
    low_kw: float | None  # between which the last tick could choose
    high_kw: float | None
    max_charge_kw: float
    max_discharge_kw: float
    takes_kw: float | None  # the most, where a vehicle has turned out weaker than its charger
    energy_kwh: float | None  # only where it reports that
    capacity_kwh: float | None
    arrival: float | None
    departure: float | None
    departure_estimated: bool
    wanted_kwh: float | None  # still to be drawn
    wanted_estimated: bool
    override: Overridden | None
    stated_departure: float | None  # the driver's own guess, as the next
    stated_kwh: float | None
    short_kwh: float  # of `wanted_kwh`, what is left when it leaves, at best
    driver: str | None
    site: str | None
    tariff: str | None


class DeviceList:
    def __init__(self, daemon: Daemon) -> None:
        self._daemon, self._searching = daemon, asyncio.Lock()

    async def search(self, search: Search, now: float) -> Found:
        """One at a time, and in small steps, so that a tick waits for one step at the most."""
        async with self._searching:
            await asyncio.sleep(0)
            # Copies, since ticks and lists change the fleet meanwhile.
            fleet, table = self._daemon.aggregator.fleet, self._daemon.device_table
            labels, rows, total = table.labels.copy(), table.order, len(fleet)
            classes, setpoint_kw = fleet.classes(now), fleet.slots.setpoint_kw.copy()
            power_kw = np.where(fleet.metered(now), fleet.slots.power_kw, np.nan)
            if search.state:
                rows = rows[classes[rows] == STATES.index(search.state)]
            if search.site:
                name, _, id_ = search.site.partition("/")
                ids = table.gateways[name].site_ids if name in table.gateways else {}
                numbers = [number for number, own in ids.items() if own == id_]
                rows = rows[np.isin(fleet.listed.site[rows], numbers)]
            rows = await search.among(
                lambda row: f"{labels[row]}\n{table.driver_of(row) or ''}", rows
            )
        offset, page = search.page(rows)
        devices = tuple(
            _listed(labels[row], classes[row], power_kw[row], setpoint_kw[row]) for row in page
        )
        return Found(total, len(rows), offset, search.limit, devices)

    def detail(self, label: str, now: float) -> Detail | None:
        aggregator, table = self._daemon.aggregator, self._daemon.device_table
        if not (stay := table.stay_of(label)):
            return None
        row = stay[0]
        fleet, found = aggregator.fleet, aggregator.explain(row, now)
        slots, devices, metered = fleet.slots, fleet.listed, fleet.metered(now)[row]
        power_kw = slots.power_kw[row] if metered else np.nan
        listed = _listed(label, fleet.classes(now)[row], power_kw, slots.setpoint_kw[row])
        assumed_kw = fleet.unsteered(now, np.array([row]))[0, 0]
        trouble = troubles(fleet, now).row(row)
        # One whose every reading was thrown out has, to the split, not been heard.
        reason = "doubted" if trouble.doubted else found.why
        said = table.override_of(label)
        gateway = table.gateways[listed.gateway]
        own = gateway.by_our_clock().take(np.flatnonzero(gateway.slots == row))
        stated = own.stated[0] == 1
        return Detail(
            **msgspec.structs.asdict(listed),
            reason=reason,
            why=DEVICE_REASONS[reason],
            doubt=DOUBTS[int(slots.doubt[row]) - 1] if trouble.doubted else None,
            heard_at=known(slots.heard_at[row]),
            assumed_kw=None if metered else float(assumed_kw),
            low_kw=found.low_kw,
            high_kw=found.high_kw,
            max_charge_kw=float(devices.max_charge_kw[row]),
            max_discharge_kw=float(devices.max_discharge_kw[row]),
            takes_kw=known(slots.most_kw[row]),
            energy_kwh=float(slots.energy_kwh[row]) if slots.reports_energy[row] else None,
            capacity_kwh=known(devices.capacity_kwh[row]),
            arrival=known(devices.arrival[row]),
            departure=found.departure,
            departure_estimated=found.departure_estimated,
            wanted_kwh=found.wanted_kwh,
            wanted_estimated=found.wanted_estimated,
            override=Overridden(said.charge_now, said.departure, said.need_kwh) if said else None,
            stated_departure=known(own.departure[0]) if stated else None,
            stated_kwh=known(own.need_kwh[0]) if stated else None,
            short_kwh=float(trouble.short_kwh),
            driver=table.driver_of(row),
            site=gateway.site_ids.get(int(devices.site[row])),
            tariff=tariff_name(fleet, int(slots.tariff[row])),
        )


def _listed(label: str, state: int, power_kw: float, setpoint_kw: float) -> Listed:
    gateway, _, id_ = label.partition("/")
    return Listed(gateway, id_, STATES[state], known(power_kw), known(setpoint_kw))


def known(value: float) -> float | None:
    return float(value) if isfinite(value) else None
