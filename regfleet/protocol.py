"""The MQTT topics and messages of the daemon and the gateways. See docs/reference/protocol.md."""

import contextlib
import json
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from math import isnan
from operator import attrgetter
from typing import Annotated, Any, Literal, NamedTuple, Self, TypeVar

import msgspec
import numpy as np
from msgspec import Meta, Raw

from regfleet.errors import InputError
from regfleet.models.arrays import DAY_S, Floats, Ints
from regfleet.models.fleet.devices import Devices, Efficiency
from regfleet.models.market.currency import WEAR_KEY, Currency
from regfleet.models.market.offer import AS_PLANNED, Gate, Interval, Ladder, Offer, Rung
from regfleet.models.market.products import Part, Product, Step
from regfleet.models.market.rules import Market

MAX_MESSAGE_BYTES = 1_048_576
MAX_GATEWAY_DEVICES = 2000
MAX_AWARDS = 1000  # in one message

Id = Annotated[str, Meta(min_length=1, max_length=128)] | int
Instant = Annotated[float, Meta(ge=0, le=1e10)]  # which refuses milliseconds
Amount = Annotated[float, Meta(ge=0, le=1e6)]
Total = Annotated[float, Meta(ge=0, le=1e9)]
Price = Annotated[float, Meta(ge=-1e6, le=1e6)]  # for a MW and an hour
Column = list[float | None]
Reason = Literal[
    "malformed", "oversize", "limit", "retained", "late", "future", "out_of_order",
    "bad_device", "unknown_device", "bad_reading", "rate",
]  # fmt: skip
T = TypeVar("T")

encode = msgspec.json.Encoder().encode
_UNREADABLE = (ValueError, RecursionError, msgspec.DecodeError)


class MessageError(ValueError):
    """A message, or a part of one, cannot be used."""

    def __init__(self, reason: Reason, detail: str) -> None:
        super().__init__(detail)
        self.reason = reason


@dataclass(frozen=True)
class Topics:
    prefix: str = "regfleet"

    def __post_init__(self) -> None:
        if not re.fullmatch(r"[\w-]+(/[\w-]+)*", self.prefix, re.ASCII):
            raise InputError(f"prefix {self.prefix!r} may hold only letters, digits, _, - and /")

    def __call__(self, *levels: str) -> str:
        return "/".join((self.prefix, *levels))

    def levels(self, topic: str) -> list[str]:
        return topic.removeprefix(f"{self.prefix}/").split("/")


class SignalMessage(msgspec.Struct, omit_defaults=True):
    ts: Instant | None = None
    value: Annotated[float, Meta(ge=-1.5, le=1.5)] | None = None  # PJM's own signal overshoots 1
    mw: Annotated[float, Meta(ge=-1e6, le=1e6)] | None = None
    hz: float | None = None  # in a market that follows frequency

    def __post_init__(self) -> None:
        if self.value is None and self.mw is None and self.hz is None:
            raise ValueError("a signal needs `value`, `mw` or `hz`")


