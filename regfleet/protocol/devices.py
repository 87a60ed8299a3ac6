"""A gateway's list of devices and sites. One bad entry does not cost the rest."""

import contextlib
import re
from collections import Counter
from collections.abc import Sequence
from math import isnan
from operator import attrgetter
from typing import Annotated, Any, NamedTuple, Self

import msgspec
import numpy as np
from msgspec import Meta

from regfleet.models.arrays import Floats
from regfleet.models.fleet.devices import Devices, Efficiency
from regfleet.models.market.currency import WEAR_KEY
from regfleet.protocol.encoding import (
    Amount,
    Id,
    Instant,
    MessageError,
    Total,
    check_size,
    convert,
    decode,
    encode,
    parse,
)

MAX_GATEWAY_DEVICES = 2000


class Device(msgspec.Struct, omit_defaults=True, gc=False):
    id: Id
    max_charge_kw: Amount
    max_discharge_kw: Amount
    capacity_kwh: Annotated[float, Meta(gt=0, le=1e6)] | None = None
    min_energy_kwh: Amount | None = None
    charge_efficiency: Efficiency | None = None
    discharge_efficiency: Efficiency | None = None
    wear_usd_per_kwh: Annotated[float, Meta(ge=0, le=10)] | None = None
    arrival: Instant | None = None
    departure: Instant | None = None
    target_kwh: Amount | None = None
    need_kwh: Amount | None = None
    min_charge_kw: Amount | None = None
    step_kw: Amount | None = None
    min_interval_s: Amount | None = None
    safe_kw: Annotated[float, Meta(ge=-1e6, le=1e6)] | None = None
    site: Id | None = None
    vehicle: bool | None = None  # for one without a departure
    driver: Id | None = None
    stated: bool | None = None  # the departure and the need are the driver's own guess
    phases: Annotated[int, Meta(ge=1, le=3)] | None = None  # over which its power is spread
    wired_phases: Annotated[int, Meta(ge=1, le=3)] | None = None  # its charger's, if those are more

    def __post_init__(self) -> None:
        if isinstance(self.id, str) and not self.id.isprintable():
            raise ValueError("`id` must be printable text")


_AMOUNTS = Device.__struct_fields__[1 : Device.__struct_fields__.index("site")]
_NUMBERS = (*_AMOUNTS, "vehicle", "stated", "phases", "wired_phases")
_COLUMNS = [name.replace("_usd", "") for name in _NUMBERS]  # of `Devices`


class Site(msgspec.Struct, omit_defaults=True):
    id: Id
    import_kw: Total | None = None
    export_kw: Total | None = None
    tariff: Annotated[str, Meta(min_length=1, max_length=128)] | None = None
    metered: bool = False  # its grid connection is among the telemetry's `meters`
    fuse_a: Annotated[float, Meta(gt=0, le=1e5)] | None = None  # on each phase
    volts: Annotated[float, Meta(ge=90, le=50_000)] = 230.0  # from a phase to neutral


class DeviceFault(msgspec.Struct, frozen=True):
    """What a gateway finds wrong with one of its devices, listed or not."""

    id: Id
    cause: str


class BridgeFaults(msgspec.Struct):
    faults: list[DeviceFault]  # each `id` names a link or a point


class DeviceList(msgspec.Struct, omit_defaults=True):
    devices: list[Device]
    sites: list[Site] = []
    started: Instant | None = None  # when it changes, the vehicles that go were not seen to leave
    faults: list[DeviceFault] = []
    simulated: bool = False
    revision: Annotated[int, Meta(ge=0, lt=2**53)] | None = None  # which setpoints echo

    def columns(self) -> Devices:
        """The list as a table, with each site's place among `sites`, and no drivers."""
        numbers = np.array(list(map(attrgetter(*_NUMBERS), self.devices)), dtype=float)
        columns = dict(zip(_COLUMNS, numbers.reshape(-1, len(_NUMBERS)).T, strict=True))
        places: dict[Id | None, int] = {site.id: n for n, site in enumerate(self.sites)}
        site = np.array([places.get(device.site, -1) for device in self.devices], dtype=np.int64)
        limits = [(site.import_kw, site.export_kw) for site in self.sites] + [(None, None)]
        columns["site_import_kw"], columns["site_export_kw"] = np.array(limits, float)[site].T
        return Devices.blank(len(site), site=site, **columns)

    @classmethod
    def of(cls, ids: Sequence[Id], table: Devices) -> Self:
        """The list that describes a table."""

        def cells(*names: str) -> Any:
            numbers = np.column_stack([getattr(table, name) for name in names])
            return np.where(np.isnan(numbers), np.array(None), numbers).tolist()

        def flags(column: Floats) -> list[bool | None]:
            return [flag or None for flag in (column == 1).tolist()]

        sites = [None if site < 0 else f"site-{site}" for site in table.site.tolist()]
        limits = dict(zip(sites, cells("site_import_kw", "site_export_kw"), strict=True))
        drivers = [None if isnan(driver) else int(driver) for driver in table.driver.tolist()]
        last = zip(sites, flags(table.vehicle), drivers, flags(table.stated), strict=True)
        rows: Any = zip(ids, cells(*_COLUMNS[: len(_AMOUNTS)]), last, strict=True)
        return cls(
            [Device(*(id_, *amounts, *rest)) for id_, amounts, rest in rows],
            [Site(site, *limit_kw) for site, limit_kw in limits.items() if site],
        )


