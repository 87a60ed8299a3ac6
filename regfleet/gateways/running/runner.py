"""A gateway to real devices of any kind: it lists them, reports them and applies setpoints."""

import asyncio
import math
from collections import Counter, deque
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from msgspec.structs import replace

from regfleet.gateways.adapter import Adapter, Endpoint, resting_kw
from regfleet.gateways.link import Link
from regfleet.gateways.meter import Meter
from regfleet.gateways.running.member import Member
from regfleet.gateways.running.memory_file import MemoryFile
from regfleet.gateways.running.plug_ins import PlugIn
from regfleet.gateways.running.site import MeteredSite
from regfleet.gateways.running.state import State
from regfleet.gateways.running.stay_file import StayFile
from regfleet.gateways.running.wiring import Wiring
from regfleet.gateways.settings import GatewaySettings
from regfleet.models.arrays import Floats
from regfleet.protocol import Device, DeviceFault, DeviceList, Id, Topics
from regfleet.transport import Bus, Message

STEP_S = 0.25
REPORT_S = 2.0
HANDOVER_S = 30.0  # after a start, for the daemon to take over without a spike to safe power
FAULTS_EVERY_S = 5.0
KEEP_S = 2.0  # between looking for news in the stays, while the list stands
MAX_FAULTS = 200
_ID_LENGTH, _CAUSE_LENGTH = 128, 200
_SHARED_CARDS = 100  # the newest are remembered
_NO_ORDERS = np.full((1, 3), np.nan)  # which differ from any


