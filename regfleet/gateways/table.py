"""Devices and their sites from a table: what its columns can be, and what each row stands for."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import msgspec
import structlog
from msgspec import inspect

from regfleet.errors import InputError
from regfleet.models.market.currency import own_wear
from regfleet.readers import apart
from regfleet.readers.options import CellType, ReadOptions
from regfleet.readers.toml import convert

Entry = dict[str, Any]

_SITE = "site."
_TYPES: dict[type, CellType] = {
    inspect.IntType: "number",
    inspect.FloatType: "number",
    inspect.BoolType: "flag",
    inspect.TimeType: "time",
}

log = structlog.get_logger()


class _Read(msgspec.Struct, forbid_unknown_fields=True):
    sheet: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    ignore: tuple[str, ...] = ()  # columns that are no key, such as an owner's address


def with_id(defaults: Any, id_: object) -> Any:
    """A copy in whose texts `{id}` is filled in."""
    if isinstance(defaults, dict):
        return {key: with_id(value, id_) for key, value in defaults.items()}
    if isinstance(defaults, list):
        return [with_id(value, id_) for value in defaults]
    return defaults.replace("{id}", str(id_)) if isinstance(defaults, str) else defaults


class DeviceTable:
    """Each row is checked by itself, so that a fault names it."""

    def __init__(self, config: Path, name: str, read: object, device: type, site: type) -> None:
        self._folder, self._device, self._site = config.parent, device, site
        own = dict(_keys(inspect.type_info(device)))
        sites = {key: cell for key, cell in _keys(inspect.type_info(site)) if key != "id"}
        # A site's key needs its prefix only where a device has the same one.
        self._site_keys = {_SITE + key if key in own else key: key for key in sites}
        keys = own | {column: sites[key] for column, key in self._site_keys.items()}
        given = msgspec.structs.asdict(convert(read, _Read, f"{config}: read"))
        ignore = given.pop("ignore")
        options = convert(given, ReadOptions, f"{config}: read")
        table = apart.read_devices(self._folder / Path(name).expanduser(), options, keys, ignore)
        for warning in table.warnings:
            log.warning("table_warning", cause=warning)
        self._rows = table.data

    def entries(
        self, defaults: Entry, site_defaults: Entry, listed_sites: set[str]
    ) -> tuple[list[Entry], list[Entry]]:
        """Its devices, and the sites that it describes, with their defaults."""
        devices: list[Entry] = []
        sites: dict[str, Entry] = {}
        given: dict[str, Entry] = {}  # what the rows so far say of each site
        spellings = {name.casefold(): name for name in listed_sites}
        for place, row in self._rows:
            self._check_password_files(place, row)
            own, figures = self._split(row)
            device = _nested(with_id(defaults, row["id"]), own_wear(own))
            if figures:
                device.setdefault("site", row["id"])
            convert(device, self._device, place)
            devices.append(device)
            if (id_ := device.get("site")) is None or (id_ in listed_sites and not figures):
                continue
            if id_ in listed_sites:
                raise InputError(f"{place}: site {id_!r} is under [[sites]] too")
            # Or else each spelling would have the whole limit.
            if (other := spellings.setdefault(id_.casefold(), id_)) != id_:
                raise InputError(f"{place}: site {id_!r} differs from {other!r} only in case")
            for key, value in figures.items():
                if given.setdefault(id_, {}).setdefault(key, value) != value:
                    raise InputError(f"{place}: an earlier row gives site {id_!r} another {key}")
            if figures or site_defaults:
                sites[id_] = _nested(with_id(site_defaults, id_), given.get(id_, {})) | {"id": id_}
                convert(sites[id_], self._site, f"{place}: site {id_!r}")
        return devices, list(sites.values())

    def _split(self, row: Entry) -> tuple[Entry, Entry]:
        """The device's cells, and its site's."""
        own, figures = {}, {}
        for column, value in row.items():
            head, dot, rest = column.partition(".")
            if key := self._site_keys.get(column) or self._site_keys.get(head + dot):
                figures[key + rest if key.endswith(".") else key] = value
            else:
                own[column] = value
        return own, figures

    def _check_password_files(self, place: str, row: Entry) -> None:
        """The cell is not echoed, in case the password itself was written there."""
        for key, name in row.items():
            if key.endswith("password_file"):
                try:
                    (self._folder / Path(name).expanduser()).stat()
                except (OSError, RuntimeError, ValueError):
                    raise InputError(f"{place}: cannot find the file that {key} names") from None


def _keys(shape: inspect.Type, path: str = "") -> Iterator[tuple[str, CellType]]:
    """With dots for those that are nested."""
    if isinstance(shape, inspect.UnionType):
        yield from _keys(next(t for t in shape.types if t != inspect.NoneType()), path)
    elif isinstance(shape, inspect.StructType):
        for field in shape.fields:
            yield from _keys(field.type, f"{path}.{field.name}".lstrip("."))
    elif isinstance(shape, inspect.DictType):
        yield f"{path}.", "text"
    else:
        yield path, _TYPES.get(type(shape), "text")


def _nested(entry: Entry, cells: Entry) -> Entry:
    """`entry`, with each cell in the place that its dots name."""
    for column, value in cells.items():
        *path, key = column.split(".")
        table = entry
        for step in path:
            if not isinstance(table.get(step), dict):
                table[step] = {}
            table = table[step]
        table[key] = value
    return entry
