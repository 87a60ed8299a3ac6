"""The demo's closing summary, for one screen of 80 columns."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from regfleet.backtest.yardstick import GAINS
from regfleet.demo.view import labelled, score_text
from regfleet.models.fleet.drivers.stays import SHORT_KWH
from regfleet.models.market.currency import amount

Summary = Mapping[str, Any]

# How the keys of each column begin.
_SIDES = {"": "With regfleet", "timer_": "On timers", "on_arrival_": "Charging on arrival"}
_MONEY = (
    ("Regulation pay", "regulation_money", 1),
    ("Energy", "energy_money", -1),
    ("Charging still to do", "drained_money", -1),
    ("Battery wear", "wear_money", -1),
    ("Net", "net_money", 1),
)


def summary_view(summary: Summary, notes: Sequence[str]) -> RenderableType:
    """`notes` say what the run was made of."""
    rows = {
        "Result": _gain(summary),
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
    sides = [side for side in _SIDES if summary[f"{side}net_money"] is not None]
    for side in sides:
        table.add_column(_SIDES[side], justify="right")
    drawn = (f"{summary[f'{side}charged_kwh']:,.0f} kWh" for side in sides)
    table.add_row("Drawn from the grid", *drawn)
    for name, key, sign in _MONEY:
        if key != "wear_money" or round(summary[key], 2):
            cells = (amount(sign * summary[side + key], summary["currency"]) for side in sides)
            table.add_row(name, *cells, style="bold" if key == "net_money" else None)
    return table


def _gain(summary: Summary) -> str:
    said, lines = partial(amount, currency=summary["currency"]), []
    for gain, over in GAINS.items():
        if (money := summary[f"{gain}_money"]) is None:
            continue
        verb, than = ("lost", "against") if round(money, 2) < 0 else ("gained", "over")
        lines.append(f"{verb} {said(abs(money))} {than} {over}")
        # Reserves are the batteries' doing, and no driver's.
        if (
            round(summary["run_hours"]) == 24
            and summary["drivers"]
            and summary["available_share"] is None
        ):
            lines[-1] += (
                f", or {said(abs(money) * 365 / summary['drivers'], digits=0)} a driver a year"
            )
        lines.append(
            f"  {said(summary[f'{gain}_on_bills_money'])} on bills,"
            f" {said(summary[f'{gain}_on_undelivered_money'])} on undelivered energy,"
            f" {said(summary['regulation_money'])} of pay"
            + (f", {said(-wear)} of wear" if (wear := round(summary["wear_money"], 2)) else "")
        )
    if by_ratio := summary["regulation_by_ratio_money"]:
        lines.append(f"Pay would be {said(by_ratio)} by mileage ratio, as in PJM, not by the mile")
    return "\n".join(lines)


def _scores(summary: Summary) -> str:
    if not summary["offered_mwh"]:
        return "none: no regulation was sold, since no block was worth an offer"
    if (share := summary["available_share"]) is not None:
        return f"none in this market. All that was sold was available in {share:.0%} of its hours"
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
