"""The points of one SunSpec model, laid out as its published definition says."""

import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from sunspec2.device import get_model_def

from regfleet.gateways.adapter import DeviceError
from regfleet.gateways.modbus.connection import Unit
from regfleet.gateways.modbus.registers import Assignment, DataType, Register

HEADER_WORDS = 2  # the id and the length, which the length leaves out

_TYPES: dict[str, DataType] = {"sunssf": "int16", "enum16": "uint16", "bitfield16": "uint16"}
_NOT_IMPLEMENTED = {
    "int16": -(2**15), "uint16": 2**16 - 1, "int32": -(2**31), "uint32": 2**32 - 1,
    "float32": math.nan,
}  # fmt: skip
_LARGEST_EXPONENT = 10
_LABEL_WORDS = 8


class MovedError(DeviceError):
    """The registers have been laid out anew, as after an update or a change of settings."""


class _Point(NamedTuple):
    offset: int
    type: DataType
    factor: str | None


class _Layout(NamedTuple):
    points: dict[str, _Point]
    size: int


def _layout(points: list[dict[str, Any]]) -> _Layout:
    found, offset = {}, 0
    for point in points:
        data_type = _TYPES.get(point["type"], point["type"])
        found[point["name"]] = _Point(offset, data_type, point.get("sf"))
        offset += point["size"]
    return _Layout(found, offset)


@functools.cache
def _layouts(number: int) -> tuple[_Layout, _Layout]:
    """Of the points that come once, and of those in the groups that follow them."""
    group = get_model_def(number)["group"]
    grouped = [point for inner in group.get("groups", []) for point in inner["points"]]
    return _layout(group["points"]), _layout(grouped)


def is_published_length(number: int, length: int) -> bool:
    fixed, group = _layouts(number)
    rest = HEADER_WORDS + length - fixed.size
    return rest >= 0 and rest % group.size == 0 if group.size else rest == 0


class Model:
    """A point of a repeating group is named with the group's number, as in `3.DCW`."""

    def __init__(self, unit: Unit, number: int, address: int, length: int) -> None:
        self.unit, self.number = unit, number
        self._address, self._end = address, address + HEADER_WORDS + length

    async def read(self, *names: str) -> "Points":
        """With their scale factors, which may move, and so are read in the same frame."""
        registers = {name: self.register(name) for name in ("ID", *self._with_factors(names))}
        shown = await self.unit.read(r for r in registers.values() if r.end <= self._end)
        if shown[registers["ID"]] != self.number:
            raise MovedError(f"its model {self.number} is no longer where it was")
        raw = {name: shown.get(register, math.nan) for name, register in registers.items()}
        absent = [name for name, r in registers.items() if raw[name] == _NOT_IMPLEMENTED[r.type]]
        return Points(self, raw | dict.fromkeys(absent, math.nan))

    async def require(self, *names: str) -> None:
        for name, value in (await self.read(*names)).raw.items():
            if math.isnan(value):
                raise DeviceError(f"its model {self.number} does not implement {name}")

    async def labels(self) -> list[str]:
        """Of the modules of model 160, in order. One that is not implemented is empty."""
        fixed, group = _layouts(self.number)
        labels = []
        for module in range(1, (self._end - self._address - fixed.size) // group.size + 1):
            words = await self.unit.words(self.register(f"{module}.IDStr").address, _LABEL_WORDS)
            text = b"".join(word.to_bytes(2) for word in words).partition(b"\0")[0]
            labels.append("".join(filter(str.isprintable, text.decode("ascii", "ignore"))).strip())
        return labels

    def register(self, name: str) -> Register:
        point = self.point(name)
        return Register(name, self._address + point.offset, point.type)

    def point(self, name: str) -> _Point:
        fixed, group = _layouts(self.number)
        index, _, own = name.rpartition(".")
        if not index:
            return fixed.points[name]
        point = group.points[own]
        return point._replace(offset=fixed.size + (int(index) - 1) * group.size + point.offset)

    def _with_factors(self, names: tuple[str, ...]) -> Iterator[str]:
        for name in names:
            yield name
            if factor := self.point(name).factor:
                yield factor


class Points(NamedTuple):
    """What a model showed at one moment. NaN is not implemented."""

    model: Model
    raw: dict[str, float]

    def value(self, name: str) -> float:
        return self.raw[name] * self._step(name)

    def assignment(self, name: str, value: float, tolerance: float = 0.0) -> Assignment:
        register, step = self.model.register(name), self._step(name)
        if math.isnan(step):
            raise DeviceError(f"its model {self.model.number} has no scale factor for {name}")
        raw = register.toward_zero(value / step)
        if raw == _NOT_IMPLEMENTED[register.type]:
            raise DeviceError(f"{raw} does not fit {name}, where it means not implemented")
        return Assignment(register, raw, tolerance / step)

    def implemented(self, values: dict[str, float]) -> list[Assignment]:
        names = (name for name in values if not math.isnan(self.raw[name]))
        return [self.assignment(name, values[name]) for name in names]

    def differing(self, assignments: list[Assignment]) -> list[Assignment]:
        return [a for a in assignments if not a.shown_by(self.raw[a.register.name])]

    def _step(self, name: str) -> float:
        factor = self.model.point(name).factor
        exponent = self.raw[factor] if factor else 0
        return 10.0**exponent if abs(exponent) <= _LARGEST_EXPONENT else math.nan
