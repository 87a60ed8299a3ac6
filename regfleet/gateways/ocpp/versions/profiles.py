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


class Purpose(StrEnum):
    TRANSACTION = "TxProfile"
    DEFAULT = "TxDefaultProfile"


class Kind(StrEnum):
    ABSOLUTE = "Absolute"
    RELATIVE = "Relative"  # to the start of the transaction
    DYNAMIC = "Dynamic"  # a setpoint of either sign, in 2.1


class Form(NamedTuple):
    purpose: Purpose
    kind: Kind
    lapses: bool
    unit: str
    level: int

    def __str__(self) -> str:
        return f"{self.purpose} ({self.kind}, in {self.unit}, at level {self.level})"


_LIMITS = (
    (Purpose.TRANSACTION, Kind.ABSOLUTE, True),
    (Purpose.TRANSACTION, Kind.RELATIVE, True),
    (Purpose.DEFAULT, Kind.ABSOLUTE, True),
    (Purpose.DEFAULT, Kind.RELATIVE, True),
    (Purpose.DEFAULT, Kind.ABSOLUTE, False),
    (Purpose.DEFAULT, Kind.RELATIVE, False),
)
_DEFAULTS = ((Purpose.DEFAULT, Kind.RELATIVE, False), (Purpose.DEFAULT, Kind.ABSOLUTE, False))


def limit_forms(settings: ChargerSettings, station: Station, two_way: bool) -> list[Form]:
    """Best first."""
    dynamic = [Form(Purpose.TRANSACTION, Kind.DYNAMIC, True, "W", n) for n in _levels(station)]
    return (dynamic if two_way else []) + _forms(_LIMITS, settings, station)


def default_forms(settings: ChargerSettings, station: Station) -> list[Form]:
    return _forms(_DEFAULTS, settings, station)


def profile_id(settings: ChargerSettings, purpose: Purpose) -> int:
    """Always the same, so that each profile replaces the last."""
    return 2 * settings.connector + (purpose is Purpose.TRANSACTION)


class Profile(NamedTuple):
    settings: ChargerSettings
    form: Form
    power_kw: float
    resting_kw: float  # what it lapses to
    station_now: float  # by the station's own clock
    transaction: str | None
    elapsed_s: float  # of the transaction, or NaN

    @property
    def id(self) -> int:
        return profile_id(self.settings, self.form.purpose)

    @property
    def lapses(self) -> bool:
        """The resting power has nothing to lapse to, and so need not be renewed."""
        form = self.form
        untimed = (form.purpose, form.kind) == (Purpose.DEFAULT, Kind.RELATIVE)
        untimed = untimed and math.isnan(self.elapsed_s)
        return form.lapses and self.power_kw != self.resting_kw and not untimed

    def fields(self) -> Payload:
        form, watchdog_s = self.form, self.settings.watchdog_s
        fields: Payload = {
            "stackLevel": form.level,
            "chargingProfilePurpose": form.purpose,
            "chargingProfileKind": form.kind,
        }
        if form.kind is Kind.DYNAMIC:
            fields["maxOfflineDuration"] = watchdog_s
        elif self.lapses and (form.purpose, form.kind) == (Purpose.TRANSACTION, Kind.RELATIVE):
            fields["validTo"] = stamp(self.station_now + watchdog_s)
        return fields

    def schedule(self) -> Payload:
        form, periods = self.form, [self._period(0, self.power_kw)]
        schedule: Payload = {"chargingRateUnit": form.unit, "chargingSchedulePeriod": periods}
        run_s = self.elapsed_s if form.kind is Kind.RELATIVE else 0.0
        if form.kind is Kind.ABSOLUTE:  # backdated, to apply at once on a clock that is behind
            run_s = min(MAX_SKEW_S if self.lapses else _LASTING_BACKDATE_S, self.station_now)
            schedule["startSchedule"] = stamp(self.station_now - run_s)
        if self.lapses and not math.isnan(run_s):
            ends_s = round(max(run_s, 0)) + self.settings.watchdog_s
            if form.purpose is Purpose.TRANSACTION:
                schedule["duration"] = ends_s
            else:  # it has replaced the default, so it must turn back into that
                periods.append(self._period(ends_s, self.resting_kw))
        return schedule

    def _period(self, start_s: int, power_kw: float) -> Payload:
        settings, watts = self.settings, round(1000 * power_kw)
        if self.form.kind is Kind.DYNAMIC:
            return {"startPeriod": start_s, "operationMode": "CentralSetpoint", "setpoint": watts}
        in_amps = self.form.unit == "A"
        limit = settings.amps(power_kw) if in_amps else watts
        phases = {"numberPhases": settings.phase_count} if in_amps or settings.max_amps else {}
        return {"startPeriod": start_s, "limit": max(limit, 0)} | phases


def _levels(station: Station) -> list[int]:
    return sorted({station.top_level, 0}, reverse=True)


def _forms(
    shapes: tuple[tuple[Purpose, Kind, bool], ...], settings: ChargerSettings, station: Station
) -> list[Form]:
    # Amps mean nothing to a charger rated in kW, unless it asks for them.
    units = ["A", "W"] if settings.max_amps else ["W", *(u for u in station.units if u == "A")]
    units.sort(key=lambda unit: unit not in station.units)
    return [
        Form(purpose, kind, lapses, unit, level)
        for (purpose, kind, lapses), unit, level in product(shapes, units, _levels(station))
        if settings.profile_kind in (None, kind.lower())
    ]
