"""The two models through which a battery takes a power. Ours is positive when it charges."""

import math
from typing import Protocol

import structlog

from regfleet.gateways.adapter import DeviceError
from regfleet.gateways.modbus.registers import Assignment
from regfleet.gateways.sunspec.model import Model, Points
from regfleet.gateways.sunspec.settings import InverterSettings

_DISABLED, _ENABLED = 0, 1
_WATTS = 1
_LIMIT_NEITHER, _LIMIT_BOTH = 0, 3
_FROM_GRID = 1

Found = dict[str, float]  # the owner's values of the settings that we have changed

log = structlog.get_logger()


class Control(Protocol):
    async def check(self, model: Model) -> None:
        """Raise `DeviceError` if the model lacks something that is needed."""

    async def set(self, model: Model, power_w: float, found: Found) -> list[Assignment]:
        """Return what the model should show from now on."""

    async def release(self, model: Model, found: Found) -> None: ...


class _Modes:
    """Settings that may be kept in flash, and so are written only where they differ."""

    def __init__(self, device: str) -> None:
        self._device = device
        self._held: set[str] = set()

    async def write(self, points: Points, modes: list[Assignment], found: Found) -> None:
        for change in points.differing(modes):
            name = change.register.name
            if name in self._held:  # no poll may have come between its loss and this
                log.warning("setting_rewritten", device=self._device, setting=name)
            self._held.discard(name)
            found.setdefault(name, points.raw[name])
            await points.model.unit.write([change])
        self._held |= {mode.register.name for mode in modes}


class Setpoint:
    """Model 704: a power in watts, positive to discharge."""

    def __init__(self, settings: InverterSettings) -> None:
        self._settings = settings
        self._modes = _Modes(settings.id)
        self._wanted: dict[str, float] = {"WSetMod": _WATTS, "WSetRvrtTms": settings.watchdog_s}
        if settings.watchdog_s:
            self._wanted |= {"WSetRvrt": 0, "WSetEnaRvrt": _DISABLED}

    async def check(self, model: Model) -> None:
        await model.require("WSetEna", "WSet")
        await _require_timer(model, "WSetRvrtTms", self._settings)

    async def set(self, model: Model, power_w: float, found: Found) -> list[Assignment]:
        points = await model.read("WSet", *self._wanted)
        modes = points.implemented(self._wanted)
        command = [
            points.assignment("WSet", -power_w, self._settings.tolerance_w),
            points.assignment("WSetEna", _ENABLED),  # every time, since a reversion clears it
        ]
        await self._modes.write(points, modes, {})  # they do nothing without `WSetEna`
        await model.unit.write(command)
        return [*modes, *command]

    async def release(self, model: Model, found: Found) -> None:
        await model.read()  # which checks that it has not moved
        writes = [Assignment(model.register(name), 0) for name in ("WSetEna", "WSet")]
        await model.unit.write_despite_refusals(writes)


class RateLimits:
    """Model 124: the battery charges between `-OutWRte` and `InWRte`, in percent of `WChaMax`.

    Setting both ends to one power leaves it no choice.
    """

    _TIMER = "InOutWRte_RvrtTms"

    def __init__(self, settings: InverterSettings) -> None:
        self._settings = settings
        self._modes = _Modes(settings.id)

    async def check(self, model: Model) -> None:
        await model.require("WChaMax", "StorCtl_Mod", "OutWRte", "InWRte")
        _require_battery((await model.read("WChaMax")).value("WChaMax"))
        await _require_timer(model, self._TIMER, self._settings)

    async def set(self, model: Model, power_w: float, found: Found) -> list[Assignment]:
        points = await model.read("WChaMax", "OutWRte", "InWRte", "ChaGriSet", self._TIMER)
        _require_battery(full_w := points.value("WChaMax"))
        percent = min(max(100 * power_w / full_w, -100), 100)
        tolerance = 100 * self._settings.tolerance_w / full_w
        rates = [
            points.assignment("OutWRte", -percent, tolerance),
            points.assignment("InWRte", percent, tolerance),
        ]
        if percent > points.value("InWRte"):  # ends that cross, even for a moment, are refused
            rates.reverse()
        command = [*rates, points.assignment("StorCtl_Mod", _LIMIT_BOTH)]
        wanted: dict[str, float] = {self._TIMER: self._settings.watchdog_s}
        if percent > 0:  # only then, so that a battery which may not do so can still be stopped
            wanted["ChaGriSet"] = _FROM_GRID
        modes = points.implemented(wanted)
        await self._modes.write(points, modes, found)
        await model.unit.write(command)
        return [*modes, *command]

    async def release(self, model: Model, found: Found) -> None:
        owners = {name: found[name] for name in (self._TIMER, "ChaGriSet") if name in found}
        points = await model.read("OutWRte", "InWRte", *owners)
        freed = [points.assignment("StorCtl_Mod", _LIMIT_NEITHER)]
        freed += points.implemented({"OutWRte": 100, "InWRte": 100})
        await model.unit.write_despite_refusals(freed)
        # Only now, since the timer is all that ends a command which could not be withdrawn.
        await model.unit.write_despite_refusals(points.differing(points.implemented(owners)))
        found.clear()
        self._modes = _Modes(self._settings.id)


def _require_battery(full_w: float) -> None:
    if not full_w > 0:
        raise DeviceError("its model 124 has no WChaMax above 0, so no battery is connected")


async def _require_timer(model: Model, name: str, settings: InverterSettings) -> None:
    if settings.watchdog_s and math.isnan((await model.read(name)).raw[name]):
        raise DeviceError("it has no reversion timer; set watchdog_s = 0 to do without")
