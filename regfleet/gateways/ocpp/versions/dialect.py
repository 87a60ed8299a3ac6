"""What the versions of OCPP have in common, and what each must put in its own words."""

import time
from abc import ABC, abstractmethod
from enum import Enum, auto
from typing import ClassVar

from regfleet.gateways.ocpp.access.cards import Cards
from regfleet.gateways.ocpp.stations.connector import Connector
from regfleet.gateways.ocpp.stations.outside import OutsideLimits
from regfleet.gateways.ocpp.stations.station import Station
from regfleet.gateways.ocpp.stations.turns import TooSoonError
from regfleet.gateways.ocpp.versions.profiles import Profile, Purpose
from regfleet.gateways.ocpp.wire.fields import Payload, instant, record, records, stamp, text
from regfleet.gateways.ocpp.wire.rpc import Handler, RefusedError, Rpc
from regfleet.gateways.ocpp.wire.samples import CURRENT, ENERGY, POWER, read_samples
from regfleet.readers.tables.text import quoted

HEARTBEAT_S = 60


class Key(Enum):
    """The settings of a station that matter to us."""

    UNITS = auto()
    TOP_LEVEL = auto()
    CONNECTORS = auto()
    STORES = auto()
    DYNAMIC = auto()
    RESERVED_ID = auto()
    PROFILE_GAP = auto()
    INTERVAL = auto()
    MEASURANDS = auto()


class Dialect(ABC):
    NOTICES: ClassVar[tuple[str, ...]]  # calls that need only an empty answer
    discharges: ClassVar[bool] = False
    reserved_id: ClassVar[int] = 0

    def __init__(self, station: Station, rpc: Rpc, cards: Cards) -> None:
        self.station, self.rpc, self._cards = station, rpc, cards

    def handlers(self) -> dict[str, Handler]:
        notices: dict[str, Handler] = dict.fromkeys(self.NOTICES, lambda _: {})
        return notices | {
            "BootNotification": self._on_boot,
            "Heartbeat": lambda _: {"currentTime": stamp(time.time())},
            "DataTransfer": lambda _: {"status": "UnknownVendorId"},
            "SignCertificate": lambda _: {"status": "Rejected"},
        }

    @abstractmethod
    async def get(self, key: Key) -> str:
        """Empty if the station does not say."""

    @abstractmethod
    async def set(self, key: Key, value: str) -> str:
        """Returns the station's status. This and the rest raise `DeviceError`."""

    @abstractmethod
    async def ask_status(self, connector: Connector) -> None: ...

    @abstractmethod
    async def ask_meter(self, connector: Connector) -> None: ...

    @abstractmethod
    async def _remote_start(self, connector: Connector) -> None: ...

    @abstractmethod
    async def set_profile(self, profile: Profile) -> None: ...

    @abstractmethod
    async def clear_profile(self, id_: int) -> None: ...

    @abstractmethod
    async def clear_profiles(self, number: int, purpose: Purpose) -> None: ...

    async def remote_start(self, connector: Connector) -> None:
        connector.start_asked = min(connector.start_asked, time.time())
        await self._remote_start(connector)

    async def stores_profiles(self) -> bool:
        return (await self.get(Key.STORES)).lower() == "true"

    async def update_profile(self, profile: Profile) -> None:
        """Change only the setpoint of a dynamic profile."""
        await self.set_profile(profile)

    async def allow_discharge(self, connector: Connector) -> None:
        raise RefusedError("discharge needs OCPP 2.1")

    async def _insist(self, action: str, payload: Payload, what: object = None) -> None:
        answer = await self.rpc.call(action, payload)
        status = text(answer.get("status"))
        reason = text(record(answer.get("statusInfo")).get("reasonCode"))
        if status.lower() != "accepted" and reason.lower() == "ratelimitexceeded":
            raise TooSoonError("the station wants longer between profiles")
        if status.lower() != "accepted":
            because = f": {quoted(reason)}" if reason else ""
            raise RefusedError(
                f"the station answered {quoted(status)} to {what or action}{because}"
            )

    def _on_boot(self, payload: Payload) -> Payload:
        station = self.station
        vendor = record(payload.get("chargingStation")).get("vendorName")
        station.vendor = text(vendor or payload.get("chargePointVendor"))
        station.boots, station.outside = station.boots + 1, OutsideLimits()
        station.lose_touch()
        return {"currentTime": stamp(time.time()), "interval": HEARTBEAT_S, "status": "Accepted"}

    def _card_status(self, tag: str) -> Payload:
        accepted = self._cards.accepts(tag) or self._is_ours(tag)
        return {"status": "Accepted" if accepted else "Invalid"}

    def _is_ours(self, tag: str) -> bool:
        chargers = (connector.settings for connector in self.station.connectors.values())
        return any(c.remote_start and tag.casefold() == c.start_tag.casefold() for c in chargers)

    def _note_card(self, connector: Connector, tag: str, kind: str = "") -> None:
        """A card that follows an accepted one is somebody who came to stop the charge."""
        if tag and (connector.card is None or connector.refused):
            connector.card = tag, kind
            connector.driver = None if self._is_ours(tag) else self._cards.driver(tag)
            ours_to_judge = not (connector.settings.upstream or connector.settings.remote_start)
            connector.refused = ours_to_judge and not self._cards.accepts(tag)

    def _measure(self, number: int, values: object, hint: str | None = None) -> None:
        """Number 0 is the whole station, whose meter serves a lone connector that has none."""
        connector = self.station.connector(number) if number else self.station.only_connector
        now = time.time()
        entries = [(instant(entry.get("timestamp")), entry) for entry in records(values)]
        for stamped, entry in sorted(entries, key=lambda pair: pair[0]):
            at = self.station.observe(now, stamped)
            if connector is None:
                continue
            samples = read_samples(entry, self._unreadable, means=not connector.sampled)
            metered, clocked = bool(samples.keys() & {POWER, CURRENT, ENERGY}), _on_the_clock(entry)
            if not samples or (not number and (connector.own_meter or clocked)):
                continue
            connector.own_meter |= metered and number > 0
            connector.sampled |= metered and not clocked
            connector.measure(now, at, samples, hint)

    def _unreadable(self, measurand: str) -> None:
        self.rpc.complain("value_ignored", field=f"sampledValue.value of {measurand}")


def _on_the_clock(entry: Payload) -> bool:
    """Such values are the station's own accounts, which it sends beside a connector's."""
    return all(s.get("context") == "Sample.Clock" for s in records(entry.get("sampledValue")))
