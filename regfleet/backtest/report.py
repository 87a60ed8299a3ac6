"""One self-contained HTML page for a run, a comparison or a sweep."""

from base64 import b64encode
from collections.abc import Callable, Sequence
from functools import partial
from html import escape
from importlib.util import find_spec
from pathlib import Path

from regfleet.backtest.answer import answer, best_of, details
from regfleet.backtest.runner import Result
from regfleet.backtest.tables import (
    daily_rows,
    drivers_daily_rows,
    label,
    notes,
    summary_rows,
    worst_stay_rows,
)
from regfleet.errors import InputError
from regfleet.models.fleet.drivers.stays import SHORT_KWH
from regfleet.models.market.currency import symbol

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2430; max-width: 62rem; margin: 2rem auto;
  padding: 0 1rem; }
h1 { font-size: 1rem; color: #4a5565; }
h2 { margin: 2rem 0 0.3rem; font-size: 1.15rem; }
h3 { margin: 1.2rem 0 0.2rem; font-size: 1rem; }
p, li { color: #4a5565; margin: 0.3rem 0; overflow-wrap: anywhere; }
.answer { color: inherit; font-size: 1.4rem; line-height: 1.35; margin-bottom: 1rem; }
.details { color: inherit; font-size: 1.05rem; margin-bottom: 1rem; }
.table { overflow-x: auto; }
img { width: 100%; }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums; }
th, td { text-align: right; padding: 0.3rem 0.6rem; border-bottom: 1px solid #dde2e9; }
th { font-weight: 600; vertical-align: bottom; }
th:first-child, td:first-child { text-align: left; min-width: 5.6em; white-space: pre-wrap; }
@media (max-width: 40rem) {
  .answer { font-size: 1.15rem; }
  th, td { padding: 0.3rem 0.25rem; font-size: 0.8rem; }
}
"""
_TOLD = {
    "all": "The controller was told every departure and need.",
    "stated": "The controller was told only what drivers stated, if anything.",
    "hurry": "The controller was told only to charge at once where a timer would not finish.",
    "nothing": "The controller was told no departure and no need.",
}
_TERMS = (
    "A gain is what is saved on bills, plus regulation pay, less wear, against the same vehicles"
    " with no control and any batteries at rest. Undelivered energy counts against whoever leaves"
    " drivers short. The score, from 0 to 1, is how closely the fleet followed the signal."
)
_TIMER = (
    "On an off-peak timer, a vehicle waits for its tariff's cheapest period, unless it would then"
    " not finish."
)
_LACK = (
    "A stay is one visit to a charger. Its lack is how much less it had when it left than charging"
    f" on arrival would have given it. Over {SHORT_KWH:g} kWh, in orange, counts as short."
)
_ACCOUNTS = (
    "Charging still to do is what the plugged-in devices lack at the end, less what they lacked at"
    " the start, at {}. It is negative if the run did some of another day's charging."
)
_FIGURES = (
    "A gain below zero is a loss. The violation ratio is the share of the time under an award"
    " for which the target was out of reach."
)


def check_can_plot() -> None:
    if find_spec("matplotlib") is None:
        raise InputError('a report needs matplotlib: install regfleet with the "report" extra')


def write_report(results: Result | Sequence[Result], path: str | Path) -> None:
    """The drivers, the day and the accounts that are shown are of the `best_of` them."""
    check_can_plot()
    runs = [results] if isinstance(results, Result) else list(results)
    best = best_of(runs)
    parts = ["<h1>regfleet backtest</h1>", f'<p class="answer">{escape(answer(runs))}</p>']
    parts += [f'<p class="details">{escape(details(best))}</p>', _text(_about(best))]
    if warnings := notes(runs):
        items = "".join(f"<li>{escape(warning)}</li>" for warning in warnings)
        parts.append(f"<h2>Notes</h2><ul>{items}</ul>")
    of_best = escape(f": {label(best, runs)}") if len(runs) > 1 else ""
    parts += [*_comparison(runs), *_drivers(best, of_best), *_following(best, of_best)]
    parts += [f"<h2>Accounts{of_best}</h2>", _text(_accounts(best)), _table(daily_rows(best))]
    parts += ["<h2>All figures</h2>", _text(_FIGURES), _table(summary_rows(runs))]
    head = (
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width">'
        f"<title>regfleet backtest</title><style>{_STYLE}</style>"
    )
    page = f'<!doctype html><html lang="en"><head>{head}</head><body>{"".join(parts)}</body></html>'
    Path(path).write_text(page, encoding="utf-8")


def _about(result: Result) -> str:
    case, summary = result.case, result.figures
    fleet = ["recorded sessions"] if case.sessions else []
    for count, one, many in (
        (case.devices, "vehicle", "vehicles"),
        (case.batteries, "battery", "batteries"),
        (result.site_batteries, "site battery", "site batteries"),
    ):
        fleet += [f"{count:,} {many if count > 1 else one}"] if count else []
    where = f" at the sites of {Path(case.sites).name}" if case.sites else ""
    where += f", with the other load of {Path(case.load).name}" if case.load else ""
    days = "One day" if case.days == 1 else f"{case.days} days"
    sentences = [
        f"{days} from {summary['start']}, market {summary['market']}, {' and '.join(fleet)}{where},"
        f" tariff {', '.join(summary['tariffs'])},"
        f" wear {case.wear:g} {symbol(result.market.currency)}/kWh, seed {case.seed}"
        f"{', uncapped' if case.uncapped else ''}.",
        *[_TOLD[summary["knows"]]] * result.has_vehicles,
        _TERMS,
        *[_TIMER] * ("gain_over_timer" in result.gains),
    ]
    return " ".join(sentences)


def _accounts(result: Result) -> str:
    if result.figures["tariffs"] == ["wholesale"]:
        return _ACCOUNTS.format("the mean price")
    energy = "Energy cost is the bills, without fixed charges"
    energy += ", and includes the other load." if result.case.load else "."
    if "peak_kw" in result.figures:
        energy += (
            " A month's demand charge counts by the share of the month that was run, on the days"
            " that raised the peak."
        )
    return f"{energy} {_ACCOUNTS.format('the price of the night that follows')}"


def _comparison(runs: Sequence[Result]) -> list[str]:
    from regfleet.backtest import plots

    if len(runs) == 1:
        return []
    if len({result.case.driver_risk for result in runs}) > 1:
        title, plot = "Gain against the drivers' risk", plots.driver_risk
        caption = "What each setting earned, and what it cost drivers."
    elif len({result.case.epsilon for result in runs}) > 1:
        title, plot = "Risk against revenue", plots.risk
        caption = (
            "ε is the allowed chance that the fleet cannot do what it offered, so offers are more"
            " careful to the right. Expected revenue is what they would net at a perfect score."
        )
    else:
        title, plot = "Strategies", plots.strategies
        caption = "Overbidding pays, so compare strategies only at like scores."
    return [f"<h2>{title}</h2>", _figure(partial(plot, runs), caption)]


def _drivers(result: Result, of_run: str) -> list[str]:
    from regfleet.backtest import plots

    if not len(result.stays.get("lack_kwh", ())):
        return []
    parts = [
        f"<h2>The drivers{of_run}</h2>",
        _figure(partial(plots.drivers, result), _LACK),
        "<h3>By the day that they left</h3>",
        _table(drivers_daily_rows(result)),
    ]
    if result.figures["left_short"]:
        parts += [
            "<h3>The worst stays</h3>",
            _text(
                "Due is what charging on arrival would have given."
                f" Times are in {result.market.timezone}."
            ),
            _table(worst_stay_rows(result)),
        ]
    return parts


def _following(result: Result, of_run: str) -> list[str]:
    from regfleet.backtest import plots

    first_day = "The measured power is what the devices drew."
    if result.first_day["sold_kw"].any():
        first_day += (
            " Where regulation was sold, the baseline is the power that was planned, and the signal"
            " moves the target around it. Where two lines look like one"
            " grey one, the fleet is on its target. The second chart is the hour with the most"
            " error. Bids accept that a long, strong signal is now and then out of reach, since the"
            " lower score usually costs less than selling less would."
        )
    parts = [f"<h2>The first day{of_run}</h2>", _figure(partial(plots.day, result), first_day)]
    if not result.figures["offered_mwh_per_day"]:
        return parts
    offers = (
        "The capacity sold in each block. Usable power is the rating of all that was plugged in,"
        " within any site limits."
    )
    return [
        *parts,
        f"<h2>Offers and scores{of_run}</h2>",
        _figure(partial(plots.intervals, result), offers),
        "<h2>The signal</h2>",
        _figure(partial(plots.signal, result), "The run's signal, against its Gaussian fits."),
    ]


def _text(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def _figure(plot: Callable[[bool], bytes], caption: str) -> str:
    """It is drawn twice, because a wide chart cannot be read when it is shrunk to a phone."""
    wide, narrow = (
        f"data:image/svg+xml;base64,{b64encode(plot(narrow)).decode()}" for narrow in (False, True)
    )
    return (
        f'{_text(caption)}<picture><source media="(max-width: 40rem)" srcset="{narrow}">'
        f'<img alt="{escape(caption)}" src="{wide}"></picture>'
    )


def _table(rows: list[list[str]]) -> str:
    def line(tag: str, cells: list[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    body = line("th", rows[0]) + "".join(line("td", row) for row in rows[1:])
    return f'<div class="table"><table>{body}</table></div>'
