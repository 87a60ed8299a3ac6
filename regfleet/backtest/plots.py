"""The report's figures, each as SVG, for a wide screen or a `narrow` one."""

import io
from collections.abc import Iterator, Sequence
from datetime import timedelta
from itertools import cycle, pairwise
from statistics import NormalDist

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from regfleet.backtest.ranking import broken, label
from regfleet.backtest.runner import Result
from regfleet.backtest.tables import yardsticks
from regfleet.backtest.time_axis import clock_ticks
from regfleet.models.arrays import DAY_S, HOUR_S, Floats
from regfleet.models.fleet.drivers.stays import SHORT_KWH
from regfleet.models.market.currency import symbol
from regfleet.models.market.history import LEVELS, SignalHistory, Slots
from regfleet.models.market.rules import Market
from regfleet.models.market.settlement import bid_kwh

_BLUE, _ORANGE, _GREY = "#1f66b3", "#e0701a", "#8b95a3"
LACK_EDGES_KWH = (0.1, SHORT_KWH, 2, 5, 10)
_MOST_DOTS, _MOST_POINTS = 2000, 2880  # or the page grows large


def risk(results: Sequence[Result], narrow: bool) -> bytes:
    figure, (quality, money) = _figure(1, 2, narrow)
    runs = sorted((r.figures for r in results), key=lambda summary: -summary["epsilon"])
    confidence = [100 * (1 - summary["epsilon"]) for summary in runs]

    def column(key: str) -> Floats:
        return np.array([summary[key] for summary in runs], dtype=float)

    worst = [max(summary["violation_ratios"].values()) for summary in runs]
    quality.plot(confidence, column("score"), "o-", color=_BLUE, label="score")
    quality.plot(
        confidence, column("violation_ratio"), "o-", color=_ORANGE, label="violation ratio"
    )
    quality.plot(confidence, worst, ".--", color=_ORANGE, label="of the worst constraint")
    quality.plot(confidence, column("epsilon"), ":", color=_GREY, label="ε")
    money.plot(
        confidence, column("expected_net_money_per_day"), "o--", color=_GREY, label="expected"
    )
    money.plot(confidence, column("net_money_per_day"), "o-", color=_BLUE, label="actual")
    money.set_ylabel(f"net, {symbol(results[0].market.currency)} a day")
    for axes in (quality, money):
        axes.set_xlabel("1 - ε, %")
        axes.legend(frameon=False)
    return _svg(figure)


def driver_risk(results: Sequence[Result], narrow: bool) -> bytes:
    figure, (money, drivers) = _figure(1, 2, narrow)
    runs = sorted((r.figures for r in results), key=lambda summary: summary["driver_risk"])
    risk = [100 * summary["driver_risk"] for summary in runs]
    for key, name, colour in _gains(results):
        money.plot(risk, [summary[key] for summary in runs], "o-", color=colour, label=name)
    money.legend(frameon=False)
    money.axhline(0, color=_GREY, lw=0.8)
    money.set_ylabel(f"gain, {symbol(results[0].market.currency)} a day")
    undelivered = [100 * summary["undelivered_share"] for summary in runs]
    short = [100 * summary["left_short"] / max(summary["departures"], 1) for summary in runs]
    drivers.plot(risk, undelivered, "o-", color=_BLUE, label="energy undelivered")
    drivers.plot(risk, short, "o-", color=_ORANGE, label="stays left short")
    drivers.plot(risk, risk, ":", color=_GREY, label="the risk")
    drivers.set_ylabel("%")
    drivers.legend(frameon=False)
    for axes in (money, drivers):
        axes.set_xlabel("drivers' risk, %")
    return _svg(figure)


def strategies(results: Sequence[Result], narrow: bool) -> bytes:
    figure, (axes,) = _figure(1, 1, narrow)
    figure.set_figheight(max(figure.get_figheight(), 1.1 + 0.55 * len(results)))
    gains, rows = _gains(results), np.arange(len(results))
    money = np.array([[result.figures[key] for result in results] for key, _, _ in gains])
    height = 0.8 / len(gains)
    hatches = ["////" * bool(broken(result)) for result in results]
    for number, (_, _, colour) in enumerate(gains):
        tops = rows - 0.4 + number * height
        bars = axes.barh(tops, money[number], height, align="edge", color=colour)
        for bar, hatch in zip(bars, hatches, strict=True):
            bar.set(hatch=hatch, edgecolor="white", linewidth=0)
    gap = "\n" if narrow else " "
    axes.set_yticks(rows, [label(r, results).replace(", ", f",{gap}") for r in results])
    axes.axvline(0, color=_GREY, lw=0.8)
    keys = [Patch(color=colour, label=name) for _, name, colour in gains]
    figure.legend(handles=keys, frameon=False, ncols=1 if narrow else 2, loc="outside upper right")
    notes = [f",{gap}".join(_quality(result)) for result in results]
    for row, (note, end) in enumerate(zip(notes, money.max(axis=0, initial=0), strict=True)):
        axes.annotate(note, (end, row), (4, 0), textcoords="offset points", va="center")
    axes.set(xlabel=f"gain, {symbol(results[0].market.currency)} a day")
    axes.use_sticky_edges = False
    axes.margins(x=0.7 if narrow else 0.25)
    axes.invert_yaxis()
    return _svg(figure)


