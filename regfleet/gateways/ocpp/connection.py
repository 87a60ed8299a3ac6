"""One station's connection, apart from the messages that differ between versions."""

import asyncio
import contextlib
import logging
import time
from abc import ABC, abstractmethod
from collections import defaultdict
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any, NamedTuple

import structlog
from ocpp.charge_point import ChargePoint
from ocpp.exceptions import OCPPError, UnknownCallErrorCodeError
from ocpp.routing import after, on
from websockets.asyncio.server import ServerConnection
from websockets.exceptions import ConnectionClosed

from regfleet.gateways.driver import DeviceError
from regfleet.gateways.ocpp.cards import Cards
from regfleet.gateways.ocpp.connector import ENERGY, MAX_SKEW_S, POWER, Connector, Payload
from regfleet.gateways.ocpp.settings import MAX_CONNECTORS, ChargerSettings

ANSWER_S = 8.0
BOOT_S = 3.0  # a station that merely reconnects sends no boot notification
HEARTBEAT_S = 60

log = structlog.get_logger()

# The libraries log whole messages and headers, which hold card numbers and passwords.
QUIET = logging.Logger("regfleet.ocpp.wire", logging.CRITICAL + 1)


class Profile(NamedTuple):
    """A limit for one transaction that expires, or else the connector's lasting default."""

    charger: ChargerSettings
    power_kw: float
    transaction: str | None = None

    @property
    def id(self) -> int:
        """Always the same, so that each profile replaces the last."""
        return 2 * self.charger.connector + (self.transaction is not None)

    def fields(self) -> Payload:
        # A transaction's profile outranks the default at any level, and some stations have only 0.
        purpose = "TxDefaultProfile" if self.transaction is None else "TxProfile"
        kind = "Relative" if self.transaction is None else "Absolute"
        return {
            "stack_level": 0,
            "charging_profile_purpose": purpose,
            "charging_profile_kind": kind,
        }

    def schedule(self) -> Payload:
        charger = self.charger
        period = {"start_period": 0, "limit": round(1000 * self.power_kw)}
        if charger.max_amps:
            period |= {"limit": charger.amps(self.power_kw), "number_phases": charger.phases}
        unit = "A" if charger.max_amps else "W"
        schedule: Payload = {"charging_rate_unit": unit, "charging_schedule_period": [period]}
        if self.transaction is not None:
            # Backdated, so that it applies at once on a station whose clock is behind.
            schedule["start_schedule"] = stamp(time.time() - MAX_SKEW_S)
            schedule["duration"] = round(MAX_SKEW_S) + charger.watchdog_s
        return schedule


@dataclass(eq=False)
class Station:
    """What outlasts a connection."""

    identity: str
    password: str | None = field(repr=False)
    chargers: list[ChargerSettings] = field(default_factory=list)
    connectors: dict[int, Connector] = field(default_factory=lambda: defaultdict(Connector))
    connection: "Connection | None" = None

    def connector(self, number: int) -> Connector:
        """Number 0 is the station itself, and what is said of that is not kept."""
        return self.connectors[number] if 1 <= number <= MAX_CONNECTORS else Connector()


def stamp(instant: float) -> str:
    return datetime.fromtimestamp(instant, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


class Connection(ChargePoint, ABC):
    def __init__(self, station: Station, websocket: ServerConnection, cards: Cards) -> None:
        super().__init__(station.identity, websocket, ANSWER_S, QUIET)
        self.station, self.websocket, self.cards = station, websocket, cards
        self.ready = False  # for commands
        self.defaulted: set[int] = set()  # connectors given their default profile since the boot
        self._booted = asyncio.Event()

    async def set_profile(self, profile: Profile) -> None:
        status = (await self.ask(self._profile_request(profile))).status
        if status != "Accepted":
            purpose = profile.fields()["charging_profile_purpose"]
            unit = profile.schedule()["charging_rate_unit"]
            raise DeviceError(f"the station answered {status} to a {purpose} in {unit}")

    async def clear_profile(self, profile: Profile) -> None:
        await self.ask(self._clear_request(profile))

    async def keep_prepared(self) -> None:
        """Ask for meter values and the present state, now and after every boot."""
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self._booted.wait(), BOOT_S)
        interval_s = min(charger.meter_interval_s for charger in self.station.chargers)
        while True:
            self._booted.clear()
            self.defaulted.clear()
            self.ready = True
            try:
                await self._ask_for_meter_values(interval_s)
            except DeviceError as error:
                log.warning("meter_setup_failed", station=self.id, cause=str(error))
            for charger in self.station.chargers:
                for request in self._trigger_requests(charger.connector):
                    with contextlib.suppress(DeviceError):  # triggers are an optional feature
                        await self.ask(request)
            await self._booted.wait()

    async def ask(self, request: object) -> Any:
        try:
            return await self.call(request, suppress=False)
        except (OCPPError, UnknownCallErrorCodeError, TimeoutError, ConnectionClosed) as error:
            raise DeviceError(f"{type(request).__name__} failed: {type(error).__name__}") from None

    def card_status(self, id_tag: str) -> Payload:
        return {"status": "Accepted" if self.cards.accepts(id_tag) else "Invalid"}

    @on("BootNotification")
    def on_boot(self, **_: object) -> object:
        return self._call_result.BootNotification(stamp(time.time()), HEARTBEAT_S, "Accepted")

    @after("BootNotification")
    def after_boot(self, **_: object) -> None:
        self._booted.set()

    @on("Heartbeat")
    def on_heartbeat(self, **_: object) -> object:
        return self._call_result.Heartbeat(stamp(time.time()))

    @on("DataTransfer")
    def on_data_transfer(self, **_: object) -> object:
        return self._call_result.DataTransfer("UnknownVendorId")

    async def _ask_for_meter_values(self, interval_s: int) -> None:
        """A station keeps its settings in flash, so only one that differs is written."""
        interval, measurands = self._meter_settings()
        wanted = {} if await self._get(interval) == str(interval_s) else {interval: str(interval_s)}
        sampled = [name.strip() for name in (await self._get(measurands)).split(",")]
        if missing := [name for name in (POWER, ENERGY) if name not in sampled]:
            wanted[measurands] = ",".join(filter(None, sampled + missing))
        for setting, value in wanted.items():
            if (status := await self._set(setting, value)) != "Accepted":
                log.warning("meter_setup_failed", station=self.id, cause=f"{setting}: {status}")

    @abstractmethod
    def _meter_settings(self) -> tuple[str, str]:
        """The names of the sampling interval and of the list of measurands."""

    @abstractmethod
    async def _get(self, setting: str) -> str: ...

    @abstractmethod
    async def _set(self, setting: str, value: str) -> str:
        """Returns the station's status."""

    @abstractmethod
    def _trigger_requests(self, connector: int) -> list[object]: ...

    @abstractmethod
    def _profile_request(self, profile: Profile) -> object: ...

    @abstractmethod
    def _clear_request(self, profile: Profile) -> object: ...
