"""One self-contained HTML page for a run, a comparison or a sweep."""

from base64 import b64encode
from collections.abc import Sequence
from html import escape
from importlib.util import find_spec
from pathlib import Path

from regfleet.backtest.runner import Result
from regfleet.backtest.tables import daily_rows, label, notes, summary_rows
from regfleet.errors import InputError

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2430; max-width: 62rem; margin: 2rem auto;
  padding: 0 1rem; }
h2 { margin: 2rem 0 0.3rem; font-size: 1.15rem; }
p, li { color: #4a5565; margin: 0.3rem 0; }
img { width: 100%; }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums; }
th, td { text-align: right; padding: 0.3rem 0.6rem; border-bottom: 1px solid #dde2e9; }
th { font-weight: 600; vertical-align: bottom; }
th:first-child, td:first-child { text-align: left; white-space: nowrap; }
"""
_TOLD = {
    "all": "The controller was told every departure and need.",
    "stated": "The controller was told only what drivers stated.",
    "nothing": "The controller was told no departure and no need.",
}
_YARDSTICK = (
    "Gain and shortfall are against the same vehicles charging on arrival. A stay is short if it"
    " ended over 1 kWh lower, and undelivered energy is charged against the gain. A missed"
    " target counts from 0.05 kWh, and only for a vehicle that obeyed and left on time."
)


def check_can_plot() -> None:
    if find_spec("matplotlib") is None:
        raise InputError('a report needs matplotlib: install regfleet with the "report" extra')


def write_report(results: Result | Sequence[Result], path: str | Path) -> None:
    """The day and the accounts that are shown are those of the run that gained most."""
    check_can_plot()
    from regfleet.backtest import plots

    runs = [results] if isinstance(results, Result) else list(results)
    best = max(runs, key=lambda result: result.summary["gain_usd_per_day"])
    case, summary = best.case, best.summary
    fleet = "recorded sessions" if case.sessions else f"{case.devices:,} vehicles"
    fleet += f" and {case.batteries:,} batteries" if case.batteries else ""
    days = "One day" if case.days == 1 else f"{case.days} days"
    about = (
        f"{days} from {summary['start']}, market {summary['market']}, {fleet},"
        f" wear {case.wear:g} $/kWh, seed {case.seed}{', uncapped' if case.uncapped else ''}."
        f" {_TOLD[summary['knows']]}"
    )
    parts = [f"<h1>regfleet backtest</h1><p>{escape(about)}</p>", _table(summary_rows(runs))]
    parts.append(f"<p>{_YARDSTICK}</p>")
    if warnings := notes(runs):
        items = "".join(f"<li>{escape(warning)}</li>" for warning in warnings)
        parts.append(f"<h2>Notes</h2><ul>{items}</ul>")
    if len({result.case.driver_risk for result in runs}) > 1:
        parts += [
            "<h2>Gain against the drivers' risk</h2>",
            _figure(plots.driver_risk(runs), "What each setting earned, and what it cost drivers."),
        ]
    elif len({result.case.epsilon for result in runs}) > 1:
        parts += [
            "<h2>Risk against revenue</h2>",
            _figure(
                plots.risk(runs),
                "Expected revenue is what the offers would net at a perfect score.",
            ),
        ]
    elif len(runs) > 1:
        parts += [
            "<h2>Strategies</h2>",
            _figure(
                plots.strategies(runs),
                "Overbidding pays, so compare strategies only at like scores.",
            ),
        ]
    parts += [
        f"<h2>The first day: {escape(label(best, runs))}</h2>",
        _figure(
            plots.day(best), "Target against measured power, and the hour with the most error."
        ),
        "<h2>Offers and scores</h2>",
        _figure(plots.intervals(best), "Each market interval of the run."),
        "<h2>The signal</h2>",
        _figure(plots.signal(best), "The signal that was followed, against its Gaussian fits."),
        "<h2>Accounts</h2>",
        _table(daily_rows(best)),
    ]
    head = (
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width">'
        f"<title>regfleet backtest</title><style>{_STYLE}</style>"
    )
    page = f'<!doctype html><html lang="en"><head>{head}</head><body>{"".join(parts)}</body></html>'
    Path(path).write_text(page, encoding="utf-8")


def _figure(svg: bytes, caption: str) -> str:
    source = f"data:image/svg+xml;base64,{b64encode(svg).decode()}"
    return f'<p>{escape(caption)}</p><img alt="{escape(caption)}" src="{source}">'


def _table(rows: list[list[str]]) -> str:
    def line(tag: str, cells: list[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    return f"<table>{line('th', rows[0])}{''.join(line('td', row) for row in rows[1:])}</table>"
