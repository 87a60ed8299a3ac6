"""One inverter's registers: power from model 701, the setpoint in 704, the charge in 713.

Every call blocks. SunSpec counts generation as positive, which is the reverse of our sign.
"""

import contextlib
import math
import struct
from collections.abc import Iterator
from typing import Annotated, Any

from msgspec import Meta
from sunspec2.device import ModelError
from sunspec2.modbus import client, modbus

from regfleet.gateways.driver import DeviceError, Reading
from regfleet.gateways.settings import DeviceSettings, Name

TIMEOUT_S = 3.0
_DISABLED, _ENABLED, _WATTS = 0, 1, 1
_NEEDED = {701: ("W", "W_SF"), 704: ("WSetEna", "WSet", "WSet_SF"), 713: ("SoC", "Pct_SF")}
_FAULTS = (
    OSError,
    struct.error,
    ModelError,
    client.SunSpecModbusClientError,
    client.SunSpecModbusValueError,
    modbus.ModbusClientError,
)


class InverterSettings(DeviceSettings, frozen=True, kw_only=True):
    host: Name
    port: Annotated[int, Meta(ge=1, le=65_535)] = 502
    unit: Annotated[int, Meta(ge=0, le=255)] = 1
    watchdog_s: Annotated[int, Meta(ge=0, le=3600)] = 30  # the reversion time; 0 does without
    invert_reading: bool = False
    invert_command: bool = False

    def __post_init__(self) -> None:
        if self.max_amps:
            raise ValueError("an inverter is rated with max_charge_kw, not max_amps")
        super().__post_init__()
        if 0 < self.watchdog_s < 2 * max(self.min_interval_s or 0, 1):
            raise ValueError("watchdog_s must be 0, or at least 2 and twice min_interval_s")


class Inverter:
    def __init__(self, settings: InverterSettings) -> None:
        self._settings = settings
        self._client = client.SunSpecModbusClientDeviceTCP(
            settings.unit, settings.host, settings.port, TIMEOUT_S
        )
        self._models: dict[int, Any] = {}  # empty while not connected
        self._armed = False

    def read(self) -> Reading:
        with self._connected():
            meter, storage = self._models[701], self._models[713]
            meter.read()
            storage.read()
            power_kw = _scaled(meter, "W") / (1000 if self._settings.invert_reading else -1000)
            return Reading(
                power_kw + 0.0,
                charge_share=_scaled(storage, "SoC") / 100,
                capacity_kwh=_scaled(storage, "WHRtg") / 1000,
                fault="it reports no power" if math.isnan(power_kw) else None,
            )

    def command(self, power_kw: float) -> None:
        with self._connected():
            if not self._armed:
                self._arm()
            self._write_watts(power_kw * (1000 if self._settings.invert_command else -1000))
            self._write("WSetEna", _ENABLED)  # every time, since a reversion switches it off

    def release(self) -> None:
        with self._connected():
            self._write("WSetEna", _DISABLED)
            self._write_watts(0)

    def close(self) -> None:
        self._client.disconnect()
        self._models, self._armed = {}, False

    @contextlib.contextmanager
    def _connected(self) -> Iterator[None]:
        """After any fault the connection starts afresh, so a late answer is never misread."""
        try:
            if not self._models:
                self._connect()
            yield
        except (DeviceError, *_FAULTS) as error:
            self.close()
            raise DeviceError(" ".join(str(error).split())) from None

    def _connect(self) -> None:
        self._client.connect()
        self._client.scan(connect=False, full_model_read=False)
        for number, names in _NEEDED.items():
            if number not in self._client.models:
                raise DeviceError(f"it has no SunSpec model {number}")
            model = self._models[number] = self._client.models[number][0]
            model.read()
            for name in names:
                if model.points[name].value is None:
                    raise DeviceError(f"its model {number} does not implement {name}")
        if self._settings.watchdog_s and self._models[704].WSetRvrtTms.value is None:
            raise DeviceError("it has no reversion timer; set watchdog_s = 0 to do without")

    def _arm(self) -> None:
        """Settings that may be stored in flash: written once, and only if they differ."""
        wanted = {"WSetMod": _WATTS, "WSetRvrtTms": self._settings.watchdog_s}
        if self._settings.watchdog_s:
            wanted |= {"WSetRvrt": 0, "WSetEnaRvrt": _DISABLED}
        for name, value in wanted.items():
            if self._models[704].points[name].value not in (None, value):
                self._write(name, value)
        self._armed = True

    def _write_watts(self, watts: float) -> None:
        # Toward zero, so that a coarse scale factor never exceeds a limit.
        self._write("WSet", math.trunc(round(watts / 10 ** self._models[704].WSet_SF.value, 6)))

    def _write(self, name: str, value: int) -> None:
        point = self._models[704].points[name]
        point.value = value
        point.write()


def _scaled(model: Any, name: str) -> float:
    point = model.points[name]
    factor = model.points[point.sf].value
    return math.nan if point.value is None or factor is None else point.value * 10.0**factor
