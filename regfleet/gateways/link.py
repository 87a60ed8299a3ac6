"""The gateway's side of the protocol, whatever its devices speak. It reads no clock."""

import math
import re
from collections.abc import Mapping, Sequence

import numpy as np
import structlog
from msgspec import Raw
from msgspec.structs import replace

from regfleet import protocol
from regfleet.errors import InputError
from regfleet.models.arrays import Floats, Ints
from regfleet.protocol import DeviceList, Id, IdIndex, MessageError, Setpoints, Telemetry, Topics
from regfleet.transport import Bus, Message

log = structlog.get_logger()


def check_name(name: str) -> str:
    if not re.fullmatch(r"[\w-]{1,64}", name, re.ASCII):
        raise InputError(f"gateway name {name!r} must be 1 to 64 letters, digits, _ or -")
    return name


class Link:
    """One gateway. Its arrays have a row for each device of the list announced last.

    Pass it the messages of `setpoints_topic`, and drive the devices to `power_kw(now)` after each
    one and at least every few seconds.
    """

    def __init__(self, bus: Bus, topics: Topics, name: str, currency: str = "USD") -> None:
        """`currency` is that of the devices' wear, and must be the market's if any gives one."""
        self.name, self.currency = check_name(name), currency
        self.setpoints_topic = topics("gw", name, "setpoints")
        self._bus, self._topics = bus, topics
        self._last: tuple[int, int] | None = None  # epoch and seq
        self._received = self._expires = 0.0
        self._held_kw: Floats = np.empty(0)
        self._stays: list[tuple[Id, float | None]] = []
        self._revision = 0
        self._phases: dict[Id, int] = {}
        self._most_phases: dict[Id, int] = {}  # in any list that the daemon may still go by
        self._adopt(DeviceList([]))

    def announce(self, listing: DeviceList) -> None:
        """Publish the whole list. A device that stays keeps its setpoint, but gains no amps."""
        if len(listing.devices) > protocol.MAX_GATEWAY_DEVICES:
            raise InputError(
                f"gateway {self.name} has {len(listing.devices)} devices;"
                f" the limit is {protocol.MAX_GATEWAY_DEVICES}"
            )
        self._adopt(listing)
        if self._phases:
            listing = replace(listing, revision=self._revision)
        topic = self._topics("gw", self.name, "devices")
        self._bus.publish(topic, protocol.encode_devices(listing, self.currency), retain=True)

    def report(
        self,
        now: float,
        power_kw: Floats,
        energy_kwh: Floats,
        delivered_kwh: Floats | None = None,
        rows: Ints | None = None,
        *,
        meters: Mapping[Id, float] | None = None,
        meter_amps: Mapping[Id, Sequence[float]] | None = None,
    ) -> None:
        """Publish readings of `rows`, or of every device. NaN is unknown.

        `meters` has the kW at each metered site's grid connection, and `meter_amps` the current on
        each of its phases, both by the site's id and positive to import.
        """
        site_kw = {str(site): float(kw) for site, kw in (meters or {}).items() if math.isfinite(kw)}
        site_amps = {
            str(site): list(map(float, amps))
            for site, amps in (meter_amps or {}).items()
            if str(site) in site_kw and len(amps) and all(map(math.isfinite, amps))
        }
        ids = self._index.encoded
        if rows is not None:
            ids = Raw(protocol.encode([self._stays[row][0] for row in rows.tolist()]))
        telemetry = Telemetry(
            ids=ids,
            power_kw=power_kw.tolist(),
            energy_kwh=energy_kwh.tolist(),
            delivered_kwh=None if delivered_kwh is None else delivered_kwh.tolist(),
            ts=now,
            seq=self._last[1] if self._last else None,
            meters=dict(site_kw) or None,
            meter_amps=site_amps or None,
        )
        self._bus.publish(self._topics("gw", self.name, "telemetry"), protocol.encode(telemetry))

    def receive(self, now: float, message: Message) -> bool:
        """Take a setpoint message, and say whether it was applied."""
        self._expire(now)
        try:
            setpoints = protocol.decode(message.payload, Setpoints)
            rows = self._index.rows(setpoints.ids)
            if len(rows) != len(setpoints.power_kw):
                raise MessageError("malformed", "`ids` and `power_kw` differ in length")
        except MessageError as error:
            log.warning("setpoints_rejected", gateway=self.name, cause=str(error))
            return False
        if message.retained or (self._last and (setpoints.epoch, setpoints.seq) <= self._last):
            return False
        self._last = setpoints.epoch, setpoints.seq
        self._received, self._expires = now, now + setpoints.expires - setpoints.ts
        rows, power_kw = rows[rows >= 0], np.array(setpoints.power_kw, dtype=float)[rows >= 0]
        if setpoints.revision in (None, self._revision):
            self._most_phases = {}
        self._held_kw[rows] = power_kw
        self._carry_over(rows, self._most_phases)
        return True

    def setpoint_kw(self, now: float) -> Floats:
        """The setpoints in force, within each device's rating. NaN is released or expired."""
        self._expire(now)
        return np.clip(self._held_kw, -self._table.max_discharge_kw, self._table.max_charge_kw)

    def power_kw(self, now: float) -> Floats:
        """Where each device belongs: at its setpoint, or else at its safe power."""
        setpoint_kw = self.setpoint_kw(now)
        return np.where(np.isnan(setpoint_kw), self._safe_kw, setpoint_kw)

    @property
    def safe_kw(self) -> Floats:
        return self._safe_kw

    def _adopt(self, listing: DeviceList) -> None:
        held_kw = dict(zip(self._stays, self._held_kw.tolist(), strict=True))
        self._stays = [(device.id, device.arrival) for device in listing.devices]
        self._held_kw = np.array([held_kw.get(stay, np.nan) for stay in self._stays], dtype=float)
        self._index = IdIndex([device.id for device in listing.devices])
        self._table = listing.columns()
        self._safe_kw = self._table.safe_power_kw()
        before, self._phases = self._phases, {d.id: d.phases for d in listing.devices if d.phases}
        changed = {id_: n for id_, n in before.items() if self._phases.get(id_, n) != n}
        self._revision += bool(changed)
        self._most_phases |= {i: max(n, self._most_phases.get(i, n)) for i, n in changed.items()}
        self._carry_over(np.arange(len(self._stays)), changed)

    def _carry_over(self, rows: Ints, made_for: Mapping[Id, int]) -> None:
        """A setpoint that was made for other phases gains no amps, nor more power than it must."""
        for row in rows.tolist() if made_for else ():
            id_, kw = self._stays[row][0], self._held_kw[row]
            if kw > 0 and id_ in made_for:
                kw *= min(self._phases.get(id_, 3) / made_for[id_], 1)
                self._held_kw[row] = np.fmax(kw, self._table.min_charge_kw[row])

    def _expire(self, now: float) -> None:
        # A clock that steps back must not prolong a setpoint.
        if self._last and not self._received - 1 <= now < self._expires:
            self._last = None
            self._held_kw[:] = np.nan
