"""A read-only picture of the daemon, for metrics, pages and terminals."""

from collections.abc import Sequence
from math import isfinite
from typing import Self

import msgspec

from regfleet.commands import StoredCommand
from regfleet.controllers.interventions import Pause
from regfleet.controllers.reserves.keeper import Standing
from regfleet.daemon.monitoring.attention import Attention
from regfleet.daemon.monitoring.drivers import DriversStatus
from regfleet.daemon.monitoring.problems import Problem, faults
from regfleet.daemon.monitoring.sites import TariffNow
from regfleet.models.market.offer import Interval
from regfleet.models.market.prices import Name
from regfleet.models.market.products import Position
from regfleet.models.market.settlement import Settled, available_share
from regfleet.protocol import Response


class Earnings(msgspec.Struct, frozen=True):
    """Of settled blocks. Energy and wear are costs."""

    regulation_money: float
    energy_money: float
    wear_money: float
    net_money: float
    estimated_blocks: int  # which still wait for a published price

    @classmethod
    def of(cls, blocks: Sequence[Settled]) -> Self:
        return cls(
            regulation_money=sum(block.regulation_money for block in blocks),
            energy_money=sum(block.energy_money for block in blocks),
            wear_money=sum(block.wear_money for block in blocks),
            net_money=sum(block.net_money for block in blocks),
            estimated_blocks=sum(block.estimated for block in blocks),
        )


class Reserve(msgspec.Struct, frozen=True):
    product: str
    sold_kw: float
    maintained_kw: float
    activated_kw: float  # upward is positive
    endurance_minutes: float | None  # None where no battery is needed


class Reserves(msgspec.Struct, frozen=True):
    hz: float | None  # None while no reading is believed
    products: tuple[Reserve, ...]
    available_share: float | None  # of the last seven days' sold blocks
    stated_share: float

    @classmethod
    def of(cls, standing: Standing | None, week: Sequence[Settled], stated_share: float) -> Self:
        def known(value: float) -> float | None:
            return value if isfinite(value) else None

        products = tuple(
            Reserve(p.name, p.sold_kw, p.maintained_kw, p.activated_kw, known(p.endurance_minutes))
            for p in (standing.products if standing else ())
        )
        hz = known(standing.hz) if standing else None
        return cls(hz, products, available_share(week), stated_share)


class Status(msgspec.Struct, frozen=True):
    now: float
    started: float
    market: str
    currency: str
    timezone: str
    strategy: str
    epsilon: float
    shadow: bool
    practice: bool
    clock_step_s: float  # by which the machine's clock is ahead of `now`, after a jump
    standby: bool  # waiting for another daemon's lease, with no fleet and no records
    epoch: int
    connected: bool
    problems: tuple[Problem, ...]  # the register, the gravest first
    cleared: tuple[Problem, ...]  # within the last day, the newest first
    signal_age_s: float | None  # None before the first signal
    signal_hold_s: float  # how long a silent signal is still followed
    recent: tuple[Response, ...]  # the last ticks, oldest first
    shortfall_kw: float
    score: float | None  # of the running block
    rolling_score: float | None
    thresholds: dict[str, float]  # of the score: our own floor, and the market's three
    pause: Pause | None
    commands: tuple[StoredCommand, ...]  # the latest, the newest first
    gateways: int
    devices: dict[str, int]  # by state
    attention: Attention
    drivers: DriversStatus
    solving: str | None
    offered: dict[str, Interval | None]  # for the present instant, at each stage
    settled: tuple[Settled, ...]  # within the last day, oldest first
    today: Earnings  # since the market's midnight
    week: Earnings  # of the last seven days
    foreseen: dict[str, float]  # predicted beside actual, over the same days
    price_age_s: dict[Name, float]  # since each series' newest price ended; absent without one
    positions: tuple[Position, ...]  # for the present instant, one for each product
    sites: dict[str, int]  # by state
    tariffs: tuple[TariffNow, ...]
    reserves: Reserves | None = None  # in a market that follows the frequency

    @property
    def faults(self) -> tuple[str, ...]:
        return faults(self.problems)