class Award(msgspec.Struct, omit_defaults=True):
    start: Instant
    end: Instant
    baseline_kw: Annotated[float, Meta(ge=-1e9, le=1e9)] | None = None  # the planned one holds
    up_kw: Total | None = None
    down_kw: Total | None = None
    product: str | None = None  # which a market of one product does not need
    kw: Total | None = None
    price: Price | None = None
    currency: Currency | None = None  # this and the next are only checked against the market's
    timezone: str | None = None
    receipt: Id | None = None  # asks for an answer, under this id
    gate: str | None = None  # the auction that it is from; those of different ones add up
    repeat: bool = False  # it is here only to stay retained, so it must not undo a later award

    def __post_init__(self) -> None:
        if not 0 < self.end - self.start <= 366 * DAY_S:
            raise ValueError("`end` must follow `start`, within a year")
        sides = self.up_kw, self.down_kw
        whole = None not in sides and self.kw is None and self.product is None
        if not (whole or (self.kw is not None and sides == (None, None))):
            raise ValueError("an award needs either `up_kw` and `down_kw`, or `product` and `kw`")

    def interval(self, market: Market) -> Interval:
        """Raises `MessageError` unless it fits the market."""
        for name in ("currency", "timezone"):
            if (given := getattr(self, name)) not in (None, own := getattr(market, name)):
                raise MessageError("malformed", f"the market's {name} is {own}, not {given!r}")
        baseline_kw = AS_PLANNED if self.baseline_kw is None else self.baseline_kw
        if (gate := self.gate if market.auctions else None) not in (None, *market.auctions):
            names = " or ".join(market.auctions)
            raise MessageError("malformed", f"`gate` must be {names}, not {gate!r:.40}")
        if self.kw is not None:
            parts = [self._product(market).part(self.kw, self.price, gate)]
        elif market.frequency and (self.up_kw or self.down_kw):
            raise MessageError("malformed", "an award of reserves needs `product` and `kw`")
        else:
            up_kw, down_kw = self.up_kw or 0.0, self.down_kw or 0.0
            parts = [
                Part(p.name, p.ways[0] * up_kw, p.ways[1] * down_kw, self.price, gate)
                for p in market.products
            ]
        return Interval.of(self.start, self.end, baseline_kw, parts)

    def _product(self, market: Market) -> Product:
        found = [product for product in market.products if self.product in (None, product.name)]
        if len(found) != 1:
            names = " or ".join(product.name for product in market.products)
            given = f", not {self.product[:40]!r}" if self.product else ""
            raise MessageError("malformed", f"`product` must be {names}{given}")
        return found[0]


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


class Telemetry(msgspec.Struct, omit_defaults=True):
    ids: Raw  # left as bytes, for `IdIndex`
    power_kw: Column
    energy_kwh: Column | None = None
    delivered_kwh: Column | None = None
    ts: float | None = None
    seq: int | None = None
    meters: dict[str, float | None] | None = None  # kW by site, our devices included
    meter_amps: dict[str, list[float]] | None = None  # on each phase, negative to export


_TELEMETRY = msgspec.json.Decoder(Telemetry)


class Setpoints(msgspec.Struct, omit_defaults=True):
    epoch: int
    seq: int
    ts: float
    expires: float
    ids: Raw
    power_kw: Column
    revision: int | None = None  # of the list that they were made for


class Bid(msgspec.Struct, frozen=True):
    product: str
    kw: Total
    price: Price | None = None  # it takes any


class OfferedInterval(msgspec.Struct, frozen=True):
    start: float
    end: float
    baseline_kw: float
    up_kw: float = 0.0
    down_kw: float = 0.0
    bids: tuple[Bid, ...] | None = None  # an older daemon sent none

    @classmethod
    def all_of(cls, offer: Offer, products: Sequence[Product]) -> tuple[Self, ...]:
        def bids(interval: Interval) -> tuple[Bid, ...]:
            steps = (s for r in offer.ladder_of(interval, products).rungs for s in r.steps.items())
            return tuple(Bid(name, step.kw, step.price) for name, step in steps)

        return tuple(
            cls(i.start, i.end, i.baseline_kw, i.up_kw, i.down_kw, bids(i)) for i in offer.intervals
        )

    @property
    def interval(self) -> Interval:
        return Interval(self.start, self.end, self.baseline_kw, self.up_kw, self.down_kw)

    @property
    def ladder(self) -> Ladder:
        """Only the whole offer's baseline is sent, so it stands for every step's."""
        steps = ({bid.product: Step(bid.kw, bid.price)} for bid in self.bids or ())
        rungs = tuple(Rung(step, self.baseline_kw) for step in steps)
        return Ladder(rungs, self.baseline_kw, likely=len(rungs))


