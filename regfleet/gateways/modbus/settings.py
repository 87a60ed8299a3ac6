"""The settings that every battery on Modbus TCP has."""

from typing import Annotated

from msgspec import Meta

from regfleet.gateways.settings import DeviceSettings, Name

Port = Annotated[int, Meta(ge=1, le=65_535)]
UnitNumber = Annotated[int, Meta(ge=0, le=255)]
WatchdogSeconds = Annotated[int, Meta(ge=0, le=3600)]  # 0 does without

_ROUNDING_SHARE = 0.01


class BatterySettings(DeviceSettings, frozen=True, kw_only=True):
    host: Name
    invert_reading: bool = False
    invert_command: bool = False
    read_back: bool = True

    def __post_init__(self) -> None:
        if self.max_amps:
            raise ValueError("an inverter is rated with max_charge_kw, not max_amps")
        super().__post_init__()
        check_host(self.host)

    @property
    def tolerance_w(self) -> float:
        """By which the battery may round a setpoint and still be said to show it."""
        return 1000 * _ROUNDING_SHARE * max(self.rating_kw, self.max_discharge_kw)


def check_watchdog(watchdog_s: int, min_interval_s: float) -> None:
    if 0 < watchdog_s < 2 * max(min_interval_s, 1):
        raise ValueError("watchdog_s must be 0, or at least 2 and twice min_interval_s")


def check_host(host: str) -> None:
    if not _is_host(host):
        raise ValueError("host must be a name or an address alone, without a port or a scheme")


def _is_host(host: str) -> bool:
    try:
        host.encode("idna")
    except UnicodeError:
        return False
    return host.isprintable() and not set(host) & set(" /@") and host.count(":") != 1
