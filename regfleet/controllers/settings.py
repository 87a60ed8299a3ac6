"""What an operator can set in the decision core. `make docs` copies the comments to the manual."""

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
    strategy: str = "empirical"  # How offers are sized
    # The allowed chance that the signal passes each limit of the fleet: charging, discharging, full
    # and empty. Lower offers less
    epsilon: Annotated[float, Meta(gt=0, le=0.5)] = 0.2
    # The score that offers aim to stay above
    score_floor: Annotated[float, Meta(ge=0, lt=1)] = 0.95
    # Day-ahead scenarios, for the paper's strategies
    scenarios: Annotated[int, Meta(ge=1, le=1000)] = 30
    time_limit_s: SomeSeconds = 60.0  # The time allowed for a solve
    seed: Annotated[int, Meta(ge=0)] = 0  # For drawing scenarios
    # Scores before this time, given with its UTC offset, do not count toward disqualification
    requalified_at: Annotated[datetime, Meta(tz=True)] | None = None
    # If false, offers count as awarded, and outside practice are self-scheduled so that they win
    require_award: bool = True
    self_schedule: bool = False  # Offers take any price, rather than asking their cost
    price_margin: Annotated[float, Meta(ge=0, le=10)] = 0.0  # The share added to a step's cost
    price_floor: Price = 0.0  # The lowest price, for a MW and an hour
    price_cap: Price = 1e6  # No step that costs more is planned
    # The probability that an hour's reserves are all there
    availability: Annotated[float, Meta(ge=0.5, le=0.999)] = 0.9
    products: tuple[str, ...] | None = None  # The reserves to sell, if not all

    def __post_init__(self) -> None:
        if self.price_floor > self.price_cap:
            raise ValueError("price_floor is above price_cap")

    def asked_price(self, cost_per_kwh: float) -> float:
        """For a MW and an hour of a step that costs that."""
        price = round(1000 * cost_per_kwh * (1 + self.price_margin), 2)
        return float(min(max(price, self.price_floor), self.price_cap))


class Control(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    # `merit` first moves the devices with most room; `proportional` moves all alike
    split: Literal["merit", "proportional"] = "merit"
    feedback: bool = True  # Correct a lasting gap between measured power and the target
    setpoint_ttl_s: SomeSeconds = 30.0  # How long a gateway holds a setpoint
    signal_hold_s: Seconds = 10.0  # How long a stopped signal's last value is followed
    silent_after_s: SomeSeconds = 10.0  # A device silent for this long is left out
    settle_s: SomeSeconds = 12.0  # The longest that a healthy device takes to obey and report
    departure_margin_s: Seconds = 300.0  # How early a vehicle is to be ready
    # The share of rated power that a vehicle is trusted to draw. Each 0.1 below 1 adds 9 minutes of
    # margin, for tapering
    departure_power_share: Annotated[float, Meta(gt=0, le=1)] = 0.8
    min_run_s: Seconds = 300.0  # The shortest charge, for a device with `min_charge_kw`
    min_pause_s: Seconds = 60.0  # Its shortest pause
    max_pause_s: SomeSeconds = 1500.0  # A vehicle paused this long is run briefly, to keep it awake
    max_pauses: Annotated[int, Meta(ge=0)] = 20  # The most pauses in a stay, with `min_charge_kw`
    # The least time between charging and discharging, with `min_interval_s`
    min_reversal_s: Seconds = 60.0
    bench_after_s: SomeSeconds = 60.0  # A device that disobeys this long gets no setpoints
    bench_s: SomeSeconds = 600.0  # How long that lasts. It doubles at each repeat
    # From frequency to power, as `qualify` measured it. It decides whether FCR-D is dynamic
    delay_s: Seconds | None = None

    @property
    def ready_before_s(self) -> float:
        """How long before its departure a target is due. A car that draws less also tapers."""
        return self.departure_margin_s + _TAPER_S * (1 - self.departure_power_share)


class Drivers(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    # The share of drivers' energy that may go undelivered
    risk: Annotated[float, Meta(ge=0, le=0.5)] = 0.01


class Settings(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    bidding: Bidding = Bidding()
    control: Control = Control()
    devices: DeviceDefaults = DeviceDefaults()
    prior: Pattern = Pattern()  # expected arrivals, until a full day has been seen
    drivers: Drivers = Drivers()
