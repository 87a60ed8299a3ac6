"""The settings file of the OCPP gateway."""

from typing import Annotated, Literal

import msgspec
from msgspec import Meta

from regfleet.credentials import is_loopback
from regfleet.gateways.settings import Amps, DeviceSettings, GatewaySettings, Name

MAX_CONNECTORS = 64
MAX_TAG = 20  # characters, in 1.6
OWN_TAG = "regfleet"  # of a transaction that we start ourselves
STORED_WRITES_PER_DAY = 1440  # for a station that stores its profiles and advises no number
_PILOT_MIN_AMPS = 6
_NEEDS = {  # of the keys under `listen`
    "key_file": "cert_file",
    "second_cert_file": "cert_file",
    "second_key_file": "second_cert_file",
    "client_ca_file": "cert_file",
    "client_organization": "client_ca_file",
}

Version = Literal["1.6", "2.0.1", "2.1"]


class ChargerSettings(DeviceSettings, frozen=True, kw_only=True):
    min_amps: Amps = 0  # left out, a charger rated in kW has no minimum
    station: Name | None = None
    connector: Annotated[int, Meta(ge=1, le=MAX_CONNECTORS)] = 1  # the EVSE, in 2.0.1 and 2.1
    password_file: str | None = None
    password_env: str | None = None
    no_password: bool = False
    certificate_name: Name | None = None  # the common name in its own certificate
    password_encoding: Literal["text", "hex"] = "text"
    protocol: Version | None = None
    profile_kind: Literal["absolute", "relative"] | None = None
    remote_start: bool = False
    remote_start_tag: Name = OWN_TAG  # in which {id} stands for the device's id
    max_writes_per_day: Annotated[int, Meta(ge=2, le=86_400)] | None = None
    meter_interval_s: Annotated[int, Meta(ge=1, le=60)] = 5
    watchdog_s: Annotated[int, Meta(ge=10, le=3600)] = 60  # the life of a charging profile
    upstream: str | None = None  # the billing system's URL for this charger
    upstream_password_file: str | None = None
    upstream_password_env: str | None = None
    upstream_ca_file: str | None = None
    upstream_allow_unencrypted: bool = False

    def __post_init__(self) -> None:
        if self.max_amps and not self.min_amps:
            msgspec.structs.force_setattr(self, "min_amps", _PILOT_MIN_AMPS)
        super().__post_init__()
        logins = (self.password_file, self.password_env, self.certificate_name, self.no_password)
        if sum(map(bool, logins)) != 1:
            raise ValueError(
                "give one of password_file, password_env, certificate_name and no_password = true"
            )
        if self.upstream_password_file and self.upstream_password_env:
            raise ValueError("give either upstream_password_file or upstream_password_env")
        if self.max_discharge_kw and self.protocol not in (None, "2.1"):
            raise ValueError("OCPP 1.6 and 2.0.1 cannot command a discharge")
        if self.max_discharge_kw and 0 < (self.max_writes_per_day or 0) < STORED_WRITES_PER_DAY:
            raise ValueError(
                "a discharge must be renewed, which so low a max_writes_per_day forbids"
            )
        if len(self.start_tag) > MAX_TAG:
            raise ValueError(f"remote_start_tag {self.start_tag!r} is over {MAX_TAG} characters")
        if self.watchdog_s < 2 * (self.min_interval_s or 0):
            raise ValueError("watchdog_s must be at least twice min_interval_s")

    @property
    def identity(self) -> str:
        return self.station or self.id

    @property
    def start_tag(self) -> str:
        return self.remote_start_tag.replace("{id}", self.id)

    @property
    def billing(self) -> list[object]:
        return [getattr(self, key) for key in self.__struct_fields__ if key.startswith("upstream")]

    @property
    def least_kw(self) -> float:
        """An AC charger that is rated in kW still has a minimum current."""
        return (
            0.0 if self.max_discharge_kw else min(self.min_amps * self.kw_per_amp, self.rating_kw)
        )

    def allowed_kw(self, power_kw: float) -> float:
        power_kw = super().allowed_kw(power_kw)
        return 0.0 if 0 < power_kw < self.least_kw - 0.001 else power_kw


class Listen(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    host: Name = "127.0.0.1"
    port: Annotated[int, Meta(ge=1, le=65_535)] = 9000
    cert_file: str | None = None
    key_file: str | None = None
    second_cert_file: str | None = None  # with the other kind of key: RSA or elliptic
    second_key_file: str | None = None
    client_ca_file: str | None = None  # the authority that signs chargers' certificates
    client_organization: str | None = None  # which their certificates must name
    allow_unencrypted: bool = False

    def __post_init__(self) -> None:
        for key, needed in _NEEDS.items():
            if getattr(self, key) and not getattr(self, needed):
                raise ValueError(f"{key} needs {needed}")
        if not (self.cert_file or is_loopback(self.host) or self.allow_unencrypted):
            raise ValueError(
                "beyond loopback chargers need TLS: give cert_file and key_file, or on a closed"
                " network set allow_unencrypted = true"
            )


class OcppSettings(GatewaySettings, frozen=True, kw_only=True):
    devices: tuple[ChargerSettings, ...]
    listen: Listen = Listen()
    id_tags_file: str | None = None  # without one, any card may charge where nobody bills
    accept_unknown_cards: bool = False  # and also while billing is away
    driver_key_file: str | None = None  # without a key, no driver is named to the daemon
    driver_key_env: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.listen.client_ca_file and any(d.certificate_name for d in self.devices):
            raise ValueError("certificate_name needs listen.client_ca_file")
        if self.id_tags_file and self.accept_unknown_cards:
            raise ValueError("give either id_tags_file or accept_unknown_cards")
        if self.driver_key_file and self.driver_key_env:
            raise ValueError("give either driver_key_file or driver_key_env")
