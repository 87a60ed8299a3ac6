"""SunSpec inverters, each on a connection of its own."""

from contextlib import AbstractAsyncContextManager
from pathlib import Path

from regfleet.gateways.enrolment import Adopt, Crew, Enrolling, Roll
from regfleet.gateways.settings import GatewaySettings
from regfleet.gateways.sunspec.inverter import Inverter
from regfleet.gateways.sunspec.settings import InverterSettings


class SunSpecSettings(GatewaySettings, frozen=True, kw_only=True):
    devices: tuple[InverterSettings, ...]


class SunSpecAdapter(Enrolling[SunSpecSettings, Inverter]):
    def __init__(self, path: Path) -> None:
        super().__init__(path, SunSpecSettings, InverterSettings)
        self._polling = Crew()
        self._enrolment(self._read()).adopt()

    def open(self) -> AbstractAsyncContextManager[None]:
        return self._polling.open()

    def _plan(self, settings: SunSpecSettings, roll: Roll[Inverter]) -> Adopt:
        for device in settings.devices:
            roll.enter(device.id, device, Inverter(device))
        return lambda: self._polling.assign(inverter.keep_polling for inverter in roll.values())
