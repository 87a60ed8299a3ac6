"""Mapped devices, on the daemon's broker or on brokers of their own."""

import asyncio
import contextlib
import functools
import time
from collections import defaultdict
from collections.abc import AsyncIterator
from pathlib import Path

from regfleet.errors import InputError
from regfleet.gateways.adapter import in_background
from regfleet.gateways.enrolment import Adopt, Enrolling, Roll
from regfleet.gateways.mqtt.brokers import Brokers, OwnBroker
from regfleet.gateways.mqtt.device import MappedDevice
from regfleet.gateways.mqtt.mapping import read_mapping
from regfleet.gateways.mqtt.wills import bequests_kw
from regfleet.gateways.settings import (
    DeviceSettings,
    GatewaySettings,
)
from regfleet.transport import Broker

KEEP_ALIVE_STEP_S = 0.25


class MappedSettings(DeviceSettings, frozen=True, kw_only=True):
    mapping: str
    params: dict[str, str | int] = {}  # noqa: RUF012
    broker: OwnBroker | None = None
    last_will: bool = True


class MqttSettings(GatewaySettings, frozen=True, kw_only=True):
    devices: tuple[MappedSettings, ...]


class MqttAdapter(Enrolling[MqttSettings, MappedDevice]):
    def __init__(self, path: Path, broker: Broker) -> None:
        super().__init__(path, MqttSettings, MappedSettings)
        self._brokers = Brokers(lambda: broker, path.parent)
        self._enrolment(self._read()).adopt()

    @contextlib.asynccontextmanager
    async def open(self) -> AsyncIterator[None]:
        async with self._brokers.open(), in_background([self._keep_alive()]):
            yield

    def _plan(self, settings: MqttSettings, roll: Roll[MappedDevice]) -> Adopt:
        mapping = functools.cache(lambda name: read_mapping(name, self._path.parent))
        listeners: dict[OwnBroker | None, list[MappedDevice]] = defaultdict(list)
        commanded: dict[tuple[OwnBroker | None, str], str] = {}  # a device's id, by topic
        for device in settings.devices:
            own, params = device.broker, {name: str(text) for name, text in device.params.items()}
            try:
                bus = self._brokers.bus(own)
                mapped = MappedDevice(device, mapping(device.mapping), params, bus, time.monotonic)
                for topic in mapped.command_topics:
                    if (other := commanded.setdefault((own, topic), device.id)) != device.id:
                        raise InputError(f"device {other!r} is commanded on {topic!r} too")
            except InputError as error:
                raise self._fault_of(device, error) from None
            listeners[own].append(roll.enter(device.id, (device, mapping(device.mapping)), mapped))
        left_kw = bequests_kw(settings, [mapped.vehicle for mapped in roll.values()])
        dropped = set(self._roll.values()) - set(roll.values())

        def adopt() -> None:
            for mapped in dropped:  # a release that failed has left its will standing
                mapped.bequeath(0, None)
            self._brokers.serve(listeners)
            for device, kw in zip(settings.devices, left_kw, strict=True):
                wills = self._brokers.wills(device.broker) if device.last_will else None
                roll[device.id].bequeath(kw, wills)

        return adopt

    async def _keep_alive(self) -> None:
        while True:
            for device in self.endpoints:
                device.keep_alive()
            await asyncio.sleep(KEEP_ALIVE_STEP_S)
