"""A limit as a charging profile, in each of the forms that some station insists on."""

import math
from enum import StrEnum
from itertools import product
from typing import NamedTuple

from regfleet.gateways.ocpp.settings import ChargerSettings
from regfleet.gateways.ocpp.stations.clock import MAX_SKEW_S
from regfleet.gateways.ocpp.stations.station import Station
from regfleet.gateways.ocpp.wire.fields import Payload, stamp

_LASTING_BACKDATE_S = 2 * 86_400.0  # more than any mistake of time zone

Steps = tuple[tuple[float, float], ...]  # from when, and kW. The first is from 0


class Purpose(StrEnum):
    TRANSACTION = "TxProfile"
    DEFAULT = "TxDefaultProfile"


class Kind(StrEnum):
    ABSOLUTE = "Absolute"
    RELATIVE = "Relative"  # to the start of the transaction
    DYNAMIC = "Dynamic"  # updated in place, in 2.1


class Form(NamedTuple):
    purpose: Purpose
    kind: Kind
    lapses: bool
    unit: str
    level: int
    setpoint: bool = False  # of either sign, in place of a limit

    @property
    def way(self) -> tuple[Purpose, Kind, bool]:
        """What a station may accept and then ignore."""
        return self.purpose, self.kind, self.setpoint

    def __str__(self) -> str:
        return f"{self.purpose} ({self.kind}, in {self.unit}, at level {self.level})"


_TIMED = (Kind.ABSOLUTE, Kind.RELATIVE)


def limit_forms(
    settings: ChargerSettings, station: Station, two_way: bool, bounded: bool
) -> list[Form]:
    """Best first. If `bounded`, a transaction's profile must not give way to the default."""
    kinds = [kind for kind in _TIMED if settings.profile_kind in (None, kind.lower())]
    dynamic = [Kind.DYNAMIC] if station.dynamic and not bounded else []
    setpoints = [
        Form(Purpose.TRANSACTION, kind, True, "W", level, setpoint=True)
        for kind, level in product(dynamic + kinds if two_way else [], _levels(station))
    ]
    shapes = [
        (purpose, kind, lapses)
        for lapses, purpose, kind in product((True, False), Purpose, _TIMED)
        if lapses or bounded or purpose is Purpose.DEFAULT
    ]
    return setpoints + _forms(shapes, settings, station)


def default_forms(settings: ChargerSettings, station: Station) -> list[Form]:
    return _forms([(Purpose.DEFAULT, kind, False) for kind in reversed(_TIMED)], settings, station)


def profile_id(settings: ChargerSettings, station: Station, purpose: Purpose) -> int:
    """Always the same, so that each profile replaces the last."""
    return station.reserved_id + 2 * settings.connector + (purpose is Purpose.TRANSACTION)


class Profile(NamedTuple):
    settings: ChargerSettings
    id: int
    form: Form
    power_kw: float
    resting_kw: float  # that of the default
    bounds: Steps  # what the transaction may draw without us, where the default would not do
    life_s: int
    now: float
    ahead_s: float  # of the station's clock
    transaction: str | None
    elapsed_s: float  # of the transaction, or NaN

    @property
    def lapses(self) -> bool:
        """The power that it would lapse to need not be renewed."""
        timed = self._expires or self._staged
        return timed and self.power_kw != self._fallback[0][1]

    @property
    def strands(self) -> bool:
        """Whether it is a pause of ours that would hold up a vehicle if the gateway died."""
        recurs = (self.form.purpose, self.form.kind) == (Purpose.DEFAULT, Kind.RELATIVE)
        due_kw = self.bounds[0][1] if self.bounds else self.resting_kw
        return self.power_kw == 0 < due_kw and (recurs or not self.lapses)

    def fields(self) -> Payload:
        form = self.form
        fields: Payload = {
            "stackLevel": form.level,
            "chargingProfilePurpose": form.purpose,
            "chargingProfileKind": form.kind,
        }
        if form.kind is Kind.DYNAMIC:
            fields["maxOfflineDuration"] = self.life_s
        elif self.lapses and self._expires and form.kind is Kind.RELATIVE:
            fields["validTo"] = stamp(self.now + self.ahead_s + self.life_s)
        return fields

    def schedule(self) -> Payload:
        form, run_s = self.form, self._run_s
        periods = [self._period(0, self.power_kw, form.setpoint)]
        schedule: Payload = {"chargingRateUnit": form.unit, "chargingSchedulePeriod": periods}
        if form.kind is Kind.ABSOLUTE:  # backdated, to apply at once on a clock that is behind
            run_s = min(run_s if self.lapses else _LASTING_BACKDATE_S, self.now + self.ahead_s)
            schedule["startSchedule"] = stamp(self.now + self.ahead_s - run_s)
        if math.isnan(run_s):
            return schedule
        run_s = round(max(run_s, 0))
        if self._staged and not self._expires:
            least_s, steps = (
                (self.life_s, self._fallback) if self.lapses else (1, self._fallback[1:])
            )
            later = {run_s + max(round(at - self.now), least_s): kw for at, kw in steps}
            periods += [self._period(start_s, kw) for start_s, kw in later.items()]
        elif self.lapses:
            schedule["duration"] = run_s + self.life_s
        return schedule

    @property
    def _expires(self) -> bool:
        """It leaves the vehicle to the default: if that will do, or is at least the lower."""
        lower = self.resting_kw < self.power_kw and not self._staged
        return self.form.purpose is Purpose.TRANSACTION and (lower or not self.bounds)

    @property
    def _staged(self) -> bool:
        """It can have later periods."""
        return self.form.lapses and not math.isnan(self._run_s)

    @property
    def _fallback(self) -> Steps:
        if self.bounds and self.form.purpose is Purpose.TRANSACTION:
            return self.bounds
        # A default binds the next vehicle too, so it never turns into a transaction's bound of 0.
        bound_kw = self.bounds[0][1] if self.bounds else math.inf
        return ((0.0, min(bound_kw, self.resting_kw) or self.resting_kw),)

    @property
    def _run_s(self) -> float:
        """How far its schedule has run."""
        kind = self.form.kind
        return self.elapsed_s if kind is Kind.RELATIVE else MAX_SKEW_S * (kind is Kind.ABSOLUTE)

    def _period(self, start_s: float, power_kw: float, setpoint: bool = False) -> Payload:
        settings, watts = self.settings, round(1000 * power_kw)
        if setpoint:
            return {"startPeriod": start_s, "operationMode": "CentralSetpoint", "setpoint": watts}
        in_amps = self.form.unit == "A"
        limit = settings.amps(power_kw) if in_amps else watts
        phases = {"numberPhases": settings.phase_count} if in_amps or settings.max_amps else {}
        return {"startPeriod": start_s, "limit": max(limit, 0)} | phases


def _levels(station: Station) -> list[int]:
    return sorted({station.top_level, 0}, reverse=True)


def _forms(
    shapes: list[tuple[Purpose, Kind, bool]], settings: ChargerSettings, station: Station
) -> list[Form]:
    # Amps mean nothing to a charger rated in kW, unless it asks for them.
    units = ["A", "W"] if settings.max_amps else ["W", *(u for u in station.units if u == "A")]
    units.sort(key=lambda unit: unit not in station.units)
    return [
        Form(purpose, kind, lapses, unit, level)
        for (purpose, kind, lapses), unit, level in product(shapes, units, _levels(station))
        if settings.profile_kind in (None, kind.lower())
    ]
