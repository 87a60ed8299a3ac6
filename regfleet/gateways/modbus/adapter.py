"""Mapped batteries. Those at one host and port share a connection, since many allow only one."""

import functools
from contextlib import AbstractAsyncContextManager
from pathlib import Path

from regfleet.errors import InputError
from regfleet.gateways.modbus.battery import polling
from regfleet.gateways.modbus.connection import Connection, Unit
from regfleet.gateways.modbus.device import MappedBattery, MappedSettings
from regfleet.gateways.modbus.mapping import Mapping, read_mapping
from regfleet.gateways.settings import GatewaySettings, read_settings


class ModbusSettings(GatewaySettings, frozen=True, kw_only=True):
    devices: tuple[MappedSettings, ...]


class ModbusAdapter:
    def __init__(self, path: Path) -> None:
        self.settings = read_settings(path, ModbusSettings, MappedSettings)
        self.endpoints: list[MappedBattery] = []
        self._connection = functools.cache(Connection)
        self._owners: dict[tuple[str, int, int, int], str] = {}
        mapping_named = functools.cache(functools.partial(read_mapping, folder=path.parent))
        for device in self.settings.devices:
            try:
                mapping = mapping_named(device.mapping)
                self.endpoints.append(MappedBattery(device, mapping, self._unit(device, mapping)))
            except ValueError as error:
                raise InputError(f"{path}: device {device.id!r}: {error}") from None

    def open(self) -> AbstractAsyncContextManager[None]:
        return polling(self.endpoints)

    def _unit(self, device: MappedSettings, mapping: Mapping) -> Unit:
        port = device.port or mapping.port
        number = mapping.unit if device.unit is None else device.unit
        # One unit may hold several batteries, each with registers of its own.
        place = device.host, port, number, mapping.read.power_kw.address
        if (owner := self._owners.setdefault(place, device.id)) != device.id:
            raise ValueError(f"it has the same host, port and unit as {owner!r}")
        connection = self._connection(device.host, port)
        connection.frame_gap_s = max(connection.frame_gap_s, mapping.frame_gap_s)
        return Unit(connection, number)
