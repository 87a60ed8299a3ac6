"""Mapped devices, on the daemon's broker or on brokers of their own."""

import asyncio
import contextlib
import functools
import time
from collections import defaultdict
from collections.abc import AsyncIterator
from pathlib import Path

from msgspec.structs import replace

from regfleet.credentials import Credentials
from regfleet.errors import InputError
from regfleet.gateways.adapter import in_background
from regfleet.gateways.mqtt.device import MappedDevice
from regfleet.gateways.mqtt.mapping import read_mapping
from regfleet.gateways.mqtt.wills import Wills, bequests_kw
from regfleet.gateways.settings import (
    DeviceSettings,
    GatewaySettings,
    beside,
    read_password,
    read_settings,
)
from regfleet.transport import Broker, Message, MqttBus

KEEP_ALIVE_STEP_S = 0.25


class OwnBroker(Credentials, frozen=True, kw_only=True):
    url: str
    password_env: str | None = None

    def password(self) -> str | None:
        """Never the password of the daemon's broker, which is not this one's to see."""
        password = read_password(self.password_file, self.password_env)
        if password and not self.username:
            raise InputError("broker.username is missing")
        return password

    def resolve(self, folder: Path) -> Broker:
        files = [name for name in self.__struct_fields__ if name.endswith("_file")]
        anchored = replace(self, **{name: beside(folder, getattr(self, name)) for name in files})
        return Broker.parse(self.url).using(anchored)


class MappedSettings(DeviceSettings, frozen=True, kw_only=True):
    mapping: str
    params: dict[str, str | int] = {}  # noqa: RUF012
    broker: OwnBroker | None = None
    last_will: bool = True


class MqttSettings(GatewaySettings, frozen=True, kw_only=True):
    devices: tuple[MappedSettings, ...]


class _Connection:
    def __init__(self, broker: Broker) -> None:
        self.bus, self.wills = MqttBus(broker), Wills(broker)
        self.listeners: dict[str, list[MappedDevice]] = defaultdict(list)
        self._commanded: dict[str, str] = {}  # a device's id, by topic

    def add(self, device: MappedDevice) -> None:
        for topic in device.command_topics:
            if (
                other := self._commanded.setdefault(topic, device.settings.id)
            ) != device.settings.id:
                raise InputError(f"device {other!r} is commanded on {topic!r} too")
        for topic in device.topics:
            self.listeners[topic].append(device)

    def receive(self, message: Message) -> None:
        for device in self.listeners.get(message.topic, ()):
            device.receive(message)


class MqttAdapter:
    def __init__(self, path: Path, broker: Broker) -> None:
        self.settings = read_settings(path, MqttSettings, MappedSettings)
        self.endpoints: list[MappedDevice] = []
        self._connections: dict[OwnBroker | None, _Connection] = {}
        mapping = functools.cache(lambda name: read_mapping(name, path.parent))
        for device in self.settings.devices:
            own, params = device.broker, {name: str(text) for name, text in device.params.items()}
            try:
                if own not in self._connections:
                    self._connections[own] = _Connection(
                        own.resolve(path.parent) if own else broker
                    )
                bus = self._connections[own].bus
                mapped = MappedDevice(device, mapping(device.mapping), params, bus, time.monotonic)
                self._connections[own].add(mapped)
            except InputError as error:
                raise InputError(f"{path}: device {device.id!r}: {error}") from None
            self.endpoints.append(mapped)
        left_kw = bequests_kw(self.settings, [mapped.vehicle for mapped in self.endpoints])
        for device, mapped, kw in zip(self.settings.devices, self.endpoints, left_kw, strict=True):
            mapped.bequeath(
                kw, self._connections[device.broker].wills if device.last_will else None
            )

    @contextlib.asynccontextmanager
    async def open(self) -> AsyncIterator[None]:
        async with contextlib.AsyncExitStack() as stack:
            for connection in self._connections.values():
                topics = dict.fromkeys(connection.listeners, 0)
                await stack.enter_async_context(connection.bus.open(topics, connection.receive))
                await stack.enter_async_context(connection.wills.open())
            await stack.enter_async_context(in_background([self._keep_alive()]))
            yield

    async def _keep_alive(self) -> None:
        while True:
            for device in self.endpoints:
                device.keep_alive()
            await asyncio.sleep(KEEP_ALIVE_STEP_S)
