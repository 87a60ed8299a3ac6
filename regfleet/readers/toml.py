"""TOML files into checked settings."""

import difflib
import logging
import math
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

import msgspec
from msgspec import inspect

from regfleet.errors import InputError
from regfleet.readers.tables.text import MB, open_text, quoted

T = TypeVar("T")

LIMIT_BYTES = 20 * MB

_TOML_WORDS = {
    "`object`": "a table",
    "`array`": "an array",
    "`str`": "a string",
    "`int`": "a whole number",
    "`float`": "a number",
    "`bool`": "true or false",
    "`time`": "a time of day",
    "Invalid RFC3339 encoded time": "expected a time of day such as 12:10:00",
}


def read_toml(path: Path | str) -> dict[str, Any]:
    def warn(message: str) -> None:
        logging.getLogger(__name__).warning("%s: %s; save it as UTF-8 to be sure", path, message)

    with open_text(Path(path), LIMIT_BYTES, None, warn) as file:
        return parse_toml(file.read(), str(path))


def parse_toml(text: str, source: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{source}: nested too deeply") from None
    except ValueError as error:
        lines = text.rstrip("\n").split("\n")
        cause, _, place = str(error).partition(" (at ")
        found = re.match(r"line (\d+)", place)
        line = min(int(found[1]), len(lines)) if found else len(lines)
        # The line itself stays out of the message, because it may hold a password.
        raise InputError(f"{source}, line {line}: {cause}{_hint(lines[line - 1])}") from None


def _hint(line: str) -> str:
    if re.search("[\u2018\u2019\u201c\u201d]", line):
        return "; use straight quotes"
    if "\u00a0" in line:
        return "; the line holds a no-break space"
    if re.search(r'"[^"]*\\', line):
        return "; put a path with backslashes in single quotes"
    if re.search(r"=\s*-?\d+,\d", line):
        return "; write decimals with a point"
    if re.search(r"=\s*\d\d?:\d\d", line):
        return "; write a time of day as 12:10:00"
    if re.search(r"=\s*[A-Za-z/]", line):
        return "; text needs quotes, and true and false are lower case"
    return ""


def convert(data: Any, type: type[T], source: str, *, strict: bool = True) -> T:  # noqa: A002
    """Check parsed TOML against a type. Without `strict`, text may stand for a number."""
    _refuse_not_finite(data, "", source)
    try:
        result = msgspec.convert(data, type, strict=strict)
    except msgspec.ValidationError as error:
        raise InputError(f"{source}: {_explain(str(error), type)}") from None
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


def _explain(message: str, root: type) -> str:
    cause, _, place = message.partition(" - at `$")
    key = place.rstrip("`").lstrip(".")
    prefix = f"{key}." if key else ""
    known = _keys(inspect.type_info(root))
    table = re.sub(r"\[[^]]*\]", "", prefix)
    if found := re.fullmatch(r"Object contains unknown field `(.*)`", cause, re.DOTALL):
        return f"unknown key {quoted(prefix + found[1])}{_suggestion(table, found[1], known)}"
    if found := re.fullmatch(r"Object missing required field `(.*)`", cause):
        return f"{prefix}{found[1]} is missing"
    choices = known.get(table.rstrip("."))
    if cause.startswith("Invalid enum value") and choices:
        cause = f"{cause.removeprefix('Invalid enum value ')} is not one of {choices}"
    cause = cause.replace(" | null", "").replace("Expected", "expected")
    for theirs, ours in _TOML_WORDS.items():
        cause = cause.replace(theirs, ours)
    return f"{key}: {cause}" if key else cause


def _suggestion(table: str, name: str, known: Mapping[str, str]) -> str:
    """The same key in another table, else a similar key in this one, else what this one takes."""
    name = name.lower().replace("-", "_")
    here = [key.removeprefix(table) for key in known if key.rpartition(".")[0] == table[:-1]]
    moved = [key for key in known if key.rpartition(".")[2] == name]
    near = [table + key for key in difflib.get_close_matches(name, here, n=1)]
    if guesses := (near if name in here else moved + near):
        return f"; did you mean {guesses[0]}?"
    return f"; the keys here are {', '.join(here)}" if here else ""


def _keys(info: inspect.Type, key: str = "", depth: int = 0) -> dict[str, str]:
    """Every dotted key under a type, with its choices if it has a fixed set."""
    keys: dict[str, str] = {}
    if depth > 12:  # a type may contain itself
        return keys
    if isinstance(info, inspect.StructType | inspect.DataclassType):
        for field in info.fields:
            name = f"{key}.{field.encode_name}".lstrip(".")
            keys |= {name: ""} | _keys(field.type, name, depth + 1)
    elif isinstance(info, inspect.UnionType):
        for member in info.types:
            keys |= _keys(member, key, depth + 1)
    elif isinstance(info, inspect.CollectionType):
        keys |= _keys(info.item_type, key, depth + 1)
    elif isinstance(info, inspect.DictType):
        keys |= _keys(info.value_type, key, depth + 1)
    elif isinstance(info, inspect.Metadata):
        keys |= _keys(info.type, key, depth + 1)
    elif isinstance(info, inspect.LiteralType):
        keys[key] = ", ".join(map(repr, info.values))
    return keys
