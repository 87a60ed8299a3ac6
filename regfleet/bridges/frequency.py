"""Passes a Modbus meter's frequency on as the signal. A doubtful reading is never passed on."""

import asyncio
import math
import time
from collections.abc import Callable
from typing import Annotated

import msgspec
import structlog
from msgspec import Meta

from regfleet import protocol
from regfleet.gateways.adapter import DeviceError
from regfleet.gateways.modbus.connection import Connection, Unit
from regfleet.gateways.modbus.mapping import Source
from regfleet.gateways.modbus.registers import Register, WordOrder
from regfleet.gateways.modbus.settings import Port, UnitNumber, check_host
from regfleet.gateways.settings import Name
from regfleet.protocol import BridgeFaults, DeviceFault, SignalMessage, Topics
from regfleet.transport import Broker, Bus, MqttBus

STALE_S = 1.0  # an answer that took longer says nothing of the present
_POSSIBLE_SHARE = 0.05  # of the nominal frequency; beyond it the generators have tripped

log = structlog.get_logger()


class MeterSettings(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    host: Name
    hz: Source
    port: Port = 502
    unit: UnitNumber = 1
    word_order: WordOrder = "high-first"
    name: Annotated[str, Meta(pattern=r"^[A-Za-z0-9_-]{1,128}\Z")] = "frequency"
    nominal_hz: Annotated[float, Meta(ge=10, le=100)] = 50.0
    period_s: Annotated[float, Meta(ge=0.1, le=1)] = 0.1
    frozen_s: Annotated[float, Meta(ge=1, le=600)] = 60.0  # a calm grid can stay 44 s within 5 mHz

    def __post_init__(self) -> None:
        check_host(self.host)


class FrequencyMeter:
    def __init__(
        self,
        settings: MeterSettings,
        bus: Bus,
        topics: Topics,
        monotonic: Callable[[], float] = time.monotonic,
    ) -> None:
        self._settings, self._bus, self._topics, self._monotonic = settings, bus, topics, monotonic
        self.connection, hz = Connection(settings.host, settings.port), settings.hz
        self._unit = Unit(self.connection, settings.unit)
        self._register = Register("hz", hz.address, hz.type, hz.table, settings.word_order)
        self._hz: float | None = None
        self._moved = False  # until it has, it may have been frozen since before our start
        self._changed_at = self._sound_at = monotonic()
        self._faults: list[DeviceFault] | None = None

    async def poll(self) -> None:
        ts, faults = time.time(), []
        try:
            hz = await self._read()
            self._sound_at = self._monotonic()
            if self._moved:
                self._bus.publish(self._topics("signal"), protocol.encode(SignalMessage(ts, hz=hz)))
        except DeviceError as error:
            if self._monotonic() - self._sound_at <= STALE_S:  # a poll or two lost is no fault
                return
            faults = [DeviceFault("meter", str(error))]
        if faults != self._faults:
            self._faults, topic = faults, self._topics("bridge", self._settings.name, "faults")
            self._bus.publish(topic, protocol.encode(BridgeFaults(faults)), retain=True)
            (log.warning if faults else log.info)(
                "faults_changed", faults=[f.cause for f in faults]
            )

    async def _read(self) -> float:
        settings, asked_at = self._settings, self._monotonic()
        raw = (await self._unit.read([self._register]))[self._register]
        hz, now = round(settings.hz.number(raw), 4), self._monotonic()
        if now - asked_at > STALE_S:
            raise DeviceError(f"it takes over {STALE_S:g} s to answer")
        if hz == 0 or math.isnan(hz):
            raise DeviceError("it measures no frequency")
        if abs(hz / settings.nominal_hz - 1) > _POSSIBLE_SHARE:
            cause = f"it reads no frequency near {settings.nominal_hz:g} Hz"
            raise DeviceError(f"{cause}; check the address, type, scale and word_order")
        if hz != self._hz:
            self._hz, self._changed_at, self._moved = hz, now, self._hz is not None
        if now - self._changed_at > settings.frozen_s:
            raise DeviceError(f"it is frozen at {hz:g} Hz")
        return hz


async def serve(settings: MeterSettings, broker: Broker, topics: Topics) -> None:
    bus = MqttBus(broker, presence=topics("bridge", settings.name, "status"))
    meter = FrequencyMeter(settings, bus, topics)
    with meter.connection.in_use():
        async with bus.open():
            log.info("started", name=settings.name, meter=f"{settings.host}:{settings.port}")
            while True:
                due = time.monotonic() + settings.period_s
                await meter.poll()
                await asyncio.sleep(due - time.monotonic())
