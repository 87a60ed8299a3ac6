"""A battery that is read and commanded as its register map says."""

import math
from collections.abc import Sequence

from regfleet.gateways.adapter import DeviceError, Reading
from regfleet.gateways.modbus.battery import REFRESH_S, PolledBattery
from regfleet.gateways.modbus.connection import Unit
from regfleet.gateways.modbus.mapping import Mapping, Source, Write
from regfleet.gateways.modbus.registers import Assignment, Register
from regfleet.gateways.modbus.settings import (
    BatterySettings,
    Port,
    UnitNumber,
    WatchdogSeconds,
    check_watchdog,
)

_OWN_MODE = "own_mode"
_SUN_MOVED_KW = 0.1


class MappedSettings(BatterySettings, frozen=True, kw_only=True):
    mapping: str
    # Left out, these are the mapping's.
    port: Port | None = None
    unit: UnitNumber | None = None
    watchdog_s: WatchdogSeconds | None = None
    own_mode: int | None = None  # to hand it back in; by default, the mode that it was found in


class MappedBattery(PolledBattery):
    settings: MappedSettings

    def __init__(self, settings: MappedSettings, mapping: Mapping, unit: Unit) -> None:
        """Raises `ValueError` where the settings do not suit the mapping."""
        own_s = settings.min_interval_s
        min_interval_s = mapping.min_interval_s if own_s is None else own_s
        watchdog_s = _watchdog_s(settings, mapping)
        check_watchdog(watchdog_s, min_interval_s)
        super().__init__(settings, unit, watchdog_s, min_interval_s)
        self._mapping, self._watchdog_s = mapping, watchdog_s
        if settings.own_mode is not None and not mapping.command.restores_mode:
            raise ValueError("its mapping writes no mode back, so leave out own_mode")
        writes = self._writes_that_fit()
        unseen = not watchdog_s and not all(write.read_back for write in writes)
        wanted_s = mapping.refresh_s or (REFRESH_S if unseen else math.inf)
        self.refresh_s = self._usual_refresh_s = min(self.refresh_s, wanted_s)
        self._offset_kw = 0.0  # the solar power that the last setpoint allowed for

    async def _measure(self) -> Reading:
        await self._require_ready()
        read = self._mapping.read
        charge_share = await self._number(read.charge_share)
        capacity_kwh = await self._number(read.capacity_kwh)
        if abs(await self._solar_kw() - self._offset_kw) >= _SUN_MOVED_KW:
            self.refresh_s = 0.0
        full_share = await self._number(read.full_share) if read.full_share else 1.0
        power_kw = await self._number(read.power_kw)
        return Reading(power_kw, charge_share, capacity_kwh, full_share=full_share)

    async def _set(self, power_w: float, afresh: bool) -> Sequence[Assignment]:
        await self._require_ready()
        if afresh and not math.isnan(mode := await self._number(self._mapping.read.own_mode)):
            self.memory.found[_OWN_MODE] = mode
        self._offset_kw, self.refresh_s = await self._solar_kw(), self._usual_refresh_s
        power_w -= self._offset_kw * (-1000 if self.settings.invert_command else 1000)
        arm, writes = self._mapping.command.arm, self._mapping.command.for_power(power_w)
        arming = [self._assignment(write) for write in arm] if afresh else []
        await self.unit.write([*arming, *(self._assignment(write, power_w) for write in writes)])
        last = {write.address: write for write in (*arm, *writes)}
        return [self._assignment(write, power_w) for write in last.values() if write.read_back]

    async def _hand_back(self) -> None:
        await self.unit.write_despite_refusals(self._releasing())
        self.memory.found.clear()

    def _releasing(self) -> list[Assignment]:
        assignments = map(self._assignment, self._mapping.command.release)
        return [a for a in assignments if not math.isnan(a.value)]  # a mode may be unknown

    async def _solar_kw(self) -> float:
        if (source := self._mapping.read.solar_kw) is None:
            return 0.0
        if math.isnan(solar_kw := await self._number(source)):
            raise DeviceError(f"it reports no solar power in register {source.address}")
        return max(solar_kw, 0.0)

    async def _require_ready(self) -> None:
        ready = self._mapping.read.ready
        if ready and (value := await self._number(ready)) not in ready.true_for:
            raise DeviceError(f"it is not ready: register {ready.address} is {value:g}")

    async def _number(self, source: Source | None) -> float:
        if source is None:
            return math.nan
        register = self._register(source)._replace(table=source.table)
        return source.number((await self.unit.read([register]))[register])

    def _register(self, place: Source | Write) -> Register:
        name, order = f"register {place.address}", self._mapping.word_order
        return Register(name, place.address, place.type, word_order=order)

    def _assignment(self, write: Write, power_w: float = 0.0) -> Assignment:
        register = self._register(write)._replace(function=write.function)
        if write.value == "power_w":
            tolerance = self.settings.tolerance_w * abs(write.scale)
            return Assignment(register, register.toward_zero(power_w * write.scale), tolerance)
        if write.value == "own_mode":
            stated = self.settings.own_mode
            value = self.memory.found.get(_OWN_MODE, math.nan) if stated is None else stated
        else:
            value = self._watchdog_s if write.value == "watchdog_s" else write.value
        return Assignment(register, round(value * write.scale, 6))

    def _writes_that_fit(self) -> list[Write]:
        """Those of every command. Both ratings are tried now, and not in the middle of an hour."""
        settings, command = self.settings, self._mapping.command
        sign = -1000 if settings.invert_command else 1000
        powers_w = (sign * settings.rating_kw, 0.0, -sign * settings.max_discharge_kw)
        commands = [(w, p) for p in powers_w for w in (*command.arm, *command.for_power(p))]
        for write, power_w in (*commands, *((write, 0.0) for write in command.release)):
            register, value, _ = self._assignment(write, power_w)
            try:
                register.encode(0 if math.isnan(value) else value)
            except DeviceError as error:
                at = f"at {power_w / sign:g} kW, " if write.value == "power_w" else ""
                raise ValueError(f"{at}{error}") from None
        return [write for write, _ in commands]


def _watchdog_s(settings: MappedSettings, mapping: Mapping) -> int:
    watchdog_s = mapping.watchdog_s if settings.watchdog_s is None else settings.watchdog_s
    if mapping.command.sets_watchdog and not watchdog_s:
        raise ValueError("its mapping writes watchdog_s to the battery, so give one above 0")
    if watchdog_s is None:
        raise ValueError(
            "its mapping has no watchdog, so a command could outlast the gateway; "
            "set watchdog_s to the battery's own time-out, or to 0 to do without"
        )
    return watchdog_s
