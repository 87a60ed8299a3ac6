"""A make of battery as data: its registers, scales and signs. See docs/reference/mappings.md."""

import math
from importlib import resources
from pathlib import Path
from typing import Annotated, Literal

import msgspec
from msgspec import Meta

from regfleet.gateways.modbus.registers import ADDRESSES, DataType, Table, WordOrder, size_of
from regfleet.gateways.modbus.settings import Port, UnitNumber, WatchdogSeconds
from regfleet.gateways.settings import Seconds, read_preset

FrameGap = Annotated[float, Meta(ge=0, le=0.5)]

_PRESETS = resources.files(__package__) / "presets"


class _Place(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    address: Annotated[int, Meta(ge=0, lt=ADDRESSES)]
    type: DataType = "uint16"
    scale: Annotated[float, Meta(ge=-1e9, le=1e9)] = 1.0

    def __post_init__(self) -> None:
        if self.address + size_of(self.type) > ADDRESSES:
            raise ValueError(f"a {self.type} at {self.address} runs past the last register")
        if not self.scale:
            raise ValueError("scale cannot be 0")


class Source(_Place, frozen=True, kw_only=True):
    table: Table = "holding"
    not_implemented: tuple[float, ...] = ()

    def number(self, raw: float) -> float:
        # A maker writes the marker of a signed register as 0x8000 as often as -32768.
        unsigned = raw % 2 ** (16 * size_of(self.type)) if self.type.startswith("int") else raw
        known = math.isfinite(raw) and not {raw, unsigned} & set(self.not_implemented)
        return raw * self.scale if known else math.nan


class Condition(Source, frozen=True, kw_only=True):
    true_for: Annotated[tuple[float, ...], Meta(min_length=1)]


class Write(_Place, frozen=True, kw_only=True):
    value: float | Literal["power_w", "watchdog_s", "own_mode"]
    function: Literal[6, 16] | None = None
    read_back: bool = False
    memory: Literal["volatile", "flash"] = "volatile"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.memory == "flash" and self.value != "own_mode":  # which is written back once
            raise ValueError(
                f"register {self.address} is stored in flash, which repeated writes wear out"
            )
        if self.function == 6 and size_of(self.type) > 1:
            raise ValueError(f"function 6 writes one word, and a {self.type} has two")


class Read(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    power_kw: Source
    charge_share: Source | None = None
    capacity_kwh: Source | None = None
    full_share: Source | None = None  # the owner's highest state of charge
    solar_kw: Source | None = None  # where the setpoint is for the battery and the panels together
    own_mode: Source | None = None  # the owner's mode, which taking control replaces
    ready: Condition | None = None


class Command(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    release: Annotated[tuple[Write, ...], Meta(min_length=1)]
    arm: tuple[Write, ...] = ()
    set: tuple[Write, ...] = ()
    # In place of `set`, for a power above, below and at 0.
    charge: tuple[Write, ...] = ()
    discharge: tuple[Write, ...] = ()
    pause: tuple[Write, ...] = ()

    def __post_init__(self) -> None:
        if not self.set and not (self.charge and self.discharge and self.pause):
            raise ValueError("give set, or all of charge, discharge and pause")
        for name in ("set", "charge", "discharge"):
            if (writes := getattr(self, name)) and not _uses(writes, "power_w"):
                raise ValueError(f'{name} needs a write with value = "power_w"')
        for name in ("arm", "release"):
            if _uses(getattr(self, name), "power_w"):
                raise ValueError(f'{name} cannot write "power_w"')
        if _uses(self._commanding, "own_mode"):
            raise ValueError('only release can write "own_mode"')

    @property
    def sets_watchdog(self) -> bool:
        return _uses(self._commanding, "watchdog_s")

    @property
    def restores_mode(self) -> bool:
        return _uses(self.release, "own_mode")

    @property
    def _commanding(self) -> tuple[Write, ...]:
        return (*self.arm, *self.set, *self.charge, *self.discharge, *self.pause)

    def for_power(self, power_w: float) -> tuple[Write, ...]:
        own = self.charge if power_w > 0 else self.discharge if power_w < 0 else self.pause
        return own or self.set


class Mapping(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    read: Read
    command: Command
    port: Port = 502
    unit: UnitNumber = 1
    word_order: WordOrder = "high-first"
    frame_gap_s: FrameGap = 0.0
    watchdog_s: WatchdogSeconds | None = None
    refresh_s: Annotated[float, Meta(gt=0, le=3600)] | None = None
    min_interval_s: Seconds = 0.0


def read_mapping(name: str, folder: Path) -> Mapping:
    return read_preset(name, _PRESETS, folder, Mapping)


def _uses(writes: tuple[Write, ...], name: str) -> bool:
    return any(write.value == name for write in writes)
