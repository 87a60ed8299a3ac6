"""A battery's power and charge, from whichever models hold them."""

import contextlib
import math

from regfleet.gateways.adapter import Reading
from regfleet.gateways.modbus.connection import RefusedError
from regfleet.gateways.sunspec.model import Model
from regfleet.gateways.sunspec.settings import InverterSettings

NAMEPLATE = 120


class Meters:
    def __init__(self, settings: InverterSettings, power: Model, storage: Model) -> None:
        self._power, self._storage = power, storage
        self._nameplate_kwh = math.nan
        # Each point with its sign. SunSpec counts generation as positive, the reverse of ours.
        self._terms = {
            701: {"W": -1},
            714: {"DCW": -1},
            160: {f"{settings.charge_module}.DCW": 1, f"{settings.discharge_module}.DCW": -1},
        }[power.number]

    async def check(self) -> None:
        await self._power.require(*self._terms)
        await self._storage.require("SoC" if self._storage.number == 713 else "ChaState")

    async def note_capacity(self, nameplate: Model) -> None:
        """Model 124 has none of its own. The settings can give it, so a refusal is no fault."""
        with contextlib.suppress(RefusedError):
            self._nameplate_kwh = (await nameplate.read("WHRtg")).value("WHRtg") / 1000

    async def read(self) -> Reading:
        points = await self._power.read(*self._terms)
        power_kw = sum(sign * points.value(name) for name, sign in self._terms.items()) / 1000
        if self._storage.number == 713:
            points = await self._storage.read("SoC", "WHRtg")
            return Reading(power_kw, points.value("SoC") / 100, points.value("WHRtg") / 1000)
        points = await self._storage.read("ChaState", "WChaMax")
        full_kw = points.value("WChaMax") / 1000
        return Reading(
            power_kw,
            points.value("ChaState") / 100,
            self._nameplate_kwh,
            charge_limit_kw=full_kw,
            discharge_limit_kw=full_kw,
        )
