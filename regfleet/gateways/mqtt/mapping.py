"""A make of device as data: its topics, fields, units and signs. See docs/reference/mappings.md."""

import contextlib
import json
import math
import re
from importlib import resources
from pathlib import Path
from string import Template
from typing import Annotated, Any, Literal

import msgspec
from msgspec import Meta

from regfleet.errors import InputError
from regfleet.gateways.settings import Seconds, read_preset

Period = Annotated[float, Meta(gt=0, le=3600)]

AMPS = ("amps_1", "amps_2", "amps_3")
_PRESETS = resources.files(__package__) / "presets"
_VICTRON_SETTING = re.compile(r"W/[^/]+/settings/")  # always in flash, and next to the right topic


class Number(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    topic: str
    field: str = ""  # keys and indices into a JSON payload, joined by dots
    scale: float = 1.0

    def pick(self, payload: bytes) -> Any:
        """The value in a payload, or None."""
        try:
            value = json.loads(payload)
        except (ValueError, RecursionError):
            value = payload.decode(errors="replace").strip() or None
        try:
            for key in filter(None, self.field.split(".")):
                value = value[int(key)] if isinstance(value, list) else value[key]
        except (LookupError, TypeError, ValueError):
            return None
        return value

    def number(self, value: Any) -> float:
        with contextlib.suppress(TypeError, ValueError, OverflowError):
            if not isinstance(value, bool) and math.isfinite(scaled := float(value) * self.scale):
                return scaled
        return math.nan


class Source(Number, frozen=True):
    true_for: tuple[bool | float | str, ...] = (True,)
    false_for: tuple[bool | float | str, ...] | None = None  # by default, any other value
    on_change: bool = False  # the value stands for as long as the device is heard
    paced: bool = False  # but it comes at a steady pace, and is stale if that stops
    required: bool = False  # of `ready`: unknown counts as false

    def truth(self, value: Any) -> bool | None:
        if value in self.true_for:
            return True
        known = value is not None if self.false_for is None else value in self.false_for
        return False if known else None


class Write(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    topic: str
    payload: str = ""
    memory: Literal["volatile", "wear-levelled", "flash"] = "volatile"
    echo: str | None = None  # the topic on which the device shows this setting

    def __post_init__(self) -> None:
        payload = Template(self.payload)
        if not payload.is_valid() or set(payload.get_identifiers()) - {"value", "unlimited"}:
            raise ValueError("a payload may hold only $value, $unlimited, and $$ for a dollar sign")


class Read(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    power_kw: Source
    charge_share: Source | None = None
    delivered_kwh: Source | None = None
    amps: Annotated[tuple[Source, ...], Meta(max_length=3)] = ()  # one for each phase
    plugged: Source | None = None  # which makes the device a vehicle's charger
    ready: Source | None = None
    writable: Source | None = None
    idle: Source | None = None  # which stands for a power of 0 that is not sent
    no_discharge: Source | None = None
    heartbeat: Source | None = None

    def sources(self) -> dict[str, Source]:
        named = msgspec.structs.asdict(self) | dict(zip(AMPS, self.amps, strict=False))
        return {name: source for name, source in named.items() if isinstance(source, Source)}


class Command(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    unit: Literal["A", "W", "kW"]
    set: Annotated[tuple[Write, ...], Meta(min_length=1)]
    release: Annotated[tuple[Write, ...], Meta(min_length=1)]
    pause: tuple[Write, ...] = ()  # in place of `set`, for a power of 0
    scale: float = 1.0
    zero_drains: bool = False  # loads behind the meter then run on the battery


class KeepAlive(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    topic: str
    every_s: Period
    payload: str = ""
    wake_payload: str | None = None  # sent instead while the power is unknown


class Mapping(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    read: Read
    command: Command
    keep_alive: KeepAlive | None = None
    params: dict[str, str] = {}  # defaults for the $names in topics
    stale_s: Period = 10.0
    refresh_s: Period = 30.0
    min_interval_s: Seconds = 0.0
    lapse_s: Period | None = None  # the longest that the device keeps a command, if it drops one


def read_mapping(name: str, folder: Path) -> Mapping:
    return read_preset(name, _PRESETS, folder, Mapping)


def fill_topic(template: str, params: dict[str, str]) -> str:
    try:
        topic = Template(template).substitute(params)
    except KeyError as error:
        raise InputError(f"topic {template!r} needs params.{error.args[0]}") from None
    except ValueError:
        raise InputError(f"topic {template!r}: write a dollar sign as $$") from None
    if not 0 < len(topic) <= 1024 or not topic.isprintable() or {"+", "#"} & set(topic):
        raise InputError(f"topic {topic!r} must be printable text without + or #")
    return topic


def refuse_flash(topic: str, memory: str) -> None:
    """For a topic that is written again and again."""
    if memory == "flash" or _VICTRON_SETTING.match(topic):
        raise InputError(f"topic {topic!r} is stored in flash, which repeated writes wear out")
