"""SunSpec inverters, each on a connection of its own."""

from contextlib import AbstractAsyncContextManager
from pathlib import Path

from regfleet.gateways.modbus.battery import polling
from regfleet.gateways.settings import GatewaySettings, read_settings
from regfleet.gateways.sunspec.inverter import Inverter
from regfleet.gateways.sunspec.settings import InverterSettings


class SunSpecSettings(GatewaySettings, frozen=True, kw_only=True):
    devices: tuple[InverterSettings, ...]


class SunSpecAdapter:
    def __init__(self, path: Path) -> None:
        self.settings = read_settings(path, SunSpecSettings, InverterSettings)
        self.endpoints = [Inverter(device) for device in self.settings.devices]

    def open(self) -> AbstractAsyncContextManager[None]:
        return polling(self.endpoints)
