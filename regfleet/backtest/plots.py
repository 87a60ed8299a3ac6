"""The report's figures, each as SVG."""

import io
from collections.abc import Sequence
from statistics import NormalDist

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from regfleet.backtest.runner import Result
from regfleet.backtest.tables import label
from regfleet.models.arrays import DAY_S, HOUR_S, Floats
from regfleet.models.history import LEVELS, SignalHistory, Slots

_BLUE, _ORANGE, _GREY = "#1f66b3", "#e0701a", "#8b95a3"


def risk(results: Sequence[Result]) -> bytes:
    figure, (quality, money) = _figure(1, 2)
    runs = sorted((r.summary for r in results), key=lambda summary: -summary["epsilon"])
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
    money.plot(confidence, column("expected_net_usd_per_day"), "o--", color=_GREY, label="expected")
    money.plot(confidence, column("net_usd_per_day"), "o-", color=_BLUE, label="actual")
    money.set_ylabel("net, $ a day")
    for axes in (quality, money):
        axes.set_xlabel("1 - ε, %")
        axes.legend(frameon=False)
    return _svg(figure)


def driver_risk(results: Sequence[Result]) -> bytes:
    figure, (money, drivers) = _figure(1, 2)
    runs = sorted((r.summary for r in results), key=lambda summary: summary["driver_risk"])
    risk = [100 * summary["driver_risk"] for summary in runs]
    money.plot(risk, [summary["gain_usd_per_day"] for summary in runs], "o-", color=_BLUE)
    money.axhline(0, color=_GREY, lw=0.8)
    money.set_ylabel("gain over no control, $ a day")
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


def strategies(results: Sequence[Result]) -> bytes:
    figure, (axes,) = _figure(1, 1)
    gain_usd = [result.summary["gain_usd_per_day"] for result in results]
    bars = axes.barh(
        range(len(results)), gain_usd, color=_BLUE, tick_label=[label(r) for r in results]
    )
    notes = [
        ("" if s["score"] is None else f"score {s['score']:.3f}, ") + f"{s['left_short']:,} short"
        for s in (result.summary for result in results)
    ]
    axes.bar_label(bars, notes, padding=4)
    axes.set(xlabel="gain over no control, $ a day")
    axes.use_sticky_edges = False
    axes.margins(x=0.25)
    axes.invert_yaxis()
    return _svg(figure)


def day(result: Result) -> bytes:
    figure, (whole, close) = _figure(2, 1)
    trace = result.first_day
    hours = (trace["ts"] - trace["ts"][0]) / HOUR_S
    error_kw = np.abs(trace["target_kw"] - trace["measured_kw"])
    regulating = trace["target_kw"] != trace["baseline_kw"]
    worst = np.bincount(hours.astype(np.int64), error_kw * regulating).argmax()
    for axes, rows in ((whole, slice(None, None, 15)), (close, np.floor(hours) == worst)):
        axes.plot(hours[rows], trace["target_kw"][rows], color="#f3b27e", lw=2.2, label="target")
        axes.plot(hours[rows], trace["measured_kw"][rows], color=_BLUE, lw=0.8, label="measured")
        axes.plot(hours[rows], trace["baseline_kw"][rows], color="black", lw=0.8, label="baseline")
        axes.set_ylabel("kW consumed")
    whole.legend(frameon=False, ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))
    close.set_xlabel("hours from midnight")
    return _svg(figure)


def intervals(result: Result) -> bytes:
    figure, (offers, scores) = _figure(2, 1)
    blocks = result.intervals
    edges = (np.array([*(b.start for b in blocks), blocks[-1].end]) - blocks[0].start) / DAY_S
    offers.stairs(
        [b.rated_kw for b in blocks], edges, fill=True, color="#dde2e9", label="rated power"
    )
    offers.stairs([b.capacity_kw for b in blocks], edges, color=_BLUE, label="offer")
    offers.set_ylabel("kW")
    offers.legend(frameon=False, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1))
    scores.plot(edges[:-1], np.array([b.score for b in blocks], dtype=float), ".", color=_BLUE)
    scores.set(xlabel="days", ylabel="score", ylim=(-0.03, 1.03), xlim=offers.get_xlim())
    return _svg(figure)


def signal(result: Result) -> bytes:
    figure, (fast, hourly) = _figure(1, 2)
    levels = np.array([s for b in result.intervals for s in b.signal_levels]).reshape(-1, LEVELS)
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


def _figure(rows: int, columns: int) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(10, 1.2 + 2.1 * rows), layout="constrained")
    panels = [figure.add_subplot(rows, columns, n + 1) for n in range(rows * columns)]
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, panels


def _svg(figure: Figure) -> bytes:
    out = io.BytesIO()
    with rc_context({"svg.hashsalt": "regfleet"}):  # so that the same run gives the same page
        figure.savefig(out, format="svg", metadata={"Date": None})
    return out.getvalue()
