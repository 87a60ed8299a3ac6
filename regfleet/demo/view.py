"""The demo's progress: a live view on a terminal, and a few lines elsewhere."""

import asyncio
import contextlib
import itertools
from collections.abc import AsyncIterator, Mapping, Sequence
from datetime import datetime
from zoneinfo import ZoneInfo

from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.panel import Panel
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from regfleet.demo.day import Day
from regfleet.models.market.currency import amount
from regfleet.models.market.offer import Interval
from regfleet.models.market.settlement import weighted_score

NARRATED_PARTS = 5
FRAME_S = 0.2
WIDTH = 100
CHART_ROWS = 8
AXIS_WIDTH = 12
TARGET, MEASURED = Text("─", "yellow"), Text("•", "cyan")


@contextlib.asynccontextmanager
async def watch(day: Day, console: Console, *, live: bool) -> AsyncIterator[None]:
    """Show the day until the block ends: as a `live` view, or else in a line now and then."""
    showing = asyncio.create_task((_draw if live else _narrate)(day, console))
    try:
        yield
    finally:
        showing.cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await showing


async def _draw(day: Day, console: Console) -> None:
    with Live(console=console, auto_refresh=False, transient=True) as live:
        while True:
            width = min(console.width - 2, WIDTH)  # an echoed ^C must not wrap the last line
            live.update(_live_view(day, width), refresh=True)
            await asyncio.sleep(FRAME_S)


async def _narrate(day: Day, console: Console) -> None:
    for part in range(1, NARRATED_PARTS):
        while day.done < part / NARRATED_PARTS:  # noqa: ASYNC110
            await asyncio.sleep(FRAME_S)
        local = datetime.fromtimestamp(day.scenario.start + day.elapsed_s, day.scenario.market.zone)
        console.print(Text(f"{day.done:4.0%}  {local:%a %H:%M}  {_vehicles(day)}"))


def _vehicles(day: Day) -> str:
    fleet = day.scenario.fleet
    return f"{len(fleet):,} plugged in, {fleet.departures:,} gone"


def _live_view(day: Day, width: int) -> RenderableType:
    status, blocks = day.lockstep.daemon.status(), list(day.lockstep.settled.values())
    local = datetime.fromtimestamp(status.now, ZoneInfo(status.timezone))
    states = ", ".join(f"{count:,} {state}" for state, count in status.devices.items() if count)
    earned = sum(block.regulation_money for block in blocks)
    if status.solving:
        doing = f"solving the {status.solving} offer"
    elif status.signal_age_s is None or status.signal_age_s > status.signal_hold_s:
        doing = "passing quickly, with no signal to follow"
    else:
        doing = f"following the signal every {day.scenario.tick_s:g} s"
    scores = status.score, weighted_score(blocks)
    rows = {
        "Time": f"{local:%a %H:%M %Z}, {doing}",
        "Vehicles": _vehicles(day),
        "Seen as": states or "-",
        **{stage.capitalize(): _capacity(offered) for stage, offered in status.offered.items()},
        "Score": "{} this block, {} so far".format(*map(score_text, scores)),
        "Earned": f"{amount(earned, status.currency)} from regulation, in practice",
        "Problems": ", ".join(dict.fromkeys(p.kind for p in status.problems)) or "none",
    }
    if status.reserves:
        del rows["Score"], rows["Baseline"]
        rows["Frequency"] = f"{status.reserves.hz:.3f} Hz" if status.reserves.hz else "-"
    parts: list[RenderableType] = [labelled(rows)]
    # A response holds the power measured before its own tick: the answer to the tick before.
    ticks = itertools.pairwise(status.recent)
    if pairs := [(tick.target_kw, after.measured_kw) for tick, after in ticks]:
        target_kw, measured_kw = pairs[-1]
        target, measured = f" target {target_kw:,.0f} kW   ", f" measured {measured_kw:,.0f} kW"
        parts.append(Text.assemble("\n", TARGET, target, MEASURED, measured))
        parts.append(_chart(pairs, max(10, width - AXIS_WIDTH - 4)))
    parts.append(ProgressBar(total=1.0, completed=day.done))
    title = Text(
        f"regfleet demo: simulated vehicles, {status.strategy} strategy, {status.market} market"
    )
    return Panel(Group(*parts), title=title, width=width)


def labelled(rows: Mapping[str, str]) -> Table:
    table = Table.grid(padding=(0, 2))
    for name, value in rows.items():
        table.add_row(Text(name, "bold"), Text(value))
    return table


def score_text(score: float | None) -> str:
    return "-" if score is None else f"{score:.3f}"


def _capacity(interval: Interval | None) -> str:
    if interval is None:
        return "nothing offered for this block"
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
