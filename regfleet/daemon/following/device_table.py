"""Which device is which row: the gateways' lists joined into the aggregator's one table.

Work per device is done when a list changes. A tick costs a few array operations per gateway.
While the table is frozen for a tick, whatever would change the table waits for the next one.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from regfleet.controllers.aggregator import Aggregator
from regfleet.daemon.accounting.stays import StayBook
from regfleet.daemon.config import Limits
from regfleet.daemon.following.deltas import SetpointDeltas
from regfleet.daemon.store.stays import StayTable
from regfleet.models.arrays import Floats, Ints
from regfleet.models.devices import Devices, Labels
from regfleet.models.drivers.stays import driver_number
from regfleet.protocol import (
    MAX_GATEWAY_DEVICES,
    Column,
    DeviceList,
    Id,
    IdIndex,
    MessageError,
    Telemetry,
)

MAX_HELD_READINGS = 4 * MAX_GATEWAY_DEVICES  # for one gateway
MAX_ENERGY_KWH = 1e6
MAX_NAME_LENGTH = 128

Reject = Callable[[MessageError, str], None]


class _Reading(NamedTuple):
    received: float
    telemetry: Telemetry


@dataclass(eq=False)
class Gateway:
    name: str
    first_site: int
    index: IdIndex = field(default_factory=lambda: IdIndex([]))
    keys: dict[tuple[Id, float | None], int] = field(default_factory=dict)  # by id and arrival
    table: Devices = field(default_factory=lambda: Devices.of([]))
    labels: Labels = field(default_factory=lambda: np.empty(0, dtype=object))
    drivers: dict[Id, float] = field(default_factory=dict)  # so that each is hashed only once
    started: float | None = None  # as its list says
    deltas: SetpointDeltas = field(default_factory=SetpointDeltas)
    first_row: int | None = None  # None while its list is newer than the aggregator's
    listed: float = 0.0  # when it first had devices
    waiting: DeviceList | None = None  # a newer list, which came while the table was frozen
    reported: bool = False
    held: dict[bytes, _Reading] = field(default_factory=dict)  # the newest for each list of ids
    held_count: int = 0


class DeviceTable:
    def __init__(
        self, aggregator: Aggregator, limits: Limits, reject: Reject, stay_book: StayBook
    ) -> None:
        self.gateways: dict[str, Gateway] = {}
        self.labels: Labels = np.empty(0, dtype=object)  # of the aggregator's rows
        self._aggregator, self._limits, self._reject = aggregator, limits, reject
        self._stay_book = stay_book
        self._cut_off: list[int] = []  # keys that a gateway dropped because it stopped or started
        self._keys = itertools.count()
        self._first_new_key = 0  # since the aggregator was last told
        self._first_sites = itertools.count(step=MAX_GATEWAY_DEVICES)
        self._devices = 0
        self._changed = False
        self._frozen = (0.0, 0.0)  # since and until

    def list_devices(self, now: float, name: str, listing: DeviceList) -> None:
        gateway = self._gateway(name)
        before = len(gateway.waiting.devices if gateway.waiting else gateway.keys)
        devices = self._devices - before + len(listing.devices)
        if devices > self._limits.devices:
            raise MessageError("limit", f"the fleet would exceed {self._limits.devices} devices")
        self._devices = devices
        if self.frozen(now):
            gateway.waiting, gateway.first_row = listing, None
            gateway.deltas.doubt()
        else:
            self._adopt(now, gateway, listing)

    def observe(self, now: float, name: str, telemetry: Telemetry) -> None:
        gateway = self._gateway(name)
        rows = gateway.index.rows(telemetry.ids)
        columns = (telemetry.power_kw, telemetry.energy_kwh, telemetry.delivered_kwh)
        if any(column is not None and len(column) != len(rows) for column in columns):
            raise MessageError("malformed", "its lists differ in length")
        if len(rows) > MAX_GATEWAY_DEVICES:
            raise MessageError("limit", f"more than {MAX_GATEWAY_DEVICES} readings")
        gateway.deltas.echo(now, telemetry.seq)
        if not len(rows):
            return
        gateway.reported = True
        # Readings can overtake the list that they refer to, which travels at another QoS.
        if (
            gateway.first_row is None
            or gateway.held
            or rows.min() < 0
            or (self.frozen(now) and self._introduces(gateway.first_row + rows, telemetry.power_kw))
        ):
            self._hold(gateway, _Reading(now, telemetry))
        else:
            self._apply(gateway, gateway.first_row, _Reading(now, telemetry))

    def sync(self, now: float) -> None:
        """Bring the aggregator up to date, unless frozen. Call it before each decision."""
        if self.frozen(now):
            return
        for gateway in self.gateways.values():
            if gateway.waiting:
                self._adopt(now, gateway, gateway.waiting)
        if self._changed:
            self._set_devices(now)
        first_row = 0
        for gateway in list(self.gateways.values()):
            gateway.first_row = first_row
            held, gateway.held, gateway.held_count = gateway.held, {}, 0
            for reading in held.values():
                self._apply(gateway, first_row, reading)
            first_row += len(gateway.keys)
            if not gateway.keys:
                del self.gateways[gateway.name]

    def freeze(self, now: float, until: float) -> None:
        """Sync, and then keep the aggregator's table as it is."""
        self.sync(now)
        self._frozen = (now, until)

    def unfreeze(self) -> None:
        self._frozen = (0.0, 0.0)

    def frozen(self, now: float) -> bool:
        return self._frozen[0] <= now < self._frozen[1]

    def spans(self) -> Iterator[tuple[Gateway, slice]]:
        """Each gateway with its rows in the aggregator's table. Valid right after `sync`."""
        first = 0
        for gateway in self.gateways.values():
            last = first + len(gateway.keys)
            if gateway.keys:
                yield gateway, slice(first, last)
            first = last

    def _set_devices(self, now: float) -> None:
        aggregator, before = self._aggregator, self._aggregator.fleet.devices
        tables = [gateway.table for gateway in self.gateways.values()]
        keys, stays = aggregator.set_devices(now, Devices.join(tables), self._cut_off)
        if len(keys):
            rows = np.flatnonzero(np.isin(before.key, keys))
            label_of = dict(zip(before.key[rows].tolist(), self.labels[rows], strict=True))
            labels = np.array([label_of[key] for key in keys.tolist()], dtype=object)
            self._stay_book.ended(now, StayTable(labels, stays))
        self.labels = np.concatenate([gateway.labels for gateway in self.gateways.values()])
        after = aggregator.fleet.devices
        new = np.flatnonzero((after.key >= self._first_new_key) & ~np.isnan(after.arrival))
        self._stay_book.listed(zip(self.labels[new], after.arrival[new].tolist(), strict=True))
        self._changed, self._cut_off, self._first_new_key = False, [], next(self._keys)

    def _gateway(self, name: str) -> Gateway:
        if name not in self.gateways:
            if not (0 < len(name) <= MAX_NAME_LENGTH and name.isprintable()):
                wanted = f"1 to {MAX_NAME_LENGTH} printable characters"
                raise MessageError("malformed", f"a gateway's name must be {wanted}")
            if len(self.gateways) >= self._limits.gateways:
                raise MessageError("limit", f"more than {self._limits.gateways} gateways")
            self.gateways[name] = Gateway(name, next(self._first_sites))
        return self.gateways[name]

    def _adopt(self, now: float, gateway: Gateway, listing: DeviceList) -> None:
        if not gateway.keys:
            gateway.listed = now
        known, stays = gateway.keys, [(device.id, device.arrival) for device in listing.devices]
        gateway.keys = {stay: known[stay] if stay in known else next(self._keys) for stay in stays}
        gateway.table = listing.columns(list(gateway.keys.values()), gateway.first_site)
        ids = [device.id for device in listing.devices]
        gateway.index = IdIndex(ids)
        gateway.labels = np.array([f"{gateway.name}/{id_}" for id_ in ids], dtype=object)
        gateway.table.driver = _driver_numbers(gateway, listing)
        if listing.started != gateway.started:
            self._cut_off += [key for stay, key in known.items() if stay not in gateway.keys]
            gateway.started = listing.started
        gateway.deltas.relist(ids)
        gateway.first_row = gateway.waiting = None
        self._changed = True

    def _introduces(self, rows: Ints, power_kw: Column) -> bool:
        """Whether a device is heard for the first time, after which the fleet is ranked again."""
        unheard = np.flatnonzero(np.isinf(self._aggregator.fleet.state.heard_at[rows]))
        return any(power_kw[place] is not None for place in unheard.tolist())

    def _hold(self, gateway: Gateway, reading: _Reading) -> None:
        def drop(ids: bytes) -> None:
            gateway.held_count -= len(gateway.held.pop(ids).telemetry.power_kw)

        ids = bytes(reading.telemetry.ids)
        if ids in gateway.held:
            drop(ids)
        gateway.held[ids] = reading
        gateway.held_count += len(reading.telemetry.power_kw)
        while gateway.held_count > MAX_HELD_READINGS:
            drop(next(iter(gateway.held)))

    def _apply(self, gateway: Gateway, first_row: int, reading: _Reading) -> None:
        telemetry, table = reading.telemetry, gateway.table
        rows = gateway.index.rows(telemetry.ids)
        listed = rows >= 0
        if not listed.all():
            cause = f"{np.count_nonzero(~listed)} of its ids are not in the gateway's list"
            self._reject(MessageError("unknown_device", cause), gateway.name)
            rows = rows[listed]

        def numbers(column: list[float | None] | None) -> Floats:
            if column is None:
                return np.full(len(rows), np.nan)
            return np.array(column, dtype=float)[listed]

        power_kw, energy_kwh = numbers(telemetry.power_kw), numbers(telemetry.energy_kwh)
        delivered_kwh = numbers(telemetry.delivered_kwh)
        rating_kw = np.maximum(table.max_charge_kw[rows], table.max_discharge_kw[rows])
        capacity_kwh = np.fmin(table.capacity_kwh[rows], MAX_ENERGY_KWH)
        # Generous, since a true reading outside the limits matters. This catches W and Wh.
        sound = ~(
            (np.abs(power_kw) > 3 * rating_kw + 10)
            | (np.abs(energy_kwh) > 3 * capacity_kwh)
            | (np.abs(delivered_kwh) > MAX_ENERGY_KWH)
        )
        if not sound.all():
            cause = f"{np.count_nonzero(~sound)} of its devices gave an impossible reading"
            self._reject(MessageError("bad_reading", cause), gateway.name)
        self._aggregator.observe(
            reading.received,
            first_row + rows[sound],
            power_kw[sound],
            energy_kwh[sound],
            None if telemetry.delivered_kwh is None else delivered_kwh[sound],
        )


def _driver_numbers(gateway: Gateway, listing: DeviceList) -> Floats:
    """A charger stands for a driver who is not named."""
    labelled = zip(listing.devices, gateway.labels.tolist(), strict=True)
    names = [label if device.driver is None else device.driver for device, label in labelled]
    known = gateway.drivers
    numbers = [known.get(name) or driver_number(str(name)) for name in names]
    gateway.drivers = dict(zip(names, numbers, strict=True))
    return np.array(numbers, dtype=float)
