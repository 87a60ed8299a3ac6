"""Where an inverter keeps its models. Only their headers are read, so no content can stop this."""

import itertools
from collections.abc import Collection

from regfleet.gateways.adapter import DeviceError
from regfleet.gateways.modbus.connection import MAX_READ_WORDS, RefusedError, Unit
from regfleet.gateways.modbus.registers import ADDRESSES
from regfleet.gateways.sunspec.model import HEADER_WORDS, Model, is_published_length

_BASES = (40_000, 0, 50_000)
_MARKER = [0x5375, 0x6E53]  # "SunS"
_END = 0xFFFF
_MOST_MODELS = 100
_SEARCHED_WORDS = 3000


async def find_start(unit: Unit, *, patient: bool = True) -> int:
    """The address of the first model. Unless `patient`, it gives up at the first silence."""
    faults = []
    for base in _BASES:
        try:
            if await unit.words(base, len(_MARKER)) == _MARKER:
                return base + len(_MARKER)
        except DeviceError as error:
            if not (patient or isinstance(error, RefusedError)):
                raise
            faults.append(error)
    if len(faults) == len(_BASES) and not isinstance(faults[0], RefusedError):
        raise faults[0]
    raise DeviceError("it has no SunSpec marker: check unit, and that SunSpec is switched on")


async def walk(unit: Unit, address: int) -> dict[int, Model]:
    """The first model of each number, as far as the chain of lengths holds."""
    models: dict[int, Model] = {}
    for _ in range(_MOST_MODELS):
        try:
            number, length = await unit.words(address, HEADER_WORDS)
        except DeviceError:  # past its last model, a device may refuse or say nothing
            break
        end = address + HEADER_WORDS + length
        if number in (0, _END) or end + HEADER_WORDS > ADDRESSES:
            break
        models.setdefault(number, Model(unit, number, address, length))
        address = end
    return models


async def search(unit: Unit, start: int, numbers: Collection[int]) -> dict[int, Model]:
    """Models that a wrong length hides from the walk.

    One may be written to, so its id must stand before its published length, and only once.
    """
    pairs = list(enumerate(itertools.pairwise(await _readable(unit, start)), start))
    models = {}
    for number in numbers:
        found = [
            Model(unit, number, address, length)
            for address, (id_, length) in pairs
            if id_ == number and length < _SEARCHED_WORDS and is_published_length(number, length)
        ]
        if len(found) == 1:
            models[number] = found[0]
    return models


async def _readable(unit: Unit, start: int) -> list[int]:
    words: list[int] = []
    count = MAX_READ_WORDS
    while count and len(words) < _SEARCHED_WORDS:
        try:
            words += await unit.words(start + len(words), count)
        except RefusedError:
            count //= 2  # the map ends within the frame
        except DeviceError:
            break
    return words
