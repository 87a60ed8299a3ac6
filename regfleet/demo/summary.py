"""The demo's closing summary, for one screen of 80 columns."""

from collections.abc import Mapping, Sequence
from typing import Any

from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from regfleet.demo.view import labelled, score_text
from regfleet.models.fleet.drivers.stays import SHORT_KWH

Summary = Mapping[str, Any]

_SIDES = ("", "on_arrival_")  # how the keys of each column begin
_MONEY = (
    ("Regulation pay", "regulation_usd", 1),
    ("Energy", "energy_usd", -1),
    ("Charging still to do", "drained_usd", -1),
    ("Battery wear", "wear_usd", -1),
    ("Net", "net_usd", 1),
)


def summary_view(summary: Summary, notes: Sequence[str]) -> RenderableType:
    """`notes` say what the run was made of."""
    rows = {
        "Gain": _gain(summary),
        "Score": _scores(summary),
        "Drivers": _drivers(summary),
        "Followed": _followed(summary),
        "Problems": _problems(summary["problems"]),
    }
    return Group(_money(summary), Text(), labelled(rows), Text(), Text(" ".join(notes)))


def _problems(kinds: Sequence[str]) -> str:
    return f"{', '.join(kinds)}. docs/runbook.md explains each" if kinds else "none seen"


def _money(summary: Summary) -> Table:
    table = Table(box=None, padding=(0, 2), pad_edge=False)
    table.add_column(f"{summary['run_hours']:.3g} hours of practice")
    for heading in ("With regfleet", "Charging on arrival"):
        table.add_column(heading, justify="right")
    drawn = (f"{summary[f'{side}charged_kwh']:,.0f} kWh" for side in _SIDES)
    table.add_row("Drawn from the grid", *drawn)
    for name, key, sign in _MONEY:
        cells = (_usd(sign * summary[side + key]) for side in _SIDES)
        table.add_row(name, *cells, style="bold" if key == "net_usd" else None)
    return table


def _gain(summary: Summary) -> str:
    gain_usd = summary["gain_usd"]
    owed_usd = summary["net_usd"] - summary["on_arrival_net_usd"] - gain_usd
    text = f"{_usd(gain_usd)}, after {_usd(owed_usd)} for energy that drivers did not get"
    if by_ratio_usd := summary["regulation_by_ratio_usd"]:
        gain_usd += by_ratio_usd - summary["regulation_usd"]
        text += f"\n{_usd(gain_usd)} if mileage were paid by ratio, as PJM does, not by the mile"
    return text


def _scores(summary: Summary) -> str:
    if summary["score"] is None:
        return "none: no block was scored"
    weighted, mean, worst = (
        score_text(summary[name]) for name in ("score", "mean_score", "worst_score")
    )
    return f"{weighted} by capacity, {mean} by block, {worst} in the worst block"


def _drivers(summary: Summary) -> str:
    return (
        "{left_short:,} of {departures:,} left over {short_kwh:g} kWh short;"
        " {still_plugged_in:,} still plugged in\n"
        "{undelivered_kwh:,.1f} kWh undelivered, {undelivered_share:.2%} of their energy;"
        " at worst {worst_lack_kwh:.1f} kWh"
    ).format(short_kwh=SHORT_KWH, **summary)


def _followed(summary: Summary) -> str:
    offers = summary["day_ahead_offers"] + summary["hour_ahead_offers"]
    return (
        "{awarded_hours:.3g} awarded hours, {ticks:,} ticks;"
        " {offers} offers, {fallback_offers} of them fallbacks"
    ).format(offers=offers, **summary)


def _usd(amount: float) -> str:
    return f"{'-' if round(amount, 2) < 0 else ''}${abs(amount):,.2f}"
