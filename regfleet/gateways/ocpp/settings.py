"""The settings file of the OCPP gateway."""

from typing import Annotated

import msgspec
from msgspec import Meta

from regfleet.gateways.settings import DeviceSettings, GatewaySettings, Name

MAX_CONNECTORS = 64


class ChargerSettings(DeviceSettings, frozen=True, kw_only=True):
    station: Name | None = None
    connector: Annotated[int, Meta(ge=1, le=MAX_CONNECTORS)] = 1  # the EVSE, in 2.0.1
    password_file: str | None = None
    password_env: str | None = None
    no_password: bool = False
    meter_interval_s: Annotated[int, Meta(ge=1, le=60)] = 5
    watchdog_s: Annotated[int, Meta(ge=10, le=3600)] = 60  # the life of a charging profile

    def __post_init__(self) -> None:
        super().__post_init__()
        if sum(map(bool, (self.password_file, self.password_env, self.no_password))) != 1:
            raise ValueError("give one of password_file, password_env and no_password = true")
        if self.max_discharge_kw:
            raise ValueError("OCPP 1.6 and 2.0.1 cannot command a discharge")
        if self.watchdog_s < 2 * (self.min_interval_s or 0):
            raise ValueError("watchdog_s must be at least twice min_interval_s")

    @property
    def identity(self) -> str:
        return self.station or self.id


class Listen(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    host: Name = "127.0.0.1"
    port: Annotated[int, Meta(ge=1, le=65_535)] = 9000
    cert_file: str | None = None
    key_file: str | None = None

    def __post_init__(self) -> None:
        if self.key_file and not self.cert_file:
            raise ValueError("key_file needs cert_file")


class OcppSettings(GatewaySettings, frozen=True, kw_only=True):
    devices: tuple[ChargerSettings, ...]
    listen: Listen = Listen()
    id_tags_file: str | None = None  # without one, any card may charge
    driver_key_file: str | None = None  # without a key, no driver is named to the daemon
    driver_key_env: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.driver_key_file and self.driver_key_env:
            raise ValueError("give either driver_key_file or driver_key_env")