class OfferMessage(msgspec.Struct, omit_defaults=True):
    id: str
    epoch: int
    intervals: tuple[OfferedInterval, ...]
    practice: bool = False
    currency: str | None = None  # an older daemon sent none

    def offer(self, gate: Gate) -> Offer:
        stepped = any(each.bids is not None for each in self.intervals)
        ladders = tuple(each.ladder for each in self.intervals) if stepped else ()
        return Offer(gate, tuple(each.interval for each in self.intervals), ladders=ladders)


class Response(msgspec.Struct, frozen=True):
    ts: float
    target_kw: float
    measured_kw: float
    baseline_kw: float
    up_kw: float
    down_kw: float
    assumed_kw: float = 0.0
    capability_up_kw: float = 0.0
    capability_down_kw: float = 0.0


class BridgeFaults(msgspec.Struct):
    faults: list[DeviceFault]  # each `id` names a link or a point


class Heartbeat(msgspec.Struct, frozen=True, order=True):
    epoch: int
    id: str  # of the process, since two that start together share an epoch


class Refusal(NamedTuple):
    """An entry of a list that cannot be used as it stands."""

    cause: str
    id: Id | None  # where that much can be read
    readable: Device | None  # its sound fields, where those are enough to count its power


class IdIndex:
    """Turns the `ids` of a message into rows. A list seen before is not even parsed."""

    __slots__ = ("_row", "_seen", "_seen_bytes", "encoded")

    def __init__(self, ids: Sequence[Id]) -> None:
        self.encoded = Raw(encode(ids))
        self._row = {id_: row for row, id_ in enumerate(ids)}
        self._seen: dict[bytes, tuple[Ints, int]] = {}
        self._seen_bytes = 0

    def rows(self, ids: Raw) -> Ints:
        """A row for each id, and -1 for one that is not listed."""
        return self.find(ids)[0]

    def find(self, ids: Raw) -> tuple[Ints, int]:
        """The `rows`, and how many of the ids are not listed."""
        text = bytes(ids)
        if not (found := self._seen.get(text)):
            if self._seen_bytes > 8 * len(self.encoded):
                self._seen, self._seen_bytes = {}, 0
            rows = [self._row.get(id_, -1) for id_ in decode(text, list[str | int])]
            found = self._seen[text] = np.array(rows, dtype=np.int64), rows.count(-1)
            self._seen_bytes += len(text)
        return found


def decode(payload: bytes, kind: type[T]) -> T:
    _check_size(payload)
    try:
        return msgspec.json.decode(payload, type=kind)
    except _UNREADABLE as error:
        raise MessageError("malformed", str(error)) from None


def decode_signal(payload: bytes) -> SignalMessage:
    bare = not payload.lstrip().startswith(b"{")
    return _convert({"value": _parse(payload)} if bare else _parse(payload), SignalMessage)


def decode_awards(payload: bytes, market: Market) -> list[Interval]:
    awards = _convert(_entries(payload), list[Award])
    if len(awards) > MAX_AWARDS:
        raise MessageError("limit", f"more than {MAX_AWARDS} awards")
    return [award.interval(market) for award in awards]


def decode_repeats(payload: bytes) -> list[bool]:
    """For each award of a message that `decode_awards` has taken."""
    return [entry.get("repeat", False) for entry in _entries(payload)]


def decode_receipt(payload: bytes) -> Id | None:
    """That of the first award, even in a message that is refused."""
    with contextlib.suppress(MessageError, IndexError):
        return _convert(_entries(payload)[0], _Receipt).receipt
    return None


class _Receipt(msgspec.Struct):
    receipt: Id


def _entries(payload: bytes) -> list[Any]:
    return data if isinstance(data := _parse(payload), list) else [data]


def encode_devices(listing: DeviceList, currency: str = "USD") -> bytes:
    return encode(listing).replace(_wear_key("USD"), _wear_key(currency))


def _wear_key(currency: str) -> bytes:
    """`Device` names its wear in dollars, whichever currency it travels in."""
    return f'"wear_{currency.lower()}_per_kwh":'.encode()