def drivers(result: Result, narrow: bool) -> bytes:
    figure, (sizes, times) = _figure(1, 2, narrow)
    lack_kwh = result.stays["lack_kwh"]
    counts = lack_counts(lack_kwh)
    colours = [_GREY if edge < SHORT_KWH else _ORANGE for edge in (0, *LACK_EDGES_KWH)]
    bars = sizes.barh(list(counts), list(counts.values()), color=colours)
    sizes.bar_label(bars, [f"{count:,}" for count in counts.values()], padding=3)
    sizes.set(xlabel="stays", ylabel="lack, kWh")
    sizes.xaxis.set_major_locator(MaxNLocator(4, integer=True))
    sizes.margins(x=0.15)
    sizes.invert_yaxis()
    for rows, colour in (
        ((lack_kwh > LACK_EDGES_KWH[0]) & (lack_kwh <= SHORT_KWH), _GREY),
        (lack_kwh > SHORT_KWH, _ORANGE),
    ):
        many = bool(rows.sum() > _MOST_DOTS)
        times.plot(
            result.stays["departure"][rows], lack_kwh[rows], ".", color=colour, rasterized=many
        )
    times.axhline(SHORT_KWH, color=_GREY, lw=0.8, ls=":")
    times.set(ylabel="lack, kWh", ylim=(0, None))
    span = result.blocks[0].start, result.blocks[-1].end
    _clock(times, span, result.market, narrow=True, what="departure")
    return _svg(figure)


