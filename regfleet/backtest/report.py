"""One self-contained HTML page for a run, a comparison or a sweep."""

import re
from base64 import b64encode
from collections.abc import Callable, Sequence
from functools import partial
from html import escape
from importlib.util import find_spec
from pathlib import Path

from regfleet.backtest.answer import answer, details, too_slow
from regfleet.backtest.assumptions import assumed, purpose, terms
from regfleet.backtest.ranking import best_of, broken, label, promises, uses, varies, without_effect
from regfleet.backtest.runner import Result
from regfleet.backtest.tables import (
    daily_rows,
    drivers_daily_rows,
    notes,
    paying_more_rows,
    summary_rows,
    verdict_rows,
    worst_stay_rows,
)
from regfleet.errors import InputError
from regfleet.models.fleet.drivers.stays import SHORT_KWH

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2430; max-width: 62rem; margin: 2rem auto;
  background: #fff; padding: 0 1rem; }
h1 { font-size: 1rem; color: #4a5565; }
h2 { margin: 2rem 0 0.3rem; font-size: 1.15rem; }
h3 { margin: 1.2rem 0 0.2rem; font-size: 1rem; }
p, li { color: #4a5565; margin: 0.3rem 0; overflow-wrap: anywhere; }
.answer { color: inherit; font-size: 1.4rem; line-height: 1.35; margin: 1rem 0; }
.details { color: inherit; }
.table { overflow-x: auto; margin-bottom: 1rem; }
img { width: 100%; }
table { border-spacing: 0; width: 100%; font-variant-numeric: tabular-nums; }
th, td { text-align: right; padding: 0.3rem 0.6rem; border-bottom: 1px solid #dde2e9; }
th { font-weight: 600; vertical-align: bottom; }
th[scope=row] { font-weight: 400; vertical-align: middle; }
.figures td { white-space: nowrap; }
.verdicts td:nth-child(2) { width: 35%; }
th:first-child { text-align: left; position: sticky; left: 0; background: #fff; min-width: 6.4em;
  overflow-wrap: anywhere; border-right: 1px solid #dde2e9; }
table:has(.part) th:first-child { min-width: 9em; }
th.part { padding-left: 1.5em; color: #4a5565; }
.verdicts :is(th, td):nth-child(2) { text-align: left; }
.mark { color: #a4330a; font-weight: 600; }
.warning { color: inherit; font-size: 1.15rem; font-weight: 600; background: #fdeee2;
  border-left: 4px solid #a4330a; padding: 0.6rem 0.8rem; margin-bottom: 1rem; }
dl { display: grid; grid-template-columns: 9em 1fr; gap: 0.15rem 0.8rem; margin: 0.3rem 0; }
dd { margin: 0; color: #4a5565; overflow-wrap: anywhere; }
@media (max-width: 40rem) {
  .answer { font-size: 1.15rem; }
  th, td { padding: 0.3rem 0.25rem; font-size: 0.8rem; }
  dl { grid-template-columns: 6.5em 1fr; font-size: 0.9rem; }
}
"""
_MARKED = re.compile(r"^(NO|YES)$|\bbroke the |\btoo slow ")
_OUT_OF_REACH = (
    " Bids accept that a long, strong signal is now and then out of reach, since the lower score"
    " usually costs less than selling less would."
)
_RESERVES = (
    "The capacity sold of each product, and the least share of it that was there in each hour. An"
    " hour counts as available only at 100%."
)
_LACK = (
    "A stay is one visit to a charger. Its lack is how much less it had when it left than charging"
    f" on arrival would have given it. Over {SHORT_KWH:g} kWh, in orange, counts as short."
)
_ACCOUNTS = (
    "Charging still to do is what the plugged-in devices lack at the end, less what they lacked at"
    " the start, at {}. It is negative if the run did some of another day's charging."
)


def check_can_plot() -> None:
    if find_spec("matplotlib") is None:
        raise InputError('a report needs matplotlib: install regfleet with the "report" extra')


def write_report(results: Result | Sequence[Result], path: str | Path) -> None:
    """The drivers, the day and the accounts that are shown are of the `best_of` them."""
    check_can_plot()
    runs = [results] if isinstance(results, Result) else list(results)
    best = best_of(runs)
    parts = ["<h1>regfleet backtest</h1>", _text(purpose(runs)), _text(answer(runs), "answer")]
    parts += [_text(slow, "warning")] if (slow := too_slow(runs)) else []
    parts += [_text(text, "details") for text in (*without_effect(runs), *details(best))]
    parts += ["<h2>What was assumed</h2>", _definitions(assumed(runs))]
    parts += _list("Cautions", notes(runs, on_files=False))
    of_best = escape(f": {label(best, runs)}") if len(runs) > 1 else ""
    parts += [*_comparison(runs), *_drivers(best, of_best), *_sites(best, of_best)]
    parts += _following(best, of_best)
    parts += [f"<h2>Accounts{of_best}</h2>", _text(_accounts(best)), _table(daily_rows(best))]
    parts += ["<h2>All figures</h2>", _table(summary_rows(runs))]
    parts += ["<h2>What the words mean</h2>", _definitions(terms(runs))]
    parts += _list("Notes on the files", notes(runs, on_files=True))
    head = (
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width">'
        f"<title>regfleet backtest</title><style>{_STYLE}</style>"
    )
    page = f'<!doctype html><html lang="en"><head>{head}</head><body>{"".join(parts)}</body></html>'
    Path(path).write_text(page, encoding="utf-8")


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
    if varies(runs, "driver_risk") and uses(runs[0], "driver_risk"):
        title, plot = "Gain against the drivers' risk", plots.driver_risk
        caption = "What each setting earned, and what it cost drivers."
    elif varies(runs, "epsilon") and uses(runs[0], "epsilon"):
        title, plot = "Risk against revenue", plots.risk
        caption = (
            "ε is the allowed chance that the fleet cannot do what it offered, so offers are more"
            " careful to the right. Expected revenue is what they would net at a perfect score."
        )
    else:
        title, plot = "Strategies" if varies(runs, "strategy") else "Runs", plots.strategies
        caption = f"Overbidding pays. Hatched runs broke {' or '.join(promises(runs[0]))}."
        caption = caption if any(map(broken, runs)) else "What each run gained."
    verdicts = _table(verdict_rows(runs), "verdicts")
    return [f"<h2>{title}</h2>", verdicts, _figure(partial(plot, runs), caption)]


def _drivers(result: Result, of_run: str) -> list[str]:
    from regfleet.backtest import plots

    if not len(result.stays.get("lack_kwh", ())):
        return []
    parts = [
        f"<h2>The drivers{of_run}</h2>",
        _figure(partial(plots.drivers, result), _LACK)
        if result.stays["lack_kwh"].max() > plots.LACK_EDGES_KWH[0]
        else _text("Every vehicle left with what charging on arrival would have given it."),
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


def _sites(result: Result, of_run: str) -> list[str]:
    if not result.paying_more:
        return []
    rows = paying_more_rows(result)
    about = "Each bill is for the whole run, and for the same energy."
    if len(rows) <= len(result.paying_more):
        about += f" These are the worst of {len(result.paying_more):,}."
    return [f"<h2>Sites that paid more{of_run}</h2>", _text(about), _table(rows)]


def _following(result: Result, of_run: str) -> list[str]:
    from regfleet.backtest import plots

    reserves, first_day = result.market.frequency, "The measured power is what the devices drew."
    if result.first_day["sold_kw"].any():
        first_day += (
            " Where something was sold, the baseline is the power that was planned, and the"
            f" {'frequency' if reserves else 'signal'} moves the target around it. Where two lines"
            " look like one grey one, the fleet is on its target. The second chart is the hour with"
            " the most error."
        )
        first_day += "" if reserves else _OUT_OF_REACH
    parts = [f"<h2>The first day{of_run}</h2>", _figure(partial(plots.day, result), first_day)]
    if not result.figures["offered_mwh_per_day"]:
        return parts
    if reserves:
        title = f"<h2>Reserves and availability{of_run}</h2>"
        return [*parts, title, _figure(partial(plots.reserves, result), _RESERVES)]
    offers = (
        "The capacity bid and sold in each block. Usable power is the rating of all that was"
        " plugged in, within any site limits."
    )
    return [
        *parts,
        f"<h2>Offers and scores{of_run}</h2>",
        _figure(partial(plots.intervals, result), offers),
        "<h2>The signal</h2>",
        _figure(partial(plots.signal, result), "The run's signal, against its Gaussian fits."),
    ]


def _text(text: str, kind: str = "plain") -> str:
    return f'<p class="{kind}">{escape(text)}</p>'


def _list(title: str, texts: Sequence[str]) -> list[str]:
    items = "".join(f"<li>{escape(text)}</li>" for text in texts)
    return [f"<h2>{title}</h2><ul>{items}</ul>"] if texts else []


def _definitions(meanings: dict[str, str]) -> str:
    pairs = (f"<dt>{escape(term)}</dt><dd>{escape(text)}</dd>" for term, text in meanings.items())
    return f"<dl>{''.join(pairs)}</dl>"


def _figure(plot: Callable[[bool], bytes], caption: str) -> str:
    """It is drawn twice, because a wide chart cannot be read when it is shrunk to a phone."""
    wide, narrow = (
        f"data:image/svg+xml;base64,{b64encode(plot(narrow)).decode()}" for narrow in (False, True)
    )
    return (
        f'{_text(caption)}<picture><source media="(max-width: 40rem)" srcset="{narrow}">'
        f'<img alt="{escape(caption)}" src="{wide}"></picture>'
    )


def _table(rows: list[list[str]], kind: str = "figures") -> str:
    def line(name: str, *cells: str) -> str:
        part = ' class="part"' * name.startswith("  ")
        marked = (' class="mark"' * bool(_MARKED.search(cell)) for cell in cells)
        rest = "".join(f"<td{mark}>{escape(c)}</td>" for mark, c in zip(marked, cells, strict=True))
        return f'<tr><th scope="row"{part}>{escape(name.strip())}</th>{rest}</tr>'

    heading = "".join(f'<th scope="col">{escape(cell)}</th>' for cell in rows[0])
    body = f"<tr>{heading}</tr>" + "".join(line(*row) for row in rows[1:])
    return f'<div class="table" tabindex="0"><table class="{kind}">{body}</table></div>'
