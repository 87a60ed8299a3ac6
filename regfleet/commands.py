"""An operator's commands and their answers over MQTT. See docs/how-to/operating.md."""

from typing import Annotated, NamedTuple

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


Command = PauseCommand | ResumeCommand | RebidCommand | AcknowledgeCommand | DeviceCommand


class Result(msgspec.Struct, frozen=True):
    id: CommandId | None  # None where the command had none that could be read
    ok: bool
    detail: str


class StoredCommand(NamedTuple):
    """One that was carried out."""

    id: str
    ts: float  # by the daemon's clock
    command: str
    reason: str
    detail: str  # the answer
    json: str
