"""How simulated devices fall short of ideal ones."""

from pathlib import Path
from typing import Annotated

import msgspec
from msgspec import Meta
from msgspec.structs import replace

from regfleet.models.arrays import HOUR_S
from regfleet.models.fleet.sessions import Pattern
from regfleet.readers.toml import convert, read_toml

Share = Annotated[float, Meta(ge=0, le=1)]
Amount = Annotated[float, Meta(ge=0, le=1e6)]


class DeviceClass(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """The defaults are an ideal device. A pair is a range, drawn from for each device."""

    share: Annotated[float, Meta(gt=0, le=1)] = 1.0  # of the vehicles
    discharges: bool = True
    reports_energy: bool = True
    charger_kw: Amount = 0.0  # in place of the session's own
    car_kw: Amount = 1e6  # the most that the vehicle takes, which the gateway does not know
    car_phases: Annotated[int, Meta(ge=1, le=3)] = 3  # nor this, of a charger with three
    min_charge_kw: Amount = 0.0
    step_kw: Amount = 0.0
    min_interval_s: Amount = 0.0
    delay_s: tuple[Amount, Amount] = (0.0, 0.0)
    ramp_kw_per_s: Amount = 1e6
    draw: tuple[Share, Share] = (1.0, 1.0)  # of the charging power that it accepted
    taper_from: Share = 1.0  # state of charge
    noise_kw: Amount = 0.0  # the meter's standard deviation
    sleeps: Share = 0.0  # of vehicles, which do not wake from a long pause
    sleeps_after_s: Amount = 1800.0

    def __post_init__(self) -> None:
        if not self.delay_s[0] <= self.delay_s[1] <= 600 or self.draw[0] > self.draw[1]:
            raise ValueError("a range goes from low to high, and a delay is at most 600 s")


class Behaviour(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    vehicles: Annotated[tuple[DeviceClass, ...], Meta(min_length=1)] = (DeviceClass(),)
    batteries: DeviceClass = DeviceClass()
    message_loss: Annotated[float, Meta(ge=0, lt=1)] = 0.0
    deaf: Share = 0.0  # of devices, which ignore commands and stay at their safe power
    leaves_early: Share = 0.0
    early_by_s: Amount = HOUR_S  # at most
    site_size: Annotated[int, Meta(ge=0)] = 0  # vehicles behind each fuse; 0 for none
    site_kw_per_vehicle: Amount = 0.0

    def __post_init__(self) -> None:
        if self.site_size and not self.site_kw_per_vehicle:
            raise ValueError("site_size needs a site_kw_per_vehicle above 0")

    @property
    def obedient(self) -> bool:
        """Whether every device does at once exactly what it is told."""
        classes = (*self.vehicles, self.batteries)
        exact = all(c == DeviceClass(c.share, c.discharges) for c in classes)
        return exact and not (self.message_loss or self.deaf)

    def delay_s(self, *, vehicles: bool, batteries: bool) -> float:
        """The usual one of the slower kind, in a fleet that has those."""
        classes = self.vehicles * vehicles + (self.batteries,) * batteries
        return max((sum(c.delay_s) / 2 for c in classes), default=0.0)

    def prior(self, vehicles: int) -> Pattern:
        """What to expect of such a fleet: its pattern, and nothing of what each driver will do."""
        two_way = sum(c.share * c.discharges for c in self.vehicles)
        return Pattern(vehicles, bidirectional_share=two_way / sum(c.share for c in self.vehicles))


IDEAL = Behaviour()

_VOLTS = 0.240
_INVERTER = DeviceClass(delay_s=(2, 6), ramp_kw_per_s=1.0, taper_from=0.9, noise_kw=0.02)
_AC_CHARGER = DeviceClass(
    min_charge_kw=6 * _VOLTS,
    step_kw=_VOLTS,
    min_interval_s=5,
    delay_s=(2, 6),
    ramp_kw_per_s=1.5,
    draw=(0.9, 1.0),
    taper_from=0.85,
    noise_kw=0.02,
    sleeps=0.01,
)
_THREE_PHASE = replace(
    _AC_CHARGER,
    discharges=False,
    reports_energy=False,
    charger_kw=16 * 0.69,
    min_charge_kw=6 * 0.69,
    step_kw=0.69,
)
# The chargers that most homes have: one-way, and blind to the car's state of charge.
HOME = Behaviour(
    vehicles=(replace(_AC_CHARGER, discharges=False, reports_energy=False, taper_from=0.98),),
    message_loss=0.02,
    deaf=0.02,
)
# Most of the paper's fleet stays two-way, so that a run beside an ideal one shows the cost of
# misbehaviour.
REALISTIC = Behaviour(
    vehicles=(
        replace(_AC_CHARGER, share=0.7),
        replace(_AC_CHARGER, share=0.05, discharges=False, reports_energy=False),
        replace(_THREE_PHASE, share=0.05, car_phases=1),
        replace(_THREE_PHASE, share=0.05, car_kw=7.4),
        replace(_INVERTER, share=0.15),
    ),
    batteries=_INVERTER,
    message_loss=0.02,
    deaf=0.05,
    leaves_early=0.02,
    site_size=20,
    site_kw_per_vehicle=4.4,
)


def read_behaviour(name: str | Path) -> Behaviour:
    """`home`, `ideal`, `realistic`, or the path of a TOML file."""
    known = {"home": HOME, "ideal": IDEAL, "realistic": REALISTIC}
    return known.get(str(name)) or convert(read_toml(name), Behaviour, str(name))
