"""A simulated fleet behind as many gateways as it needs."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from regfleet.gateways.link import Link, check_name
from regfleet.gateways.sim.fleet import SimFleet
from regfleet.models.arrays import Ints
from regfleet.models.fleet.devices import Devices
from regfleet.protocol import MAX_GATEWAY_DEVICES, DeviceList, Topics
from regfleet.transport import Bus, Message

REPORT_S = 2.0


@dataclass(eq=False)
class _Part:
    link: Link
    table: Devices | None = None  # as announced
    rows: Ints = field(default_factory=lambda: np.empty(0, dtype=np.int64))  # in the fleet


class SimGateway:
    """Gateways `<name>-1`, `<name>-2` and so on. A device keeps its gateway for its whole stay."""

    def __init__(
        self, fleet: SimFleet, bus: Bus, topics: Topics, name: str, clock: Callable[[], float]
    ) -> None:
        self.subscriptions = {topics("gw", "+", "setpoints"): 0}
        self._fleet, self._bus, self._topics = fleet, bus, topics
        self._name, self._clock = check_name(name), clock
        self._parts: dict[str, _Part] = {}  # by the topic of their setpoints
        self._commanded: set[str] = set()
        self._reported = -np.inf
        self._started = clock()

    def advance(self) -> bool:
        """Move the fleet to the present, and say whether its devices changed."""
        changed = self._fleet.advance(self._clock()) or not self._parts
        if changed:
            self._announce()
        return changed

    def report(self) -> None:
        now = self._clock()
        # On a clock that jumps, this stands for every report that a meter would have sent.
        reports = max((now - max(self._reported, self._started)) // REPORT_S, 1)
        self._reported = now
        rows, power_kw, energy_kwh, delivered_kwh = self._fleet.read(now, reports)
        count = len(self._fleet.devices)
        place = np.full(count, -1)  # of each device among the readings
        place[rows] = np.arange(len(power_kw))
        for part in self._parts.values():
            heard = place[part.rows] >= 0
            mine = place[part.rows][heard]
            if len(mine):
                part.link.report(
                    now,
                    power_kw[mine],
                    energy_kwh[mine],
                    None if delivered_kwh is None else delivered_kwh[mine],
                    rows=None if heard.all() else np.flatnonzero(heard),
                )

    def receive(self, message: Message) -> None:
        part = self._parts.get(message.topic)
        if part and part.link.receive(self._clock(), message):
            self._commanded.add(message.topic)
            # The fleet is stepped as one, so wait for the rest of this tick's messages.
            if all(topic in self._commanded for topic, p in self._parts.items() if len(p.rows)):
                self._drive()

    async def run(self) -> None:
        """Report and expire setpoints by the clock until cancelled, and then unplug."""
        try:
            while True:
                if abs(self._clock() - self._reported) >= REPORT_S:
                    self._drive()
                await asyncio.sleep(REPORT_S / 8)
        finally:
            for part in self._parts.values():
                part.link.announce(DeviceList([]))

    def _drive(self) -> None:
        self.advance()
        now = self._clock()
        setpoint_kw = np.full(len(self._fleet.devices), np.nan)
        for part in self._parts.values():
            setpoint_kw[part.rows] = part.link.setpoint_kw(now)
        self._fleet.command(now, setpoint_kw)
        self._commanded.clear()
        self.report()

    def _announce(self) -> None:
        devices = self._fleet.devices
        new = np.ones(len(devices), dtype=bool)
        for part in self._parts.values():
            known = np.empty(0) if part.table is None else part.table.key
            part.rows = np.flatnonzero(np.isin(devices.key, known))
            new[part.rows] = False
        while len(self._parts) * MAX_GATEWAY_DEVICES < max(len(devices), 1):
            link = Link(self._bus, self._topics, f"{self._name}-{len(self._parts) + 1}")
            self._parts[link.setpoints_topic] = _Part(link)
        waiting = np.flatnonzero(new)
        for part in self._parts.values():
            joining, waiting = np.split(waiting, [MAX_GATEWAY_DEVICES - len(part.rows)])
            part.rows = np.union1d(part.rows, joining)
            table = devices.take(part.rows)
            if part.table is None or not _same(table, part.table):
                part.table = table
                ids = [f"sim-{key}" for key in table.key.tolist()]
                listing = DeviceList.of(ids, table)
                listing.started, listing.simulated = self._started, True
                part.link.announce(listing)


def _same(one: Devices, other: Devices) -> bool:
    columns = zip(vars(one).values(), vars(other).values(), strict=True)
    return all(np.array_equal(a, b, equal_nan=True) for a, b in columns)
