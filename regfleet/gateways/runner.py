"""A gateway to real devices of any kind: it lists them, reports them and applies setpoints."""

import asyncio
import math
from collections import Counter, deque
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import structlog
from msgspec.structs import replace

from regfleet.gateways.driver import Driver, Endpoint, Reading, Resumable, resting_kw
from regfleet.gateways.link import Link
from regfleet.gateways.state import State
from regfleet.gateways.stay_file import StayFile
from regfleet.gateways.stays import Stay, StayTracker
from regfleet.gateways.writer import Writer
from regfleet.protocol import Device, DeviceList, Topics
from regfleet.transport import Bus, Message

STEP_S = 0.25
REPORT_S = 2.0
HANDOVER_S = 30.0  # after a start, for the daemon to take over without a spike to safe power
_SHARED_CARDS = 100  # the newest are remembered

log = structlog.get_logger()


@dataclass(eq=False)
class _Slot:
    endpoint: Endpoint
    writer: Writer
    resting_kw: float
    tracker: StayTracker
    reading: Reading = field(default_factory=Reading)
    capacity_kwh: float | None = None
    left_unseen: bool = False  # the last reading ended a stay that was over before it

    @property
    def driver(self) -> str | None:
        return self.tracker.stay.driver if self.tracker.stay else None

    @property
    def delivered_kwh(self) -> float:
        return self.tracker.delivered_kwh if self.endpoint.vehicle else self.reading.delivered_kwh

    def observe(self, now: float) -> bool:
        """Take a reading, and say whether the device's entry in the list has changed."""
        stay, witnessed = self.tracker.stay, self.tracker.witnessed
        before = self.capacity_kwh, self.driver
        last, reading = self.reading, self.endpoint.read()
        self.reading = reading
        if reading.fault != last.fault:
            if reading.fault:
                log.warning("device_unknown", device=self.endpoint.settings.id, cause=reading.fault)
            else:
                log.info("device_heard", device=self.endpoint.settings.id)
                self.writer.forget()
        if self.capacity_kwh is None and reading.capacity_kwh > 0:
            self.capacity_kwh = reading.capacity_kwh
        if self.endpoint.vehicle:
            self.tracker.follow(now, reading)
        changed = self.tracker.stay is not stay
        if changed and self.tracker.stay:
            self.writer.forget()
        self.left_unseen = changed and stay is not None and not witnessed
        return changed or before != (self.capacity_kwh, self.driver)


