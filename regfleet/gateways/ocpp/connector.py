"""What a station has said of one connector, in terms that both versions of OCPP share."""

import contextlib
import math
from collections import defaultdict
from collections.abc import Iterable
from datetime import UTC, datetime
from typing import Any

MAX_SKEW_S = 60.0  # of a station's clock, which we set at every boot and heartbeat

Payload = dict[str, Any]

POWER, CURRENT = "Power.Active.Import", "Current.Import"
ENERGY, CHARGE = "Energy.Active.Import.Register", "SoC"
_PHASES = ("L1", "L2", "L3")


class Connector:
    def __init__(self) -> None:
        self.plugged: bool | None = None
        self.transaction: str | None = None
        self.driver: str | None = None
        self.suspended = False
        self.late = False  # its last message was stamped far from now
        self._ended: str | None = None
        self.arrival = math.nan  # known only if we got the start of the transaction
        self._start_kwh = self.meter_kwh = math.nan
        self._samples: dict[str, tuple[float, float]] = {}  # a value, and when it came

    @property
    def delivered_kwh(self) -> float:
        return self.meter_kwh - self._start_kwh

    def begin(
        self,
        transaction: str,
        start_kwh: float = math.nan,
        driver: str | None = None,
        started: str = "",
    ) -> None:
        """Note a running transaction. One that began before we did counts from its next sample."""
        if transaction == self._ended:
            return
        if transaction != self.transaction:
            self.transaction, self._start_kwh, self.meter_kwh = transaction, start_kwh, start_kwh
            self.driver, self.arrival = None, _instant(started)
            self._samples.clear()
        self.driver = self.driver or driver  # a later card is somebody who came to stop it
        self.plugged = True

    def end(self) -> None:
        self._ended = self.transaction or self._ended
        self.plugged, self.transaction, self.suspended = False, None, False

    def lose_touch(self) -> None:
        self.plugged, self.suspended = None, False
        self._samples.clear()

    def stamped(self, now: float, timestamp: str) -> None:
        """A station replays what it queued while it was offline."""
        self.late = not abs(now - _instant(timestamp)) <= MAX_SKEW_S

    def meter(self, now: float, meter_values: Iterable[Payload]) -> None:
        for entry in meter_values:
            values = _totals(entry["sampled_value"])
            if ENERGY in values:
                self.meter_kwh = values[ENERGY]
                if math.isnan(self._start_kwh):
                    self._start_kwh = self.meter_kwh
            self.stamped(now, entry["timestamp"])
            if not self.late:
                self._samples |= {name: (value, now) for name, value in values.items()}

    def sample(self, measurand: str, now: float, stale_s: float) -> float:
        """In kW, kWh, per cent, or amps summed over the phases."""
        value, received = self._samples.get(measurand, (math.nan, now))
        return value if abs(now - received) <= stale_s else math.nan


def _totals(samples: Iterable[Payload]) -> dict[str, float]:
    found: dict[str, dict[str, float]] = defaultdict(dict)
    # The outlet is what the vehicle draws, so it goes last and overrides the rest.
    for sample in sorted(samples, key=lambda sample: sample.get("location", "Outlet") == "Outlet"):
        measurand, phase = sample.get("measurand", ENERGY), sample.get("phase", "")
        with contextlib.suppress(ValueError, OverflowError):  # signed data is not a number
            if math.isfinite(value := _value(sample, measurand)):
                found[measurand][phase.removesuffix("-N")] = value
    return {
        measurand: phases.get("", sum(phases.get(phase, 0.0) for phase in _PHASES))
        for measurand, phases in found.items()
    }


def _value(sample: Payload, measurand: str) -> float:
    measure = sample.get("unit_of_measure", sample)  # 1.6 has the unit in the sample itself
    value: float = float(sample["value"]) * 10.0 ** measure.get("multiplier", 0)
    kilo = measure.get("unit", "").lower().startswith("k")
    return value / 1000 if measurand in (POWER, ENERGY) and not kilo else value


def _instant(text: str) -> float:
    try:
        stamp = datetime.fromisoformat(text)
        return stamp.replace(tzinfo=stamp.tzinfo or UTC).timestamp()
    except ValueError:
        return math.nan
