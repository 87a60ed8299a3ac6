"""A simulated fleet behind as many gateways as it needs."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from regfleet.gateways.link import Link, check_name
from regfleet.gateways.sim.fleet import SimFleet
from regfleet.models.arrays import Ints
from regfleet.protocol import MAX_GATEWAY_DEVICES, DeviceList, Topics
from regfleet.transport import Bus, Message

REPORT_S = 2.0


@dataclass(eq=False)
class _Part:
    link: Link
    stays: Ints | None = None  # as announced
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
        changed = self._fleet.advance(self._clock()) is not None or not self._parts
        if changed:
            self._announce()
        return changed

    def report(self) -> None:
        now = self._clock()
        # On a clock that jumps, this stands for every report that a meter would have sent.
        reports = max((now - max(self._reported, self._started)) // REPORT_S, 1)
        self._reported = now
        readings = self._fleet.read(now, reports)
        for part in self._parts.values():
            heard = readings.slot[part.rows] >= 0
            if len(mine := readings.take(part.rows[heard])):
                part.link.report(
                    now,
                    mine.power_kw,
                    mine.energy_kwh,
                    None if np.isnan(mine.delivered_kwh).all() else mine.delivered_kwh,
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
        setpoint_kw = np.full(len(self._fleet.cells), np.nan)
        for part in self._parts.values():
            setpoint_kw[part.rows] = part.link.setpoint_kw(now)
        self._fleet.command(now, setpoint_kw)
        self._commanded.clear()
        self.report()

    def _announce(self) -> None:
        fleet, cells = self._fleet, self._fleet.cells
        cells.address, new = np.arange(len(cells)), cells.used.copy()
        for part in self._parts.values():
            known = np.isin(cells.stay, [] if part.stays is None else part.stays)
            part.rows = np.flatnonzero(known & cells.used)
            new[part.rows] = False
        while len(self._parts) * MAX_GATEWAY_DEVICES < max(len(fleet), 1):
            link = Link(self._bus, self._topics, f"{self._name}-{len(self._parts) + 1}")
            self._parts[link.setpoints_topic] = _Part(link)
        waiting = np.flatnonzero(new)
        for part in self._parts.values():
            joining, waiting = np.split(waiting, [MAX_GATEWAY_DEVICES - len(part.rows)])
            part.rows = np.union1d(part.rows, joining)
            if part.stays is None or not np.array_equal(cells.stay[part.rows], part.stays):
                part.stays = cells.stay[part.rows]
                ids = [f"sim-{stay}" for stay in part.stays.tolist()]
                listing = DeviceList.of(ids, fleet.devices.take(part.rows))
                for device, stay in zip(listing.devices, part.stays.tolist(), strict=True):
                    if device.arrival is None:  # a battery, whose owner is paid as a driver is
                        device.driver = f"owner-{stay}"
                listing.started, listing.simulated = self._started, True
                part.link.announce(listing)
