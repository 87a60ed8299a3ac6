"""What a reader is told, and what it gives back."""

from dataclasses import dataclass
from typing import Generic, Literal, TypeVar
from zoneinfo import ZoneInfo

import msgspec

from regfleet.models.prices import NAMES

T = TypeVar("T")

DateOrder = Literal["mdy", "dmy", "ymd"]
DecimalMark = Literal[".", ","]

PJM_TIMEZONE = "America/New_York"

# What `ReadOptions.columns` can map. One set of options serves every file of a run.
FIELDS = (
    *("time", "signal"),
    *NAMES,
    *("arrival", "departure", "energy_kwh", "max_charge_kw", "max_discharge_kw", "capacity_kwh"),
    *("driver", "stated_departure", "stated_kwh"),
    *("signal_mw", "response_mw", "assigned_mw"),
)


class ReadOptions(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """Settles what a file leaves open. None means: work it out from the file."""

    timezone: str = PJM_TIMEZONE  # a column named *_utc or *_ept, or an offset, wins
    sheet: str | None = None
    node: str | int | None = None  # a pricing node's name or number
    date_order: DateOrder | None = None
    decimal: DecimalMark | None = None
    encoding: str | None = None  # a byte-order mark wins
    columns: dict[str, str] = {}  # our field to the file's header

    def __post_init__(self) -> None:
        try:
            ZoneInfo(self.timezone)
        except (KeyError, ValueError, OSError):
            raise ValueError(
                f"timezone {self.timezone!r} is not an IANA time zone such as Europe/Oslo or UTC"
            ) from None
        if self.encoding is not None:
            try:
                "a".encode(self.encoding)
            except (LookupError, ValueError):
                raise ValueError(f"encoding {self.encoding!r} is not a text encoding") from None
        for field in self.columns:
            if field not in FIELDS:
                raise ValueError(f"column field {field!r} is not one of {', '.join(FIELDS)}")


DEFAULT_OPTIONS = ReadOptions()


@dataclass(frozen=True, eq=False)
class Read(Generic[T]):
    """A file's content, and a line for everything that was skipped, repaired or assumed."""

    data: T
    warnings: list[str]
