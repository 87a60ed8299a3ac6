"""The demo's live view, and its closing summary."""

import asyncio
import contextlib
import itertools
from collections.abc import AsyncIterator, Mapping, Sequence
from datetime import datetime
from typing import Any
from zoneinfo import ZoneInfo

from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.panel import Panel
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from regfleet.daemon.monitoring.status import Status
from regfleet.demo.day import Day
from regfleet.models.offer import Interval

KW_PER_MWH_A_DAY = 1000 / 24
FRAME_S = 0.2
WIDTH = 100
CHART_ROWS = 9
AXIS_WIDTH = 12
TARGET, MEASURED = Text("─", "yellow"), Text("•", "cyan")


@contextlib.asynccontextmanager
async def watch(day: Day, console: Console) -> AsyncIterator[None]:
    """Keep the live view on the terminal until the block ends."""

    def frame() -> RenderableType:
        status, width = day.lockstep.daemon.status(), min(console.width, WIDTH)
        return _live_view(status, day.lockstep.url, day.done, width)

    async def draw(live: Live) -> None:
        while True:
            live.update(frame(), refresh=True)
            await asyncio.sleep(FRAME_S)

    with Live(console=console, auto_refresh=False) as live:
        drawing = asyncio.create_task(draw(live))
        try:
            yield
        finally:
            drawing.cancel()


def _live_view(status: Status, url: str, done: float, width: int) -> RenderableType:
    local = datetime.fromtimestamp(status.now, ZoneInfo(status.timezone))
    states = ", ".join(f"{count:,} {state}" for state, count in status.devices.items() if count)
    earned_usd = sum(block.regulation_usd for block in status.settled)
    if status.solving:
        doing = f"solving the {status.solving} offer"
    elif status.signal_age_s is None:
        doing = "passing quickly to the evening, when the vehicles are home"
    else:
        doing = "following the signal"
    rows = {
        "Time": f"{local:%a %H:%M:%S %Z}, {doing}",
        "Devices": states or "none plugged in",
        "Day-ahead": _capacity(status.offered("day-ahead")),
        "Hour-ahead": _capacity(status.offered("hour-ahead")),
        "Score": f"{_score(status.score)} this block, {_score(status.rolling_score)} so far",
        "Earned": f"${earned_usd:,.2f} from regulation, in settled blocks",
        "Metrics": f"{url}/metrics",
    }
    parts: list[RenderableType] = [_table(rows)]
    # A response holds the power measured before its own tick: the answer to the tick before.
    ticks = itertools.pairwise(status.recent)
    if pairs := [(tick.target_kw, after.measured_kw) for tick, after in ticks]:
        target_kw, measured_kw = pairs[-1]
        target, measured = f" target {target_kw:,.0f} kW   ", f" measured {measured_kw:,.0f} kW"
        parts.append(Text.assemble("\n", TARGET, target, MEASURED, measured))
        parts.append(_chart(pairs, max(10, width - AXIS_WIDTH - 4)))
    parts.append(ProgressBar(total=1.0, completed=done))
    title = Text(f"regfleet demo: {status.strategy} strategy, {status.market} market")
    return Panel(Group(*parts), title=title, width=width)


def summary_view(summary: Mapping[str, Any]) -> RenderableType:
    rows = {
        "Followed": "{awarded_hours:.3g} awarded hours, {ticks:,} ticks",
        "Offers": "{day_ahead_offers} day-ahead, {hour_ahead_offers} hour-ahead,"
        " {fallback_offers} of them fallbacks",
        "Capacity": "{offered_kw:,.0f} kW offered of {rated_kw:,.0f} kW plugged in",
        "Score": _score(summary["score"]),
        "Departures": "{missed_departures} missed of {departures}",
        "Regulation": "${regulation_usd_per_day:,.2f} a day",
        "Energy cost": "${energy_usd_per_day:,.2f} a day",
        "Wear cost": "${wear_usd_per_day:,.2f} a day",
        "Net": "${net_usd_per_day:,.2f} a day",
    }
    mean = {
        f"{name}_kw": summary[f"{name}_mwh_per_day"] * KW_PER_MWH_A_DAY
        for name in ("offered", "rated")
    }
    filled = {name: row.format(**summary, **mean) for name, row in rows.items()}
    note = "Daily figures scale up the evening's hours. regfleet backtest runs whole days."
    return Group(_table(filled), Text(note, "dim"))


def _table(rows: Mapping[str, str]) -> Table:
    table = Table.grid(padding=(0, 2))
    for name, value in rows.items():
        table.add_row(Text(name, "bold"), Text(value))
    return table


def _score(score: float | None) -> str:
    return "-" if score is None else f"{score:.3f}"


def _capacity(interval: Interval | None) -> str:
    if interval is None:
        return "nothing offered for this hour"
    return (
        f"{interval.up_kw:,.0f} kW up, {interval.down_kw:,.0f} kW down,"
        f" around {interval.baseline_kw:,.0f} kW"
    )


def _chart(pairs: Sequence[tuple[float, float]], columns: int) -> Text:
    pairs = pairs[:: -max(1, len(pairs) // columns)][:columns][::-1]
    low_kw = min(map(min, pairs), default=0.0)
    row_kw = max(max(map(max, pairs), default=0.0) - low_kw, 1.0) / (CHART_ROWS - 1)
    lines = []
    for row in reversed(range(CHART_ROWS)):
        line = Text(f"{low_kw + row * row_kw:,.0f} kW ".rjust(AXIS_WIDTH), no_wrap=True)
        for pair in pairs:
            target, measured = (round((power_kw - low_kw) / row_kw) for power_kw in pair)
            line.append(MEASURED if measured == row else TARGET if target == row else " ")
        lines.append(line)
    return Text("\n").join(lines)
