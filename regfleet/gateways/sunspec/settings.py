"""The settings of a SunSpec inverter."""

from typing import Annotated, Literal

from msgspec import Meta

from regfleet.gateways.modbus.settings import (
    BatterySettings,
    Port,
    UnitNumber,
    WatchdogSeconds,
    check_watchdog,
)

Module = Annotated[int, Meta(ge=1, le=100)]


class InverterSettings(BatterySettings, frozen=True, kw_only=True):
    port: Port = 502
    unit: UnitNumber = 1
    watchdog_s: WatchdogSeconds = 30  # the reversion time
    control_model: Literal[704, 124] | None = None  # by default 704, where the inverter has it
    power_model: Literal[701, 714, 160] | None = None  # by default 701 with 704, and 160 with 124
    # The modules of model 160 that are the battery, if their labels do not say.
    charge_module: Module | None = None
    discharge_module: Module | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_watchdog(self.watchdog_s, self.min_interval_s or 0)
        if self.charge_module and self.charge_module == self.discharge_module:
            raise ValueError("charge_module and discharge_module must differ")
