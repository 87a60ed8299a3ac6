"""What an operator can set in the decision core."""

from datetime import datetime
from typing import Annotated, Literal

import msgspec
from msgspec import Meta

from regfleet.models.fleet.devices import DeviceDefaults
from regfleet.models.fleet.sessions import Pattern

Seconds = Annotated[float, Meta(ge=0, le=86_400)]
SomeSeconds = Annotated[float, Meta(gt=0, le=86_400)]
Price = Annotated[float, Meta(ge=0, le=1e6)]  # for a MW and an hour

_TAPER_S = 5400.0  # so 18 minutes at the usual share; more is safer, and takes time from regulation


class Bidding(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    strategy: str = "empirical"  # a name in `bidding.strategies.STRATEGIES`
    epsilon: Annotated[float, Meta(gt=0, le=0.5)] = 0.2
    score_floor: Annotated[float, Meta(ge=0, lt=1)] = 0.95
    scenarios: Annotated[int, Meta(ge=1, le=1000)] = 30
    time_limit_s: SomeSeconds = 60.0
    seed: Annotated[int, Meta(ge=0)] = 0
    requalified_at: Annotated[datetime, Meta(tz=True)] | None = None  # older scores do not count
    require_award: bool = True  # otherwise regfleet clears its own offers
    self_schedule: bool = False  # offers take any price
    price_margin: Annotated[float, Meta(ge=0, le=10)] = 0.0  # of a step's cost, which is added
    price_floor: Price = 0.0
    price_cap: Price = 1e6
    availability: Annotated[float, Meta(ge=0.5, le=0.999)] = 0.9  # of all the reserves in a block
    products: tuple[str, ...] | None = None  # the reserves that may be sold, if not all

    def __post_init__(self) -> None:
        if self.price_floor > self.price_cap:
            raise ValueError("price_floor is above price_cap")


class Control(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    split: Literal["merit", "proportional"] = "merit"
    feedback: bool = True
    setpoint_ttl_s: SomeSeconds = 30.0
    signal_hold_s: Seconds = 10.0  # a silent signal is held this long, then dropped
    silent_after_s: SomeSeconds = 10.0
    settle_s: SomeSeconds = 12.0  # the longest that a healthy device takes to obey and report
    departure_margin_s: Seconds = 300.0
    departure_power_share: Annotated[float, Meta(gt=0, le=1)] = 0.8  # cars draw less, and taper
    min_run_s: Seconds = 300.0
    min_pause_s: Seconds = 60.0
    max_pause_s: SomeSeconds = 1500.0  # some cars do not wake from a longer one
    max_pauses: Annotated[int, Meta(ge=0)] = 20  # in one stay
    min_reversal_s: Seconds = 60.0
    bench_after_s: SomeSeconds = 60.0
    bench_s: SomeSeconds = 600.0  # doubles each time the device fails again
    delay_s: Seconds | None = None  # from frequency to power, as `regfleet qualify` measured it

    @property
    def ready_before_s(self) -> float:
        """How long before its departure a target is due. A car that draws less also tapers."""
        return self.departure_margin_s + _TAPER_S * (1 - self.departure_power_share)


class Drivers(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    risk: Annotated[float, Meta(ge=0, le=0.5)] = 0.01  # the share of energy that may go undelivered


class Settings(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    bidding: Bidding = Bidding()
    control: Control = Control()
    devices: DeviceDefaults = DeviceDefaults()
    prior: Pattern = Pattern()  # expected arrivals, until a full day has been seen
    drivers: Drivers = Drivers()
