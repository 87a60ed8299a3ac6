"""What a reader is told, and what it gives back."""

from dataclasses import dataclass, field
from typing import Any, Generic, Literal, NamedTuple, Self, TypeVar
from zoneinfo import ZoneInfo

import msgspec

from regfleet.models.market.prices import NAMES, Prices

T = TypeVar("T")

DateOrder = Literal["mdy", "dmy", "ymd"]
DecimalMark = Literal[".", ","]
CellType = Literal["text", "number", "flag", "time"]
Rows = list[tuple[str, dict[str, object]]]  # the place of each, and its cells that are not blank


class _Assumed(str):
    """A zone that nobody chose."""


PJM_TIMEZONE: str = _Assumed("America/New_York")

# What `ReadOptions.columns` and `units` can name. One set of options serves every file of a run.
TIME_FIELDS = ("time", "time_end", "date", "timezone")
SESSION_FIELDS = (
    *("arrival", "departure", "energy_kwh", "max_charge_kw", "max_discharge_kw", "capacity_kwh"),
    *("arrival_date", "departure_date", "duration", "meter_start", "meter_stop"),
    *("driver", "stated_departure", "stated_kwh", "site"),
)
AWARD_FIELDS = (
    *("product", "award_kw", "up_kw", "down_kw", "baseline_kw", "award_price", "resource_id"),
    "gate",
)
METER_FIELDS = ("site", "load_kw", "solar_kw")
SITE_FIELDS = ("site", "import_kw", "export_kw", "battery_kw", "battery_kwh", "tariff")
SETTLEMENT_FIELDS = ("product", "score", "mileage_ratio", "price", "credit")
FIELDS = (
    *TIME_FIELDS,
    *("signal", "frequency"),
    *NAMES,
    "node",
    *SESSION_FIELDS,
    *METER_FIELDS[1:],
    *SITE_FIELDS[1:],
    *("signal_mw", "response_mw", "assigned_mw"),
    *AWARD_FIELDS,
    *SETTLEMENT_FIELDS[1:],
)


class ReadOptions(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """Settles what a file leaves open. None means: work it out from the file."""

    timezone: str = PJM_TIMEZONE  # any zone that the file states wins
    sheet: str | None = None
    node: str | int | None = None  # a pricing node's name or number
    date_order: DateOrder | None = None
    decimal: DecimalMark | None = None
    encoding: str | None = None  # of text that is not Unicode
    columns: dict[str, str] = {}  # our field to the file's header
    units: dict[str, str] = {}  # our field to the unit of its column
    exchange_rate: float | None = None  # of a price file's currency, for one of the market's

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
        if self.exchange_rate is not None and not 0 < self.exchange_rate < 1e6:
            raise ValueError("exchange_rate must be a number above 0")
        for name in (*self.columns, *self.units):
            if name not in FIELDS:
                raise ValueError(f"column field {name!r} is not one of {', '.join(FIELDS)}")

    @property
    def timezone_is_assumed(self) -> bool:
        """The default, and not a zone that someone chose, even one that is spelled the same."""
        return isinstance(self.timezone, _Assumed)

    def assuming(self, timezone: str) -> Self:
        """With a market's zone as the default."""
        if not self.timezone_is_assumed:
            return self
        return msgspec.structs.replace(self, timezone=_Assumed(timezone))


DEFAULT_OPTIONS = ReadOptions()


class Taken(NamedTuple):
    """Where a field was read from."""

    columns: list[str]
    unit: str | None = None
    zone: str | None = None


@dataclass(frozen=True, eq=False)
class Read(Generic[T]):
    """A file's content, and a line for everything that was skipped, repaired or assumed."""

    data: T
    warnings: list[str]
    taken: dict[str, Taken] = field(default_factory=dict)
    said: dict[str, Any] = field(default_factory=dict)  # what `data` has no place for


class Delivery(NamedTuple):
    """What one look at a folder or a feed brought."""

    prices: Prices
    warnings: list[str]
    failures: list[str]  # each names its source and a remedy