class Refusal(NamedTuple):
    """An entry of a list that cannot be used as it stands."""

    cause: str
    id: Id | None  # where that much can be read
    readable: Device | None  # its sound fields, where those are enough to count its power


def encode_devices(listing: DeviceList, currency: str = "USD") -> bytes:
    return encode(listing).replace(_wear_key("USD"), _wear_key(currency))


def _wear_key(currency: str) -> bytes:
    """`Device` names its wear in dollars, whichever currency it travels in."""
    return f'"wear_{currency.lower()}_per_kwh":'.encode()


def decode_devices(payload: bytes, currency: str = "USD") -> tuple[DeviceList, list[Refusal]]:
    """A gateway's list, and the entries that were left out of it."""
    check_size(payload)
    named = set(re.findall(rb'"wear_[a-z]{3}_per_kwh"\s*:', payload))
    with contextlib.suppress(MessageError):  # a faultless list is read in one quick pass
        listing = decode(payload.replace(_wear_key(currency), _wear_key("USD")), DeviceList)
        distinct = len({device.id for device in listing.devices}) == len(listing.devices)
        sited = {device.site for device in listing.devices} <= _site_ids(listing.sites)
        if (
            distinct
            and named <= {_wear_key(currency)}
            and sited
            and max(len(listing.devices), len(listing.sites)) <= MAX_GATEWAY_DEVICES
        ):
            return listing, []
    data = parse(payload) if payload else {"devices": []}
    if not isinstance(data, dict) or not isinstance(data.get("devices"), list):
        raise MessageError("malformed", "expected an object with a list of `devices`")
    sites = convert(data.get("sites") or [], list[Site])
    if max(len(data["devices"]), len(sites)) > MAX_GATEWAY_DEVICES:
        raise MessageError("limit", f"more than {MAX_GATEWAY_DEVICES} devices or sites")
    own = {name: data[name] for name in ("started", "simulated", "revision") if name in data}
    listing = convert(own | {"devices": []}, DeviceList)
    with contextlib.suppress(MessageError):  # a bad one must not cost the list
        listing.faults = convert(data.get("faults") or [], list[DeviceFault])
    devices: dict[Id, Device] = {}
    refusals, site_ids = [], _site_ids(sites)
    for place, entry in enumerate(data["devices"]):
        try:
            device = convert(_in_currency(entry, currency), Device)
        except MessageError as error:
            refusals.append(Refusal(f"devices[{place}]: {error}", *_readable(entry)))
            continue
        if device.site not in site_ids:
            cause = f"devices[{place}]: its site {device.site!r} is not once among `sites`"
            refusals.append(Refusal(cause, device.id, device))
        elif devices.setdefault(device.id, device) is not device:
            refusals.append(Refusal(f"devices[{place}]: its id is already listed", device.id, None))
    listing.devices, listing.sites = list(devices.values()), sites
    return listing, refusals


def _in_currency(entry: Any, currency: str) -> Any:
    if not isinstance(entry, dict):
        return entry
    ours = f"wear_{currency.lower()}_per_kwh"
    if others := [
        key for key in filter(WEAR_KEY.fullmatch, entry) if key != ours and entry[key] is not None
    ]:
        raise MessageError(
            "malformed", f"the market is in {currency}: give {ours}, not {others[0]}"
        )
    return entry | {"wear_usd_per_kwh": entry.get(ours)}


def _site_ids(sites: list[Site]) -> set[Id | None]:
    """What a device may name. An id that stands twice has no one limit."""
    counts = Counter(site.id for site in sites)
    return {None, *(id_ for id_, count in counts.items() if count == 1)}


def _readable(entry: Any) -> tuple[Id | None, Device | None]:
    def sound(fields: dict[str, Any]) -> Device | None:
        with contextlib.suppress(MessageError):
            return convert({"id": 0, "max_charge_kw": 0, "max_discharge_kw": 0} | fields, Device)
        return None

    if not isinstance(entry, dict) or not (named := sound({"id": entry.get("id")})):
        return None, None
    fields = {k: entry[k] for k in Device.__struct_fields__ if k in entry and sound({k: entry[k]})}
    if "departure" in entry and "departure" not in fields:
        fields["vehicle"] = True
    rated = {"max_charge_kw", "max_discharge_kw"} <= fields.keys()
    return named.id, sound(fields) if rated else None
