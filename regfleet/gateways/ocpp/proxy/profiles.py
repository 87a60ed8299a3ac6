"""A charging profile from billing, and the power that it allows at a given time."""

import math
import time
from typing import Annotated, Any, Literal

import msgspec
from msgspec import Meta

from regfleet.gateways.ocpp.wire.fields import Payload, instant, records
from regfleet.gateways.settings import DeviceSettings

STATION_MAX = ("ChargePointMaxProfile", "ChargingStationMaxProfile")
TX_DEFAULT, TX = "TxDefaultProfile", "TxProfile"
_RECURRENCE_S = {"Daily": 86_400, "Weekly": 7 * 86_400}


class Period(msgspec.Struct, rename="camel"):
    start_period: int
    limit: Annotated[float, Meta(ge=0, le=1e12)]
    number_phases: Annotated[int, Meta(ge=1, le=3)] = 3


class Profile(msgspec.Struct):
    id: int
    connector: int  # 0 for all of them
    purpose: Literal[
        "ChargePointMaxProfile", "ChargingStationMaxProfile", "TxDefaultProfile", "TxProfile"
    ]
    kind: Literal["Absolute", "Recurring", "Relative"]
    stack_level: int
    unit: Literal["A", "W"]
    periods: Annotated[list[Period], Meta(min_length=1, max_length=1024)]
    received: float
    start: float | None = None
    duration_s: int | None = None
    recurrence_s: int | None = None
    valid_from: float | None = None
    valid_to: float | None = None
    transaction: str | None = None  # of a TxProfile, once that has begun

    @classmethod
    def read(cls, connector: Any, body: Payload) -> "Profile | None":
        """None for what is not a limit that we can keep, such as a setpoint of 2.1."""
        schedule = next(iter(records(body.get("chargingSchedule"))), {})
        fields = {
            "id": body.get("chargingProfileId", body.get("id")),
            "connector": connector,
            "purpose": body.get("chargingProfilePurpose"),
            "kind": (kind := body.get("chargingProfileKind")),
            "stack_level": body.get("stackLevel"),
            "unit": schedule.get("chargingRateUnit"),
            "periods": schedule.get("chargingSchedulePeriod"),
            "received": time.time(),
            "duration_s": schedule.get("duration"),
        }
        if kind == "Recurring":
            fields["recurrence_s"] = _RECURRENCE_S.get(str(body.get("recurrencyKind")), 86_400)
        times = {
            "start": schedule.get("startSchedule"),
            "valid_from": body.get("validFrom"),
            "valid_to": body.get("validTo"),
        }
        instants = {name: instant(text) for name, text in times.items() if text is not None}
        if any(map(math.isnan, instants.values())):
            return None
        try:
            return msgspec.convert(fields | instants, cls, strict=False)
        except msgspec.ValidationError:
            return None

    def over(self, now: float) -> bool:
        if self.kind == "Absolute" and self.start and self.duration_s is not None:
            return now >= min(self.start + self.duration_s, self.valid_to or math.inf)
        return now >= (self.valid_to or math.inf)

    def edges(self, now: float, started: float) -> list[float]:
        """When its limit changes, through the next round if it recurs. Some have passed."""
        starts = [self._start(started)]
        if every_s := self.recurrence_s:
            latest = starts[0] + max((now - starts[0]) // every_s, 0) * every_s
            starts = [latest, latest + every_s]
        offsets_s = [period.start_period for period in self.periods] + [self.duration_s or 0]
        edges = [start + offset_s for start in starts for offset_s in offsets_s]
        return [*edges, self.valid_from or 0, self.valid_to or 0]

    def limit_kw(self, now: float, started: float, charger: DeviceSettings) -> float | None:
        """None while it does not apply. `started` is when the vehicle's transaction did."""
        if now < (self.valid_from or 0) or self.over(now):
            return None
        elapsed_s = now - self._start(started)
        if self.recurrence_s and elapsed_s > 0:
            elapsed_s %= self.recurrence_s
        begun = [period for period in self.periods if period.start_period <= elapsed_s]
        if not begun or (self.duration_s is not None and elapsed_s >= self.duration_s):
            return None
        period = max(begun, key=lambda period: period.start_period)
        if self.unit == "W":
            return period.limit / 1000
        phases = min(period.number_phases, charger.phase_count if charger.max_amps else 3)
        return period.limit * charger.volts * phases / 1000

    def _start(self, started: float) -> float:
        return started if self.kind == "Relative" or self.start is None else self.start
