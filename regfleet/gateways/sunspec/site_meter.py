"""A SunSpec meter at a site's grid connection, by itself or among an inverter's models."""

from regfleet.gateways.adapter import DeviceError
from regfleet.gateways.meter import MeterReading, MeterSettings
from regfleet.gateways.modbus.connection import Connection, RefusedError, Unit
from regfleet.gateways.modbus.meter import PolledMeter
from regfleet.gateways.modbus.settings import Port, UnitNumber, check_host
from regfleet.gateways.settings import Name
from regfleet.gateways.sunspec.model import Model, MovedError
from regfleet.gateways.sunspec.scan import find_start, search, walk

_PHASES = {201: 1, 202: 2, 203: 3, 204: 3, 211: 1, 212: 2, 213: 3, 214: 3}  # by model
_AMPS = ("AphA", "AphB", "AphC")


class SunSpecMeterSettings(MeterSettings, frozen=True, kw_only=True):
    host: Name
    port: Port = 502
    unit: UnitNumber = 1

    def __post_init__(self) -> None:
        check_host(self.host)


class SunSpecMeter(PolledMeter):
    """Makers differ on the sign. Import is taken as positive, as a Fronius meter has it."""

    def __init__(self, settings: SunSpecMeterSettings, connection: Connection) -> None:
        super().__init__(Unit(connection, settings.unit, spans=True))
        self._settings = settings
        self._model: Model | None = None

    async def _measure(self) -> MeterReading:
        model = self._model = self._model or await self._find()
        phases = _AMPS[: _PHASES[model.number]]
        try:
            points = await model.read("W", *phases)
        except (MovedError, RefusedError):
            self._model = None
            raise
        return self._settings.reading(points.value("W") / 1000, list(map(points.value, phases)))

    async def _find(self) -> Model:
        """The first meter in the chain."""
        # Each time-out would hold up an inverter on the same connection.
        start = await find_start(self.unit, patient=False)
        models = await walk(self.unit, start)
        if not models.keys() & _PHASES.keys():
            models |= await search(self.unit, start, _PHASES)
        for number, model in models.items():
            if number in _PHASES:
                return model
        has = ", ".join(map(str, models)) or "none"
        raise DeviceError(f"it has no SunSpec model 201 to 204 or 211 to 214; it has {has}")
