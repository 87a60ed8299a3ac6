"""TOML files into checked settings."""

import logging
import math
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

import msgspec

from regfleet.errors import InputError
from regfleet.readers.tables.text import MB, open_text

T = TypeVar("T")

LIMIT_BYTES = 20 * MB
_SINGLE = re.compile(r"Expected `array[^`]*`, got `object` - at `\$\.([\w.]+)`")


def read_toml(path: Path | str) -> dict[str, Any]:
    def warn(message: str) -> None:
        logging.getLogger(__name__).warning("%s: %s; save it as UTF-8 to be sure", path, message)

    with open_text(Path(path), LIMIT_BYTES, None, warn) as file:
        return parse_toml(file.read(LIMIT_BYTES), str(path))


def parse_toml(text: str, source: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{source}: {error}") from None


def convert(data: Any, type: type[T], source: str, *, strict: bool = True) -> T:  # noqa: A002
    """Check parsed TOML against a type. Without `strict`, text may stand for a number."""
    _refuse_not_finite(data, "", source)
    try:
        result = msgspec.convert(data, type, strict=strict)
    except msgspec.ValidationError as error:
        table = _SINGLE.fullmatch(str(error))
        hint = f"; write [[{table[1]}]], not [{table[1]}]" if table else ""
        raise InputError(f"{source}: {error}{hint}") from None
    if not strict:  # the text "nan" has only now become a number
        _refuse_not_finite(result, "", source)
    return result


def _refuse_not_finite(data: object, key: str, source: str) -> None:
    if isinstance(data, msgspec.Struct):
        data = msgspec.structs.asdict(data)
    if isinstance(data, float) and not math.isfinite(data):
        raise InputError(f"{source}: {key}: expected a finite number, got {data}")
    if isinstance(data, Mapping):
        for name, value in data.items():
            _refuse_not_finite(value, f"{key}.{name}".lstrip("."), source)
    elif isinstance(data, list | tuple):
        for index, value in enumerate(data):
            _refuse_not_finite(value, f"{key}[{index}]", source)
