"""One SunSpec inverter: which of its models are used, and when they are looked for again."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from regfleet.gateways.adapter import DeviceError, Reading
from regfleet.gateways.modbus.battery import PolledBattery
from regfleet.gateways.modbus.connection import Connection, Unit
from regfleet.gateways.modbus.registers import Assignment
from regfleet.gateways.sunspec.controls import Control, RateLimits, Setpoint
from regfleet.gateways.sunspec.meters import NAMEPLATE, Meters
from regfleet.gateways.sunspec.model import Model, MovedError
from regfleet.gateways.sunspec.scan import find_start, search, walk
from regfleet.gateways.sunspec.settings import InverterSettings

_POWER_MODELS = (701, 714, 160)


class _Choice(NamedTuple):
    """Numbers of models."""

    control: int
    power: int
    storage: int


_USUAL = {704: _Choice(704, 701, 713), 124: _Choice(124, 160, 124)}


class _Found(NamedTuple):
    control: Control
    model: Model  # the control's
    meters: Meters


class Inverter(PolledBattery):
    settings: InverterSettings

    def __init__(self, settings: InverterSettings) -> None:
        unit = Unit(Connection(settings.host, settings.port), settings.unit, spans=True)
        super().__init__(settings, unit, settings.watchdog_s, settings.min_interval_s or 0.0)
        self._controls: dict[int, Control] = {704: Setpoint(settings), 124: RateLimits(settings)}
        self._found: _Found | None = None
        self._doubted = False

    async def _measure(self) -> Reading:
        # After a fault the models may have moved. The old ones are kept until new ones are
        # found, so that a battery whose meter fails can still be stopped.
        if self._found is None or self._doubted:
            self._found = await self._find()
        self._doubted = True
        reading = await self._found.meters.read()
        self._doubted = False
        return reading

    async def _set(self, power_w: float, afresh: bool) -> Sequence[Assignment]:
        self._found = self._found or await self._find()
        try:
            return await self._found.control.set(self._found.model, power_w, self.memory.found)
        except MovedError:
            self._doubted = True
            raise

    async def _hand_back(self) -> None:
        if self._found:
            await self._found.control.release(self._found.model, self.memory.found)

    async def _find(self) -> _Found:
        start = await find_start(self.unit)
        models = await walk(self.unit, start)
        try:
            choice = self._choose(models)
        except DeviceError:
            hidden = {*_POWER_MODELS, *_USUAL[704], *_USUAL[124]} - set(models)
            models |= await search(self.unit, start, hidden)
            choice = self._choose(models)
        control = self._controls[choice.control]
        await control.check(models[choice.control])
        meters = Meters(self.settings, models[choice.power], models[choice.storage])
        await meters.check()
        if choice.storage == 124 and NAMEPLATE in models:
            await meters.note_capacity(models[NAMEPLATE])
        return _Found(control, models[choice.control], meters)

    def _choose(self, numbers: Collection[int]) -> _Choice:
        # A scan that was cut short must not move a battery from one control to the other.
        fixed = self._found.model.number if self._found else self.settings.control_model
        controls = [fixed] if fixed else list(_USUAL)
        has = f"it has {', '.join(map(str, numbers)) or 'none'}"
        control = next((number for number in controls if number in numbers), None)
        if control is None:
            wanted = " or ".join(map(str, controls))
            raise DeviceError(f"it has no SunSpec model {wanted} to take a power; {has}")
        usual = _USUAL[control]
        choice = usual._replace(power=self.settings.power_model or usual.power)
        if choice.power not in numbers:
            others = " or ".join(str(number) for number in _POWER_MODELS if number in numbers)
            advice = f"power_model can be {others}" if others else has
            raise DeviceError(f"it has no SunSpec model {choice.power} for its power; {advice}")
        if choice.storage not in numbers:
            raise DeviceError(f"it has no SunSpec model {choice.storage} for its charge; {has}")
        return choice
