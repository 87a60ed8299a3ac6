"""A battery that is polled, and whose registers are read back to see that a command stands."""

import asyncio
import math
import time
from abc import ABC, abstractmethod
from collections.abc import Sequence

import structlog

from regfleet.backoff import backoff_s
from regfleet.gateways.adapter import DeviceError, Memory, Reading
from regfleet.gateways.modbus.connection import RefusedError, Unit
from regfleet.gateways.modbus.registers import Assignment
from regfleet.gateways.modbus.settings import BatterySettings

POLL_S = 1.0
SLOWEST_POLL_S = 8.0  # of a silent unit, each of whose time-outs holds up its neighbours
STALE_S = 5.0
ECHO_S = 3.0  # a new power may take this long to show in the registers
REFRESH_S = 30.0  # where neither a timer nor a read-back would show that the battery restarted
ASTRAY_S = 30.0  # for which a power must contradict the commands before that is a fault
_ASTRAY_KW, _ASTRAY_SHARE = 0.3, 0.05  # the least that counts, and that share of the rating
_FULLEST_SHARE = 1.05

log = structlog.get_logger()


class PolledBattery(ABC):
    vehicle = False

    def __init__(
        self, settings: BatterySettings, unit: Unit, watchdog_s: int, min_interval_s: float
    ) -> None:
        self.settings, self.unit, self.min_interval_s = settings, unit, min_interval_s
        self.lapse_s = watchdog_s or math.inf
        self.refresh_s = self.lapse_s / 3 if watchdog_s or settings.read_back else REFRESH_S
        self._turn = asyncio.Lock()  # so that half a command is never read back
        self._reading, self._read_at = Reading(fault="no answer yet"), -math.inf
        self._expected: Sequence[Assignment] = ()
        self._commanded_kw = math.nan
        self._commanded_at = self._echo_due = -math.inf
        self._difference: str | None = None
        self._astray_since: float | None = None
        self.memory = Memory()

    @abstractmethod
    async def _measure(self) -> Reading:
        """It must write nothing, or it could feed the watchdog."""

    @abstractmethod
    async def _set(self, power_w: float, afresh: bool) -> Sequence[Assignment]:
        """Return what should read back. With `afresh`, earlier writes may have been lost."""

    @abstractmethod
    async def _hand_back(self) -> None: ...

    def read(self) -> Reading:
        if self._reading.fault or time.monotonic() - self._read_at <= STALE_S:
            return self._reading
        return Reading(fault=f"no answer in {STALE_S:g} s")

    async def command(self, power_kw: float) -> None:
        power_w = power_kw * (-1000 if self.settings.invert_command else 1000)
        async with self._turn:
            afresh = self._lapsed or self._difference is not None
            repeated, shown = power_kw == self._commanded_kw, self._reading.command_shown
            self._forget_command()
            expected = await self._set(power_w, afresh)
            self._commanded_kw, self._commanded_at = power_kw, time.monotonic()
            if not repeated:
                self._echo_due = self._commanded_at + ECHO_S
            if expected and self.settings.read_back:
                self._expected = expected
                self._reading = self._reading._replace(command_shown=repeated and bool(shown))

    async def release(self) -> None:
        async with self._turn:
            self._forget_command()
            await self._hand_back()

    async def poll(self) -> bool:
        """Take one reading, and say whether the battery gave it."""
        async with self._turn:
            try:
                reading = self._compared(self._checked(await self._measure()))
                self._reading = await self._read_back(reading)
            except DeviceError as error:
                self._reading = Reading(fault=str(error))
                self._commanded_at = -math.inf  # it may be restarting
                return False
            self._read_at = time.monotonic()
            return True

    async def keep_polling(self) -> None:
        failures = 0
        with self.unit.connection.in_use():
            while True:
                failures = 0 if await self.poll() else failures + 1
                await asyncio.sleep(backoff_s(failures, POLL_S, SLOWEST_POLL_S))

    def _forget_command(self) -> None:
        self._expected, self._commanded_kw, self._commanded_at = (), math.nan, -math.inf
        self._reading = self._reading._replace(command_shown=None)

    @property
    def _lapsed(self) -> bool:
        # A device's timer may run a little fast.
        return time.monotonic() - self._commanded_at >= 0.9 * self.lapse_s

    def _checked(self, reading: Reading) -> Reading:
        sign = -1 if self.settings.invert_reading else 1
        reading = reading._replace(power_kw=sign * reading.power_kw + 0.0)
        if math.isnan(reading.power_kw):
            reading = reading._replace(fault="it reports no power")
        if not 0 < reading.full_share <= 1:
            trouble = "its owner's highest state of charge is not between 1 and 100%"
            reading = reading._replace(full_share=1.0, trouble=trouble)
        if reading.charge_share < 0 or reading.charge_share > _FULLEST_SHARE:
            trouble = "its state of charge is not between 0 and 100%"
            return reading._replace(charge_share=math.nan, trouble=trouble)
        return reading._replace(charge_share=min(reading.charge_share, 1.0))

    def _compared(self, reading: Reading) -> Reading:
        """A full or empty battery may do less than it is told, but never more or the opposite."""
        told_kw, settings = self._commanded_kw, self.settings
        rating_kw = max(settings.rating_kw, settings.max_discharge_kw)
        beyond_kw = abs(reading.power_kw - told_kw / 2) - abs(told_kw / 2)
        if self._lapsed or not beyond_kw > max(_ASTRAY_KW, _ASTRAY_SHARE * rating_kw):
            self._astray_since = None
        elif self._astray_since is None:
            self._astray_since = time.monotonic()
        elif time.monotonic() - self._astray_since >= ASTRAY_S:
            trouble = "its power contradicts its commands: check for solar power or a wrong sign"
            return reading._replace(trouble=reading.trouble or trouble)
        return reading

    async def _read_back(self, reading: Reading) -> Reading:
        self._difference = None
        if not self._expected:
            return reading
        try:
            shown = await self.unit.read(wanted.register for wanted in self._expected)
        except RefusedError as refusal:
            return reading._replace(trouble=f"the command cannot be read back: {refusal}")
        lost = [w.register.name for w in self._expected if not w.shown_by(shown[w.register])]
        if not lost:
            self._echo_due = -math.inf
            return reading._replace(command_shown=True)
        self._difference = f"it does not show what was written to {', '.join(lost)}"
        if self._lapsed or time.monotonic() < self._echo_due:  # neither is a fault
            return reading._replace(command_shown=False)
        if self._difference != self._reading.trouble:
            log.warning("setting_lost", device=self.settings.id, cause=self._difference)
        return reading._replace(command_shown=False, trouble=self._difference)