class Runner:
    """With `shadow`, it lists and reports the devices but never writes to one.

    With a `state`, the vehicles' stays outlast a restart. `meters` are by the id of their site.
    `faults` gives those of the gateway itself, by their subject.
    """

    def __init__(
        self,
        adapter: Adapter,
        bus: Bus,
        topics: Topics,
        clock: Callable[[], float],
        *,
        shadow: bool = False,
        state: State | None = None,
        meters: Mapping[str, Meter] | None = None,
        faults: Callable[[float], Mapping[str, str]] = lambda _: {},
    ) -> None:
        self._clock, self._shadow, self._own_faults = clock, shadow, faults
        self._link = Link(bus, topics, adapter.settings.name)
        self.subscriptions = {self._link.setpoints_topic: 0}
        self._state, self._zone = state, adapter.settings.zone
        self._file: StayFile | None = None
        self._memories = MemoryFile(state)
        self._members: list[Member] = []
        self._leaving: set[Member] = set()  # handed back, so no longer driven
        self._sites: dict[Id, MeteredSite] = {}
        self._site_rows: dict[Id, list[int]] = {}  # of the listed devices at each
        self._listed: list[Member] = []  # in the order of the link's rows
        self._rows: dict[Member, int] = {}
        self._orders = _NO_ORDERS  # by row: whether it has a setpoint, its power and its safe power
        self._wiring = Wiring()
        self._shared_cards: deque[str] = deque(maxlen=_SHARED_CARDS)
        self._started: float | None = None
        self._listed_start = -math.inf  # the `started` of the list
        self._reported = -math.inf
        self._reported_kw = np.empty(0)
        self._faults: list[DeviceFault] = []
        self._faults_at = self._kept_at = -math.inf
        self._stopping = self._stale = self._dropped = False
        self.enrol(adapter.settings, adapter.endpoints, meters or {})

    async def release_all_but(self, endpoints: Sequence[Endpoint]) -> None:
        """Hand back the devices that `enrol` is about to drop or replace. The others go on."""
        kept = set(endpoints)
        self._leaving = {member for member in self._members if member.endpoint not in kept}
        await asyncio.gather(*(member.writer.release() for member in self._leaving))

    def enrol(
        self, settings: GatewaySettings, endpoints: Sequence[Endpoint], meters: Mapping[str, Meter]
    ) -> None:
        """These are its devices from now on. A replaced one takes up its stay, as at a restart."""
        stays, vehicles = self._stays(), [endpoint.vehicle for endpoint in endpoints]
        if self._state and any(vehicles) and not self._file:
            self._file = StayFile(self._state)
            stays = self._file.read()
        self._memories.attach(endpoints)
        known = {member.endpoint: member for member in self._members}
        self._members, self._leaving = [], set()
        for endpoint, kw in zip(endpoints, resting_kw(settings, vehicles), strict=True):
            stay = stays.pop(endpoint.settings.id, None)
            self._members.append(known.get(endpoint) or Member(endpoint, kw, self._zone, stay))
            self._members[-1].resting_kw = kw
        sites, self._sites = self._sites, {}
        for site in settings.sites:
            if meter := meters.get(site.id):
                old = sites.get(site.id)
                same = old if old and (old.settings, old.meter) == (site, meter) else None
                self._sites[site.id] = same or MeteredSite(site, meter)
        self._settings, self._link.currency = settings, settings.currency
        self._stale, self._faults_at = True, -math.inf
        self._dropped |= bool(stays)

    def receive(self, message: Message) -> None:
        if not self._stopping and self._link.receive(self._clock(), message):
            self._reported = -math.inf  # the daemon waits for the echo of its `seq`
            self.step()

    def step(self) -> None:
        now = self._clock()
        due = [member for member in self._members if member.due(now)]
        changes = [member.observe(now) for member in due]
        for site in self._sites.values():
            site.observe(now)
        unseen = self._started is None or self._dropped or any(m.left_unseen for m in due)
        stale, self._stale, self._dropped = self._stale, False, False
        self._started = now if self._started is None else self._started
        if unseen:  # a new `started` tells the daemon that those who go did not leave just now
            self._listed_start = max(now, self._listed_start + STEP_S)
        if relisted := self._new_faults(now) or unseen or stale or any(changes):
            self._announce()
        if self._file and (relisted or abs(now - self._kept_at) >= KEEP_S):
            self._kept_at = now
            self._file.keep(now, self._stays())
        if not self._shadow:
            self._drive(now, due, handing_over=abs(now - self._started) < HANDOVER_S)
        self._memories.keep(now)
        self._report(now)

    async def run(self) -> None:
        """Run until cancelled, and then hand every device back."""
        try:
            while True:
                self.step()
                await asyncio.sleep(STEP_S)
        finally:
            self._stopping = True
            self._link.announce(DeviceList([]))  # with no `started`, since nobody has left
            saving = [self._file.close(self._stays())] if self._file else []
            await asyncio.gather(*saving, *(member.writer.release() for member in self._members))
            await self._memories.close()

    def _stays(self) -> dict[str, PlugIn]:
        """As they are listed, so that a shared card does not become a driver at a restart."""
        shared = set(self._shared_cards)
        return {
            member.endpoint.settings.id: replace(stay, driver=None)
            if stay.driver in shared
            else stay
            for member in self._members
            if (stay := member.tracker.stay)
        }

    def _announce(self) -> None:
        self._listed = [s for s in self._members if s.tracker.stay or not s.endpoint.vehicle]
        self._rows = {member: row for row, member in enumerate(self._listed)}
        self._site_rows = {id_: [] for id_ in self._sites}
        for member, row in self._rows.items():
            if (site := member.endpoint.settings.site) in self._site_rows:
                self._site_rows[site].append(row)
        self._orders = _NO_ORDERS
        self._note_shared_cards()
        entries = [self._entry(member) for member in self._listed]
        sites = self._settings.listed_sites
        self._wiring = Wiring(sites, entries)
        self._link.announce(DeviceList(entries, sites, self._listed_start, self._faults))
        self._reported = -math.inf

    def _note_shared_cards(self) -> None:
        """A card at two chargers at once, such as a free-vend tag, is not one driver."""
        in_use = Counter(member.driver for member in self._listed if member.reading.plugged)
        for driver, count in in_use.items():
            if driver and count > 1 and driver not in self._shared_cards:
                self._shared_cards.append(driver)

    def _entry(self, member: Member) -> Device:
        entry = member.entry()
        return replace(entry, driver=None) if entry.driver in self._shared_cards else entry

    def _new_faults(self, now: float) -> bool:
        """They are part of the list, which costs the daemon work, so they change only so often."""
        if abs(now - self._faults_at) < FAULTS_EVERY_S:
            return False
        causes: list[tuple[str, str | None]] = []  # the daemon shows only the first few
        causes += [(f"gateway:{subject}", text) for subject, text in self._own_faults(now).items()]
        causes += [(f"meter:{id_}"[:_ID_LENGTH], s.fault(now)) for id_, s in self._sites.items()]
        causes += [(member.endpoint.settings.id, member.fault(now)) for member in self._members]
        faults = [DeviceFault(id_, cause[:_CAUSE_LENGTH]) for id_, cause in causes if cause]
        before, self._faults, self._faults_at = self._faults, faults[:MAX_FAULTS], now
        return before != self._faults

    def _drive(self, now: float, due: list[Member], handing_over: bool) -> None:
        """Those that have just been read, and those whose orders have changed."""
        setpoint_kw, safe = self._link.setpoint_kw(now), self._safe_kw(now)
        held = ~np.isnan(setpoint_kw)
        fit = self._wiring.fit
        orders = np.column_stack((held, fit(np.where(held, setpoint_kw, safe)), fit(safe)))
        changed = np.flatnonzero((orders != self._orders).any(axis=1)).tolist()
        self._orders = orders
        for member in dict.fromkeys([*due, *(self._listed[row] for row in changed)]):
            if member in self._leaving:
                continue
            if (row := self._rows.get(member)) is None:  # an empty charger awaits the next vehicle
                commanded, power_kw, safe_kw = False, member.resting_kw, member.resting_kw
            else:
                commanded, power_kw, safe_kw = orders[row].tolist()
            if commanded or not handing_over or member.writer.started or member.bounded:
                member.drive(now, power_kw, safe_kw)

    def _safe_kw(self, now: float) -> Floats:
        """The link's, within what each site's meter leaves."""
        safe_kw = self._link.safe_kw.copy()
        for id_, rows in self._site_rows.items():
            members = [self._listed[row] for row in rows]
            safe_kw[rows] *= self._sites[id_].safe_share(now, members, safe_kw[rows].tolist())
        return safe_kw

    def _report(self, now: float) -> None:
        power_kw = np.array([member.reading.power_kw for member in self._listed])
        moved = not np.array_equal(power_kw, self._reported_kw, equal_nan=True)
        moved = moved or any(site.jumped for site in self._sites.values())
        if (self._listed or self._sites) and (moved or abs(now - self._reported) >= REPORT_S):
            self._reported, self._reported_kw = now, power_kw
            energy_kwh = [member.energy_kwh for member in self._listed]
            delivered_kwh = [member.delivered_kwh for member in self._listed]
            self._link.report(
                now,
                power_kw,
                np.array(energy_kwh),
                np.array(delivered_kwh),
                meters={id_: site.reading.power_kw for id_, site in self._sites.items()},
                meter_amps={id_: site.amps for id_, site in self._sites.items()},
            )
            for site in self._sites.values():
                site.note_reported()
