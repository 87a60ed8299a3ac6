"""What a backtest is asked."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from numbers import Integral, Real
from pathlib import Path
from typing import cast, get_args

from regfleet.controllers.bidding.strategies import strategy_named
from regfleet.controllers.settings import Bidding, Control, Drivers, Settings
from regfleet.errors import InputError
from regfleet.gateways.sim.disclosure import Disclosure, Knows
from regfleet.models.fleet.devices import DeviceDefaults
from regfleet.readers.options import (
    DEFAULT_OPTIONS,
    ReadOptions,
)
from regfleet.readers.toml import convert

File = str | Path
_MOST_DAYS = 3660
_MOST_DEVICES = 2_000_000


@dataclass(frozen=True, kw_only=True)
class Case:
    """One backtest. The fields are the flags of `regfleet backtest`: docs/reference/backtest.md."""

    signal: File | None = None
    history: File | None = None
    prices: Sequence[File] = ()
    sessions: File | None = None
    start: date | None = None
    days: int = 7
    devices: int | None = (
        None  # 1,000; but with `sites` or `load`, one at each unless they have batteries
    )
    batteries: int = 0
    strategy: str = Bidding().strategy
    epsilon: float = Bidding().epsilon
    score_floor: float = Bidding().score_floor
    split: str = Control().split
    feedback: bool = True
    market: File = "pjm"
    wear: float = DeviceDefaults().wear_per_kwh
    seed: int = 0
    uncapped: bool = False
    hindsight: bool = False
    behaviour: File = "home"  # or "ideal", "realistic", or a TOML file
    read_options: ReadOptions = DEFAULT_OPTIONS
    knows: str | None = None  # "stated" with sessions, and otherwise "nothing"
    driver_risk: float = Drivers().risk
    tariff: File | float | None = None  # or "wholesale". A simulated fleet has a built-in one
    sites: File | None = None
    load: File | None = None
    self_schedule: bool = False
    availability: float = Bidding().availability
    products: Sequence[str] | None = None  # the reserves to sell, if not all
    share_out: bool = False  # the cost and pay among the stays, as --stays does. It is slower

    def __post_init__(self) -> None:
        if isinstance(self.prices, str | Path):
            raise InputError("prices must be a list of files, even if there is only one")
        if self.start is not None and not (
            type(self.start) is date and 1970 < self.start.year < 3000
        ):
            raise InputError(f"start must be a date from 1971 to 2999, not {self.start!r}")
        limits = {
            "days": (1, _MOST_DAYS),
            "devices": (0, _MOST_DEVICES),
            "batteries": (0, _MOST_DEVICES),
        }
        for name, (least, most) in limits.items():
            value = 1 if name == "devices" and self.devices is None else getattr(self, name)
            if not isinstance(value, Integral) or not least <= int(value) <= most:
                raise InputError(f"{name} must be from {least} to {most:,}, not {value!r}")
        if self.devices == 0 and not (self.batteries or self.sessions or self.sites):
            raise InputError("the fleet is empty: give devices, batteries or sessions")
        if not (isinstance(self.driver_risk, Real) and 0 <= self.driver_risk <= 0.5):
            raise InputError(f"the driver risk is a share from 0 to 0.5, not {self.driver_risk!r}")
        if self.knows not in (None, *get_args(Knows)):
            raise InputError(
                f"knows must be one of {', '.join(get_args(Knows))}, not {self.knows!r}"
            )
        if self.hindsight and self.uncapped:
            raise InputError("the hindsight bound covers capped runs only")
        strategy_named(self.settings().bidding.strategy)

    @property
    def files(self) -> list[File]:
        """All that may name one."""
        tariff = None if isinstance(self.tariff, int | float) else self.tariff
        named = self.signal, self.history, self.sessions, tariff, self.sites, self.load
        return [*filter(None, named), *self.prices, self.market, self.behaviour]

    @property
    def disclosure(self) -> Disclosure:
        knows = self.knows or ("stated" if self.sessions else "nothing")
        return Disclosure(cast(Knows, knows), recorded=bool(self.sessions))

    def settings(self) -> Settings:
        given = {
            "bidding": {
                "strategy": self.strategy,
                "epsilon": self.epsilon,
                "score_floor": self.score_floor,
                "seed": self.seed,
                "require_award": False,
                "self_schedule": self.self_schedule,
                "availability": self.availability,
                "products": self.products,
            },
            "control": {"split": self.split, "feedback": self.feedback},
            "devices": {"wear_per_kwh": self.wear},
            "drivers": {"risk": self.driver_risk},
        }
        return convert(given, Settings, "backtest")
