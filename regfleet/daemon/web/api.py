"""The JSON API: what the status page and `regfleet status` show."""

from collections.abc import Callable, Sequence
from datetime import timedelta
from typing import Literal, Self

import msgspec

from regfleet.commands import StoredCommand
from regfleet.controllers.accounting.book import Book
from regfleet.controllers.interventions import Pause
from regfleet.daemon.monitoring.attention import Attention
from regfleet.daemon.monitoring.drivers import DriversStatus
from regfleet.daemon.monitoring.problems import Problem
from regfleet.daemon.monitoring.sites import TariffNow
from regfleet.daemon.monitoring.status import Earnings, Reserves, Status
from regfleet.daemon.web.blocks import Block, Sales
from regfleet.daemon.web.shortfalls import pauses
from regfleet.models.market.currency import Currency
from regfleet.models.market.offer import Gate
from regfleet.models.market.prices import Name
from regfleet.models.market.rules import Market
from regfleet.protocol import Response

TRACE_S = 1800.0
_TOLD_BY_ACTIVITY = ("signal_stale", "score_low", "not_following")

Level = Literal["ok", "warning", "critical", "fault"]


class Command(msgspec.Struct, frozen=True):
    """An operator's, which was carried out."""

    id: str
    ts: float
    command: str
    reason: str
    detail: str  # the daemon's answer

    @classmethod
    def of(cls, stored: StoredCommand) -> Self:
        return cls(*(getattr(stored, name) for name in cls.__struct_fields__))


class BuiltIn(msgspec.Struct, frozen=True):
    """Where built-in prices stand in for the market's."""

    series: tuple[Name, ...] = ()  # for bids that are made now
    today: bool = False  # in some of that period's money
    week: bool = False


class Overview(msgspec.Struct, frozen=True):
    now: float  # by the machine's clock
    clock_step_s: float  # a jump of that, which the daemon does not go by
    timezone: str
    market: str
    currency: Currency
    strategy: str
    shadow: bool
    practice: bool
    standby: bool
    level: Level
    headline: str
    signal_age_s: float | None
    tick: Response | None
    score: float | None
    rolling_score: float | None
    thresholds: dict[str, float]
    blocks: tuple[Block, ...]
    today: Earnings
    week: Earnings
    gateways: int
    devices: dict[str, int]
    attention: Attention
    drivers: DriversStatus
    register: tuple[Problem, ...]  # the gravest first
    cleared: tuple[Problem, ...]  # within the last day, the newest first
    tomorrow: tuple[Block, ...]
    next_gates: tuple[Gate, ...]  # one of each stage, the sooner first
    pause: Pause | None
    commands: tuple[Command, ...]  # the newest first
    built_in_prices: BuiltIn = BuiltIn()
    reserves: Reserves | None = None
    sites: dict[str, int] = {}  # by state
    tariffs: tuple[TariffNow, ...] = ()

    @property
    def daemon_now(self) -> float:
        return self.now - self.clock_step_s

    @property
    def present(self) -> Block | None:
        return next((b for b in self.blocks if b.start <= self.daemon_now < b.end), None)

    @classmethod
    def of(
        cls,
        status: Status,
        market: Market,
        book: Book,
        unsent: Callable[[str], bool] = lambda _: False,
    ) -> Self:
        floor, paused = status.thresholds["floor"], pauses(status.commands)
        sales = Sales(
            market, book, status.now, lambda id_: status.shadow or unsent(id_), floor, paused
        )
        day = market.day_of(status.now)
        blocks = tuple(sales.blocks(day, status.settled))
        present = next(block for block in blocks if status.now < block.end)
        lasting = [problem for problem in status.problems if problem.ended is None]
        # A fleet of cars may be empty every day, which is no problem, but is not green either.
        sound = not status.problems and (status.standby or any(status.devices.values()))
        level: Level = lasting[0].severity if lasting else "ok" if sound else "warning"
        headline = "Not working" if level == "fault" else _activity(status, present)
        if level == "critical" and lasting[0].kind not in _TOLD_BY_ACTIVITY:
            headline = f"Needs attention: {lasting[0].kind.replace('_', ' ')}. {headline}"
        return cls(
            now=status.now + status.clock_step_s,
            clock_step_s=status.clock_step_s,
            timezone=status.timezone,
            market=status.market,
            currency=status.currency,
            strategy=status.strategy,
            shadow=status.shadow,
            practice=status.practice,
            standby=status.standby,
            level=level,
            headline=f"Practice. {headline}" if status.practice else headline,
            register=status.problems,
            cleared=status.cleared,
            signal_age_s=status.signal_age_s,
            tick=status.recent[-1] if status.recent else None,
            score=status.score,
            rolling_score=status.rolling_score,
            thresholds=status.thresholds,
            blocks=blocks,
            today=status.today,
            week=status.week,
            gateways=status.gateways,
            devices=status.devices,
            attention=status.attention,
            drivers=status.drivers,
            tomorrow=tuple(sales.blocks(day + timedelta(days=1), ())),
            next_gates=tuple(sales.next_gates()),
            pause=status.pause,
            commands=tuple(map(Command.of, status.commands)),
            reserves=status.reserves,
            sites=status.sites,
            tariffs=status.tariffs,
        )


class Trace(msgspec.Struct, frozen=True):
    """The recent ticks, as columns rounded to keep the reply small."""

    ts: list[float]
    target_kw: list[float]
    measured_kw: list[float]
    baseline_kw: list[float]

    @classmethod
    def of(cls, recent: Sequence[Response], now: float) -> Self:
        ticks = [tick for tick in recent if now - TRACE_S <= tick.ts <= now]
        return cls(*([round(getattr(t, name), 2) for t in ticks] for name in cls.__struct_fields__))


def _activity(status: Status, present: Block) -> str:
    empty = not any(status.devices.values())
    sold, signal = ("reserves", "frequency") if status.reserves else ("regulation", "signal")
    if status.standby:
        return "Standing by: the active daemon has the fleet and the accounts"
    if status.pause:
        return "Paused: not regulating or selling"
    if status.shadow:
        return "Shadow mode: nothing is commanded or offered" + ". No device is connected" * empty
    if empty:
        return "No device is connected"
    if not status.recent or status.recent[-1].up_kw + status.recent[-1].down_kw <= 0:
        awaited = present.standing == "offered" and any(
            position.bids and position.awarded_kw is None for position in present.positions
        )
        return "Offered, but no award has come" if awaited else f"No {sold} at present"
    if status.signal_age_s is None or status.signal_age_s > status.signal_hold_s:
        return f"{(present.standing or 'planned').capitalize()}, but there is no {signal}"
    behind = any(problem.kind in ("score_low", "not_following") for problem in status.problems)
    return f"Not keeping up with the {signal}" if behind else f"Following the {signal}"
