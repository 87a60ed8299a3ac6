"""A gateway to real devices of any kind: it lists them, reports them and applies setpoints."""

import asyncio
import math
from collections import Counter, deque
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import structlog

from regfleet.gateways.driver import Driver, Endpoint, Reading, resting_kw
from regfleet.gateways.link import Link
from regfleet.gateways.writer import Writer
from regfleet.protocol import Device, DeviceList, Topics
from regfleet.transport import Bus, Message

STEP_S = 0.25
REPORT_S = 2.0
HANDOVER_S = 30.0  # after a start, for the daemon to take over without a spike to safe power
_METER_RESET_KWH = 0.1
_SHARED_CARDS = 100  # the newest are remembered

log = structlog.get_logger()


@dataclass(eq=False)
class _Slot:
    endpoint: Endpoint
    writer: Writer
    resting_kw: float
    reading: Reading = field(default_factory=Reading)
    capacity_kwh: float | None = None
    arrival: float | None = None  # of the vehicle that is plugged in
    transaction: str | None = None
    driver: str | None = None
    delivered_kwh: float = 0.0

    def observe(self, now: float) -> bool:
        """Take a reading, and say whether the device's entry in the list has changed."""
        before = self.arrival, self.capacity_kwh, self.driver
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
        if self.endpoint.vehicle and reading.plugged is not None:
            self._follow_stay(now, reading)
        return before != (self.arrival, self.capacity_kwh, self.driver)

    def _follow_stay(self, now: float, reading: Reading) -> None:
        # One vehicle can take another's place while the charger is out of touch.
        swapped = (
            reading.transaction != self.transaction
            or reading.delivered_kwh < self.delivered_kwh - _METER_RESET_KWH
        )
        if not reading.plugged:
            self.arrival = None
        elif self.arrival is None or swapped:
            self.arrival, self.transaction, self.delivered_kwh = now, reading.transaction, 0.0
            self.driver = None
            self.writer.forget()
        self.driver = reading.driver or self.driver
        if not math.isnan(reading.delivered_kwh):
            self.delivered_kwh = reading.delivered_kwh


class Runner:
    """With `shadow`, it lists and reports the devices but never writes to one."""

    def __init__(
        self,
        driver: Driver,
        bus: Bus,
        topics: Topics,
        clock: Callable[[], float],
        *,
        shadow: bool = False,
    ) -> None:
        self._settings, self._clock, self._shadow = driver.settings, clock, shadow
        self._link = Link(bus, topics, driver.settings.name)
        self.subscriptions = {self._link.setpoints_topic: 0}
        resting = resting_kw(driver.settings, [endpoint.vehicle for endpoint in driver.endpoints])
        self._slots = [
            _Slot(endpoint, Writer(endpoint), kw, capacity_kwh=endpoint.settings.capacity_kwh)
            for endpoint, kw in zip(driver.endpoints, resting, strict=True)
        ]
        self._listed: list[_Slot] = []  # in the order of the link's rows
        self._shared_cards: deque[str] = deque(maxlen=_SHARED_CARDS)
        self._started: float | None = None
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
        if any(changes) or self._started is None:
            self._started = now if self._started is None else self._started
            self._announce()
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
            await asyncio.gather(*(slot.writer.release() for slot in self._slots))

    def _announce(self) -> None:
        self._listed = [s for s in self._slots if s.arrival is not None or not s.endpoint.vehicle]
        self._note_shared_cards()
        entries = [self._entry(slot) for slot in self._listed]
        self._link.announce(DeviceList(entries, self._settings.listed_sites, self._started))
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
        if slot.arrival is not None:
            entry.arrival = slot.arrival
            entry.departure = settings.departure_after(slot.arrival, self._settings.zone)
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
            delivered_kwh = [slot.reading.delivered_kwh for slot in self._listed]
            self._link.report(now, power_kw, np.array(energy_kwh), np.array(delivered_kwh))
