"""What a vehicle says of itself over ISO 15118, which OCPP 2.0.1 and 2.1 pass on."""

import math
from typing import NamedTuple

from regfleet.gateways.ocpp.settings import ChargerSettings
from regfleet.gateways.ocpp.wire.fields import Payload, instant, number, record, text


class Needs(NamedTuple):
    departure: float = math.nan
    need_kwh: float = math.nan
    capacity_kwh: float = math.nan
    charge_percent: float = math.nan
    max_charge_kw: float = math.nan
    max_discharge_kw: float = math.nan
    two_way: bool | None = None  # whether it has agreed to discharge; None if it has not spoken
    max_amps: float = math.nan


def read_needs(needs: Payload, settings: ChargerSettings) -> Needs:
    """The departure is by the station's clock, and the need counts from now."""
    ac, dc, v2x = (record(needs.get(f"{kind}ChargingParameters")) for kind in ("ac", "dc", "v2x"))
    mode = text(needs.get("requestedEnergyTransfer"))
    amps = number(ac.get("evMaxCurrent"))
    ac_w = amps * settings.volts * settings.phase_count
    dc_w = number(dc.get("evMaxCurrent")) * number(dc.get("evMaxVoltage"))
    discharge_kw = abs(number(v2x.get("maxDischargePower"))) / 1000  # sent with either sign
    return Needs(
        instant(needs.get("departureTime")),
        _kilo(v2x.get("evTargetEnergyRequest"), dc.get("energyAmount"), ac.get("energyAmount")),
        _kilo(dc.get("evEnergyCapacity")),
        number(dc.get("stateOfCharge")),
        _kilo(v2x.get("maxChargePower"), dc.get("evMaxPower"), dc_w, ac_w),
        discharge_kw,
        "BPT" in mode and discharge_kw != 0,
        amps if amps > 0 else math.nan,
    )


def _kilo(*values: object) -> float:
    """The first that is given. Vehicles send 0 for what they do not know."""
    return next((value / 1000 for value in map(number, values) if 0 < value <= 1e9), math.nan)
