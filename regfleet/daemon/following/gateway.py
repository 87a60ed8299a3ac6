"""What the daemon holds for one gateway."""

from dataclasses import dataclass, field
from math import inf, nan
from typing import NamedTuple

import numpy as np

from regfleet.controllers.dispatch.sites.table import Terms
from regfleet.daemon.following.deltas import Echoes
from regfleet.daemon.following.memory import Remembered
from regfleet.daemon.following.rates import Allowance
from regfleet.daemon.following.stamps import Stamps
from regfleet.models.arrays import Ints
from regfleet.models.fleet.devices import Devices, Labels
from regfleet.models.fleet.drivers.stays import driver_number
from regfleet.models.fleet.tariffs import Tariffs
from regfleet.models.packed import Packed
from regfleet.protocol import MAX_GATEWAY_DEVICES, DeviceList, Id, IdIndex, Refusal, Telemetry

MAX_HELD_READINGS = 4 * MAX_GATEWAY_DEVICES
_NO_DEVICES = Packed(Devices.blank(0))


class Report(NamedTuple):
    received: float
    telemetry: Telemetry


class Listing(NamedTuple):
    """A list, with each refused entry that can still be counted put back into it."""

    devices: DeviceList
    refused: set[Id]
    cause: str | None

    @classmethod
    def of(cls, devices: DeviceList, refusals: list[Refusal]) -> "Listing":
        if not refusals:
            return cls(devices, set(), None)
        entries = {device.id: device for device in devices.devices}
        for refusal in refusals:
            if refusal.readable:
                entries.setdefault(refusal.readable.id, refusal.readable)
        devices.devices = list(entries.values())
        cause = f"{len(refusals)} of its entries are refused; {refusals[0].cause}"
        return cls(devices, {r.id for r in refusals if r.id is not None}, cause)


@dataclass(eq=False, slots=True)
class Gateway:
    name: str
    ids: list[Id] = field(default_factory=list)
    released: tuple[Id, ...] = ()  # refused, and with no slot; if never named, they would hold on
    index: IdIndex = field(default_factory=lambda: IdIndex([]))
    stays: dict[tuple[Id, float | None], int] = field(default_factory=dict)  # by id and arrival
    slots: Ints = field(default_factory=lambda: np.empty(0, dtype=np.int64))  # of those
    table: Packed[Devices] = _NO_DEVICES  # as listed
    sites: list[Terms] = field(default_factory=list)
    site_ids: dict[int, str] = field(default_factory=dict)  # by number
    meters: dict[str, int] = field(default_factory=dict)  # the numbers of its metered sites
    unknown_tariff: str | None = None  # that a site names
    rated_kw: float = 0.0
    started: float | None = None  # as its list says
    revision: int | None = None
    echoes: Echoes = field(default_factory=Echoes)
    listed: float = 0.0  # when it first had devices
    relisted: float = -inf  # when its newest list came
    unlisted_since: float = inf  # when it first reported a device that its list lacks
    reported: bool = False
    held: dict[bytes, Report] = field(default_factory=dict)  # the newest for each list of ids
    held_count: int = 0
    stamps: Stamps = field(default_factory=Stamps)
    ahead_s: float = 0.0  # by which its departures have been brought forward
    stale: tuple[float, float] = (-inf, 0.0)  # when a reading was last too old, and its age
    lists: Allowance = field(default_factory=Allowance)
    readings: Allowance = field(default_factory=Allowance)

    def remembered(self, away_since: float = inf) -> Remembered:
        return Remembered(away_since, self.rated_kw, self.stamps.known_s)

    def take(self, now: float, listing: Listing, tariffs: Tariffs) -> list[tuple[Id, float | None]]:
        """A new list, whose stays it returns. They have yet to be given their slots."""
        entries, sites = listing.devices.devices, listing.devices.sites
        self.ids = [device.id for device in entries]
        self.index, self.released = IdIndex(self.ids), tuple(listing.refused.difference(self.ids))
        table = listing.devices.columns()
        # A charger stands for a driver who is not named.
        table.driver = [
            driver_number(f"{self.name}/{d.id}" if d.driver is None else str(d.driver))
            for d in entries
        ]
        numbers = [driver_number(f"{self.name}/{site.id!r}") for site in sites]
        self.sites = [
            Terms(int(n), tariffs.number(site.tariff), site.metered, site.fuse_a or nan, site.volts)
            for n, site in zip(numbers, sites, strict=True)
        ]
        named = list(zip(sites, self.sites, strict=True))
        self.site_ids = {terms.number: str(site.id) for site, terms in named}
        self.meters = {str(site.id): terms.number for site, terms in named if site.metered}
        self.unknown_tariff = next((s.tariff for s, t in named if s.tariff and t.tariff < 0), None)
        own = [terms.tariff for terms in self.sites]
        table.tariff = np.array([*own, tariffs.number(None)])[table.site]
        table.site = np.array([*numbers, -1])[table.site]
        if tariffs.default and tariffs.default.demand:  # a lone device has a peak of its own
            for row in np.flatnonzero(table.site < 0).tolist():
                table.site[row] = driver_number(f"{self.name}/device {self.ids[row]!r}")
                self.site_ids[int(table.site[row])] = str(self.ids[row])
        self.rated_kw, self.started = float(table.rated_kw.sum()), listing.devices.started
        self.table = Packed(table)
        self.relisted, self.unlisted_since, self.revision = now, inf, listing.devices.revision
        self.echoes.doubt()
        return [(device.id, device.arrival) for device in entries]

    def labels(self) -> Labels:
        return np.array([f"{self.name}/{id_}" for id_ in self.ids], dtype=object)

    def by_our_clock(self) -> Devices:
        """Departures may be by a clock that is ahead, and too early is the safe side.

        One that comes before its arrival cannot be by the same clock as that.
        """
        table, self.ahead_s = self.table.copy(), self.stamps.ahead_s
        table.departure -= self.ahead_s * ~(table.departure <= table.arrival)
        return table

    def hold(self, report: Report) -> None:
        def drop(ids: bytes) -> None:
            self.held_count -= len(self.held.pop(ids).telemetry.power_kw)

        ids = bytes(report.telemetry.ids)
        if ids in self.held:
            drop(ids)
        self.held[ids] = report
        self.held_count += len(report.telemetry.power_kw)
        while self.held_count > MAX_HELD_READINGS:
            drop(next(iter(self.held)))