def decode_devices(payload: bytes, currency: str = "USD") -> tuple[DeviceList, list[Refusal]]:
    """A gateway's list, and the entries that were left out of it."""
    _check_size(payload)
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
    data = _parse(payload) if payload else {"devices": []}
    if not isinstance(data, dict) or not isinstance(data.get("devices"), list):
        raise MessageError("malformed", "expected an object with a list of `devices`")
    sites = _convert(data.get("sites") or [], list[Site])
    if max(len(data["devices"]), len(sites)) > MAX_GATEWAY_DEVICES:
        raise MessageError("limit", f"more than {MAX_GATEWAY_DEVICES} devices or sites")
    own = {name: data[name] for name in ("started", "simulated", "revision") if name in data}
    listing = _convert(own | {"devices": []}, DeviceList)
    with contextlib.suppress(MessageError):  # a bad one must not cost the list
        listing.faults = _convert(data.get("faults") or [], list[DeviceFault])
    devices: dict[Id, Device] = {}
    refusals, site_ids = [], _site_ids(sites)
    for place, entry in enumerate(data["devices"]):
        try:
            device = _convert(_in_currency(entry, currency), Device)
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
            return _convert({"id": 0, "max_charge_kw": 0, "max_discharge_kw": 0} | fields, Device)
        return None

    if not isinstance(entry, dict) or not (named := sound({"id": entry.get("id")})):
        return None, None
    fields = {k: entry[k] for k in Device.__struct_fields__ if k in entry and sound({k: entry[k]})}
    if "departure" in entry and "departure" not in fields:
        fields["vehicle"] = True
    rated = {"max_charge_kw", "max_discharge_kw"} <= fields.keys()
    return named.id, sound(fields) if rated else None


def decode_telemetry(payload: bytes) -> Telemetry:
    """Readings. One that is not a number becomes infinite, so that it costs only its device."""
    _check_size(payload)
    try:
        return _TELEMETRY.decode(payload)
    except _UNREADABLE:
        data = _convert(_parse(payload), dict[str, Any])

    def column(name: str) -> Column:
        cells = _convert(data.get(name), list[Any])
        return [
            cell if cell is None or (type(cell) in (int, float) and abs(cell) < 1e12) else np.inf
            for cell in cells
        ]

    def sound(name: str, kind: Any) -> Any:
        """A bad meter costs only its own site."""
        found: dict[str, Any] = {}
        for item in data[name].items() if isinstance(data.get(name), dict) else ():
            with contextlib.suppress(MessageError):
                found |= _convert(dict([item]), kind)
        return found

    return Telemetry(
        ids=Raw(json.dumps(_convert(data.get("ids"), list[str | int]))),
        power_kw=column("power_kw"),
        energy_kwh=column("energy_kwh") if data.get("energy_kwh") else None,
        delivered_kwh=column("delivered_kwh") if data.get("delivered_kwh") else None,
        ts=data["ts"] if type(data.get("ts")) in (int, float) and abs(data["ts"]) < 1e15 else None,
        seq=data["seq"] if type(data.get("seq")) is int else None,
        meters=sound("meters", dict[str, float | None]),
        meter_amps=sound("meter_amps", dict[str, list[float]]),
    )


def _check_size(payload: bytes) -> None:
    if len(payload) > MAX_MESSAGE_BYTES:
        raise MessageError("oversize", f"it is over the limit of {MAX_MESSAGE_BYTES} bytes")


def _parse(payload: bytes) -> Any:
    """Parse leniently: many encoders write NaN, which must not void the rest of a message."""
    _check_size(payload)
    try:
        return json.loads(payload)
    except (ValueError, RecursionError) as error:
        raise MessageError("malformed", f"not JSON: {error}") from None


def _convert(data: Any, kind: type[T]) -> T:
    try:
        return msgspec.convert(data, kind)
    except (ValueError, OverflowError, msgspec.ValidationError) as error:
        raise MessageError("malformed", str(error)) from None
