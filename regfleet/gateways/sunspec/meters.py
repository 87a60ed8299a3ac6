"""A battery's power and charge, from whichever models hold them."""

import contextlib
import math

from regfleet.gateways.adapter import DeviceError, Reading
from regfleet.gateways.modbus.connection import RefusedError
from regfleet.gateways.sunspec.model import Model
from regfleet.gateways.sunspec.settings import InverterSettings

NAMEPLATE = 120
_BATTERY_LABELS = ("stcha", "stdischa")  # as Fronius begins them
_UNLABELLED = (3, 4)  # of four, as on a Fronius GEN24


class Meters:
    def __init__(self, settings: InverterSettings, power: Model, storage: Model) -> None:
        self._settings, self._power, self._storage = settings, power, storage
        self._nameplate_kwh = math.nan
        # Each point with its sign. SunSpec counts generation as positive, the reverse of ours.
        self._terms = {"W" if power.number == 701 else "DCW": -1}

    async def check(self) -> None:
        if self._power.number == 160:
            charge, discharge = await self._modules()
            self._terms = {f"{charge}.DCW": 1, f"{discharge}.DCW": -1}
        await self._power.require(*self._terms)
        await self._storage.require("SoC" if self._storage.number == 713 else "ChaState")

    async def _modules(self) -> tuple[int, int]:
        """Those that charge and discharge. A wrong guess would report a solar string."""
        charge, discharge = self._settings.charge_module, self._settings.discharge_module
        if charge and discharge:
            return charge, discharge
        labels = await self._power.labels()
        plain = ["".join(filter(str.isalnum, label)).lower() for label in labels]
        found = [
            [module for module, label in enumerate(plain, 1) if label.startswith(wanted)]
            for wanted in _BATTERY_LABELS
        ]
        if not any(labels) and (len(labels) == max(_UNLABELLED) or charge or discharge):
            found = [[module] for module in _UNLABELLED]
        ins, outs = [charge] if charge else found[0], [discharge] if discharge else found[1]
        if len(ins) != 1 or len(outs) != 1 or ins == outs:
            raise DeviceError(
                "set charge_module and discharge_module, since the labels in its model 160 do not"
                f" show one battery: {labels}"
            )
        return ins[0], outs[0]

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
