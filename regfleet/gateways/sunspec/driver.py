"""SunSpec inverters, each polled on a thread of its own because the library blocks."""

import asyncio
import contextlib
import math
import time
from collections.abc import AsyncIterator, Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TypeVar

from regfleet.gateways.driver import DeviceError, Reading, in_background
from regfleet.gateways.settings import GatewaySettings, read_settings
from regfleet.gateways.sunspec.inverter import Inverter, InverterSettings

POLL_S = 1.0
STALE_S = 5.0
REFRESH_S = 30.0  # without a reversion timer, for an inverter that has restarted

T = TypeVar("T")


class SunSpecSettings(GatewaySettings, frozen=True, kw_only=True):
    devices: tuple[InverterSettings, ...]


class _Battery:
    vehicle = False

    def __init__(self, settings: InverterSettings) -> None:
        self.settings = settings
        self.min_interval_s = settings.min_interval_s or 0.0
        self.refresh_s = settings.watchdog_s / 3 or REFRESH_S
        self.lapse_s = settings.watchdog_s or math.inf
        self._inverter = Inverter(settings)
        self._thread = ThreadPoolExecutor(1)
        self._reading, self._read_at = Reading(fault="no answer yet"), -math.inf

    def read(self) -> Reading:
        if self._reading.fault or time.monotonic() - self._read_at <= STALE_S:
            return self._reading
        return Reading(fault=f"no answer in {STALE_S:g} s")

    async def command(self, power_kw: float) -> None:
        await self._call(lambda: self._inverter.command(power_kw))

    async def release(self) -> None:
        await self._call(self._inverter.release)

    async def poll(self) -> None:
        try:
            while True:
                try:
                    self._reading = await self._call(self._inverter.read)
                except DeviceError as error:
                    self._reading = Reading(fault=str(error))
                self._read_at = time.monotonic()
                await asyncio.sleep(POLL_S)
        finally:
            self._thread.submit(self._inverter.close)
            self._thread.shutdown(wait=False)

    async def _call(self, work: Callable[[], T]) -> T:
        return await asyncio.wrap_future(self._thread.submit(work))


class SunSpecDriver:
    def __init__(self, path: Path) -> None:
        self.settings = read_settings(path, SunSpecSettings, InverterSettings)
        self.endpoints = [_Battery(device) for device in self.settings.devices]

    @contextlib.asynccontextmanager
    async def open(self) -> AsyncIterator[None]:
        async with in_background(battery.poll() for battery in self.endpoints):
            yield
