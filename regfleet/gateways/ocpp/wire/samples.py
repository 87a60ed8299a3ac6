"""One meter value in any version's form, as numbers by measurand and phase."""

import math
from collections import defaultdict
from collections.abc import Callable

from regfleet.gateways.ocpp.wire.fields import Payload, number, record, records, text

POWER, POWER_OUT = "Power.Active.Import", "Power.Active.Export"
ENERGY, ENERGY_OUT = "Energy.Active.Import.Register", "Energy.Active.Export.Register"
CURRENT, VOLTAGE, CHARGE = "Current.Import", "Voltage", "SoC"
OPENING = "opening"  # the energy register at the start, which some stations repeat in each message

_IN_THOUSANDS = (POWER, POWER_OUT, ENERGY, ENERGY_OUT)
_NAMES = {name.lower(): name for name in (*_IN_THOUSANDS, CURRENT, VOLTAGE, CHARGE)}
_NAMES["display.presentsoc"] = CHARGE
_AVERAGED = (POWER, POWER_OUT, CURRENT, VOLTAGE, CHARGE)
_LINES = ("L1", "L2", "L3")

Phases = dict[str, float]  # "" is the value for no phase in particular
Samples = dict[str, Phases]  # in kW, kWh, A, V and per cent


def read_samples(entry: Payload, unreadable: Callable[[str], None], means: bool = True) -> Samples:
    """Without `means`, it leaves out what a clock-aligned sample may average over its interval."""
    found: Samples = defaultdict(dict)
    for sample in sorted(records(entry.get("sampledValue")), key=_rank):
        measurand = _NAMES.get((text(sample.get("measurand")) or ENERGY).lower())
        if measurand is None or sample.get("format") == "SignedData":
            continue
        if not means and measurand in _AVERAGED and sample.get("context") == "Sample.Clock":
            continue
        if math.isnan(value := _value(sample, measurand)):
            unreadable(measurand)
            continue
        if measurand == ENERGY and sample.get("context") == "Transaction.Begin":
            measurand = OPENING
        found[measurand][text(sample.get("phase")).upper().removesuffix("-N")] = value
    return dict(found)


def lines(phases: Phases) -> list[float]:
    return [phases[line] for line in _LINES if line in phases]


def total(samples: Samples, measurand: str) -> float:
    if not (phases := samples.get(measurand)):
        return math.nan
    return phases.get("") or sum(lines(phases) or [phases.get("", math.nan)])


def _rank(sample: Payload) -> tuple[bool, bool]:
    """The last one counts: the present over the start, and the outlet over other places."""
    at_outlet = sample.get("location", "Outlet") == "Outlet"
    return sample.get("context") != "Transaction.Begin", at_outlet


def _value(sample: Payload, measurand: str) -> float:
    measure = record(sample.get("unitOfMeasure")) or sample  # 1.6 has the unit in the sample
    exponent = number(measure.get("multiplier") or 0)
    value = number(sample.get("value")) * 10.0**exponent if abs(exponent) <= 9 else math.nan
    kilo = text(measure.get("unit")).lower().startswith("k")
    return value / 1000 if measurand in _IN_THOUSANDS and not kilo else value
