"""What a kind of site meter must provide, and the settings that every kind has."""

import math
from collections.abc import Sequence
from typing import Annotated, Generic, NamedTuple, Protocol, TypeVar

import msgspec
from msgspec import Meta

_MOST = 1e6  # kW or amps, beyond which a number is a marker or a fault

S = TypeVar("S")


class MeterReading(NamedTuple):
    """At a site's grid connection. NaN is unknown, and so is anything stale."""

    power_kw: float = math.nan  # positive to import
    amps: tuple[float, ...] = ()  # on every phase or on none, without a direction
    fault: str | None = None  # why the power is unknown


class Meter(Protocol):
    def read(self) -> MeterReading:
        """Never waits for the meter."""


class MeterSettings(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    kind: str
    invert: bool = False  # it counts export as positive

    def reading(self, power_kw: float, amps: Sequence[float]) -> MeterReading:
        """From the meter's own figures."""
        if not abs(power_kw) <= _MOST:
            return MeterReading(fault="it reports no power")
        sizes = tuple(round(abs(a), 2) for a in amps)
        return MeterReading(
            round(-power_kw if self.invert else power_kw, 3) + 0.0,
            sizes if all(size <= _MOST for size in sizes) else (),
        )


class MappedMeterSettings(MeterSettings, Generic[S], frozen=True, kw_only=True):
    """Of a meter whose settings say where each figure is."""

    power_kw: S | Annotated[tuple[S, ...], Meta(min_length=1, max_length=6)]
    amps: Annotated[tuple[S, ...], Meta(max_length=3)] = ()

    @property
    def terms(self) -> tuple[S, ...]:
        """They add up to the power, which some meters give only by phase or by direction."""
        return self.power_kw if isinstance(self.power_kw, tuple) else (self.power_kw,)
