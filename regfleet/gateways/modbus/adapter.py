"""Mapped batteries. Those at one host and port share a connection, since many allow only one."""

import functools
from contextlib import AbstractAsyncContextManager
from pathlib import Path

from regfleet.gateways.enrolment import Adopt, Crew, Enrolling, Roll
from regfleet.gateways.modbus.connection import Connection, Unit
from regfleet.gateways.modbus.device import MappedBattery, MappedSettings
from regfleet.gateways.modbus.mapping import Mapping, read_mapping
from regfleet.gateways.settings import GatewaySettings


class ModbusSettings(GatewaySettings, frozen=True, kw_only=True):
    devices: tuple[MappedSettings, ...]


class ModbusAdapter(Enrolling[ModbusSettings, MappedBattery]):
    def __init__(self, path: Path) -> None:
        super().__init__(path, ModbusSettings, MappedSettings)
        self._connection, self._polling = functools.cache(Connection), Crew()
        self._enrolment(self._read()).adopt()

    def open(self) -> AbstractAsyncContextManager[None]:
        return self._polling.open()

    def _plan(self, settings: ModbusSettings, roll: Roll[MappedBattery]) -> Adopt:
        mapping_named = functools.cache(functools.partial(read_mapping, folder=self._path.parent))
        owners: dict[object, str] = {}
        for device in settings.devices:
            try:
                mapping = mapping_named(device.mapping)
                battery = MappedBattery(device, mapping, self._unit(device, mapping, owners))
            except ValueError as error:
                raise self._fault_of(device, error) from None
            roll.enter(device.id, (device, mapping), battery)
        return lambda: self._polling.assign(battery.keep_polling for battery in roll.values())

    def _unit(self, device: MappedSettings, mapping: Mapping, owners: dict[object, str]) -> Unit:
        port = device.port or mapping.port
        number = mapping.unit if device.unit is None else device.unit
        # One unit may hold several batteries, each with registers of its own.
        place = device.host, port, number, mapping.read.power_kw.address
        if (owner := owners.setdefault(place, device.id)) != device.id:
            raise ValueError(f"it has the same host, port and unit as {owner!r}")
        connection = self._connection(device.host, port)
        connection.frame_gap_s = max(connection.frame_gap_s, mapping.frame_gap_s)
        return Unit(connection, number)
