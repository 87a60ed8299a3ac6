"""Site meters that are polled: what all of them share, and those whose registers are given."""

import asyncio
import contextlib
import math
import time
from abc import ABC, abstractmethod

from regfleet.backoff import backoff_s
from regfleet.gateways.adapter import DeviceError
from regfleet.gateways.meter import MappedMeterSettings, MeterReading
from regfleet.gateways.modbus.battery import POLL_S, SLOWEST_POLL_S, STALE_S
from regfleet.gateways.modbus.connection import Connection, RefusedError, Unit
from regfleet.gateways.modbus.mapping import FrameGap, Source
from regfleet.gateways.modbus.registers import Register, WordOrder
from regfleet.gateways.modbus.settings import Port, UnitNumber, check_host
from regfleet.gateways.settings import Name


class PolledMeter(ABC):
    def __init__(self, unit: Unit) -> None:
        self.unit = unit
        self._reading, self._read_at = MeterReading(fault="no answer yet"), -math.inf

    @abstractmethod
    async def _measure(self) -> MeterReading: ...

    def read(self) -> MeterReading:
        if self._reading.fault or time.monotonic() - self._read_at <= STALE_S:
            return self._reading
        return MeterReading(fault=f"no answer in {STALE_S:g} s")

    async def poll(self) -> bool:
        """Take one reading, and say whether the meter answered."""
        try:
            self._reading = await self._measure()
        except DeviceError as error:
            self._reading = MeterReading(fault=str(error))
            return False
        self._read_at = time.monotonic()
        return True

    async def keep_polling(self) -> None:
        failures = 0
        with self.unit.connection.in_use():
            while True:
                failures = 0 if await self.poll() else failures + 1
                await asyncio.sleep(backoff_s(failures, POLL_S, SLOWEST_POLL_S))


class RegisterSettings(MappedMeterSettings[Source], frozen=True, kw_only=True):
    host: Name
    port: Port = 502
    unit: UnitNumber = 1
    word_order: WordOrder = "high-first"
    frame_gap_s: FrameGap = 0.0

    def __post_init__(self) -> None:
        check_host(self.host)


class RegisterMeter(PolledMeter):
    def __init__(self, settings: RegisterSettings, connection: Connection) -> None:
        super().__init__(Unit(connection, settings.unit))
        self._settings = settings
        connection.frame_gap_s = max(connection.frame_gap_s, settings.frame_gap_s)

    async def _measure(self) -> MeterReading:
        amps: list[float] = []
        with contextlib.suppress(RefusedError):  # the power is of use without them
            amps = [await self._number(source) for source in self._settings.amps]
        terms_kw = [await self._number(source) for source in self._settings.terms]
        return self._settings.reading(sum(terms_kw), amps)

    async def _number(self, source: Source) -> float:
        name, order = f"register {source.address}", self._settings.word_order
        register = Register(name, source.address, source.type, source.table, order)
        return source.number((await self.unit.read([register]))[register])
