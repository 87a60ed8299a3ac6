"""An operator's commands and their answers over MQTT. See docs/how-to/operating.md."""

from datetime import time
from typing import Annotated, Literal, NamedTuple

import msgspec
from msgspec import Meta

from regfleet.models.market.products import Name
from regfleet.protocol import Amount, Instant, Total

CommandId = Annotated[str, Meta(min_length=1, max_length=128)] | int

MAX_AGE_S = 60.0  # of a command's `ts`, either way
MAX_BYTES = 4096


class Named(msgspec.Struct):
    """As much of a command as its refusal needs."""

    id: CommandId


class _Command(
    Named, tag_field="command", kw_only=True, forbid_unknown_fields=True, omit_defaults=True
):
    """An unknown field is refused, or a misspelt `minutes` would pause for good."""

    ts: Instant
    reason: Annotated[str, Meta(max_length=200)] = ""

    def __post_init__(self) -> None:
        if not (self.reason.isprintable() and str(self.id).isprintable()):
            raise ValueError("`id` and `reason` must be printable text on one line")

    @property
    def name(self) -> str:
        return str(self.__struct_config__.tag)


class PauseCommand(_Command, tag="pause"):
    minutes: Annotated[float, Meta(gt=0, le=527_040)] | None = None


class ResumeCommand(_Command, tag="resume"):
    pass


class RebidCommand(_Command, tag="rebid"):
    stage: Name | None = None
    max_kw: Total | None = None


class AcknowledgeCommand(_Command, tag="acknowledge"):
    kind: Annotated[str, Meta(max_length=100)] | None = None  # of problem


class DeviceCommand(_Command, tag="device", kw_only=True):
    device: Annotated[str, Meta(max_length=300)]  # `gateway/id`
    charge_now: bool = False
    departure: Instant | None = None
    need_kwh: Amount | None = None
    clear: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        sets = self.charge_now or self.departure is not None or self.need_kwh is not None
        if sets == self.clear:
            raise ValueError(
                "give `clear` alone, or any of `charge_now` (only true), `departure`, `need_kwh`"
            )


# Each is `gateway/driver`, since two gateways may give one id to different people. Where a gateway
# names nobody, the driver is the charger's own `gateway/id`.
DriverNames = Annotated[tuple[Annotated[str, Meta(max_length=400)], ...], Meta(max_length=8)]
# A local time or None for each day, from Monday.
Days = Annotated[
    tuple[Annotated[time, Meta(tz=False)] | None, ...], Meta(min_length=7, max_length=7)
]


class _DriverCommand(_Command, kw_only=True):
    drivers: DriverNames = ()  # by which one person goes


class LookCommand(_DriverCommand, tag="look"):
    """It changes nothing, and is not stored."""


class StayCommand(_DriverCommand, tag="stay", kw_only=True):
    """An override that holds only if the stay still lasts, and is that driver's."""

    stay: Annotated[str, Meta(max_length=64)]  # as a `look` gave it
    charge_now: bool | None = None
    departure: Instant | None = None
    clear_departure: bool = False


class WeekCommand(_DriverCommand, tag="week", kw_only=True):
    ready_by: Days
    timezone: Annotated[str, Meta(max_length=64)]


DriverCommand = LookCommand | StayCommand | WeekCommand
Command = (
    PauseCommand | ResumeCommand | RebidCommand | AcknowledgeCommand | DeviceCommand | DriverCommand
)


class Result(msgspec.Struct, frozen=True):
    id: CommandId | None  # None where the command had none that could be read
    ok: bool
    detail: str


class StayView(msgspec.Struct, frozen=True):
    stay: str
    device: str  # its id, without the gateway
    vehicle: bool
    state: str
    why: str
    power_kw: float | None  # None where it is not measured
    charge_now: bool
    departure: float | None
    departure_from: Literal["driver", "week", "gateway", "estimate"]
    wanted_kwh: float | None
    wanted_estimated: bool
    soonest: float | None  # when it would have that, if it drew all that it may


class MonthView(msgspec.Struct, frozen=True):
    """Of the settled blocks of the market's month."""

    energy_kwh: float
    saving: float
    payout: float | None  # None where drivers get no share
    estimated: bool
    built_in_prices: bool


class DriverView(msgspec.Struct, frozen=True):
    now: float
    timezone: str
    currency: str
    practice: bool
    stays: tuple[StayView, ...]
    ready_by: Days | None
    month: MonthView | None  # None until it has been added up


class DriverResult(Result, frozen=True):
    view: DriverView | None = None  # for a `look`


class StoredCommand(NamedTuple):
    """One that was carried out."""

    id: str
    ts: float  # by the daemon's clock
    command: str
    reason: str
    detail: str  # the answer
    json: str
