"""Numbers as 16-bit words."""

import math
import struct
from collections.abc import Sequence
from typing import Literal, NamedTuple

from regfleet.gateways.adapter import DeviceError

DataType = Literal["int16", "uint16", "int32", "uint32", "float32"]
Table = Literal["holding", "input"]
WordOrder = Literal["high-first", "low-first"]

ADDRESSES = 65_536

_FORMATS = {"int16": ">h", "uint16": ">H", "int32": ">i", "uint32": ">I", "float32": ">f"}


def size_of(data_type: DataType) -> int:
    return struct.calcsize(_FORMATS[data_type]) // 2


class Register(NamedTuple):
    """One number, in one word or two."""

    name: str
    address: int  # as it is sent, counting from 0
    type: DataType
    table: Table = "holding"
    word_order: WordOrder = "high-first"
    function: Literal[6, 16] | None = None  # of a write; by default 6 for one word

    @property
    def end(self) -> int:
        return self.address + size_of(self.type)

    def toward_zero(self, value: float) -> float:
        """What it can hold of a power. A coarse step must never exceed a limit."""
        return value + 0.0 if self.type == "float32" else math.trunc(round(value, 6))

    def encode(self, value: float) -> list[int]:
        whole = self.type != "float32" and float(value).is_integer()
        try:
            data = struct.pack(_FORMATS[self.type], int(value) if whole else value)
        except (struct.error, OverflowError):
            raise DeviceError(f"{value:.10g} does not fit {self.name} ({self.type})") from None
        return self._ordered(struct.unpack(f">{len(data) // 2}H", data))

    def decode(self, words: Sequence[int]) -> float:
        data = struct.pack(f">{len(words)}H", *self._ordered(words))
        value: float = struct.unpack(_FORMATS[self.type], data)[0]
        return value

    def _ordered(self, words: Sequence[int]) -> list[int]:
        return list(words if self.word_order == "high-first" else reversed(words))


class Assignment(NamedTuple):
    """A value for a register."""

    register: Register
    value: float
    tolerance: float = 0.0  # by which the device may round it

    def shown_by(self, value: float) -> bool:
        held = self.register.decode(self.register.encode(self.value))
        return abs(value - held) <= self.tolerance