def day(result: Result, narrow: bool) -> bytes:
    """With the hour of most error below it, if any regulation was followed."""
    trace, market = result.first_day, result.market
    ts, start = trace["ts"], result.blocks[0].start
    regulating = trace["sold_kw"] > 0  # elsewhere the plan binds nobody
    target_kw, baseline_kw = np.where(
        regulating, [trace["target_kw"], trace["baseline_kw"]], np.nan
    )
    spans = [(start, min(start + DAY_S, market.instant(market.day_of(start) + timedelta(1))))]
    if regulating.any():
        error_kw = np.abs(trace["target_kw"] - trace["measured_kw"])
        hour = ((ts - start) // HOUR_S).astype(np.int64)
        hours = np.unique(hour[regulating])
        worst = hours[np.bincount(hour, error_kw * regulating)[hours].argmax()]
        spans.append((start + worst * HOUR_S, start + (worst + 1) * HOUR_S))
    figure, panels = _figure(len(spans), 1, narrow)
    for axes, (since, until) in zip(panels, spans, strict=True):
        rows = np.flatnonzero((ts >= since) & (ts < until))
        rows = rows[:: max(len(rows) // _MOST_POINTS, 1)]
        axes.plot(ts[rows], trace["measured_kw"][rows], color=_BLUE, lw=0.8, label="measured")
        if regulating.any():
            axes.plot(ts[rows], target_kw[rows], color="#f3b27e", lw=2.2, label="target", zorder=1)
            axes.plot(ts[rows], baseline_kw[rows], "k--", lw=0.8, label="baseline")
        axes.set_ylabel("kW consumed")
        _clock(axes, (since, until), market, narrow)
    _legend_above(panels[0])
    return _svg(figure)


def intervals(result: Result, narrow: bool) -> bytes:
    """With the scores below it, if there are any."""
    blocks = result.blocks
    edges = np.array([*(b.start for b in blocks), blocks[-1].end])
    figure, panels = _figure(1 if result.figures["score"] is None else 2, 1, narrow)
    offers = panels[0]
    offers.stairs(
        [b.rated_kw for b in blocks], edges, fill=True, color="#dde2e9", label="usable power"
    )
    offers.stairs(_bid_kw(result), edges, color=_ORANGE, ls=":", label="bid")
    offers.stairs([b.capacity_kw for b in blocks], edges, color=_BLUE, label="sold")
    offers.set_ylabel("kW")
    for scores in panels[1:]:
        middles = (edges[:-1] + edges[1:]) / 2
        values = np.array([b.score for b in blocks], dtype=float)
        scores.plot(middles, values, ".", color=_BLUE, label="score")
        scores.axhline(result.case.score_floor, color=_ORANGE, lw=0.8, ls=":", label="floor")
        scores.set(ylabel="score", ylim=(-0.03, 1.03))
    for axes in panels:
        _legend_above(axes)
        _clock(axes, (edges[0], edges[-1]), result.market, narrow)
    return _svg(figure)


def reserves(result: Result, narrow: bool) -> bytes:
    blocks = result.blocks
    edges = np.array([*(b.start for b in blocks), blocks[-1].end])
    figure, (sold, there) = _figure(2, 1, narrow)
    below_kw = np.zeros(len(blocks))
    for product, colour in zip(result.market.products, cycle((_BLUE, "#8fb8e0", _GREY))):
        kwh = [sum(h.kwh for h in b.holdings if h.product == product.name) for b in blocks]
        top_kw = below_kw + HOUR_S * np.array(kwh) / np.diff(edges)
        sold.stairs(top_kw, edges, baseline=below_kw, fill=True, color=colour, label=product.name)
        below_kw = top_kw
    sold.stairs(_bid_kw(result), edges, color=_ORANGE, ls=":", label="bid")
    sold.set(ylabel="kW", ylim=(0, None))
    _legend_above(sold)
    least = np.array([min((h.available for h in b.holdings), default=np.nan) for b in blocks])
    for rows, colour in ((least == 1, _BLUE), (least < 1, _ORANGE)):
        there.plot((edges[:-1] + edges[1:])[rows] / 2, 100 * least[rows], ".", color=colour)
    there.set(ylabel="available, %", ylim=(-3, 103))
    for axes in (sold, there):
        _clock(axes, (edges[0], edges[-1]), result.market, narrow)
    return _svg(figure)


def signal(result: Result, narrow: bool) -> bytes:
    figure, (fast, hourly) = _figure(1, 2, narrow)
    levels = np.array([s for b in result.blocks for s in b.signal_levels]).reshape(-1, LEVELS)
    if len(levels):
        means = SignalHistory(Slots(levels, np.zeros(len(levels)))).hourly_means()
        for axes, values, bins in ((fast, levels.ravel(), 40), (hourly, means, 20)):
            axes.hist(values, bins, density=True, color=_BLUE, alpha=0.7)
            fit = NormalDist(float(values.mean()), max(float(values.std()), 1e-3))
            x = np.linspace(
                max(fit.mean - 4 * fit.stdev, -1), min(fit.mean + 4 * fit.stdev, 1), 200
            )
            axes.plot(x, [fit.pdf(value) for value in x], color=_ORANGE)
            axes.set_title(f"mean {fit.mean:.3f}, deviation {fit.stdev:.3f}", fontsize=10)
    fast.set(xlabel="2-second signal", ylabel="density")
    hourly.set(xlabel="hourly mean")
    return _svg(figure)


def lack_counts(lack_kwh: Floats) -> dict[str, int]:
    """How many stays lacked how much. One on an edge is in the range below, as for `left_short`."""
    edges = LACK_EDGES_KWH
    names = [f"{low:g} to {high:g}" for low, high in pairwise((0, *edges))] + [f"over {edges[-1]}"]
    counts = np.bincount(np.searchsorted(edges, lack_kwh), minlength=len(names))
    return dict(zip(names, counts.tolist(), strict=True))


def _bid_kw(result: Result) -> list[float]:
    return [bid_kwh(b, result.market) * HOUR_S / (b.seconds or 1) for b in result.blocks]


def _quality(result: Result) -> Iterator[str]:
    summary = result.figures
    if summary["score"] is not None:
        yield f"score {summary['score']:.3f}"
    if summary["available_share"] is not None:
        yield f"{summary['available_share']:.1%} available"
    if summary.get("too_slow_for"):
        yield "too slow"
    if result.has_vehicles:
        yield f"{summary['left_short']:,} short"


def _gains(results: Sequence[Result]) -> list[tuple[str, str, str]]:
    """The key, name and colour of each gain that the runs have."""
    gains = zip(yardsticks(results[0]).items(), (_BLUE, _GREY), strict=False)
    return [(f"{gain}_money_per_day", f"over {over}", colour) for (gain, over), colour in gains]


def _clock(
    axes: Axes, span: tuple[float, float], market: Market, narrow: bool, what: str = "time"
) -> None:
    ticks = clock_ticks(*span, market, most=5 if narrow else 13)
    axes.set_xticks(list(ticks), list(ticks.values()))
    axes.set(xlim=span, xlabel=f"{what}, {market.timezone}")


def _legend_above(axes: Axes) -> None:
    axes.legend(
        frameon=False,
        ncols=4,
        loc="lower right",
        bbox_to_anchor=(1, 1),
        handlelength=1,
        columnspacing=0.8,
        handletextpad=0.4,
    )


def _figure(rows: int, columns: int, narrow: bool) -> tuple[Figure, list[Axes]]:
    if narrow:
        rows, columns = rows * columns, 1
    figure = Figure(figsize=(4.2 if narrow else 10, 0.6 + 2.5 * rows), layout="constrained")
    panels = [figure.add_subplot(rows, columns, n + 1) for n in range(rows * columns)]
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, panels


def _svg(figure: Figure) -> bytes:
    out = io.BytesIO()
    with rc_context({"svg.hashsalt": "regfleet"}):  # so that the same run gives the same page
        figure.savefig(out, format="svg", metadata={"Date": None})
    return out.getvalue()
