"""What a kind of real device must provide. The runner and `check-device` need nothing more."""

import asyncio
import math
from collections.abc import AsyncIterator, Coroutine, Iterable, Sequence
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from typing import NamedTuple, Protocol, runtime_checkable

import msgspec
import structlog

from regfleet.gateways.settings import UNMETERED_SHARE, DeviceSettings, GatewaySettings
from regfleet.protocol import Device, DeviceList, Site

log = structlog.get_logger()


class DeviceError(Exception):
    """A device cannot be reached, or refused what it was sent."""


class AwayError(DeviceError):
    """Nothing was sent, for a cause that the device's reading gives as its fault."""


class Reading(NamedTuple):
    """What is known of a device right now. NaN is unknown, and so is anything stale."""

    power_kw: float = math.nan
    charge_share: float = math.nan  # state of charge, 0 to 1
    capacity_kwh: float = math.nan
    delivered_kwh: float = math.nan  # the device's own count for the stay
    plugged: bool | None = None
    transaction: str | None = None  # where the device names each stay
    fault: str | None = None  # why the power is unknown
    driver: str | None = None  # a keyed hash, never a card's number
    arrival: float = math.nan  # where the device says when `delivered_kwh` was 0
    meter_kwh: float = math.nan  # the meter that `delivered_kwh` is worked out from, if any
    replayed: bool = False  # the device is sending what it queued, so the vehicle may be gone
    command_shown: bool | None = None  # whether it shows our last command; None if it cannot say
    trouble: str | None = None  # anything else that the operator should hear of
    # Upper bounds from the vehicle or another controller. No command goes beyond them.
    charge_limit_kw: float = math.nan
    discharge_limit_kw: float = math.nan
    limit_amps: float = math.nan  # on each phase, however many the vehicle uses
    # What the vehicle itself says of this stay. The need counts from its arrival.
    departure: float = math.nan
    need_kwh: float = math.nan
    amps: tuple[float, ...] = ()  # as measured on each of a charger's phases, an idle one included
    full_share: float = 1.0  # the state of charge at which its owner wants charging to stop


class Endpoint(Protocol):
    """One charger or battery."""

    @property
    def settings(self) -> DeviceSettings: ...

    vehicle: bool  # vehicles come and go; anything else is always listed
    min_interval_s: float
    refresh_s: float  # an unchanged command is repeated this often; infinite if it never lapses
    lapse_s: float  # after which the device should drop a command by itself; infinite if never

    def read(self) -> Reading:
        """Never waits for the device."""

    async def command(self, power_kw: float) -> None:
        """Set a power that `settings.allowed_kw` gave, or raise `DeviceError`.

        It stands for `settings.amps`. The vehicle's true phases are already allowed for.
        """

    async def release(self) -> None:
        """Hand control back to the device, or raise `DeviceError`."""


@runtime_checkable
class Resumable(Protocol):
    """An endpoint that needs to know which transaction ran before the gateway started."""

    def expect(self, transaction: str) -> None: ...


@runtime_checkable
class Talkative(Protocol):
    """An endpoint that knows when its device has spoken, and so need not be read at every step."""

    @property
    def news(self) -> int:
        """Grows whenever the device says anything, or goes away."""

    @property
    def quiet_s(self) -> float:
        """For how long it may go unread without news. What time alone changes is seen that late."""


class Memory(msgspec.Struct, omit_defaults=True):
    """What a device could not tell a restarted gateway. It is on disk, so fields need defaults."""

    written_at: float | None = None  # kept only for a device that must wait long between commands
    found: dict[str, float] = {}  # the owner's settings that our control has replaced


@runtime_checkable
class Mindful(Protocol):
    """An endpoint with a memory, which the gateway replaces with the saved one at its start."""

    memory: Memory


class Adapter(Protocol):
    @property
    def settings(self) -> GatewaySettings: ...

    @property
    def endpoints(self) -> Sequence[Endpoint]: ...

    def open(self) -> AbstractAsyncContextManager[None]:
        """Keep in touch with the devices throughout the block. This commands nothing."""


def resting_kw(settings: GatewaySettings, vehicles: Sequence[bool]) -> list[float]:
    """Each device's safe power with a vehicle at every charger, which suits any occupancy.

    It may outlast the gateway, so at a metered site it leaves room for other load.
    """
    entries = [
        device.listed(vehicle=vehicle)
        for device, vehicle in zip(settings.devices, vehicles, strict=True)
    ]
    sites = settings.listed_sites
    for site in sites:
        if site.metered:
            site.import_kw = _unmetered_kw(site, [e for e in entries if e.site == site.id])
    table = DeviceList(entries, sites).columns()
    return [float(power_kw) for power_kw in table.safe_power_kw()]


def _unmetered_kw(site: Site, devices: Sequence[Device]) -> float | None:
    phases = min((device.phases or 1 for device in devices), default=1)
    fuse_kw = site.fuse_a and site.fuse_a * site.volts * phases / 1000
    limits_kw = [UNMETERED_SHARE * kw for kw in (site.import_kw, fuse_kw) if kw is not None]
    return min(limits_kw, default=None)


@asynccontextmanager
async def in_background(loops: Iterable[Coroutine[None, None, None]]) -> AsyncIterator[None]:
    """Run endless loops throughout a block. Unlike a task group, it wraps none of its errors."""

    async def logged(loop: Coroutine[None, None, None]) -> None:
        try:
            await loop
        except Exception:
            log.exception("adapter_failed")

    tasks = [asyncio.create_task(logged(loop)) for loop in loops]
    await asyncio.sleep(0)  # a loop that never started would not clean up
    try:
        yield
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)
