"""The JSON API: what the status page and `regfleet status` show."""

from collections.abc import Iterator, Sequence
from datetime import timedelta
from typing import Literal, Self

import msgspec

from regfleet.controllers.accounting.book import Book
from regfleet.daemon.monitoring.attention import Attention
from regfleet.daemon.monitoring.drivers import DriversStatus
from regfleet.daemon.monitoring.problems import Problem
from regfleet.daemon.monitoring.status import Earnings, Status
from regfleet.models.market import Market
from regfleet.models.offer import Interval
from regfleet.protocol import Response

TRACE_S = 1800.0

Level = Literal["ok", "warning", "fault"]


class Block(msgspec.Struct, frozen=True):
    """One market block of today."""

    start: float
    end: float
    day_ahead: Interval | None
    hour_ahead: Interval | None
    held: Interval | None  # the award, or else the firmest offer
    score: float | None
    regulation_usd: float | None  # None until it is settled


class Overview(msgspec.Struct, frozen=True):
    now: float
    timezone: str
    market: str
    strategy: str
    shadow: bool
    standby: bool
    level: Level
    headline: str
    problems: tuple[str, ...]  # the causes in `register`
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
    register: tuple[Problem, ...] = ()  # the gravest first
    cleared: tuple[Problem, ...] = ()  # within the last day, the newest first

    @classmethod
    def of(cls, status: Status, market: Market, book: Book) -> Self:
        faults = any(problem.severity == "fault" for problem in status.problems)
        level: Level = "fault" if faults else "warning" if status.problems else "ok"
        return cls(
            now=status.now,
            timezone=status.timezone,
            market=status.market,
            strategy=status.strategy,
            shadow=status.shadow,
            standby=status.standby,
            level=level,
            headline="Not working" if faults else _activity(status),
            problems=tuple(problem.cause for problem in status.problems),
            register=status.problems,
            cleared=status.cleared,
            signal_age_s=status.signal_age_s,
            tick=status.recent[-1] if status.recent else None,
            score=status.score,
            rolling_score=status.rolling_score,
            thresholds=status.thresholds,
            blocks=tuple(_blocks(status, market, book)),
            today=status.today,
            week=status.week,
            gateways=status.gateways,
            devices=status.devices,
            attention=status.attention,
            drivers=status.drivers,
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


def _activity(status: Status) -> str:
    if status.standby:
        return "Standing by: the active daemon has the fleet and the accounts"
    if status.shadow:
        return "Shadow mode: nothing is commanded or offered"
    if not any(status.devices.values()):
        return "No device is connected"
    if not status.recent or status.recent[-1].up_kw + status.recent[-1].down_kw <= 0:
        return "No award at present"
    if status.signal_age_s is None or status.signal_age_s > status.signal_hold_s:
        return "Awarded, but there is no signal"
    behind = any(problem.kind in ("score_low", "not_following") for problem in status.problems)
    return "Not keeping up with the signal" if behind else "Following the signal"


def _blocks(status: Status, market: Market, book: Book) -> Iterator[Block]:
    day = market.day_of(status.now)
    start, midnight = market.instant(day), market.instant(day + timedelta(days=1))
    while start < midnight:
        end = start + market.block_s
        # An offer made after a start covers only the rest of its block, so look at the end.
        ts = status.now if start <= status.now < end else end - 1
        settled = next((block for block in status.settled if start <= block.start < end), None)
        yield Block(
            start=start,
            end=end,
            day_ahead=book.offered("day-ahead", ts),
            hour_ahead=book.offered("hour-ahead", ts),
            held=book.in_force(ts),
            score=settled.score if settled else None,
            regulation_usd=settled.regulation_usd if settled else None,
        )
        start = end