class Runner:
    """With `shadow`, it lists and reports the devices but never writes to one.

    With a `state`, the vehicles' stays outlast a restart.
    """

    def __init__(
        self,
        driver: Driver,
        bus: Bus,
        topics: Topics,
        clock: Callable[[], float],
        *,
        shadow: bool = False,
        state: State | None = None,
    ) -> None:
        self._settings, self._clock, self._shadow = driver.settings, clock, shadow
        self._link = Link(bus, topics, driver.settings.name)
        self.subscriptions = {self._link.setpoints_topic: 0}
        resting = resting_kw(driver.settings, [endpoint.vehicle for endpoint in driver.endpoints])
        vehicles = any(endpoint.vehicle for endpoint in driver.endpoints)
        self._file = StayFile(state) if state and vehicles else None
        remembered = self._file.read() if self._file else {}
        self._slots = [
            self._slot(endpoint, kw, remembered.get(endpoint.settings.id))
            for endpoint, kw in zip(driver.endpoints, resting, strict=True)
        ]
        self._listed: list[_Slot] = []  # in the order of the link's rows
        self._shared_cards: deque[str] = deque(maxlen=_SHARED_CARDS)
        self._started: float | None = None
        self._listed_start = -math.inf  # the `started` of the list
        self._reported = -math.inf
        self._reported_kw = np.empty(0)
        self._stopping = False

    def receive(self, message: Message) -> None:
        if not self._stopping and self._link.receive(self._clock(), message):
            self._reported = -math.inf  # the daemon waits for the echo of its `seq`
            self.step()

    def step(self) -> None:
        now = self._clock()
        changes = [slot.observe(now) for slot in self._slots]
        unseen = self._started is None or any(slot.left_unseen for slot in self._slots)
        self._started = now if self._started is None else self._started
        if unseen:  # a new `started` tells the daemon that those who go did not leave just now
            self._listed_start = max(now, self._listed_start + STEP_S)
        if unseen or any(changes):
            self._announce()
        if self._file:
            self._file.keep(now, self._stays())
        if not self._shadow:
            self._drive(now, handing_over=abs(now - self._started) < HANDOVER_S)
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
            await asyncio.gather(*saving, *(slot.writer.release() for slot in self._slots))

    def _slot(self, endpoint: Endpoint, resting_kw: float, remembered: Stay | None) -> _Slot:
        settings, stay = endpoint.settings, remembered if endpoint.vehicle else None
        if stay and stay.transaction is not None and isinstance(endpoint, Resumable):
            endpoint.expect(stay.transaction)
        tracker = StayTracker(settings, self._settings.zone, stay)
        return _Slot(
            endpoint, Writer(endpoint), resting_kw, tracker, capacity_kwh=settings.capacity_kwh
        )

    def _stays(self) -> dict[str, Stay]:
        """As they are listed, so that a shared card does not become a driver at a restart."""
        shared = set(self._shared_cards)
        return {
            slot.endpoint.settings.id: replace(stay, driver=None) if stay.driver in shared else stay
            for slot in self._slots
            if (stay := slot.tracker.stay)
        }

    def _announce(self) -> None:
        self._listed = [s for s in self._slots if s.tracker.stay or not s.endpoint.vehicle]
        self._note_shared_cards()
        entries = [self._entry(slot) for slot in self._listed]
        self._link.announce(DeviceList(entries, self._settings.listed_sites, self._listed_start))
        self._reported = -math.inf

    def _note_shared_cards(self) -> None:
        """A card at two chargers at once, such as a free-vend tag, is not one driver."""
        in_use = Counter(slot.driver for slot in self._listed if slot.reading.plugged)
        for driver, count in in_use.items():
            if driver and count > 1 and driver not in self._shared_cards:
                self._shared_cards.append(driver)

    def _entry(self, slot: _Slot) -> Device:
        settings = slot.endpoint.settings
        entry = settings.listed(
            capacity_kwh=slot.capacity_kwh, min_interval_s=slot.endpoint.min_interval_s or None
        )
        if stay := slot.tracker.stay:
            entry.arrival, entry.departure = stay.arrival, slot.tracker.departure(stay)
            entry.vehicle = True if entry.departure is None else None
            entry.driver = None if slot.driver in self._shared_cards else slot.driver
            entry.need_kwh, entry.target_kwh = settings.need_kwh, settings.target_kwh
        return entry

    def _drive(self, now: float, handing_over: bool) -> None:
        wanted_kw = dict(zip(self._listed, self._link.power_kw(now).tolist(), strict=True))
        commanded = {
            self._listed[r] for r in np.flatnonzero(~np.isnan(self._link.setpoint_kw(now)))
        }
        for slot in self._slots:
            if not handing_over or slot.writer.started or slot in commanded:
                # An empty charger is left ready for the next vehicle.
                slot.writer.want(now, wanted_kw.get(slot, slot.resting_kw))

    def _report(self, now: float) -> None:
        power_kw = np.array([slot.reading.power_kw for slot in self._listed])
        moved = not np.array_equal(power_kw, self._reported_kw, equal_nan=True)
        if self._listed and (moved or abs(now - self._reported) >= REPORT_S):
            self._reported, self._reported_kw = now, power_kw
            energy_kwh = [s.reading.charge_share * (s.capacity_kwh or np.nan) for s in self._listed]
            delivered_kwh = [slot.delivered_kwh for slot in self._listed]
            self._link.report(now, power_kw, np.array(energy_kwh), np.array(delivered_kwh))
