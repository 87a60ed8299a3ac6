"""Asking a station what it supports, and for the meter values that we need.

A station keeps its settings in flash, so only one that differs is written.
"""

import contextlib
import math

from regfleet.gateways.ocpp.settings import ChargerSettings
from regfleet.gateways.ocpp.versions.dialect import Dialect, Key
from regfleet.gateways.ocpp.wire.fields import number, whole
from regfleet.gateways.ocpp.wire.rpc import RefusedError
from regfleet.gateways.ocpp.wire.samples import (
    CHARGE,
    CURRENT,
    ENERGY,
    ENERGY_OUT,
    POWER,
    POWER_OUT,
)

_UNITS = {"current": "A", "a": "A", "power": "W", "w": "W"}
_INTERVALS_S = (10, 15, 30, 60)  # to offer a station that refuses a shorter one


async def learn_profile_rules(dialect: Dialect) -> None:
    station = dialect.station
    names = _items((await _get(dialect, Key.UNITS)).lower())
    station.units = tuple(_UNITS[name] for name in names if name in _UNITS)
    station.top_level = max(whole(await _get(dialect, Key.TOP_LEVEL)) or 0, 0)
    if (whole(await _get(dialect, Key.CONNECTORS)) or 1) > 1:
        station.numbers |= {1, 2}
    station.reserved_id = max(whole(await _get(dialect, Key.RESERVED_ID)) or 0, dialect.reserved_id)
    station.turns.declare(number(await _get(dialect, Key.PROFILE_GAP)))
    station.dynamic = (await _get(dialect, Key.DYNAMIC)).lower() != "false"
    with contextlib.suppress(RefusedError):
        station.stores = await dialect.stores_profiles()


async def set_interval(dialect: Dialect, wanted_s: int) -> float:
    """The shortest interval that the station takes; NaN if it takes none and names none."""
    present_s = number(await _get(dialect, Key.INTERVAL)) or math.nan  # 0 is no sampling
    for interval_s in (wanted_s, *(s for s in _INTERVALS_S if s > wanted_s)):
        if interval_s == present_s or (interval_s > max(present_s, wanted_s)):
            break
        if await _set(dialect, Key.INTERVAL, str(interval_s)):
            return interval_s
    return present_s


async def set_measurands(dialect: Dialect, chargers: list[ChargerSettings]) -> None:
    sampled = _items(await _get(dialect, Key.MEASURANDS))

    async def add(*names: str) -> bool:
        missing = [name for name in names if name not in sampled]
        if missing and not await _set(dialect, Key.MEASURANDS, ",".join(sampled + missing)):
            return False
        sampled.extend(missing)
        return True

    wanted = [POWER, ENERGY]
    if any(charger.capacity_kwh or not charger.max_amps for charger in chargers):
        wanted.append(CHARGE)
    if dialect.station.two_way and dialect.discharges:
        wanted += [POWER_OUT, ENERGY_OUT]
    if any(charger.max_amps and charger.phase_count > 1 for charger in chargers):
        wanted.append(CURRENT)  # which shows the phases that a vehicle uses
    if not await add(*wanted):  # one that it lacks spoils the list
        for name in wanted:
            await add(name)
    if POWER not in sampled and not await add(CURRENT):  # perhaps the list is full
        await _set(dialect, Key.MEASURANDS, f"{ENERGY},{POWER}")


def _items(value: str) -> list[str]:
    return [item.strip() for item in value.split(",") if item.strip()]


async def _get(dialect: Dialect, key: Key) -> str:
    try:
        return await dialect.get(key)
    except RefusedError:
        return ""


async def _set(dialect: Dialect, key: Key, value: str) -> bool:
    try:
        status = await dialect.set(key, value)
    except RefusedError:
        status = "an error"
    if status != "Accepted":
        cause = "it needs a reboot" if status == "RebootRequired" else "it was refused"
        dialect.rpc.complain("meter_setup_failed", setting=key.name.lower(), cause=cause)
    return status in ("Accepted", "RebootRequired")
